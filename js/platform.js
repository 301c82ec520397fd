// Makes both engines look like the bare JavaScript shell that Pyodide can boot in without files or a network.
// This is no security boundary: the process itself has nothing to reach.

/**
 * Pyodide's own module, which is the first to be instantiated, and the machine code to load it from.
 * @type {{module?: WebAssembly.Module, code?: Uint8Array}}
 */
const interpreter = {};

{
  const scope = /** @type {Record<string, any>} */ (globalThis);
  for (const name of ["Deno", "process", "window", "navigator", "prompt", "MessageChannel"]) delete scope[name];

  const log = (/** @type {unknown[]} */ ...parts) =>
    channel.send(LANE.stderr, NOTHING, engine.encode(`${parts.join(" ")}\n`));
  const unavailable = () => {
    throw new Error("not available in the sandbox");
  };
  const randomBase64 = (/** @type {string} */ _shell, /** @type {string[]} */ [, command]) => {
    const bytes = new Uint8Array(Number(/-c(\d+)/.exec(command)?.[1]));
    for (let at = 0; at < bytes.length; at += 65536) engine.random(bytes.subarray(at, at + 65536));
    return bytes.toBase64();
  };
  const shell = {
    console: { log, info: log, warn: log, error: log, debug: () => {} },
    performance: { now: engine.now },
    read: unavailable,
    load: unavailable,
    readbuffer: (/** @type {string} */ name) => channel.ask({ op: "asset", name }).body.buffer,
    os: { system: randomBase64 },
    // Python's own event loop does all the waiting, so JavaScript's never turns.
    setTimeout: () => 0,
    clearTimeout: () => {},
  };
  for (const [name, value] of Object.entries(shell)) {
    Object.defineProperty(scope, name, { value, configurable: true, writable: true });
  }

  // C's wall clock comes from here, and would tick in milliseconds. The monotonic clock fills in between two ticks.
  const wholeMilliseconds = Date.now;
  /** The least that a float can add to the present time. */
  const LEAST_STEP_MS = 2 ** -11;
  let origin = 0;
  let last = 0;
  Date.now = () => {
    const elapsed = engine.now();
    const whole = wholeMilliseconds();
    const hasBeenSetBack = origin + elapsed > whole + 2;
    if (hasBeenSetBack || origin + elapsed < whole) origin = whole - elapsed;
    last = hasBeenSetBack ? whole : Math.max(origin + elapsed, last + LEAST_STEP_MS);
    return last;
  };

  scope.TextDecoder ??= class {
    constructor(label = "utf-8") {
      this.encoding = label.toLowerCase();
    }
    /** Libraries pass any view of their memory, and the engine takes only bytes. @param {ArrayBuffer | ArrayBufferView} data */
    decode(data = NOTHING) {
      const bytes = ArrayBuffer.isView(data) ? new Uint8Array(data.buffer, data.byteOffset, data.byteLength) : new Uint8Array(data);
      if (/^utf-?8$/.test(this.encoding)) return engine.decode(bytes);
      const isWide = /^utf-16(le)?$/.test(this.encoding);
      if (!isWide && this.encoding !== "latin1") throw new RangeError(`the sandbox cannot decode ${this.encoding}`);
      const units = isWide ? new Uint16Array(bytes.slice().buffer) : bytes;
      let text = "";
      for (let at = 0; at < units.length; at += 8192) text += String.fromCharCode(...units.subarray(at, at + 8192));
      return text;
    }
  };
  scope.TextEncoder ??= class {
    encode = engine.encode;
    encodeInto(/** @type {string} */ text, /** @type {Uint8Array} */ into) {
      const bytes = engine.encode(text);
      into.set(bytes);
      return { read: text.length, written: bytes.length };
    }
  };

  // The asynchronous forms would need an event loop.
  scope.WebAssembly.compile = async (/** @type {BufferSource} */ bytes) => new WebAssembly.Module(bytes);
  scope.WebAssembly.instantiate = async (/** @type {any} */ source, /** @type {any} */ imports) => {
    if (source instanceof WebAssembly.Module) return new WebAssembly.Instance(source, imports);
    const module = (interpreter.code && engine.loadCode?.(source, interpreter.code)) ?? new WebAssembly.Module(source);
    if (interpreter.module) return { module, instance: new WebAssembly.Instance(module, imports) };
    // V8 keeps copies of its own, and may never collect these megabytes.
    for (const bytes of [source, interpreter.code]) bytes?.buffer.transfer(0);
    [interpreter.module, interpreter.code] = [module, undefined];
    Object.assign(imports.env, localTime.imports);
    fileControl.replace(imports.env);
    const instance = new WebAssembly.Instance(module, imports);
    const { memory = imports.env.memory, tzname } = /** @type {any} */ (instance.exports);
    localTime.attach(memory, tzname.value);
    return { module, instance };
  };
}
