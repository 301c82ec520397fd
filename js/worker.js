// Boots Pyodide, then gives Python the channel, or hands the host a memory snapshot.

const INTERRUPT_POLL_MS = 50;
const SIGINT = 2;

/** The snapshot that all others start from. */
async function makeFirstSnapshot() {
  const pyodide = await loadPyodide({ ...pyodideOptions(true), createPyodideModule });
  pyodide.FS.writeFile("/modules", askForAsset("/modules"));
  pyodide.runPython(askForAsset("/boot"));
  pyodide.runPython(askForAsset("/warm"));
  sendSnapshot(pyodide, () => {
    if (!engine.saveCode || !interpreter.module) return NOTHING;
    pyodide.runPython(askForAsset("/exercise"));
    return engine.saveCode(interpreter.module);
  });
}

/**
 * @param {any} FS
 * @param {string} path
 * @param {{read(into: Uint8Array): number, write(bytes: Uint8Array): void, size?(): number}} device
 */
function addDevice(FS, path, { read, write, size }) {
  /** @type {(heap: Int8Array, offset: number, length: number) => Uint8Array} */
  const view = (heap, offset, length) => new Uint8Array(heap.buffer, heap.byteOffset + offset, length);
  /** @type {Record<string, (stream: unknown, heap: Int8Array, offset: number, length: number) => number>} */
  const operations = {
    read: (_stream, heap, offset, length) => read(view(heap, offset, length)),
    write(_stream, heap, offset, length) {
      write(view(heap, offset, length));
      return length;
    },
    ...(size && { llseek: size }),
  };
  const number = FS.makedev(FS.createDevice.major++, 0);
  FS.registerDevice(number, operations);
  FS.mkdev(path, number);
}

/**
 * Python writes a request, seeks to learn the size of the answer, and reads that.
 * @param {(request: Uint8Array) => Uint8Array<ArrayBuffer>} convert
 */
function convertingDevice(convert) {
  let converted = new Uint8Array(0);
  return {
    write: (/** @type {Uint8Array} */ request) => void (converted = convert(request)),
    size: () => converted.length,
    read(/** @type {Uint8Array} */ into) {
      const count = Math.min(into.length, converted.length);
      into.set(converted.subarray(0, count));
      // Frees it now; the collector may not run for a long time.
      converted = new Uint8Array(converted.buffer.transfer(0));
      return count;
    },
  };
}

/** @param {Uint8Array} request five numbers of four bytes, then the password and the salt */
function scrypt(request) {
  const [costBits, r, p, keyLength, passwordLength] = new Uint32Array(request.slice(0, 20).buffer);
  const saltStart = 20 + passwordLength;
  return engine.scrypt(request.slice(20, saltStart), request.slice(saltStart), costBits, r, p, keyLength);
}

/** @param {any} pyodide */
function connect(pyodide) {
  let lastPoll = 0;
  addDevice(pyodide.FS, "/dev/host", {
    read(into) {
      const count = channel.readForPython(into);
      lastPoll = engine.now();
      return count;
    },
    write: channel.writeForPython,
  });
  if (engine.marshal) addDevice(pyodide.FS, "/dev/marshal", convertingDevice(engine.marshal));
  addDevice(pyodide.FS, "/dev/scrypt", convertingDevice(scrypt));
  addDevice(pyodide.FS, "/dev/timezone", { read: () => 0, write: (name) => localTime.setZone(engine.decode(name)) });

  const output = (/** @type {number} */ lane) => ({
    write(/** @type {Uint8Array} */ bytes) {
      for (let at = 0; at < bytes.length; at += 1 << 20) channel.send(lane, NOTHING, bytes.subarray(at, at + (1 << 20)));
      return bytes.length;
    },
  });
  pyodide.setStdout(output(LANE.stdout));
  pyodide.setStderr(output(LANE.stderr));
  pyodide.setInterruptBuffer({
    get 0() {
      if (engine.now() - lastPoll < INTERRUPT_POLL_MS) return 0;
      lastPoll = engine.now();
      return channel.pollInterrupt() ? SIGINT : 0;
    },
    set 0(_cleared) {},
  });
  mountHostFiles(pyodide, "/workspace", true);
  mountHostFiles(pyodide, "/packages", false);
  mountHostFiles(pyodide, "/usr/share/zoneinfo", false);
}

/**
 * Why Pyodide stopped. V8 tells its own range errors apart only by their fixed texts.
 * @param {any} error
 * @returns {Cause}
 */
function causeOf(error) {
  if (error instanceof RangeError) {
    if (error.message === "Maximum call stack size exceeded") return "stack_overflow";
    if (/^Array buffer allocation failed$|^WebAssembly\.\w+\(\): Out of memory/.test(error.message)) return "out_of_memory";
  }
  // An exception that escaped from the guest's own Python carries the name of its class.
  return error?.type === "MemoryError" ? "out_of_memory" : "other";
}

async function main() {
  try {
    const { restores, saves } = channel.ask({ op: "plan" }).answer;
    if (!restores) return await makeFirstSnapshot();
    const pyodide = await restoreSnapshot(saves);
    if (saves) libraries.startRecording();
    connect(pyodide);
    // Pyodide's report of a fatal error is about itself; the host words one for the snippet's author.
    console.error = (line) => {
      if (String(line).startsWith("Pyodide has suffered")) pyodide.setStdout({ raw() {} });
    };
    pyodide.runPython("import _toolplane.pyodide.start; _toolplane.pyodide.start.serve()");
    // Python returns only when it has imported what a snapshot is to hold. The host adds the machine code.
    if (saves) sendSnapshot(pyodide, () => NOTHING);
  } catch (error) {
    const reason = String(/** @type {Error} */ (error)?.message ?? error).slice(-2000);
    channel.ask({ op: "fatal", reason, cause: causeOf(error) });
  }
}

main();
