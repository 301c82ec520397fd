//! The files that a worker can reach: the workspace behind its boundary, installed packages and time zones.

mod changes;
mod hidden;
mod locks;
mod looking;
mod open_files;
mod operations;
mod overlay;
mod private;
mod quota;
mod read_ahead;
mod reply;
#[cfg(test)]
mod tests;
pub mod timezone;
pub mod workspace;

use std::io::{self, ErrorKind};
use std::path::Path;

use cap_std::fs::{Dir, File, OpenOptions};

pub use self::hidden::Found;
pub use self::locks::Locks;
pub use self::open_files::OpenFiles;
pub use self::overlay::{Change, FileStep, Overlay, Stamp, Unrecorded, rehearse};
pub(super) use self::private::Kind;
pub use self::reply::FileReply;

/// Opening a pipe or a device could block the host.
fn open_regular(dir: &Dir, path: &Path, options: &OpenOptions) -> io::Result<File> {
    if dir.metadata(path)?.is_file() {
        dir.open_with(path, options)
    } else {
        Err(ErrorKind::InvalidInput.into())
    }
}
