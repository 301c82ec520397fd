//! One worker's locks on files of the workspace. The host holds them, so they are real and end with the worker.
//!
//! They are given up when a run ends, so that an idle session holds up no other program, and taken again for the next run.

mod held;
mod sqlite;
mod system;

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet, VecDeque};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use cap_std::fs::{Dir, OpenOptions};

use self::held::Held;
use self::sqlite::{INDEX, Named, PENDING, RESERVED, SHARED};
pub use self::sqlite::{JOURNAL, LOG, check_no_pending_log, database_of, is_database};
use self::system::{Lockable, Range};
use super::open_files::OpenFile;
use super::open_regular;
use super::quota::FileId;
use super::workspace::{Intent, Workspace};
use crate::sandbox::protocol::{FileAnswer, LockAction, Mode};

/// How many databases' side files are remembered for removal. Those beyond stay, and do no harm.
const MAX_LITTERED: usize = 100;
/// A folder that is to be moved is searched this far for databases, from the top down.
const MAX_ENTRIES_SEARCHED: usize = 10_000;

/// As in POSIX, a range belongs to the worker, and a `flock` to one open file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Owner {
    Worker(FileId),
    Handle(u64),
    /// The lock of `PrepareLog`, which ends with the run.
    Run(FileId),
}

#[derive(Default)]
pub struct Locks {
    held: HashMap<Owner, Held>,
    /// The handles that ranges were locked through. Closing one unlocks its file.
    lockers: HashSet<u64>,
    /// The databases beside which the host has made files.
    littered: HashMap<FileId, Named>,
}

fn make_beside(littered: &mut HashMap<FileId, Named>, named: &Named, ending: &str) {
    if named.make_beside(ending) && littered.len() < MAX_LITTERED {
        littered.insert(named.id, named.clone());
    }
}

