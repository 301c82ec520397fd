//! How much a caller may still add to the workspace.
//!
//! Each file is booked on its own, so that deleting one gives back what this caller spent on it and no more.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};

use cap_std::fs::Metadata;

/// What an empty file or folder counts as, so that the quota bounds their number too.
pub const ENTRY_BYTES: u64 = 4096;

/// Tells one file or folder from the others, under whatever name it has by now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId(u128);

impl FileId {
    #[cfg(unix)]
    pub fn of(file: &Metadata) -> Self {
        use cap_std::fs::MetadataExt;
        Self(u128::from(file.dev()) << 64 | u128::from(file.ino()))
    }

    /// Stable Rust has no file index on Windows. Files made in the same instant share a booking, which gains nobody space.
    #[cfg(not(unix))]
    pub fn of(file: &Metadata) -> Self {
        let created = file.created().ok().map(|time| time.into_std());
        let age = created.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
        Self(age.unwrap_or_default().as_nanos())
    }

    /// What a snippet sees as `st_ino`, by which SQLite and logging notice that a file was replaced. It fits a JavaScript
    /// number. There is none on Windows, where two files would pass for the same.
    pub fn inode(self) -> Option<u64> {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        cfg!(unix).then(|| hasher.finish() >> 12)
    }
}

#[derive(Default)]
struct Spent {
    on_entry: u64,
    on_contents: u64,
}

pub struct Quota {
    left: u64,
    spent: HashMap<FileId, Spent>,
    /// How many times each file is open. A deleted one takes its room until it is closed.
    open: HashMap<FileId, usize>,
    deleted: HashSet<FileId>,
}

impl Quota {
    pub fn new(bytes: u64) -> Self {
        Self {
            left: bytes,
            spent: HashMap::new(),
            open: HashMap::new(),
            deleted: HashSet::new(),
        }
    }

    /// Comes before an operation, which is booked only once it has happened.
    pub fn check(&self, bytes: u64) -> io::Result<()> {
        if bytes > self.left {
            return Err(ErrorKind::QuotaExceeded.into());
        }
        Ok(())
    }

    pub fn created(&mut self, file: FileId) {
        let cost = ENTRY_BYTES.min(self.left);
        self.left -= cost;
        self.spent.entry(file).or_default().on_entry += cost;
    }

    pub fn resized(&mut self, file: FileId, old_size: u64, new_size: u64) {
        if new_size > old_size {
            let cost = (new_size - old_size).min(self.left);
            self.left -= cost;
            self.spent.entry(file).or_default().on_contents += cost;
        } else if let Some(spent) = self.spent.get_mut(&file) {
            let refund = (old_size - new_size).min(spent.on_contents);
            spent.on_contents -= refund;
            self.left += refund;
        }
    }

    pub fn opened(&mut self, file: FileId) {
        *self.open.entry(file).or_default() += 1;
    }

    pub fn closed(&mut self, file: FileId) {
        match self.open.remove(&file) {
            Some(count @ 2..) => drop(self.open.insert(file, count - 1)),
            _ if self.deleted.remove(&file) => self.removed(file),
            _ => {}
        }
    }

    /// Whether the caller has deleted this open file.
    pub fn is_deleted(&self, file: FileId) -> bool {
        self.deleted.contains(&file)
    }

    pub fn removed(&mut self, file: FileId) {
        if self.open.contains_key(&file) {
            self.deleted.insert(file);
        } else if let Some(spent) = self.spent.remove(&file) {
            self.left += spent.on_entry + spent.on_contents;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_back_what_was_spent_on_it_and_no_more() {
        let ours = FileId(1);
        let users = FileId(2);
        let mut quota = Quota::new(10_000);
        quota.created(ours);
        quota.resized(ours, 0, 1000);
        quota.resized(users, 50_000, 50_100);
        assert_eq!(quota.left, 10_000 - ENTRY_BYTES - 1100);

        quota.resized(users, 50_100, 0);
        quota.removed(users);
        assert_eq!(quota.left, 10_000 - ENTRY_BYTES - 1000);

        quota.resized(ours, 1000, 400);
        assert_eq!(quota.left, 10_000 - ENTRY_BYTES - 400);

        quota.opened(ours);
        quota.opened(ours);
        quota.removed(ours);
        quota.closed(ours);
        assert_eq!(quota.left, 10_000 - ENTRY_BYTES - 400);

        quota.closed(ours);
        assert_eq!(quota.left, 10_000);
        quota.removed(ours);
        assert!(quota.check(10_000).is_ok());
        assert!(quota.check(10_001).is_err());
    }
}
