//! SQLite's side files and locks, as sqlite.org/walformat.html and its file format describe them.
//!
//! In WAL mode programs share an index of the log through memory, and WebAssembly cannot share memory. So the guest's
//! SQLite builds an index of its own from the log (`js/locks.js`). While it reads, the host holds the locks in the real
//! index that keep the log and the database as they are. It writes only while no other program has the database open.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Dir, OpenOptions};

use super::system::{Lockable, Range};
use crate::sandbox::files::open_regular;
use crate::sandbox::files::quota::FileId;
use crate::sandbox::files::workspace::{Intent, Workspace};
use crate::sandbox::protocol::{Mode, View};
use crate::support::text;

/// In the database: a writer has `RESERVED`, and every reader has `SHARED`, as has every connection in WAL mode.
pub const PENDING: Range = Range::new(Mode::Exclusive, 0x4000_0000, 1);
pub const RESERVED: Range = Range::new(Mode::Exclusive, PENDING.start + 1, 1);
pub const SHARED: Range = Range::new(Mode::Shared, PENDING.start + 2, 510);
/// In the index: one keeps the log from being copied into the database, and one keeps it from being started over.
const NO_CHECKPOINT: Range = Range::new(Mode::Shared, 123, 1);
const NO_RESTART: Range = Range::new(Mode::Shared, 124, 1);
/// Every connection that uses the index shares this byte.
const IN_USE: Range = Range::new(Mode::Exclusive, 128, 1);

const MAGIC: &[u8] = b"SQLite format 3\0";
const LOG_HEADER_BYTES: u64 = 32;
const FRAME_HEADER_BYTES: u64 = 24;
/// The index starts with two copies of its header, and the number of frames that the database has already.
const INDEX_HEADER_BYTES: usize = 48;
const INDEX_START_BYTES: usize = 100;

pub const JOURNAL: &str = "-journal";
pub const LOG: &str = "-wal";
pub const INDEX: &str = "-shm";

/// For the path of a side file: that of its database, and its own ending.
pub fn database_of(path: &str) -> Option<(&str, &'static str)> {
    let split = |ending| Some((path.strip_suffix(ending)?, ending));
    [JOURNAL, LOG, INDEX].into_iter().find_map(split)
}

fn beside(database: &Path, ending: &str) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push(ending);
    path.into()
}

/// The start of a file, which is shorter if the file is.
fn start_of(mut file: &File, length: usize) -> io::Result<Vec<u8>> {
    let mut start = Vec::with_capacity(length);
    file.seek(SeekFrom::Start(0))?;
    file.take(length as u64).read_to_end(&mut start)?;
    Ok(start)
}

/// It differs after any change to the file. A database counts its commits in its first bytes, for a clock that is too coarse.
pub fn stamp_of(file: &File) -> io::Result<String> {
    let metadata = file.metadata()?;
    let start = start_of(file, 100).unwrap_or_default();
    let facts = (metadata.len(), metadata.modified().ok(), start);
    Ok(text::fingerprint(format!("{facts:?}")))
}

/// For a file that has just been opened.
pub fn is_database(file: &cap_std::fs::File) -> bool {
    let mut start = [0; MAGIC.len()];
    let mut file = file;
    file.read_exact(&mut start).is_ok() && start == MAGIC
}

/// Ahead of giving a database other contents. SQLite would apply the log or the journal of the old ones to them.
pub fn check_no_pending_log(workspace: &Workspace, real: &Path) -> io::Result<()> {
    let open = |path: PathBuf| {
        let (dir, real) = workspace.admit(path.to_str()?, Intent::Read).ok()?;
        open_regular(dir, &real, OpenOptions::new().read(true)).ok()
    };
    // A journal that has done its work is emptied, or starts with zeroes.
    let is_pending = |ending| {
        let start = open(beside(real, ending)).and_then(|file| start_of(&file.into_std(), 1).ok());
        start.is_some_and(|start| start.iter().any(|byte| *byte != 0))
    };
    if [LOG, JOURNAL].into_iter().any(is_pending)
        && open(real.to_owned()).is_some_and(|file| is_database(&file))
    {
        return Err(ErrorKind::ResourceBusy.into());
    }
    Ok(())
}

