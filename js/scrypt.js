// The memory-hard core of scrypt (RFC 7914), which would take minutes in Python. guest/compat/hashing.py does the rest.

/**
 * @param {Uint8Array} request the cost N as four bytes, then one block
 * @returns {Uint8Array<ArrayBuffer>} the mixed block
 */
// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
function scryptMix(request) {
  /** The words that each quarter round of Salsa20 works on: four for the columns, then four for the rows. */
  const QUARTERS = [0, 4, 8, 12, 5, 9, 13, 1, 10, 14, 2, 6, 15, 3, 7, 11, 0, 1, 2, 3, 5, 6, 7, 4, 10, 11, 8, 9, 15, 12, 13, 14];
  const words = new Int32Array(request.slice().buffer);
  const cost = words[0];
  let block = words.slice(1);
  let mixed = new Int32Array(block.length);
  const length = block.length;
  const state = new Int32Array(16);
  const work = new Int32Array(16);

  /** @type {(word: number, bits: number) => number} */
  const rotate = (word, bits) => (word << bits) | (word >>> (32 - bits));

  function salsa() {
    work.set(state);
    for (let round = 0; round < 4; round++) {
      for (let at = 0; at < QUARTERS.length; at += 4) {
        const a = QUARTERS[at];
        const b = QUARTERS[at + 1];
        const c = QUARTERS[at + 2];
        const d = QUARTERS[at + 3];
        work[b] ^= rotate(work[a] + work[d], 7);
        work[c] ^= rotate(work[b] + work[a], 9);
        work[d] ^= rotate(work[c] + work[b], 13);
        work[a] ^= rotate(work[d] + work[c], 18);
      }
    }
    for (let at = 0; at < 16; at++) state[at] += work[at];
  }

  function mixBlock() {
    state.set(block.subarray(length - 16));
    for (let part = 0; part < length / 16; part++) {
      for (let at = 0; at < 16; at++) state[at] ^= block[part * 16 + at];
      salsa();
      // The even parts go into the first half, and the odd ones into the second.
      mixed.set(state, (part >> 1) * 16 + (part % 2) * (length / 2));
    }
    [block, mixed] = [mixed, block];
  }

  const earlier = new Int32Array(cost * length);
  for (let step = 0; step < cost; step++) {
    earlier.set(block, step * length);
    mixBlock();
  }
  for (let step = 0; step < cost; step++) {
    const start = (block[length - 16] & (cost - 1)) * length;
    for (let at = 0; at < length; at++) block[at] ^= earlier[start + at];
    mixBlock();
  }
  // The collector may not run for a long time.
  earlier.buffer.transfer(0);
  return new Uint8Array(block.buffer);
}
