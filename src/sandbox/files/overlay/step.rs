//! One change to the workspace that a plan has recorded: whether it still fits, and making it.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::stamp::Stamp;
use super::tree::{Node, Tree};
use crate::sandbox::files::reply::explain;
use crate::sandbox::files::workspace::{Intent, MOUNT, Workspace};
use crate::sandbox::files::{Locks, OpenFiles, locks};
use crate::sandbox::protocol::{FileAction, FileAnswer, FileOperation};
use crate::support::text;

/// The history keeps it as this JSON, with `content` and `original` beside it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileStep {
    /// With no link on the way, and with `/` between its names.
    pub path: String,
    pub change: Change,
    /// What is at the path ahead of it.
    pub found: Stamp,
    /// Whether what it overwrites or deletes is the user's, and not what an earlier step wrote.
    pub ends_original: bool,
    /// How many of the plan's calls come ahead of it.
    pub after_calls: usize,
    /// What the code did since the step before, to files that never reached the disk. `recorder.rs` names these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub passed_over: Vec<String>,
    #[serde(skip)]
    pub content: Bytes,
    /// All of what it ends, unless that is large.
    #[serde(skip)]
    pub original: Option<Bytes>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// The file keeps this many bytes, and then has the step's content.
    Write {
        keep: u64,
        result: Stamp,
    },
    Delete,
    MakeFolder,
    RemoveFolder,
    Move {
        to: String,
        replaces: Stamp,
    },
}

/// Why a step cannot be made, as the rest of a sentence about its file.
fn why(error: &io::Error, path: &str) -> String {
    let path = text::one_line(path, 200);
    match (error.kind(), explain(error, &path)) {
        (ErrorKind::ResourceBusy, _) => {
            format!("`{path}` is a database in use, or has changes in its log")
        }
        (_, Some(reason)) => format!(
            "`{path}` cannot be changed. {}",
            reason.trim_end_matches('.')
        ),
        (_, None) => format!("`{path}` cannot be changed: {error}"),
    }
}

/// The workspace as the steps so far would leave it.
struct Rehearsal<'a> {
    workspace: &'a Arc<Workspace>,
    tree: Tree<Stamp>,
}

impl Rehearsal<'_> {
    fn stamp(&self, path: &Path, like: &Stamp) -> io::Result<Stamp> {
        match self.tree.find(path) {
            Node::Gone => Ok(Stamp::Absent),
            Node::Folder => Ok(Stamp::Folder),
            Node::File(stamp) => Ok(stamp),
            Node::Real(real) => Stamp::of(self.workspace.dir()?, &real, like),
        }
    }

    /// Whether the path has what a step expects there, and can be changed.
    fn fits(&self, path: &Path, expected: &Stamp, intent: Intent) -> io::Result<bool> {
        self.workspace.permit(path, path, intent)?;
        if let Node::Real(real) = self.tree.find(path) {
            let locks = Locks::default();
            locks.check_unused(self.workspace, &real)?;
            locks::check_no_pending_log(self.workspace, &real)?;
            if *expected == Stamp::Folder {
                locks.check_folder(self.workspace, self.workspace.dir()?, &real)?;
            }
        }
        let folder = self.stamp(path.parent().unwrap_or(path), &Stamp::Folder)?;
        Ok(folder == Stamp::Folder && self.stamp(path, expected)? == *expected)
    }

    fn is_empty(&self, folder: &Path) -> io::Result<bool> {
        let Node::Real(real) = self.tree.find(folder) else {
            return Ok(true);
        };
        let mut entries = self.workspace.dir()?.read_dir(real)?.flatten();
        Ok(!entries.any(|entry| {
            matches!(
                self.tree.find(&folder.join(entry.file_name())),
                Node::Real(_)
            )
        }))
    }

    fn take(&mut self, step: &FileStep) -> Result<(), String> {
        let path = Path::new(&step.path);
        let check = |path: &str, fits: io::Result<bool>| match fits {
            Ok(true) => Ok(()),
            Ok(false) => Err(format!(
                "`{}` has changed since the plan was made",
                text::one_line(path, 200)
            )),
            Err(error) => Err(why(&error, path)),
        };
        let intent = match step.change {
            Change::Write { .. } => Intent::Write,
            Change::MakeFolder => Intent::MakeFolder,
            _ => Intent::Relink,
        };
        check(&step.path, self.fits(path, &step.found, intent))?;
        match &step.change {
            Change::Write { result, .. } => self.tree.set(path, Node::File(result.clone())),
            Change::Delete => self.tree.set(path, Node::Gone),
            Change::MakeFolder => self.tree.set(path, Node::Folder),
            Change::RemoveFolder => {
                check(&step.path, self.is_empty(path))?;
                self.tree.set(path, Node::Gone);
            }
            Change::Move { to, replaces } => {
                check(to, self.fits(to.as_ref(), replaces, intent))?;
                self.tree.rename(path, to.as_ref());
            }
        }
        Ok(())
    }
}