pub fn is_in_wal_mode(file: &File) -> bool {
    let start = start_of(file, 20).unwrap_or_default();
    start.starts_with(MAGIC) && start.get(19) == Some(&2)
}

/// A file in the workspace, by the name that it was admitted under.
#[derive(Clone)]
pub struct Named {
    pub workspace: Arc<Workspace>,
    pub real: PathBuf,
    pub id: FileId,
}

impl Named {
    fn dir(&self) -> io::Result<&Dir> {
        let (dir, real) = self
            .workspace
            .admit(&self.real.to_string_lossy(), Intent::Read)?;
        // The side files under this name would be another database's.
        if real != self.real || FileId::of(&dir.metadata(&real)?) != self.id {
            return Err(ErrorKind::StaleNetworkFileHandle.into());
        }
        Ok(dir)
    }

    fn open_beside(&self, ending: &str) -> io::Result<Option<File>> {
        let path = beside(&self.real, ending);
        let admitted = self.workspace.admit(&path.to_string_lossy(), Intent::Read);
        match admitted
            .and_then(|(dir, real)| open_regular(dir, &real, OpenOptions::new().read(true)))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => Ok(Some(opened?.into_std())),
        }
    }

    /// Makes an empty side file, as every reader of SQLite's own does, also in a workspace that is read-only.
    ///
    /// It says whether it made one. It makes none that the database's owner could not write to.
    pub fn make_beside(&self, ending: &str) -> bool {
        let make = || {
            let dir = self.dir()?;
            let database = dir.open(&self.real)?.into_std();
            let metadata = database.metadata()?;
            if !is_in_wal_mode(&database) || !may_make_files_for(&metadata) {
                return Ok(false);
            }
            let mut options = OpenOptions::new();
            options.write(true).create_new(true);
            let file = dir
                .open_with(beside(&self.real, ending), &options)?
                .into_std();
            #[cfg(unix)]
            {
                use std::os::unix::fs::MetadataExt;
                let _ =
                    std::os::unix::fs::fchown(&file, Some(metadata.uid()), Some(metadata.gid()));
                file.set_permissions(metadata.permissions())?;
            }
            drop(file);
            Ok::<_, io::Error>(true)
        };
        make().unwrap_or(false)
    }

    /// Removes the index and an empty log, as the last connection would. It fails while any program has the database open.
    pub fn remove_side_files(&self) -> io::Result<()> {
        let dir = self.dir()?;
        let file = open_regular(dir, &self.real, OpenOptions::new().read(true).write(true))?;
        let mut database = Lockable::new(file.into_std());
        database.set(SHARED.with(Mode::Exclusive))?;
        let log = beside(&self.real, LOG);
        if dir.symlink_metadata(&log).is_ok_and(|log| log.len() == 0) {
            dir.remove_file(log)?;
        }
        dir.remove_file(beside(&self.real, INDEX))
    }
}

#[cfg(unix)]
fn may_make_files_for(database: &std::fs::Metadata) -> bool {
    // SAFETY: it takes nothing and cannot fail.
    let user = unsafe { libc::geteuid() };
    user == 0 || user == std::os::unix::fs::MetadataExt::uid(database)
}

#[cfg(not(unix))]
fn may_make_files_for(_: &std::fs::Metadata) -> bool {
    true
}

/// The locks that keep a view as it is.
pub struct Pin {
    /// There is none where it cannot be made, as on a disk that is read-only.
    index: Option<Lockable>,
    pub view: View,
    /// The database's stamp, which is watched where there is no index to lock.
    stamp: String,
}

