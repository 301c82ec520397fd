//! Changes to the workspace, each booked against the caller's quota.

use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, File, OpenOptions};

use super::open_files::OpenFile;
use super::open_regular;
use super::quota::{ENTRY_BYTES, FileId};
use super::workspace::{Intent, Workspace};

/// A change to what a file holds.
#[derive(Clone, Copy)]
pub enum Edit<'a> {
    Write(u64, &'a [u8]),
    /// At the end as it is at that moment, so that no other writer's lines are lost.
    Append(&'a [u8]),
    Truncate(u64),
}

impl Edit<'_> {
    fn options(self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.write(true).append(matches!(self, Self::Append(_)));
        options
    }

    /// How much of the start of a file is still there afterwards, at most.
    pub fn bytes_kept(self) -> u64 {
        match self {
            Self::Truncate(size) => size,
            _ => u64::MAX,
        }
    }

    pub fn apply(self, workspace: &Workspace, mut file: &File) -> io::Result<()> {
        let mut quota = workspace.quota();
        let before = file.metadata()?;
        let end = match self {
            Self::Write(offset, bytes) => offset.saturating_add(bytes.len() as u64),
            Self::Append(bytes) => before.len() + bytes.len() as u64,
            Self::Truncate(size) => size,
        };
        quota.check(end.saturating_sub(before.len()))?;
        let mut write = |at, bytes| file.seek(at).and_then(|_| file.write_all(bytes));
        // A write that fails may have written a part.
        let outcome = match self {
            Self::Write(offset, bytes) => write(SeekFrom::Start(offset), bytes),
            Self::Append(bytes) => write(SeekFrom::End(0), bytes),
            Self::Truncate(size) => file.set_len(size),
        };
        quota.resized(FileId::of(&before), before.len(), file.metadata()?.len());
        outcome
    }

    /// `real` has been admitted.
    pub fn at_path(self, workspace: &Workspace, dir: &Dir, real: &Path) -> io::Result<()> {
        self.apply(workspace, &open_regular(dir, real, &self.options())?)
    }

    /// It returns the file's path, unless the caller has deleted it.
    pub fn in_open_file(
        self,
        workspace: &Workspace,
        open: &OpenFile,
    ) -> io::Result<Option<PathBuf>> {
        let is_deleted = workspace.quota().is_deleted(open.id);
        if is_deleted && !has_a_name(&open.file)? {
            return self.apply(workspace, &open.file).map(|()| None);
        }
        // Another program may have moved it out of the workspace, or to a protected name. So each write is admitted anew.
        let stale = || io::Error::from(ErrorKind::StaleNetworkFileHandle);
        let (dir, real) = match workspace.admit(&open.path.to_string_lossy(), Intent::Write) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(stale()),
            admitted => admitted?,
        };
        let file = open_regular(dir, &real, &self.options())?;
        if FileId::of(&file.metadata()?) != open.id {
            return Err(stale());
        }
        self.apply(workspace, &file).map(|()| Some(real))
    }
}

/// A hard link elsewhere keeps a deleted file alive.
#[cfg(unix)]
fn has_a_name(file: &File) -> io::Result<bool> {
    Ok(cap_std::fs::MetadataExt::nlink(&file.metadata()?) > 0)
}

#[cfg(not(unix))]
fn has_a_name(_: &File) -> io::Result<bool> {
    Ok(false)
}

/// Runs `change`, which makes an entry at `path`, and books that.
pub fn create(
    workspace: &Workspace,
    dir: &Dir,
    path: &Path,
    change: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let mut quota = workspace.quota();
    quota.check(ENTRY_BYTES)?;
    change()?;
    quota.created(FileId::of(&dir.symlink_metadata(path)?));
    Ok(())
}

/// Runs `change`, which removes or replaces whatever is at `path`, and gives back what that had cost.
pub fn remove(
    workspace: &Workspace,
    dir: &Dir,
    path: &Path,
    change: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let occupant = || dir.symlink_metadata(path).ok().as_ref().map(FileId::of);
    let mut quota = workspace.quota();
    let before = occupant();
    change()?;
    // A file that is renamed to its own name is still there.
    if let Some(file) = before
        && occupant() != before
    {
        quota.removed(file);
    }
    Ok(())
}
