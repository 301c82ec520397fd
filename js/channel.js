// Frames to and from the host. src/sandbox/protocol/frame.rs describes the format.

const LANE = { message: 0, stdout: 1, stderr: 2, engine: 3, interrupt: 4 };
const PREFIX_BYTES = 12;
const NOTHING = new Uint8Array(0);

// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
const channel = (() => {
  const incoming = new Uint8Array(65536);
  let [start, end] = [0, 0];
  const outgoing = new Uint8Array(65536);
  const outgoingPrefix = new Uint32Array(outgoing.buffer, 0, 3);
  const prefix = new Uint32Array(3);
  const prefixBytes = new Uint8Array(prefix.buffer);
  /** Python's frames that arrived ahead of an answer that JavaScript waited for. @type {Uint8Array[]} */
  const held = [];
  /** What Python has yet to read of the frame that it is taking straight from the engine. */
  let unread = 0;
  let interrupted = false;
  /** It grows whenever anything passes in either direction. */
  let traffic = 0;
  let beforeWriting = () => {};
  let beforePoll = () => {};

  /** @param {Uint8Array} into @returns {number} how many bytes arrived */
  function readSome(into) {
    if (start === end) {
      if (into.length >= incoming.length) return engine.read(into);
      [start, end] = [0, engine.read(incoming)];
    }
    const count = Math.min(into.length, end - start);
    into.set(incoming.subarray(start, (start += count)));
    return count;
  }

  /** @param {Uint8Array} into */
  function fill(into) {
    for (let filled = 0; filled < into.length; ) filled += readSome(into.subarray(filled));
    return into;
  }

  /** @param {number} lane @param {Uint8Array} header @param {Uint8Array} body */
  function send(lane, header, body) {
    traffic++;
    outgoingPrefix.set([lane, header.length, body.length]);
    const length = PREFIX_BYTES + header.length + body.length;
    if (length > outgoing.length) {
      for (const part of [outgoing.subarray(0, PREFIX_BYTES), header, body]) engine.write(part);
      return;
    }
    outgoing.set(header, PREFIX_BYTES);
    outgoing.set(body, PREFIX_BYTES + header.length);
    engine.write(outgoing.subarray(0, length));
  }

  /**
   * Asks the host and blocks for its answer.
   * @param {EngineRequest} request
   * @param {Uint8Array} [body]
   * @param {Uint8Array} [into] where the answer's body goes, to spare a copy
   * @returns {{answer: any, body: Uint8Array}}
   */
  function ask(request, body = NOTHING, into) {
    send(LANE.engine, engine.encode(JSON.stringify(request)), body);
    if (unread > 0) held.push(fill(new Uint8Array(unread)));
    unread = 0;
    for (;;) {
      if (start === end) engine.stayAwake?.();
      fill(prefixBytes);
      const [lane, headerLength, bodyLength] = prefix;
      if (lane === LANE.engine) {
        const answer = JSON.parse(engine.decode(fill(new Uint8Array(headerLength))));
        return { answer, body: fill(into?.subarray(0, bodyLength) ?? new Uint8Array(bodyLength)) };
      }
      interrupted ||= lane === LANE.interrupt;
      const frame = new Uint8Array(PREFIX_BYTES + headerLength + bodyLength);
      frame.set(prefixBytes);
      fill(frame.subarray(PREFIX_BYTES));
      held.push(frame);
    }
  }

  /** Gives Python at most the rest of one frame. @param {Uint8Array} into */
  function readForPython(into) {
    traffic++;
    interrupted = false;
    if (held.length === 0) {
      let filled = 0;
      if (unread === 0) {
        if (start === end) engine.tidyUp?.();
        into.set(fill(prefixBytes));
        [filled, unread] = [PREFIX_BYTES, prefix[1] + prefix[2]];
      }
      const count = Math.min(unread, into.length - filled);
      fill(into.subarray(filled, filled + count));
      unread -= count;
      return filled + count;
    }
    const count = Math.min(into.length, held[0].length);
    into.set(held[0].subarray(0, count));
    if (count === held[0].length) held.shift();
    else held[0] = held[0].subarray(count);
    return count;
  }

  /** @param {Uint8Array} bytes */
  function writeForPython(bytes) {
    beforeWriting();
    traffic++;
    engine.write(bytes);
  }

  /** Whether the host wants busy code to stop. A round trip, since no engine can read without blocking. */
  function pollInterrupt() {
    beforePoll();
    ask({ op: "ping" });
    const result = interrupted;
    interrupted = false;
    return result;
  }

  /** @param {() => void} step */
  function beforePythonWrites(step) {
    beforeWriting = step;
  }

  /** @param {() => void} step which is taken now and then while Python is busy */
  function beforePolling(step) {
    beforePoll = step;
  }

  return { send, ask, readForPython, writeForPython, beforePythonWrites, beforePolling, pollInterrupt, traffic: () => traffic };
})();
