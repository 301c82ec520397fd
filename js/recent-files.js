// What the host has just said of some files. It spares the requests that would follow at once: `fstat` and `read` after an
// `open`, and the next files of a folder that is being read through.
//
// An answer stands only while the snippet cannot have learned of a change: no frame has passed, and no time to speak of.
// Files are used in the order in which the host read them, so none is older than one that was seen before it.

/** @typedef {{path: string, attributes: Attributes, content?: Uint8Array, handle?: number, isTaken?: boolean}} RecentFile */

/**
 * @param {(operation: FileOperation & FileAction, body: Uint8Array, into: Uint8Array) => {answer: any}} ask
 * @param {number[]} closed where the handles go that the host is to close
 */
// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
function recentFiles(ask, closed) {
  const STANDS_MS = 1;
  /** Reading ahead is of use only to code that gets through several files in that time. */
  const MIN_FILES_AHEAD = 2;
  const MAX_FILES_AHEAD = 32;
  const MAX_FOLDERS_KEPT = 2000;
  const contents = new Uint8Array(128 << 10);

  /** The first is the one in use. @type {RecentFile[]} */
  let files = [];
  let traffic = 0;
  let answeredAt = 0;
  let filesUsed = 0;
  /** The names in the folders that were listed last. They serve only to guess what comes next. @type {Map<string, string[]>} */
  const listings = new Map();

  const stands = () => traffic === channel.traffic() && engine.now() - answeredAt < STANDS_MS;

  /** The names of the same type that follow this file in its folder. @param {string} path */
  function likelyNext(path) {
    const count = Math.min(MAX_FILES_AHEAD, Math.floor((filesUsed * STANDS_MS) / (engine.now() - answeredAt)));
    const slash = path.lastIndexOf("/");
    const names = listings.get(path.slice(0, slash));
    if (!names || count < MIN_FILES_AHEAD) return [];
    const name = path.slice(slash + 1);
    let [after, end] = [0, names.length];
    while (after < end) {
      const middle = (after + end) >> 1;
      if (names[middle] <= name) after = middle + 1;
      else end = middle;
    }
    const extension = name.includes(".") ? name.slice(name.lastIndexOf(".")) : "";
    const following = names.slice(after, after + count * 4);
    return following.filter((next) => next.endsWith(extension)).slice(0, count);
  }

  /** The host holds each file that it sent whole. @param {RecentFile | undefined} file */
  function letGo(file) {
    if (file?.handle && !file.isTaken) closed.push(file.handle);
  }

  function forget() {
    files.forEach(letGo);
    files = [];
  }

  /** @param {string} path @param {boolean} isOpening */
  function fetch(path, isOpening) {
    const next = isOpening ? likelyNext(path) : [];
    forget();
    const { answer } = ask(isOpening ? { do: "open", path, next } : { do: "stat", path }, NOTHING, contents);
    const folder = path.slice(0, path.lastIndexOf("/") + 1);
    let start = 0;
    for (const [attributes, handle] of answer.whole ?? []) {
      const own = files.length === 0 ? path : folder + next[files.length - 1];
      const content = contents.subarray(start, (start += attributes.size));
      files.push({ path: own, attributes, content, handle, isTaken: false });
    }
    if (files.length === 0) files.push({ path, attributes: answer });
    traffic = channel.traffic();
    answeredAt = engine.now();
    filesUsed = 1;
    return files[0].attributes;
  }

  return {
    forget,
    /** For a step that follows the look-up of this path. @param {string} path */
    current: (path) => (files[0]?.path === path && stands() ? files[0] : undefined),
    /** For the first step. Only a file that was read ahead is not asked for. @param {string} path @param {boolean} isOpening */
    lookUp(path, isOpening) {
      if (files[1]?.path !== path || !stands()) return fetch(path, isOpening);
      // A `stat` leaves the file for the `open` that may follow.
      if (!isOpening) return files[1].attributes;
      letGo(files.shift());
      filesUsed++;
      return files[0].attributes;
    },
    /** @param {string} folder @param {string[]} names */
    noteListing(folder, names) {
      if (listings.size >= MAX_FOLDERS_KEPT) listings.clear();
      listings.set(folder, names);
    },
  };
}
