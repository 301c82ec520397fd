//! Small files that are sent whole when they are opened, with those that the worker expects to open next.

use std::io::{self, Read};
use std::path::Path;

use cap_std::fs::{Dir, File, Metadata, OpenOptions};

/// For all the files of one answer. `js/recent-files.js` has room for this much.
pub const MAX_BYTES: usize = 128 << 10;
pub const MAX_NEXT_FILES: usize = 32;

/// Adds the file to `contents`. It gives `None`, and adds nothing, unless that is a plain file which fits.
pub fn append(dir: &Dir, path: &Path, contents: &mut Vec<u8>) -> Option<(File, Metadata)> {
    let start = contents.len();
    let appended = try_append(dir, path, contents).ok().flatten();
    if appended.is_none() {
        contents.truncate(start);
    }
    appended
}

#[cfg(unix)]
fn open_plain(dir: &Dir, path: &Path) -> io::Result<File> {
    // A link has not been admitted, and a pipe would block the host.
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let mut options = OpenOptions::new();
    cap_std::fs::OpenOptionsExt::custom_flags(options.read(true), flags);
    dir.open_with(path, &options)
}

#[cfg(not(unix))]
fn open_plain(dir: &Dir, path: &Path) -> io::Result<File> {
    dir.open_with(path, OpenOptions::new().read(true))
}

fn try_append(
    dir: &Dir,
    path: &Path,
    contents: &mut Vec<u8>,
) -> io::Result<Option<(File, Metadata)>> {
    let metadata = dir.symlink_metadata(path)?;
    let start = contents.len();
    if !metadata.is_file() || metadata.len() > (MAX_BYTES - start) as u64 {
        return Ok(None);
    }
    // One byte more shows whether it has grown meanwhile.
    let size = metadata.len() as usize;
    contents.resize(start + size + 1, 0);
    let mut file = open_plain(dir, path)?;
    let length = file.read(&mut contents[start..])?;
    contents.truncate(start + length);
    Ok((length == size).then_some((file, metadata)))
}
