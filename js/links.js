// The host follows the links of the workspace. These are the operations that are about a link itself.

/**
 * @param {any} pyodide
 * @param {(operation: FileOperation & FileAction) => {answer: any}} ask
 * @param {(folder: any, name: string) => string | undefined} pathInWorkspace
 */
// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
function showLinks({ FS, ERRNO_CODES }, ask, pathInWorkspace) {
  const LINK_MODE = 0o120777;
  const { stat, readlink, unlink } = FS;

  /** @param {string} given @returns {{path: string, target: string, folder: any} | undefined} */
  function linkAt(given) {
    try {
      const folder = FS.lookupPath(given, { parent: true }).node;
      const path = pathInWorkspace(folder, given.slice(given.lastIndexOf("/") + 1));
      return path ? { path, folder, target: ask({ do: "read_link", path }).answer.target } : undefined;
    } catch {
      return undefined;
    }
  }

  FS.stat = (/** @type {string} */ path, /** @type {boolean} */ isOfLink) => {
    let found;
    let failure;
    try {
      found = stat(path, isOfLink);
      if (!isOfLink || !found.may_be_link) return found;
    } catch (error) {
      if (!isOfLink && /** @type {any} */ (error).errno !== ERRNO_CODES.EACCES) throw error;
      failure = error;
    }
    const link = linkAt(path);
    if (!link && failure) throw failure;
    if (!link) return found;
    // What lies outside does not exist for a snippet, and `is_file()` is to say so without raising.
    if (!isOfLink) throw new FS.ErrnoError(ERRNO_CODES.ENOENT);
    return { ...link.folder.node_ops.getattr(link.folder), ino: 0, mode: LINK_MODE, size: link.target.length };
  };
  FS.readlink = (/** @type {string} */ path) => linkAt(path)?.target ?? readlink(path);
  // Emscripten would take a link to a folder for that folder.
  FS.unlink = (/** @type {string} */ path) => {
    try {
      unlink(path);
    } catch (error) {
      const link = linkAt(path);
      if (!link) throw error;
      ask({ do: "unlink", path: link.path });
    }
  };
}
