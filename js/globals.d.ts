/** All that the worker's script needs from the engine that runs it. */
declare var engine: {
  /** Blocks for at least one byte from the host. Ends the process when the host is gone. */
  read(into: Uint8Array): number;
  /** Called when Python is about to wait for the host. It returns once there is something to read, if not before. */
  tidyUp?(): void;
  /** Watches for a moment for something to read, which is quicker than being woken. */
  stayAwake?(): void;
  write(bytes: Uint8Array): void;
  /** Milliseconds on a monotonic clock. */
  now(): number;
  random(into: Uint8Array<ArrayBuffer>): void;
  /** Machine code that `saveCode` gave, as a module; undefined if it does not fit this machine. */
  loadCode?(wasm: Uint8Array, code: Uint8Array): WebAssembly.Module | undefined;
  saveCode?(module: WebAssembly.Module): Uint8Array;
  /** Makes this part of WebAssembly's memory a private view of the snapshot's file, until `closeSnapshot` is called. */
  mapSnapshot?(memory: Uint8Array, offset: number): boolean;
  closeSnapshot?(wasGiven: boolean): void;
  /** JSON text in Python's `marshal` format; empty if Python has to parse it. */
  marshal?(json: Uint8Array): Uint8Array<ArrayBuffer>;
  scrypt(password: Uint8Array, salt: Uint8Array, costBits: number, r: number, p: number, length: number): Uint8Array<ArrayBuffer>;
  encode(text: string): Uint8Array;
  decode(bytes: Uint8Array): string;
};
declare const Deno: any;
declare const process: any;
declare function loadPyodide(options: object): Promise<any>;
declare function createPyodideModule(settings: any): Promise<any>;
declare function gc(options: { type: string; flavor: string }): void;
