//! The workspace of a run that plans. The snippet sees its own changes, and the real folder gets none of them.
//!
//! A file is copied when it is first changed. `recorder.rs` makes steps of the changes, and `step.rs` applies one.

mod copies;
mod databases;
mod operations;
mod paths;
mod recorder;
mod rewind;
mod stamp;
mod step;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::copies::Copies;
use self::recorder::Recorder;
pub use self::stamp::Stamp;
pub use self::step::{Change, FileStep, rehearse};
use self::tree::{Node, Tree};
use super::OpenFiles;
use super::reply::explain;
use super::workspace::Workspace;
use crate::support::{stand_in, text};

pub struct Overlay {
    workspace: Arc<Workspace>,
    /// A file is the number of its copy.
    seen: Tree<usize>,
    copies: Copies,
    /// The files whose changes are in no step yet, each with the offset at which those begin.
    changed: BTreeMap<PathBuf, u64>,
    recorder: Recorder,
    /// The folders that an earlier stage made, and that others have put something into. The code will make each again.
    kept_folders: HashSet<PathBuf>,
    /// What an earlier stage changed and could not be undone for this one, and what it made.
    not_rewound: HashSet<String>,
    made_earlier: Vec<String>,
    written_earlier: HashSet<PathBuf>,
    /// The files that the code has not changed since a call was replayed. It has only done their finished part again.
    only_repeated: HashSet<PathBuf>,
    /// The files that were opened for writing.
    handles: HashSet<u64>,
    /// For each database in WAL mode, the version of the view that the worker has of it.
    versions: HashMap<PathBuf, String>,
}

/// Why the changes so far cannot become steps.
pub enum Unrecorded {
    /// This file has the token of a stand-in.
    StandIn(String),
    Failed(String),
}

/// A `Dir` knows the root by another name than a tree does.
fn on_disk(path: &Path) -> &Path {
    if path.as_os_str().is_empty() {
        Path::new(".")
    } else {
        path
    }
}

impl Overlay {
    /// `max_bytes` is for the content of its steps.
    pub fn new(workspace: Arc<Workspace>, max_bytes: u64) -> Self {
        Self {
            copies: Copies::new(workspace.clone()),
            workspace,
            seen: Tree::default(),
            changed: BTreeMap::new(),
            recorder: Recorder::new(max_bytes),
            kept_folders: HashSet::new(),
            not_rewound: HashSet::new(),
            made_earlier: Vec::new(),
            written_earlier: HashSet::new(),
            only_repeated: HashSet::new(),
            handles: HashSet::new(),
            versions: HashMap::new(),
        }
    }

    pub fn has_changes(&self) -> bool {
        self.has_unrecorded() || !self.recorder.steps.is_empty()
    }

    pub fn has_unrecorded(&self) -> bool {
        !self.changed.is_empty()
    }

    fn record_file(&mut self, path: &Path, from: u64) -> io::Result<()> {
        let Node::File(copy) = self.seen.find(path) else {
            return Ok(());
        };
        let file = self.copies.open(copy)?;
        let base = self.copies.base(copy);
        *base = self
            .recorder
            .write(self.workspace.dir()?, path, file, base, from)?;
        Ok(())
    }

    /// Makes steps of what has been written. A database that is in the middle of something waits for the next time.
    fn record(&mut self) -> Result<(), Unrecorded> {
        for (path, from) in self.changed.clone() {
            if self.database_beside(&path).is_some() {
                self.changed.remove(&path);
                continue;
            }
            if self.is_in_the_middle(&path) {
                continue;
            }
            let shown = text::one_line(&path.to_string_lossy(), 200);
            self.record_file(&path, from).map_err(|error| {
                let why = explain(&error, &shown).unwrap_or_else(|| format!("{error}."));
                Unrecorded::Failed(format!("`{shown}` cannot be part of the plan. {why}"))
            })?;
            self.changed.remove(&path);
            // A token that was written in two parts has not been noticed so far.
            if self
                .recorder
                .steps
                .last()
                .is_some_and(|step| stand_in::is_in(&step.content))
            {
                return Err(Unrecorded::StandIn(shown));
            }
        }
        Ok(())
    }

    /// Ahead of each planned call, which may need the files as they are by then. `earlier` calls have been planned.
    pub fn record_for_call(&mut self, earlier: usize) -> Result<(), Unrecorded> {
        self.recorder.calls = earlier;
        self.record()?;
        self.recorder.calls = earlier + 1;
        Ok(())
    }

    /// For a plan whose code has run to its end.
    pub fn all_steps(&mut self) -> Result<Vec<FileStep>, Unrecorded> {
        self.record()?;
        if let Some(database) = self.changed.keys().next() {
            return Err(Unrecorded::Failed(format!(
                "`{}` is not whole while its connection is open. Commit and close that at the end of the code.",
                text::one_line(&database.to_string_lossy(), 200)
            )));
        }
        Ok(std::mem::take(&mut self.recorder.steps))
    }

    /// For a plan that ends early. What came after the last of its `calls` may be half done, and is left to the next stage.
    pub fn steps_ahead_of(&mut self, calls: usize) -> Vec<FileStep> {
        self.recorder.steps.retain(|step| step.after_calls < calls);
        std::mem::take(&mut self.recorder.steps)
    }

    /// At the end of the run. No later one may read a copy, or flush into the real folder what this one wrote.
    pub fn close_files(&self, open: &mut OpenFiles) {
        open.close_where(|handle, file| {
            self.handles.contains(&handle) || self.copies.of(file.id).is_some()
        });
    }
}
