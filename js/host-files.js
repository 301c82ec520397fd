// An Emscripten file system whose every operation is a request to the host, which alone decides what is allowed.

/**
 * @param {any} pyodide
 * @param {string} mountpoint
 * @param {boolean} changes whether files can change, so that no lookup may be remembered
 */
// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
function mountHostFiles({ FS, ERRNO_CODES, _module }, mountpoint, changes) {
  const [DIRECTORY, FILE, LINK] = [0o040000, 0o100000, 0o120000];
  /** For a node whose real permissions have not been asked for. The host decides what is allowed in any case. */
  const ANY_ACCESS = 0o777;
  const CHUNK_BYTES = 8 << 20;
  const SEEK_CUR = 1;
  const SEEK_END = 2;
  const MAX_FOLDERS_KEPT = 10_000;
  /** Emscripten looks up each name of a listing, which has said already what it is. */
  let listed = { folder: "", entries: /** @type {Map<string, EntryKind>} */ (new Map()) };
  /** Whether the path that is being looked up is about to be opened, for reading alone. */
  let isOpening = false;
  /** Whether Emscripten is going along a path. It is to leave the links on that to the host. */
  let isWalking = false;
  /** Nodes for the folders on a path. They hold nothing but names, so they cannot go out of date. @type {Map<string, any>} */
  const folders = new Map();

  /** The handles of closed files. The host hears of them with the next request. @type {number[]} */
  const closed = [];

  /** @type {ReturnType<typeof workspaceLocks> | undefined} */
  let locks;

  /** @type {(operation: FileOperation & FileAction, body?: Uint8Array, into?: Uint8Array) => {answer: any, body: Uint8Array}} */
  const ask = (operation, body, into) => {
    // The host could not read half of a surrogate pair, which is how Python spells a byte that is not UTF-8.
    const paths = operation.do === "rename" ? operation.path + operation.to : operation.path;
    if (!paths.isWellFormed()) throw new FS.ErrnoError(operation.do === "stat" ? ERRNO_CODES.ENOENT : ERRNO_CODES.EILSEQ);
    if (!("lock" in operation)) locks?.leaveIdleLogs();
    const reply = channel.ask({ op: "file", ...operation, closed: closed.splice(0) }, body, into);
    if (reply.answer.errno) throw new FS.ErrnoError(ERRNO_CODES[reply.answer.errno]);
    return reply;
  };
  const reportClosed = () => closed.length > 0 && ask({ do: "close", path: mountpoint });
  /** @type {(node: any, name?: string) => string} */
  const pathOf = (node, name) => (name === undefined ? (node.hostPath ??= FS.getPath(node)) : `${pathOf(node)}/${name}`);
  const recent = recentFiles(ask, closed);
  /** @type {(path: string) => Attributes} */
  const stat = (path) => recent.current(path)?.attributes ?? recent.lookUp(path, false);
  /** @type {(parent: any, name: string, mode: number) => any} */
  const createNode = (parent, name, mode) => {
    const node = changes ? new FS.FSNode(parent, name, mode, 0) : FS.createNode(parent, name, mode, 0);
    node.node_ops = node_ops;
    node.stream_ops = stream_ops;
    return node;
  };
  /** Emscripten judges by these bits whoever owns the file, so of the real ones it gets only those for running it. */
  const modeOf = (/** @type {{directory: boolean, mode: number}} */ { directory, mode }) =>
    directory ? DIRECTORY | ANY_ACCESS : FILE | 0o666 | (mode & 0o111);
  /** For a file that the host gives none, since shutil and os.path compare files by it. @param {string} path */
  const inodeOf = (path) => {
    let hash = 7;
    for (let at = 0; at < path.length; at++) {
      hash = hash * 31 + path.charCodeAt(at);
      hash -= Math.floor(hash / 2 ** 47) * 2 ** 47;
    }
    return hash;
  };

  /** @type {(path: string, isDirectory: boolean, attributes: Omit<Attributes, "directory">) => object} */
  const statusOf = (path, isDirectory, { size, modified, mode, inode, may_be_link }) => {
    const time = new Date(modified);
    const ino = inode ?? inodeOf(path);
    const blocks = Math.ceil(size / 512);
    const kind = isDirectory ? DIRECTORY : FILE;
    return { dev: 2, nlink: 1, uid: 0, gid: 0, rdev: 0, ino, mode: kind | mode, size, blocks, atime: time, mtime: time, ctime: time, may_be_link };
  };
  /** Names an open file to the host. Its handle keeps to the file, whatever becomes of its name. @param {any} stream */
  const fileOf = (stream) => ({ path: stream.path, handle: stream.shared.handle });
  /** What arrived when it was opened, while that stands. @param {any} stream */
  const recentOf = (stream) => {
    const file = recent.current(stream.path);
    return file?.handle === stream.shared.handle ? file : undefined;
  };
  /** @type {(stream: any) => Attributes} */
  const statOpen = (stream) => recentOf(stream)?.attributes ?? ask({ do: "stat", ...fileOf(stream) }).answer;

  /** @type {(stream: any, buffer: Uint8Array, offset: number, length: number, position: number) => number} */
  function read(stream, buffer, offset, length, position) {
    const content = recentOf(stream)?.content;
    if (content) {
      const bytes = content.subarray(position, position + length);
      buffer.set(bytes, offset);
      return bytes.length;
    }
    let done = 0;
    for (let count = CHUNK_BYTES; done < length && count === CHUNK_BYTES; done += count) {
      const into = new Uint8Array(buffer.buffer, buffer.byteOffset + offset + done, Math.min(length - done, count));
      count = ask({ do: "read", ...fileOf(stream), offset: position + done, length: into.length }, NOTHING, into).body.length;
    }
    return done;
  }

  /** @type {Record<string, (...parts: any[]) => unknown>} */
  const node_ops = {
    lookup(parent, name) {
      const isListed = listed.folder === pathOf(parent);
      const kind = (isListed ? listed.entries : parent.entries)?.get(name);
      if (isListed && changes) listed.entries.delete(name);
      if (kind === "link" && !isWalking) return createNode(parent, name, LINK | ANY_ACCESS);
      const isKnown = kind === "file" || kind === "folder";
      const found = isKnown ? { directory: kind === "folder", mode: ANY_ACCESS } : recent.lookUp(pathOf(parent, name), isOpening);
      return createNode(parent, name, modeOf(found));
    },
    getattr(node) {
      const path = pathOf(node);
      const isDirectory = FS.isDir(node.mode);
      // Each import looks at every folder on its path again.
      return statusOf(path, isDirectory, !changes && isDirectory ? { size: 0, modified: 0, mode: 0o755, inode: null, may_be_link: false } : stat(path));
    },
    setattr(node, { size }) {
      if (size !== undefined) ask({ do: "truncate", path: pathOf(node), size });
    },
    mknod(parent, name, mode) {
      const directory = FS.isDir(mode);
      ask({ do: directory ? "mkdir" : "create", path: pathOf(parent, name) });
      return createNode(parent, name, directory ? DIRECTORY | ANY_ACCESS : FILE | 0o666);
    },
    rename(node, parent, name) {
      // Emscripten remembers the node afterwards, and would find it even when it is gone: hide it under no name.
      const [path, to] = [pathOf(node), pathOf(parent, name)];
      node.name = "";
      ask({ do: "rename", path, to });
    },
    unlink: (parent, name) => ask({ do: "unlink", path: pathOf(parent, name) }),
    rmdir: (parent, name) => ask({ do: "rmdir", path: pathOf(parent, name) }),
    readdir(node) {
      const path = pathOf(node);
      /** @type {Map<string, EntryKind>} */
      const entries = new Map(ask({ do: "list", path }).answer.entries);
      const names = [...entries.keys()];
      listed = { folder: path, entries };
      if (changes) recent.noteListing(path, names);
      else node.entries = entries;
      return [".", "..", ...names];
    },
  };

  /** @type {Record<string, (...parts: any[]) => any>} */
  const stream_ops = {
    open(stream) {
      if (!changes || !FS.isFile(stream.node.mode)) return;
      const file = stream.isWrite ? undefined : recent.current(stream.path);
      const hasArrived = file?.handle && !file.isTaken;
      if (hasArrived) file.isTaken = true;
      const { handle } = hasArrived ? file : ask({ do: "hold", path: stream.path, is_writing: stream.isWrite }).answer;
      Object.assign(stream.shared, { handle, copies: 1 });
    },
    dup(stream) {
      stream.shared.copies++;
    },
    close(stream) {
      if (!stream.shared.handle || --stream.shared.copies > 0) return;
      closed.push(stream.shared.handle);
      if (!stream.shared.hasLocked) return;
      locks?.noteClosed(stream);
      reportClosed();
    },
    getattr: (stream) => (stream.shared.handle ? statusOf(stream.path, false, statOpen(stream)) : node_ops.getattr(stream.node)),
    setattr(stream, { size }) {
      if (size !== undefined) ask({ do: "truncate", ...fileOf(stream), size });
    },
    read(stream, buffer, offset, length, position) {
      const count = read(stream, buffer, offset, length, position);
      return length === 1 && position === 0 && locks?.isJournalOfLiveWriter(stream) ? 0 : count;
    },
    write(stream, buffer, offset, length, position) {
      for (let done = 0; done < length; done += CHUNK_BYTES) {
        const bytes = new Uint8Array(buffer.buffer, buffer.byteOffset + offset + done, Math.min(length - done, CHUNK_BYTES));
        ask({ do: stream.isAppend ? "append" : "write", ...fileOf(stream), offset: position + done }, bytes);
      }
      return length;
    },
    mmap(stream, length, position, protection, flags) {
      // A map is a copy. A build of SQLite that locks.js has not recognised would take it for shared memory.
      if (stream.path.endsWith("-shm")) throw new FS.ErrnoError(ERRNO_CODES.ENODEV);
      // The in-memory file system finds the room, as it would for an empty file of its own.
      const empty = { node: { mode: stream.node.mode, contents: NOTHING } };
      const mapped = FS.filesystems.MEMFS.stream_ops.mmap(empty, length, 0, protection, flags);
      stream_ops.read(stream, _module.HEAPU8, mapped.ptr >>> 0, length, position);
      return mapped;
    },
    msync(stream, buffer, position, length) {
      // A map that was only read must not count as a write.
      const stored = new Uint8Array(length);
      const size = stream_ops.read(stream, stored, 0, length, position);
      const changed = stored.subarray(0, size).findIndex((byte, at) => byte !== buffer[at]);
      // A map is written in its place, even if the file was opened for appending.
      const { path, shared } = stream;
      if (changed >= 0) stream_ops.write({ path, shared }, buffer, changed, size - changed, position + changed);
      return 0;
    },
    llseek(stream, offset, whence) {
      const origin = whence === SEEK_CUR ? stream.position : whence === SEEK_END ? statOpen(stream).size : 0;
      if (origin + offset < 0) throw new FS.ErrnoError(ERRNO_CODES.EINVAL);
      return origin + offset;
    },
  };

  FS.mkdirTree(mountpoint);
  const root = FS.mount({ mount: () => createNode(null, "/", DIRECTORY | ANY_ACCESS) }, {}, mountpoint);
  if (!changes) return;

  locks = workspaceLocks({ FS, ERRNO_CODES, _module }, ask, stream_ops);
  showLinks({ FS, ERRNO_CODES }, ask, (node, name) => (node.node_ops === node_ops ? pathOf(node, name) : undefined));
  channel.beforePolling(locks.leaveIdleLogs);
  // A tool that is called next, or the user after the run, must not find a closed file in use.
  channel.beforePythonWrites(() => {
    locks.leaveIdleLogs();
    recent.forget();
    reportClosed();
  });

  /** @type {(path: string, mode: number) => any} */
  const nodeAt = (path, mode) => {
    const slash = path.lastIndexOf("/");
    const folder = path.slice(0, slash);
    if (folders.size > MAX_FOLDERS_KEPT) folders.clear();
    const parent = folder === mountpoint ? root : (folders.get(folder) ?? nodeAt(folder, DIRECTORY | ANY_ACCESS));
    folders.set(folder, parent);
    return createNode(parent, path.slice(slash + 1), mode);
  };

  // Emscripten would ask about each folder on a path. The host walks a plain path in one request.
  const { lookupPath: walk, open } = FS;
  const lookupPath = (/** @type {string} */ path, /** @type {object} */ options) => {
    isWalking = true;
    try {
      return walk(path, options);
    } finally {
      isWalking = false;
    }
  };
  const prefix = `${mountpoint}/`;
  const NOT_PLAIN = /\/\.{0,2}(\/|$)/;
  FS.lookupPath = (/** @type {string} */ given, /** @type {any} */ options = {}) => {
    const path = given[0] === "/" ? given : `${FS.cwd()}/${given}`;
    if (options.parent || !path.startsWith(prefix) || NOT_PLAIN.test(path)) return lookupPath(given, options);
    try {
      const node = nodeAt(path, modeOf(recent.lookUp(path, isOpening)));
      node.hostPath = path;
      return { path, node };
    } catch (error) {
      // A file that is to be made needs its folder, which the usual way checks.
      if (options.noent_okay && !isOpening) return lookupPath(given, options);
      throw error;
    }
  };
  const EXCLUSIVE = 0o200;
  const WRITING_OR_CREATING = 0o103;
  FS.open = (/** @type {unknown} */ path, /** @type {number | string} */ flags, /** @type {number} */ mode) => {
    const sideFile = locks.openSideFile(path, flags);
    if (sideFile) return sideFile;
    isOpening = typeof flags === "number" && !(flags & WRITING_OR_CREATING);
    try {
      return locks.noteOpened(open(path, flags, mode), flags);
    } catch (error) {
      // Another program has made the file since it was looked for.
      const hasLostRace = /** @type {any} */ (error).errno === ERRNO_CODES.EEXIST && !(Number(flags) & EXCLUSIVE);
      if (hasLostRace) return locks.noteOpened(open(path, flags, mode), flags);
      throw error;
    } finally {
      isOpening = false;
    }
  };
}
