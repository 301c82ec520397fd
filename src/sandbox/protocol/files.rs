//! What a worker asks of files, and what it is told. Python asks in a `Request`, and JavaScript in an `EngineRequest`.

use serde::{Deserialize, Serialize};

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct FileOperation {
    /// As the guest sees it.
    pub path: String,
    /// That of an open file, which then counts in place of the path.
    pub handle: Option<u64>,
    /// The handles of files that have been closed since the last request.
    #[serde(default)]
    pub closed: Vec<u64>,
    #[serde(flatten)]
    #[cfg_attr(test, schemars(skip))]
    pub action: FileAction,
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum FileAction {
    Stat,
    /// As `Stat`, but a small file arrives whole. So do the `next` files of its folder, up to the first that is not small.
    Open {
        next: Vec<String>,
    },
    List,
    /// Where a link leads. For all other actions but removing and renaming, the host follows it.
    ReadLink,
    Read {
        offset: u64,
        length: u64,
    },
    /// Gives an opened file its handle. A write is refused here, since one that fails when its file is collected raises nothing.
    Hold {
        is_writing: bool,
    },
    /// Only brings the news of closed files.
    Close,
    Lock {
        lock: LockAction,
    },
    MayWrite,
    Create,
    Write {
        offset: u64,
    },
    Append,
    Truncate {
        size: u64,
    },
    Mkdir,
    Unlink,
    Rmdir,
    Rename {
        to: String,
    },
}

/// What a worker asks of an open file. None of it waits: a lock that is not to be had is `EAGAIN`.
#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum LockAction {
    /// As `fcntl` and `lockf` take it. A length of 0 has no end.
    Range {
        mode: Mode,
        start: u64,
        length: u64,
    },
    /// Which lock of another's is in the way of such a one.
    Test {
        mode: Mode,
        start: u64,
        length: u64,
    },
    Flock {
        mode: Mode,
    },
    /// For a database in WAL mode: begins a transaction, or changes whether it writes. The answer is a `View`.
    UseLog {
        is_writing: bool,
    },
    LeaveLog,
    /// Makes the side files without which native SQLite cannot read such a database in a folder that is read-only.
    PrepareLog,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Shared,
    Exclusive,
    Unlocked,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(untagged)]
pub enum FileAnswer {
    /// The body has what was read, if anything was.
    Done {},
    /// With the name of the error's number, such as `ENOENT`.
    Refused {
        errno: &'static str,
    },
    Attributes(Attributes),
    /// The body has these files, one after the other. Each comes with its handle.
    Whole {
        whole: Vec<(Attributes, Option<u64>)>,
    },
    Entries {
        entries: Vec<(String, EntryKind)>,
    },
    Link {
        target: String,
    },
    Held {
        handle: Option<u64>,
    },
    Obstacle {
        mode: Mode,
        start: u64,
        length: u64,
    },
    View(View),
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Attributes {
    pub directory: bool,
    pub size: u64,
    /// In milliseconds since 1970.
    pub modified: i64,
    pub mode: u32,
    pub inode: Option<u64>,
    /// Whether the way to it may have led through a link. If not, there is no need for `ReadLink`.
    pub may_be_link: bool,
}

/// What a transaction in WAL mode may read.
#[derive(Clone, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct View {
    /// It differs whenever an index that was built for another view may be wrong.
    pub version: String,
    /// The rest of the log is not part of it.
    pub log_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum EntryKind {
    File,
    Folder,
    Link,
}
