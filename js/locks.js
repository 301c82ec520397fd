// Locks on files of the workspace, which the host takes for us, and what SQLite needs for WAL mode.
// src/sandbox/files/locks/sqlite.rs says how that works.

/** Pyodide's own `fcntl` grants every lock at once. The interpreter imports this one, which `install` later connects. */
const fileControl = {
  /** It gives undefined for what is no lock in the workspace. @type {(descriptor: number, command: number, rest: number) => number | undefined} */
  lock: () => undefined,
  /** @param {Record<string, any>} imports */
  replace(imports) {
    const original = imports.__syscall_fcntl64;
    /** @type {(descriptor: number, command: number, rest: number) => number} */
    const control = (descriptor, command, rest) => fileControl.lock(descriptor, command, rest >>> 0) ?? original(descriptor, command, rest);
    imports.__syscall_fcntl64 = Object.assign(control, { sig: original.sig });
  },
};

/**
 * A database in WAL mode that SQLite has open.
 * @typedef {object} Log
 * @property {any} stream the database's
 * @property {number} index the address of the index, once SQLite has mapped it
 * @property {Set<number>} locks the bytes of the index that SQLite has locked
 * @property {string} version of the view that the index is for
 * @property {"none" | "reading" | "writing"} use what the host holds for it
 * @property {number} logBytes how much of the log a reader may see
 * @property {boolean} isBehind whether the view must end with its transaction
 */

/**
 * @param {any} pyodide
 * @param {(operation: FileOperation & FileAction, body?: Uint8Array, into?: Uint8Array) => {answer: any, body: Uint8Array}} ask
 * @param {Record<string, (...parts: any[]) => any>} hostStreamOps
 */
// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
function workspaceLocks({ FS, ERRNO_CODES, _module }, ask, hostStreamOps) {
  const [GET_LOCK, SET_LOCK, SET_LOCK_WAITING] = [12, 13, 14];
  /** Ours, since C's `flock` never leaves WebAssembly. Also in guest/compat/locks.py. */
  const FLOCK = 0x464c4b;
  /** @type {Mode[]} */
  const MODES = ["shared", "exclusive", "unlocked"];
  const NO_FOLLOW = 0o400000;
  const FILE = 0o100666;
  /** The byte of a database that SQLite's writer locks, and the first of those that each reader does. */
  const [RESERVED_BYTE, SHARED_BYTE] = [0x40000001, 0x40000002];
  const [WRITE_BYTE, CHECKPOINT_BYTE, FIRST_READ_BYTE, IN_USE_BYTE] = [120, 121, 123, 128];
  const INDEX_HEADER_BYTES = 48;

  /** The databases on which SQLite has a lock, by their paths. @type {Map<string, any>} */
  const databases = new Map();
  /** @type {Map<string, Log>} */
  const logs = new Map();
  let generation = 0;

  const fail = (/** @type {string} */ name) => {
    throw new FS.ErrnoError(ERRNO_CODES[name]);
  };
  const isErrno = (/** @type {any} */ error) => error?.name === "ErrnoError";
  /** @type {(stream: any, lock: LockAction) => any} */
  const askLock = (stream, lock) =>
    stream.shared.handle ? ask({ do: "lock", path: stream.path, handle: stream.shared.handle, lock }).answer : fail("ENOLCK");

  /** @param {Log} log */
  function leave(log) {
    if (log.use === "none") return;
    log.use = "none";
    log.isBehind = false;
    try {
      askLock(log.stream, { kind: "leave_log" });
    } catch (error) {
      if (!isErrno(error)) throw error;
    }
  }

  /** SQLite checks the index's header after each lock, and builds the index anew if that is blank. @param {Log} log @param {string} version */
  function adopt(log, version) {
    if (version !== log.version && log.index) _module.HEAPU8.fill(0, log.index, log.index + 2 * INDEX_HEADER_BYTES);
    log.version = version;
  }

  /** @param {Log} log @param {boolean} isWriting */
  function use(log, isWriting) {
    const { version, log_bytes } = askLock(log.stream, { kind: "use_log", is_writing: isWriting });
    log.use = isWriting ? "writing" : "reading";
    return { version, logBytes: log_bytes };
  }

  /** @param {Log} log */
  function beginReading(log) {
    const { version, logBytes } = use(log, false);
    log.logBytes = logBytes;
    adopt(log, version);
  }

  /** @param {Log} log */
  function beginWriting(log) {
    const hasReaders = [...log.locks].some((byte) => byte >= FIRST_READ_BYTE);
    log.isBehind = true;
    const { version } = use(log, true);
    // What is being read is from before another program's commit, so nothing may be written on top of it.
    if (hasReaders && version !== log.version) {
      use(log, false);
      fail("EAGAIN");
    }
    log.isBehind = false;
    adopt(log, version);
  }

  /** The index has what SQLite has just written itself. @param {Log} log */
  function endWriting(log) {
    Object.assign(log, use(log, false));
  }

  /** Two indexes may be alike though the database has changed. A new count makes every connection drop its cache. @param {Log} log */
  function countNewIndex(log) {
    const header = new Uint32Array(_module.HEAPU8.buffer, log.index, INDEX_HEADER_BYTES / 2);
    generation += 1 << 16;
    header[2] = generation;
    const sums = new Uint32Array(2);
    for (let at = 0; at < 10; at += 2) {
      sums[0] += header[at] + sums[1];
      sums[1] += header[at + 1] + sums[0];
    }
    header.set(sums, 10);
    header.copyWithin(12, 0, 12);
  }

  /** @param {Log} log @param {Mode} mode @param {number} start @param {number} length */
  function lockIndex(log, mode, start, length) {
    if (start >= IN_USE_BYTE) return;
    // Building the index takes the byte after the checkpoint's too.
    const isBuilding = start === CHECKPOINT_BYTE && length > 1;
    if (mode === "unlocked") {
      for (let byte = start; byte < start + length; byte++) log.locks.delete(byte);
      if (isBuilding && log.index && _module.HEAPU8[log.index + 12]) countNewIndex(log);
      if (log.use === "writing" && !log.locks.has(WRITE_BYTE) && !log.locks.has(CHECKPOINT_BYTE)) endWriting(log);
      if (log.isBehind && log.locks.size === 0) leave(log);
      return;
    }
    if (log.use === "none") beginReading(log);
    const hasTransaction = [...log.locks].some((byte) => byte >= FIRST_READ_BYTE);
    const willWrite = start === CHECKPOINT_BYTE ? !isBuilding : start === WRITE_BYTE && hasTransaction;
    if (willWrite && log.use !== "writing") beginWriting(log);
    for (let byte = start; byte < start + length; byte++) log.locks.add(byte);
  }

  /** @param {any} stream @param {Mode} mode @param {number} start @param {number} length */
  function lockFile(stream, mode, start, length) {
    // A connection that only reads tries for this when it closes.
    if (mode === "exclusive" && !stream.isWrite) fail(stream.shared.isSqlites ? "EAGAIN" : "EBADF");
    const log = logs.get(stream.path);
    askLock(stream, { kind: "range", mode, start, length });
    stream.shared.hasLocked = true;
    if (start === SHARED_BYTE && mode !== "unlocked" && (stream.isWrite || !databases.has(stream.path))) databases.set(stream.path, stream);
    if (start === 0 && length === 0 && mode === "unlocked") databases.delete(stream.path);
    // The last connection is about to copy the log into the database, by an index that may be out of date.
    if (log && start === SHARED_BYTE && mode === "exclusive") beginWriting(log);
  }

  /** @param {any} stream @param {number} command @param {number} address of a `struct flock` */
  function lockRange(stream, command, address) {
    const fields = new DataView(_module.HEAPU8.buffer, address, 32);
    const mode = MODES[fields.getInt16(0, true)] ?? fail("EINVAL");
    const whence = fields.getInt16(2, true);
    const origin = whence === 0 ? 0 : stream.stream_ops.llseek(stream, 0, whence);
    const signedLength = Number(fields.getBigInt64(16, true));
    const start = origin + Number(fields.getBigInt64(8, true)) + Math.min(signedLength, 0);
    const length = Math.abs(signedLength) > Number.MAX_SAFE_INTEGER ? 0 : Math.abs(signedLength);
    if (start < 0 || start > Number.MAX_SAFE_INTEGER) fail("EINVAL");
    if (command !== GET_LOCK) return stream.log ? lockIndex(stream.log, mode, start, length) : lockFile(stream, mode, start, length);
    const found = stream.log ? { mode: "unlocked" } : askLock(stream, { kind: "test", mode, start, length });
    fields.setInt16(0, MODES.indexOf(found.mode), true);
    if (found.mode === "unlocked") return;
    fields.setInt16(2, 0, true);
    fields.setBigInt64(8, BigInt(found.start), true);
    fields.setBigInt64(16, BigInt(found.length), true);
  }

  fileControl.lock = (descriptor, command, rest) => {
    if (![GET_LOCK, SET_LOCK, SET_LOCK_WAITING, FLOCK].includes(command)) return undefined;
    const stream = FS.getStream(descriptor);
    // No other program can see any other file.
    if (!stream?.log && !stream?.path.startsWith("/workspace")) return command === FLOCK && stream ? 0 : undefined;
    const argument = new DataView(_module.HEAPU8.buffer).getUint32(rest, true);
    try {
      if (command === FLOCK) {
        askLock(stream, { kind: "flock", mode: MODES[argument] ?? fail("EINVAL") });
        stream.shared.hasLocked = true;
      } else lockRange(stream, command, argument);
      return 0;
    } catch (error) {
      if (!isErrno(error)) throw error;
      return -(/** @type {any} */ (error).errno);
    }
  };

  /** @param {number} size */
  const statusOf = (size) => {
    const time = new Date(0);
    return { dev: 2, ino: 0, mode: FILE, nlink: 1, uid: 0, gid: 0, rdev: 0, size, blocks: 0, atime: time, mtime: time, ctime: time };
  };
  /** @type {(stream: any, offset: number, whence: number) => number} */
  const llseek = (stream, offset, whence) => offset + (whence === 1 ? stream.position : 0);

  /** The index lives in this worker's memory alone. @param {string} database */
  function indexOf(database) {
    /** @type {Log} */
    const log = { stream: null, index: 0, locks: new Set(), version: "", use: "none", logBytes: 0, isBehind: false };
    // A later connection may have opened the database for writing.
    Object.defineProperty(log, "stream", { get: () => databases.get(database) ?? fail("EIO") });
    logs.set(database, log);
    let size = 0;
    const stream_ops = {
      llseek,
      getattr: () => statusOf(size),
      setattr: (/** @type {any} */ _stream, /** @type {{size?: number}} */ wanted) => void (size = wanted.size ?? size),
      /** @type {(stream: any, buffer: any, offset: number, length: number, position: number) => number} */
      write(_stream, _buffer, _offset, length, position) {
        size = Math.max(size, position + length);
        return length;
      },
      /** @type {(stream: any, length: number, position: number, protection: number, flags: number) => object} */
      mmap(_stream, length, position, protection, flags) {
        const mapped = FS.filesystems.MEMFS.stream_ops.mmap({ node: { mode: FILE, contents: NOTHING } }, length, 0, protection, flags);
        if (position === 0) log.index = mapped.ptr >>> 0;
        return mapped;
      },
      close() {
        logs.delete(database);
        leave(log);
      },
    };
    return { log, stream_ops };
  }

  /** The log is known by its name, since other programs remove it and make it anew. One that is not there is empty. @param {string} database */
  function logOf(database) {
    const path = `${database}-wal`;
    /** @type {<T>(operation: () => T, ifMissing: () => T) => T} */
    const unlessMissing = (operation, ifMissing) => {
      try {
        return operation();
      } catch (error) {
        if (/** @type {any} */ (error)?.errno !== ERRNO_CODES.ENOENT) throw error;
        return ifMissing();
      }
    };
    const visibleBytes = () => {
      const log = logs.get(database);
      return log?.use === "reading" ? log.logBytes : undefined;
    };
    const stream_ops = {
      llseek,
      getattr: () => statusOf(visibleBytes() ?? unlessMissing(() => ask({ do: "stat", path }).answer.size, () => 0)),
      /** @type {(stream: any, wanted: {size?: number}) => void} */
      setattr: (stream, wanted) => unlessMissing(() => hostStreamOps.setattr(stream, wanted), () => {}),
      /** @type {(...parts: any[]) => number} */
      read: (...parts) => unlessMissing(() => hostStreamOps.read(...parts), () => 0),
      /** @type {(...parts: any[]) => number} */
      write(...parts) {
        const write = () => hostStreamOps.write(...parts);
        return unlessMissing(write, () => (ask({ do: "create", path }), write()));
      },
    };
    return { stream_ops };
  }

  return {
    /** A stream of ours, if SQLite is opening the log or the index of a database. @param {unknown} path @param {unknown} flags */
    openSideFile(path, flags) {
      if (typeof path !== "string" || typeof flags !== "number" || !(flags & NO_FOLLOW)) return undefined;
      const [database, ending] = [path.slice(0, -4), path.slice(-4)];
      if (!databases.has(database) || (ending !== "-wal" && ending !== "-shm")) return undefined;
      const node = { mode: FILE, node_ops: {}, mount: databases.get(database).node.mount };
      const own = ending === "-wal" ? logOf(database) : indexOf(database);
      return FS.createStream({ node, path, flags, seekable: true, position: 0, ...own });
    },
    /**
     * SQLite takes a journal for a crashed one if nobody is writing, and its first byte is set. A writer can begin between
     * those two looks, which are far apart here. So this looks at the lock again, between two looks at the journal's
     * header, which differs for each transaction.
     * @param {any} stream
     */
    isJournalOfLiveWriter(stream) {
      const database = stream.shared.isSqlites && databases.get(stream.path.replace(/-journal$/, ""));
      if (!database || !stream.path.endsWith("-journal")) return false;
      const header = () => ask({ do: "read", path: stream.path, handle: stream.shared.handle, offset: 0, length: 16 }).body;
      const before = header();
      const { mode } = askLock(database, { kind: "test", mode: "exclusive", start: RESERVED_BYTE, length: 1 });
      return mode !== "unlocked" || !before[0] || String(header()) !== String(before);
    },
    /** SQLite is known by this flag, which Emscripten does not keep. @param {any} stream @param {unknown} flags */
    noteOpened(stream, flags) {
      stream.shared.isSqlites = Boolean(Number(flags) & NO_FOLLOW);
      return stream;
    },
    /** @param {any} stream */
    noteClosed(stream) {
      if (databases.get(stream.path)?.shared === stream.shared) databases.delete(stream.path);
    },
    /**
     * A view outlasts its transaction, since SQLite starts one over after building the index. It ends as soon as the
     * snippet could learn of a later commit.
     */
    leaveIdleLogs() {
      for (const log of logs.values()) if (log.locks.size === 0 && log.use === "reading") leave(log);
    },
  };
}
