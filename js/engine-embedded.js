// The engine under deno_core. The ops are in src/sandbox/backends/pyodide/engine/embedded.rs.
{
  const { ops, encode, decode } = Deno.core;
  const [IDLE_MS, COMPILING_MS, TRIM_EVERY_MS] = [100, 3000, 200];
  let [hasBootGarbage, lastTrim] = [true, ops.op_engine_now()];

  /** Start-up and V8's optimising compiler leave tens of megabytes behind, which go while the worker waits. */
  const tidyUp = () => {
    if (ops.op_engine_now() - lastTrim > TRIM_EVERY_MS) {
      ops.op_engine_trim(false);
      lastTrim = ops.op_engine_now();
    }
    for (const quiet of [IDLE_MS, COMPILING_MS]) {
      if (ops.op_engine_wait(quiet)) return;
      if (hasBootGarbage) gc({ type: "major", flavor: "last-resort" });
      ops.op_engine_trim(hasBootGarbage);
      hasBootGarbage = false;
    }
  };

  globalThis.engine = {
    tidyUp,
    stayAwake: () => void ops.op_engine_wait(0),
    read: ops.op_engine_read,
    write: ops.op_engine_write,
    now: ops.op_engine_now,
    random: ops.op_engine_random,
    loadCode: ops.op_engine_load_code,
    saveCode: ops.op_engine_save_code,
    mapSnapshot: ops.op_engine_map_snapshot,
    closeSnapshot: ops.op_engine_close_snapshot,
    marshal: ops.op_engine_marshal,
    scrypt: ops.op_engine_scrypt,
    encode,
    decode,
  };
}