/// Whether these steps can be made one after the other. It changes nothing.
pub fn rehearse<'a>(
    steps: impl IntoIterator<Item = &'a FileStep>,
    workspace: &Arc<Workspace>,
) -> Result<(), String> {
    let mut rehearsal = Rehearsal {
        workspace,
        tree: Tree::default(),
    };
    steps.into_iter().try_for_each(|step| rehearsal.take(step))
}

impl FileStep {
    /// For a step that was under way when its process died: whether it was made. One that was cut off can be made again.
    pub fn settle(&mut self, workspace: &Workspace) -> io::Result<bool> {
        let dir = workspace.dir()?;
        let is = |path: &str, stamp: &Stamp| {
            Ok::<_, io::Error>(Stamp::of(dir, path.as_ref(), stamp)? == *stamp)
        };
        let (keep, result) = match &self.change {
            Change::Write { keep, result } => (*keep, result),
            Change::Delete | Change::RemoveFolder => return is(&self.path, &Stamp::Absent),
            Change::MakeFolder => return is(&self.path, &Stamp::Folder),
            Change::Move { to, .. } => {
                return Ok(is(&self.path, &Stamp::Absent)? && is(to, &self.found)?);
            }
        };
        let now = Stamp::of(dir, self.path.as_ref(), result)?;
        if now == *result {
            return Ok(true);
        }
        if now
            .size()
            .is_some_and(|size| size >= keep && size - keep < self.content.len() as u64)
        {
            let mut file = dir.open(&self.path)?;
            let mut written = Vec::new();
            file.seek(SeekFrom::Start(keep))?;
            file.read_to_end(&mut written)?;
            if self.content.starts_with(&written) {
                self.found = now;
            }
        }
        Ok(false)
    }

    /// It goes the way of a snippet's own operations, and so meets the same rules.
    pub fn make(&self, workspace: &Arc<Workspace>) -> Result<(), String> {
        let perform = |action, body: &[u8]| {
            let operation = FileOperation {
                path: format!("{MOUNT}/{}", self.path),
                handle: None,
                closed: Vec::new(),
                action,
            };
            let reply = operation.perform(
                body,
                workspace,
                &HashSet::new(),
                &mut OpenFiles::default(),
                None,
            );
            let FileAnswer::Refused { errno } = reply.answer else {
                return Ok(());
            };
            let reason = reply.explanation.unwrap_or(errno.to_owned());
            Err(format!(
                "`{}` could not be changed. {}",
                text::one_line(&self.path, 200),
                reason.trim_end_matches('.')
            ))
        };
        match &self.change {
            &Change::Write { keep, .. } => {
                // The old content goes only once the new is known to fit.
                let growth = (keep + self.content.len() as u64)
                    .saturating_sub(self.found.size().unwrap_or(0));
                workspace
                    .quota()
                    .check(growth)
                    .map_err(|error| why(&error, &self.path))?;
                match self.found {
                    Stamp::Absent => perform(FileAction::Create, &[])?,
                    _ => perform(FileAction::Truncate { size: keep }, &[])?,
                }
                perform(FileAction::Write { offset: keep }, &self.content)
            }
            Change::Delete => perform(FileAction::Unlink, &[]),
            Change::MakeFolder => perform(FileAction::Mkdir, &[]),
            Change::RemoveFolder => perform(FileAction::Rmdir, &[]),
            Change::Move { to, .. } => perform(
                FileAction::Rename {
                    to: format!("{MOUNT}/{to}"),
                },
                &[],
            ),
        }
    }
}
