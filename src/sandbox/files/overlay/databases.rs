//! SQLite in an overlay. A database is copied at its first change, under the real locks that the snippet has by then.
//! From there on nobody else can see it, so it needs none. Its side files never become steps.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Overlay;
use super::tree::Node;
use crate::sandbox::files::locks::{JOURNAL, LOG, database_of, is_database};
use crate::sandbox::files::reply::FileReply;
use crate::sandbox::files::{OpenFiles, open_regular};
use crate::sandbox::protocol::{FileAnswer, LockAction, Mode, View};

impl Overlay {
    fn open_to_read(&self, path: &Path) -> Option<cap_std::fs::File> {
        match self.seen.find(path) {
            Node::File(copy) => self.copies.open(copy).ok(),
            Node::Real(real) => {
                let dir = self.workspace.dir().ok()?;
                open_regular(dir, &real, cap_std::fs::OpenOptions::new().read(true)).ok()
            }
            _ => None,
        }
    }

    /// For a side file: its database, which may be so new that it is empty.
    pub(super) fn database_beside(&self, path: &Path) -> Option<PathBuf> {
        let database = Path::new(database_of(path.to_str()?)?.0);
        let file = self.open_to_read(database)?;
        (file.metadata().ok()?.len() == 0 || is_database(&file)).then(|| database.to_owned())
    }

    fn side_file(&self, database: &Path, ending: &str) -> Option<cap_std::fs::File> {
        let mut path = database.as_os_str().to_owned();
        path.push(ending);
        self.open_to_read(path.as_ref())
    }

    /// Whether a database is not whole without its log or its journal.
    pub(super) fn is_in_the_middle(&self, database: &Path) -> bool {
        let is_pending = |ending| {
            let mut first = [0];
            let file = self.side_file(database, ending);
            file.is_some_and(|mut file| file.read_exact(&mut first).is_ok() && first != [0])
        };
        [LOG, JOURNAL].into_iter().any(is_pending)
    }

    pub(super) fn lock(
        &mut self,
        action: &LockAction,
        handle: u64,
        shown: &str,
        open: &mut OpenFiles,
    ) -> io::Result<FileReply> {
        let file = open.get(handle, &self.workspace)?;
        let path = file.path.clone();
        if self.copies.of(file.id).is_none() || matches!(action, LockAction::Flock { .. }) {
            let answer = open.lock(action, handle, shown, &self.workspace)?;
            if let FileAnswer::View(view) = &answer {
                self.versions.insert(path, view.version.clone());
            }
            return Ok(FileReply::of(answer));
        }
        Ok(FileReply::of(match action {
            LockAction::Test { .. } => FileAnswer::Obstacle {
                mode: Mode::Unlocked,
                start: 0,
                length: 0,
            },
            // Only this worker changes it, so its index of the log stays right.
            LockAction::UseLog { .. } => FileAnswer::View(View {
                version: self
                    .versions
                    .entry(path.clone())
                    .or_insert("planned".into())
                    .clone(),
                log_bytes: self
                    .side_file(&path, LOG)
                    .map_or(Ok(0), |log| log.metadata().map(|it| it.len()))?,
            }),
            _ => FileAnswer::Done {},
        }))
    }
}
