// The engine under a deno executable that has no permissions. The worker's script arrives first on stdin.
{
  const { stdin, stdout, exit } = Deno;
  const [encoder, decoder] = [new TextEncoder(), new TextDecoder()];
  const { scryptSync } = process.getBuiltinModule("node:crypto");
  globalThis.engine = {
    read: (into) => stdin.readSync(into) ?? exit(0),
    write: (bytes) => {
      for (let sent = 0; sent < bytes.length; ) sent += stdout.writeSync(bytes.subarray(sent));
    },
    now: performance.now.bind(performance),
    random: crypto.getRandomValues.bind(crypto),
    scrypt: (password, salt, costBits, r, p, length) =>
      new Uint8Array(scryptSync(password, salt, length, { N: 2 ** costBits, r, p, maxmem: 2 ** 30 })),
    encode: (text) => encoder.encode(text),
    decode: (bytes) => decoder.decode(bytes),
  };
  const take = (/** @type {number} */ length) => {
    const bytes = new Uint8Array(length);
    for (let filled = 0; filled < length; ) filled += engine.read(bytes.subarray(filled));
    return bytes;
  };
  const [, , length] = new Uint32Array(take(12).buffer);
  new Function(engine.decode(take(length)))();
}
