//! Turning what a snippet does to its overlay into steps for the real folder.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use cap_std::fs::{Dir, File};

use super::stamp::Stamp;
use super::step::{Change, FileStep};
use super::tree::{Node, Tree};
use crate::sandbox::files::reply::by_rule;

const MAX_STEPS: usize = 200_000;
/// A larger file that is overwritten or deleted has no diff.
const MAX_ORIGINAL_BYTES: u64 = 32 << 20;

pub struct Recorder {
    /// The real folder as the steps so far will leave it.
    disk: Tree<Stamp>,
    /// Of real files, from when the snippet first changed each. An edit after that makes the plan stale.
    stamps: HashMap<PathBuf, Stamp>,
    /// What earlier stages have done already, and how often. The code comes to each of these again.
    applied: HashMap<String, usize>,
    /// What has needed no step since the last one. A later stage must not do it to what has that name by then.
    passed_over: Vec<String>,
    pub steps: Vec<FileStep>,
    /// How many calls the plan has so far.
    pub calls: usize,
    max_bytes: u64,
    content_bytes: u64,
    original_bytes: u64,
}

fn with_slashes(path: &Path) -> String {
    path.to_string_lossy()
        .replace(std::path::MAIN_SEPARATOR, "/")
}

fn name_of(path: &str, change: &Change) -> String {
    match change {
        Change::Move { to, .. } => format!("{path:?} to {to:?}"),
        _ => format!("{path:?} {change:?}"),
    }
}

impl Recorder {
    /// `max_bytes` is for the new content, and once more for the old.
    pub fn new(max_bytes: u64) -> Self {
        Self {
            disk: Tree::default(),
            stamps: HashMap::new(),
            applied: HashMap::new(),
            passed_over: Vec::new(),
            steps: Vec::new(),
            calls: 0,
            max_bytes,
            content_bytes: 0,
            original_bytes: 0,
        }
    }

    pub fn stamp_of_real(&mut self, dir: &Dir, real: &Path) -> io::Result<Stamp> {
        if let Some(known) = self.stamps.get(real) {
            return Ok(known.clone());
        }
        let stamp = Stamp::of(dir, real, &Stamp::Absent)?;
        self.stamps.insert(real.to_owned(), stamp.clone());
        Ok(stamp)
    }

    pub fn stamp(&mut self, dir: &Dir, path: &Path) -> io::Result<Stamp> {
        match self.disk.find(path) {
            Node::Gone => Ok(Stamp::Absent),
            Node::Folder => Ok(Stamp::Folder),
            Node::File(stamp) => Ok(stamp),
            Node::Real(real) => self.stamp_of_real(dir, &real),
        }
    }

    pub fn expect_again(&mut self, step: &FileStep) {
        let own = name_of(&step.path, &step.change);
        for name in step.passed_over.iter().cloned().chain([own]) {
            *self.applied.entry(name).or_default() += 1;
        }
    }

    /// Whether an earlier stage has made this change. Each of its steps counts once.
    fn claims(&mut self, path: &Path, change: &Change) -> bool {
        let left = self.applied.get_mut(&name_of(&with_slashes(path), change));
        left.filter(|left| **left > 0)
            .map(|left| *left -= 1)
            .is_some()
    }

    /// It needs none if the disk has `needless` at that path.
    fn needs_step(
        &mut self,
        dir: &Dir,
        path: &Path,
        change: &Change,
        needless: &Stamp,
    ) -> io::Result<bool> {
        if self.claims(path, change) {
            return Ok(false);
        }
        let is_needed = self.stamp(dir, path)? != *needless;
        if !is_needed && self.passed_over.len() < MAX_STEPS {
            self.passed_over.push(name_of(&with_slashes(path), change));
        }
        Ok(is_needed)
    }

    fn too_much(&self) -> io::Error {
        let why = format!(
            "A plan can hold {MAX_STEPS} changes to files, and {} MB of their content. Plan less at a time.",
            self.max_bytes >> 20
        );
        by_rule(ErrorKind::QuotaExceeded, why)
    }

    /// `ended` is the path whose content the step puts an end to.
    fn push(
        &mut self,
        dir: &Dir,
        path: &Path,
        ended: &Path,
        change: Change,
        content: Bytes,
    ) -> io::Result<()> {
        if self.steps.len() >= MAX_STEPS {
            return Err(self.too_much());
        }
        let mut original = None;
        let mut ends_original = false;
        if let Node::Real(real) = self.disk.find(ended)
            && let Some(size) = self.stamp_of_real(dir, &real)?.size()
        {
            ends_original = true;
            if size <= MAX_ORIGINAL_BYTES
                && self.original_bytes + size <= self.max_bytes
                && dir.is_file(&real)
            {
                original = dir.read(&real).ok().map(Bytes::from);
                self.original_bytes += size;
            }
        }
        let found = self.stamp(dir, path)?;
        self.steps.push(FileStep {
            path: with_slashes(path),
            change,
            found,
            ends_original,
            after_calls: self.calls,
            passed_over: std::mem::take(&mut self.passed_over),
            content,
            original,
        });
        Ok(())
    }

    /// For a deletion, or a folder that is made or removed. A file that never reached the disk needs no step.
    pub fn relink(&mut self, dir: &Dir, path: &Path, change: Change) -> io::Result<()> {
        let (node, needless) = match change {
            Change::MakeFolder => (Node::Folder, Stamp::Folder),
            _ => (Node::Gone, Stamp::Absent),
        };
        if !self.needs_step(dir, path, &change, &needless)? {
            return Ok(());
        }
        self.push(dir, path, path, change, Bytes::new())?;
        self.disk.set(path, node);
        Ok(())
    }

    pub fn rename(&mut self, dir: &Dir, from: &Path, to: &Path) -> io::Result<()> {
        let change = Change::Move {
            to: with_slashes(to),
            replaces: self.stamp(dir, to)?,
        };
        if !self.needs_step(dir, from, &change, &Stamp::Absent)? {
            return Ok(());
        }
        self.push(dir, from, to, change, Bytes::new())?;
        self.disk.rename(from, to);
        Ok(())
    }

    /// `file` had the stamp `base` before it was changed from the offset `from` on. It gives its stamp now.
    pub fn write(
        &mut self,
        dir: &Dir,
        path: &Path,
        mut file: File,
        base: &Stamp,
        from: u64,
    ) -> io::Result<Stamp> {
        let found = self.stamp(dir, path)?;
        // A log that grows with each call is kept once, and not once for each call.
        let is_appended = found == *base && found.size() == Some(from);
        let keep = if is_appended { from } else { 0 };
        if self.content_bytes + file.metadata()?.len().saturating_sub(keep) > self.max_bytes {
            return Err(self.too_much());
        }
        let mut content = Vec::new();
        file.seek(SeekFrom::Start(keep))?;
        file.read_to_end(&mut content)?;
        let start = if is_appended { &found } else { &Stamp::EMPTY };
        let result = match start.after_appending(&content) {
            Some(result) => result,
            None => file.rewind().and_then(|()| Stamp::of_content(file))?,
        };
        if result != found {
            self.content_bytes += content.len() as u64;
            let change = Change::Write {
                keep,
                result: result.clone(),
            };
            self.push(dir, path, path, change, content.into())?;
            self.disk.set(path, Node::File(result.clone()));
        }
        Ok(result)
    }
}
