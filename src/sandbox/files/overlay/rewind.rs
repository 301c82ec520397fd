//! A later stage of a plan runs all the code again. It sees the files as they were before the stages that have been
//! applied, so that it appends no line twice and finds what it is about to delete.

use std::io;
use std::path::Path;

use indexmap::IndexSet;

use super::Overlay;
use super::stamp::Stamp;
use super::step::{Change, FileStep};
use super::tree::Node;

impl Overlay {
    /// It returns the paths that stay as they are now: those that have been edited since, or were too large to keep.
    pub fn rewind(&mut self, applied: &[FileStep]) -> Vec<String> {
        let mut left = IndexSet::new();
        for step in applied.iter().rev() {
            self.recorder.expect_again(step);
            if matches!(step.change, Change::Write { .. }) {
                self.written_earlier.insert(step.path.clone().into());
            }
            if left.contains(&step.path) || !self.undo(step).unwrap_or(false) {
                left.insert(step.path.clone());
            } else if step.found == Stamp::Absent {
                self.made_earlier.push(step.path.clone());
            }
        }
        self.not_rewound.extend(left.iter().cloned());
        Vec::from_iter(left)
    }

    /// A path that could not be rewound, and that a step would change. That may be a finished change over again.
    pub fn changed_again<'a>(&self, steps: &'a [FileStep]) -> Option<&'a str> {
        let paths = steps.iter().flat_map(|step| match &step.change {
            Change::Move { to, .. } => vec![&step.path, to],
            _ => vec![&step.path],
        });
        let mut paths = paths.map(String::as_str);
        paths.find(|path| self.not_rewound.contains(*path))
    }

    /// The code has come to a finished call.
    pub fn note_replay(&mut self) {
        let repeated = self
            .written_earlier
            .extract_if(|path| self.changed.contains_key(path));
        self.only_repeated.extend(repeated);
    }

    /// A small file that came out otherwise this time, as a new key does. A larger one mostly differs only in a date.
    pub fn written_otherwise<'a>(&self, steps: &'a [FileStep]) -> Option<&'a str> {
        const MAX_BYTES: usize = 4096;
        let differs = |step: &&FileStep| {
            let is_extended = |earlier: &[u8]| step.content.starts_with(earlier);
            matches!(step.change, Change::Write { keep: 0, .. })
                && step.content.len() <= MAX_BYTES
                && self.only_repeated.contains(Path::new(&step.path))
                && step.original.as_deref().is_some_and(|it| !is_extended(it))
        };
        steps.iter().find(differs).map(|step| step.path.as_str())
    }

    /// What an earlier stage made and left, and this run's code has not made again.
    pub fn not_made_again(&mut self) -> Vec<String> {
        let mut paths = std::mem::take(&mut self.made_earlier);
        paths.retain(|path| {
            let path = Path::new(path);
            let stamp = self
                .workspace
                .dir()
                .and_then(|dir| self.recorder.stamp(dir, path));
            stamp.is_ok_and(|it| it != Stamp::Absent) && self.kind(path).is_none()
        });
        paths
    }

    /// Whether it is still as a step left it. What has been rewound so far is.
    fn is_still(&self, path: &Path, expected: &Stamp) -> io::Result<bool> {
        match self.seen.find(path) {
            Node::Real(real) => Ok(Stamp::of(self.workspace.dir()?, &real, expected)? == *expected),
            _ => Ok(true),
        }
    }

    /// Puts back what the step ended. If that was an earlier step's content, that step will put back its own.
    fn restore(&mut self, step: &FileStep, path: &Path, found: &Stamp) -> io::Result<bool> {
        let node = match (found, &step.original) {
            (Stamp::Absent, _) => Node::Gone,
            (Stamp::Folder, _) => Node::Folder,
            (Stamp::Link(_), _) => return Ok(false),
            (_, None) if step.ends_original => return Ok(false),
            (_, original) => {
                let content = original.as_deref().unwrap_or_default();
                Node::File(self.copies.add(content, None, Stamp::Absent)?)
            }
        };
        self.seen.set(path, node);
        Ok(true)
    }

    fn undo(&mut self, step: &FileStep) -> io::Result<bool> {
        let path = Path::new(&step.path);
        let is_as_left = match &step.change {
            Change::Write { result, .. } => self.is_still(path, result)?,
            Change::Delete | Change::RemoveFolder => self.kind(path).is_none(),
            Change::MakeFolder if !self.is_empty(path)? => {
                self.kept_folders.insert(path.to_owned());
                return Ok(true);
            }
            Change::MakeFolder => true,
            Change::Move { to, replaces } => {
                let to = Path::new(to);
                if self.kind(path).is_some() || self.kind(to).is_none() {
                    return Ok(false);
                }
                self.seen.rename(to, path);
                return self.restore(step, to, replaces);
            }
        };
        Ok(is_as_left && self.restore(step, path, &step.found)?)
    }
}
