// The engine under deno_core. The ops are in src/sandbox/engine/embedded.rs.
{
  const { ops, encode, decode } = Deno.core;
  globalThis.engine = {
    read: ops.op_engine_read,
    write: ops.op_engine_write,
    now: ops.op_engine_now,
    random: ops.op_engine_random,
    encode,
    decode,
  };
}
