//! What a file operation gives: its answer to the worker, and its news for the run.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use bytes::Bytes;
use cap_std::fs::Metadata;

use super::quota::FileId;
use crate::sandbox::protocol::{Attributes, EngineAnswer, EntryKind, FileAnswer};
use crate::support::text;

pub struct FileReply {
    pub answer: FileAnswer,
    pub body: Bytes,
    /// Relative to the workspace.
    pub written: Option<PathBuf>,
    /// Why a refusal that Python reports as a bare error number was made.
    pub explanation: Option<String>,
    /// What the agent should know of an operation that went through.
    pub note: Option<String>,
}

impl FileReply {
    pub(super) fn of(answer: FileAnswer) -> Self {
        Self {
            answer,
            body: Bytes::new(),
            written: None,
            explanation: None,
            note: None,
        }
    }

    pub(super) fn done() -> Self {
        Self::of(FileAnswer::Done {})
    }

    pub(super) fn refusal(error: &io::Error) -> Self {
        let errno = errno(error.kind());
        Self::of(FileAnswer::Refused { errno })
    }

    /// For content that has the token of a stand-in. `guest/api/planning.py` knows this number.
    pub fn refusal_of_stand_in(explanation: String) -> Self {
        Self {
            explanation: Some(explanation),
            ..Self::of(FileAnswer::Refused { errno: "ECANCELED" })
        }
    }

    pub(super) fn data(body: impl Into<Bytes>) -> Self {
        Self {
            body: body.into(),
            ..Self::done()
        }
    }

    pub(super) fn entries(entries: Vec<(String, EntryKind)>) -> Self {
        Self::of(FileAnswer::Entries { entries })
    }

    pub fn for_engine(self) -> (EngineAnswer, Bytes) {
        (EngineAnswer::File(self.answer), self.body)
    }
}

fn errno(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::NotFound => "ENOENT",
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => "EACCES",
        ErrorKind::AlreadyExists => "EEXIST",
        ErrorKind::NotADirectory => "ENOTDIR",
        ErrorKind::IsADirectory => "EISDIR",
        ErrorKind::DirectoryNotEmpty => "ENOTEMPTY",
        ErrorKind::QuotaExceeded | ErrorKind::StorageFull => "ENOSPC",
        ErrorKind::InvalidInput | ErrorKind::InvalidFilename => "EINVAL",
        // The second stands for a lock that was lost.
        ErrorKind::StaleNetworkFileHandle | ErrorKind::Deadlock => "ESTALE",
        ErrorKind::WouldBlock => "EAGAIN",
        ErrorKind::ResourceBusy => "EBUSY",
        ErrorKind::Unsupported => "ENOLCK",
        _ => "EIO",
    }
}

/// A refusal that comes of the user's rules, with the words for it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct ByRule(String);

pub(super) fn by_rule(kind: ErrorKind, why: String) -> io::Error {
    io::Error::new(kind, ByRule(why))
}

pub(super) fn explain(error: &io::Error, path: &str) -> Option<String> {
    if let Some(ByRule(why)) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
        return Some(why.clone());
    }
    Some(match error.kind() {
        ErrorKind::ReadOnlyFilesystem => {
            "The workspace is read-only. Write to /tmp or use save_artifact, or ask the user to set workspace.access = \"write\".".into()
        }
        ErrorKind::QuotaExceeded => "The quota for writes, workspace.max_write_mb, is used up. Delete files that you wrote, use save_artifact, or ask the user to raise it.".into(),
        ErrorKind::PermissionDenied => format!(
            "`{}` is out of reach: no link leads out of the workspace, toolplane's records are private, and its config, .git, a \
             client's settings and hard-linked files cannot be changed from here. Use another path.",
            text::one_line(path, 200)
        ),
        ErrorKind::StaleNetworkFileHandle => format!(
            "`{}` has been moved, replaced or deleted since it was opened, or was opened by a plan, or the workspace has changed. Open it again.",
            text::one_line(path, 200)
        ),
        ErrorKind::Deadlock => format!(
            "Another program has used `{}` since this session left it locked. Close it, then open and lock it again.",
            text::one_line(path, 200)
        ),
        ErrorKind::ResourceBusy => format!(
            "`{}` belongs to a SQLite database that is in use or has changes in its log, so this would damage it. \
             Change it through `sqlite3`: `source.backup(target)` copies or restores one. Or close your own connections to it, \
             or ask the user to close the program that has it open.",
            text::one_line(path, 200)
        ),
        ErrorKind::Unsupported => "This file cannot be locked: too many files are open, or its system has no such locks.".into(),
        _ => return None,
    })
}

/// For what has no file on the host behind it.
pub(super) fn stat_answer(directory: bool, size: u64) -> FileReply {
    let mode = if directory { 0o755 } else { 0o644 };
    FileReply::of(FileAnswer::Attributes(Attributes {
        directory,
        size,
        modified: 0,
        mode,
        inode: None,
        may_be_link: false,
    }))
}

#[cfg(unix)]
fn permission_bits(metadata: &Metadata) -> u32 {
    cap_std::fs::MetadataExt::mode(metadata) & 0o7777
}

/// As CPython makes them up on Windows.
#[cfg(not(unix))]
fn permission_bits(metadata: &Metadata) -> u32 {
    let searchable = if metadata.is_dir() { 0o111 } else { 0 };
    searchable
        | if metadata.permissions().readonly() {
            0o444
        } else {
            0o666
        }
}

pub(super) fn attributes(metadata: &Metadata) -> Attributes {
    let modified = metadata.modified();
    Attributes {
        directory: metadata.is_dir(),
        size: metadata.len(),
        modified: modified.map_or(0, |time| text::unix_millis(time.into_std())),
        mode: permission_bits(metadata),
        inode: FileId::of(metadata).inode(),
        may_be_link: false,
    }
}

pub(super) fn stat(metadata: &Metadata) -> FileReply {
    FileReply::of(FileAnswer::Attributes(attributes(metadata)))
}