impl Locks {
    /// `path` is as the guest sees it.
    pub fn perform(
        &mut self,
        action: &LockAction,
        handle: u64,
        open: &OpenFile,
        path: &str,
    ) -> io::Result<FileAnswer> {
        let owner = match action {
            LockAction::Flock { .. } => Owner::Handle(handle),
            LockAction::PrepareLog => Owner::Run(open.id),
            _ => Owner::Worker(open.id),
        };
        // There a lock on a file's contents would keep the worker's own writes out too.
        let is_sqlites = !matches!(
            action,
            LockAction::Flock { .. }
                | LockAction::Range {
                    start: ..0x4000_0000,
                    mode: Mode::Shared | Mode::Exclusive,
                    ..
                }
        );
        if cfg!(windows) && !is_sqlites {
            return Err(ErrorKind::Unsupported.into());
        }
        let copy = || Ok(open.file.try_clone()?.into_std());
        let held = match self.held.entry(owner) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let named = Named {
                    workspace: open.workspace.clone(),
                    real: open.path.clone(),
                    id: open.id,
                };
                entry.insert(Held::new(named, path, copy()?, open.is_writing))
            }
        };
        if open.is_writing {
            held.make_writable(copy)?;
        }
        if owner == Owner::Worker(open.id) {
            self.lockers.insert(handle);
        }
        let littered = &mut self.littered;
        match *action {
            LockAction::Range {
                mode,
                start,
                length,
            } => held.set(Range::new(mode, start, length))?,
            LockAction::Test {
                mode,
                start,
                length,
            } => {
                let found = held.obstacle(Range::new(mode, start, length))?;
                let found = found.unwrap_or(Range::NOTHING_LOCKED);
                return Ok(FileAnswer::Obstacle {
                    mode: found.mode,
                    start: found.start,
                    length: found.length(),
                });
            }
            LockAction::Flock { mode } => held.set_flock(mode)?,
            LockAction::UseLog { is_writing } => {
                let view = held.use_log(is_writing, |named| make_beside(littered, named, INDEX))?;
                return Ok(FileAnswer::View(view));
            }
            LockAction::LeaveLog => held.leave_log(),
            LockAction::PrepareLog => {
                // Until the guest's SQLite has this lock itself, it keeps a program that closes from removing them.
                held.set(SHARED)?;
                make_beside(littered, &held.named, INDEX);
                make_beside(littered, &held.named, LOG);
            }
        }
        Ok(FileAnswer::Done {})
    }

    pub fn close(&mut self, handle: u64, file: FileId) {
        self.held.remove(&Owner::Handle(handle));
        if self.lockers.remove(&handle) {
            self.held.remove(&Owner::Worker(file));
        }
    }

    /// For a file of which the worker has a copy of its own from now on.
    pub fn release(&mut self, file: FileId) {
        self.held.remove(&Owner::Worker(file));
    }

    /// A file whose lock has been lost must be neither read nor written as if the worker still had it.
    pub fn check_open(&self, handle: u64, open: &OpenFile) -> io::Result<()> {
        if self.held.is_empty() {
            return Ok(());
        }
        let owners = [Owner::Worker(open.id), Owner::Handle(handle)];
        if owners
            .iter()
            .filter_map(|it| self.held.get(it))
            .any(Held::is_lost)
        {
            return Err(ErrorKind::Deadlock.into());
        }
        self.check_side_file(&open.path)
    }

    /// The same for a side file of such a database.
    pub fn check_side_file(&self, real: &Path) -> io::Result<()> {
        let Some((database, _)) = real.to_str().and_then(database_of) else {
            return Ok(());
        };
        let mut held = self.held.values();
        if held.any(|held| held.named.real == Path::new(database) && held.is_lost()) {
            return Err(ErrorKind::Deadlock.into());
        }
        Ok(())
    }

    /// Ahead of emptying, removing or replacing a file by its name: another program's SQLite may be in the middle of using it.
    pub fn check_unused(&self, workspace: &Arc<Workspace>, real: &Path) -> io::Result<()> {
        self.check_side_file(real)?;
        let anyone = SHARED.with(Mode::Exclusive);
        let side = real.to_str().and_then(database_of);
        let of_database =
            side.map(|(it, ending)| (it, if ending == JOURNAL { RESERVED } else { anyone }));
        let itself = real.to_str().map(|it| (it, anyone));
        let is_locked = |(path, range): (&str, Range)| {
            let (dir, real) = workspace.admit(path, Intent::Read).ok()?;
            let file = open_regular(dir, &real, OpenOptions::new().read(true)).ok()?;
            let found = match self
                .held
                .get(&Owner::Worker(FileId::of(&file.metadata().ok()?)))
            {
                Some(held) => held.obstacle(range),
                None => Lockable::new(file.into_std()).obstacle(range),
            };
            // A lock on the whole file is not SQLite's, and binds only those who ask for one.
            found.ok()?.filter(|lock| lock.start >= PENDING.start)
        };
        match of_database.into_iter().chain(itself).find_map(is_locked) {
            Some(_) => Err(ErrorKind::ResourceBusy.into()),
            None => Ok(()),
        }
    }

    /// Ahead of a change to an open file. SQLite changes a database only while it has a lock on it.
    pub fn check_write(&self, open: &OpenFile) -> io::Result<()> {
        let held = self.held.get(&Owner::Worker(open.id));
        if !open.is_database || held.is_some_and(|held| !held.is_empty()) {
            return Ok(());
        }
        self.check_unused(&open.workspace, &open.path)?;
        check_no_pending_log(&open.workspace, &open.path)
    }

    /// Ahead of moving a folder, which would part a database from the journal that its writer is about to make or remove.
    pub fn check_folder(
        &self,
        workspace: &Arc<Workspace>,
        dir: &Dir,
        real: &Path,
    ) -> io::Result<()> {
        let mut folders = VecDeque::from([real.to_owned()]);
        let mut looked_at = 0;
        while let Some(folder) = folders
            .pop_front()
            .filter(|_| looked_at < MAX_ENTRIES_SEARCHED)
        {
            for entry in dir.read_dir(&folder).into_iter().flatten().flatten() {
                looked_at += 1;
                let path = folder.join(entry.file_name());
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push_back(path);
                } else if path.to_str().and_then(database_of).is_some() {
                    self.check_unused(workspace, &path)?;
                }
            }
        }
        Ok(())
    }

    fn remove_litter(&mut self) {
        let is_in_use = |error: io::Error| error.kind() == ErrorKind::WouldBlock;
        self.littered
            .retain(|_, named| named.remove_side_files().is_err_and(is_in_use));
    }

    /// At the end of a run. It gives the paths of the files that the snippet has left locked against writers.
    pub fn set_aside(&mut self) -> Vec<String> {
        self.held.retain(|owner, _| !matches!(owner, Owner::Run(_)));
        let all = self.held.values_mut();
        let paths = all
            .filter_map(|held| held.set_aside().then(|| held.path.clone()))
            .collect();
        self.remove_litter();
        paths
    }

    /// Ahead of a run. It gives the paths of the files that another program has locked or changed meanwhile.
    pub fn take_back(&mut self) -> Vec<String> {
        let mut lost = Vec::new();
        for held in self.held.values_mut() {
            if held.take_back(|named| make_beside(&mut self.littered, named, INDEX)) {
                lost.push(held.path.clone());
            }
        }
        lost
    }

    pub fn is_unused(&self) -> bool {
        self.held.is_empty() && self.littered.is_empty()
    }
}

impl Drop for Locks {
    fn drop(&mut self) {
        self.held.clear();
        self.remove_litter();
    }
}