/// How much of the log its index says is committed and not yet in the database. It is `None` before the index is built.
fn committed_bytes(index: &[u8]) -> io::Result<Option<u64>> {
    const IS_BUILT: usize = 12;
    if index.len() < INDEX_START_BYTES || index[IS_BUILT] == 0 {
        return Ok(None);
    }
    if index[..INDEX_HEADER_BYTES] != index[INDEX_HEADER_BYTES..INDEX_HEADER_BYTES * 2] {
        // A commit is being noted at this moment.
        return Err(ErrorKind::WouldBlock.into());
    }
    let number = |at: usize| u32::from_ne_bytes([0, 1, 2, 3].map(|byte| index[at + byte]));
    let page_bytes = match u16::from_ne_bytes([index[14], index[15]]) {
        1 => 65536,
        size => u64::from(size),
    };
    let frames = number(16);
    let copied_frames = number(96);
    // The next writer may start such a log over, with no word to any reader.
    if frames == copied_frames {
        return Ok(Some(0));
    }
    Ok(Some(
        LOG_HEADER_BYTES + u64::from(frames) * (FRAME_HEADER_BYTES + page_bytes),
    ))
}

impl Pin {
    /// The caller has `SHARED` in the database, so no other program removes its side files meanwhile.
    pub fn take(named: &Named, database: &File) -> io::Result<Self> {
        named.dir()?;
        let mut index = named.open_beside(INDEX)?.map(Lockable::new);
        if let Some(index) = &mut index {
            index.set(NO_CHECKPOINT)?;
            index.set(NO_RESTART)?;
        }
        let view = view_of(named, database, index.as_ref())?;
        if let Some(index) = index.as_mut().filter(|_| view.log_bytes == 0) {
            index.set(NO_RESTART.with(Mode::Unlocked))?;
        }
        Ok(Self {
            index,
            view,
            stamp: stamp_of(database)?,
        })
    }

    /// The view as a transaction that began now would have it.
    pub fn latest_view(&self, named: &Named, database: &File) -> io::Result<View> {
        view_of(named, database, self.index.as_ref())
    }

    pub fn is_broken(&self, database: &File) -> bool {
        self.index.is_none() && stamp_of(database).ok().as_ref() != Some(&self.stamp)
    }
}

fn view_of(named: &Named, database: &File, index: Option<&Lockable>) -> io::Result<View> {
    let user = index
        .map(|index| index.obstacle(IN_USE))
        .transpose()?
        .flatten();
    // An index that nobody uses may be of any age.
    let start = match index.zip(user) {
        Some((
            index,
            Range {
                mode: Mode::Shared, ..
            },
        )) => start_of(&index.file, INDEX_START_BYTES)?,
        Some(_) => return Err(ErrorKind::WouldBlock.into()),
        None => Vec::new(),
    };
    let (log_bytes, log_stamp) = match (committed_bytes(&start)?, named.open_beside(LOG)?) {
        (Some(bytes), _) => (bytes, text::hex(&start)),
        (None, Some(log)) => (log.metadata()?.len(), stamp_of(&log)?),
        (None, None) => (0, String::new()),
    };
    Ok(View {
        version: text::fingerprint(stamp_of(database)? + &log_stamp),
        log_bytes,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_of_a_real_database_says_how_much_of_its_log_counts() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.db");
        let connection = rusqlite::Connection::open(&path).unwrap();
        let run = |sql| {
            connection.execute_batch(sql).unwrap();
            committed_bytes(&start_of(&File::open(beside(&path, INDEX)).unwrap(), 100).unwrap())
                .unwrap()
        };
        let committed = run("PRAGMA journal_mode = WAL; CREATE TABLE t (a)");
        assert_eq!(
            committed,
            Some(beside(&path, LOG).metadata().unwrap().len())
        );
        assert_eq!(run("PRAGMA wal_checkpoint"), Some(0));
    }
}
