// Taking and restoring a snapshot of Pyodide's memory. src/sandbox/backends/pyodide/snapshot.rs describes the parts.

/** A multiple of every system's page size, so that the heap can be mapped from the file. */
const BLOCK_BYTES = 65536;

const askForAsset = (/** @type {string} */ name) => engine.decode(channel.ask({ op: "asset", name }).body);

/** @param {boolean} willSave whether a snapshot will be taken of this Pyodide */
const pyodideOptions = (willSave) => ({
  indexURL: "/",
  lockFileContents: JSON.parse(askForAsset("/lock")),
  env: { HOME: "/tmp", PYTHONINSPECT: "", PYTHONDONTWRITEBYTECODE: "1", PYTHONTZPATH: "/usr/share/zoneinfo" },
  stdin: () => null,
  _makeSnapshot: willSave,
});

/** The blocks that are not zero, so that the rest never take up memory. @param {Uint8Array} heap */
function usedRanges(heap) {
  /** @type {[number, number][]} */
  const ranges = [];
  for (let at = 0; at < heap.length; at += BLOCK_BYTES) {
    if (new Uint32Array(heap.buffer, heap.byteOffset + at, BLOCK_BYTES / 4).every((word) => word === 0)) continue;
    const last = ranges.at(-1);
    if (last?.[1] === at) last[1] += BLOCK_BYTES;
    else ranges.push([at, at + BLOCK_BYTES]);
  }
  return ranges;
}

/**
 * @param {any} pyodide
 * @param {() => Uint8Array} machineCode called once the memory has been copied
 */
// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
function sendSnapshot(pyodide, machineCode) {
  const [savedLibraries, trampolines] = libraries.save();
  /** @type {Uint8Array<ArrayBuffer>} */
  const snapshot = pyodide.makeMemorySnapshot();
  const headLength = new Uint32Array(snapshot.buffer)[1];
  const heap = snapshot.subarray(headLength);
  const ranges = usedRanges(heap);
  const head = snapshot.subarray(0, headLength).toBase64();
  const layout = engine.encode(JSON.stringify({ head, size: heap.length, ranges, savedLibraries }));
  const parts = [layout, machineCode(), trampolines, ...ranges.map(([from, to]) => heap.subarray(from, to))];
  for (const part of parts) channel.ask({ op: "snapshot_part" }, part);
  channel.ask({ op: "ready" });
}

/** @param {boolean} willSave */
// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
async function restoreSnapshot(willSave) {
  const nextPart = () => /** @type {Uint8Array<ArrayBuffer>} */ (channel.ask({ op: "next_snapshot_part" }).body);
  let hasFile = false;
  /** Where the engine has the snapshot's file, workers share its pages until they write to them. @param {Uint8Array} into */
  const fill = (into) => {
    const { offset } = channel.ask({ op: "next_snapshot_part", may_map: true }, NOTHING, into).answer;
    hasFile = offset !== null;
    if (hasFile && !engine.mapSnapshot?.(into, offset)) throw new Error("the snapshot could not be mapped");
  };
  const { head, size, ranges, savedLibraries } = JSON.parse(engine.decode(nextPart()));
  interpreter.code = nextPart();
  const trampolines = nextPart();
  const pyodide = await loadPyodide({
    ...pyodideOptions(willSave),
    _loadSnapshot: Uint8Array.fromBase64(head),
    async createPyodideModule(/** @type {object} */ settings) {
      const module = await createPyodideModule(settings);
      if (module.HEAPU8.length < size) module.growMemory(size);
      for (const [from, to] of ranges) fill(module.HEAPU8.subarray(from, to));
      return module;
    },
  });
  engine.closeSnapshot?.(hasFile);
  if (savedLibraries) libraries.restore(savedLibraries, trampolines);
  return pyodide;
}
