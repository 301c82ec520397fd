//! The headers that a worker can send. All of it is untrusted.

use serde::{Deserialize, Serialize};

/// From the guest's Python.
#[derive(Debug, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Message {
    Ready,
    Request {
        id: u64,
        request: Request,
    },
    Cancel {
        id: u64,
    },
    Progress {
        message: String,
    },
    /// Send a frame after this long. It replaces the last such request.
    Wake {
        seconds: f64,
    },
    /// The body is the snippet's value.
    Done {
        error: Option<Raised>,
        notes: Vec<String>,
    },
}

#[derive(Debug, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Request {
    /// The body is `[positional, keywords]`.
    Call {
        name: String,
        raw: bool,
        /// Whether `call_many` makes it.
        #[serde(default)]
        patient: bool,
        #[serde(default)]
        site: CallSite,
    },
    /// The body is its code.
    SaveScript {
        name: String,
        replace: bool,
    },
    GetRun {
        run: String,
    },
    FinishLogin {
        code: String,
    },
    LogOut {
        source: String,
    },
    /// What these undefined names could mean.
    Lookup {
        names: Vec<String>,
        called: Vec<String>,
    },
    /// Where a binary is on the host, if any use of it is allowed.
    Which {
        binary: String,
    },
    /// What the host calls the file at this absolute path.
    HostPath {
        path: String,
    },
    Members {
        source: String,
    },
    Help {
        name: String,
    },
    SearchCapabilities {
        query: String,
    },
    SaveResult {
        label: Option<String>,
    },
    LoadResult {
        handle: String,
    },
    SaveArtifact {
        filename: Option<String>,
        label: Option<String>,
    },
    LoadArtifact {
        handle: String,
    },
    ListArtifacts,
    ShowImage {
        mime_type: String,
    },
    Package {
        module: String,
        need: crate::sandbox::packages::Need,
    },
    Bytecode {
        path: String,
    },
    File {
        operation: FileOperation,
    },
}

/// Where in the snippet a call was made. `guest/items.py` and `guest/made_up.py` work it out.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct CallSite {
    /// How often the code names the tool before this place, and in all.
    pub mentions: (u32, u32),
    /// The words of the item that the code was working on.
    pub item: Vec<String>,
    /// The uuids and random values of this run that the arguments have.
    pub made_up: Vec<String>,
    /// Those of them that were drawn outside any loop, and so belong to no item.
    pub for_all: Vec<String>,
}

impl CallSite {
    /// The guest keeps well within these limits, but a snippet can send what it likes.
    pub fn within_limits(mut self) -> Self {
        const MAX_WORD_BYTES: usize = 400;
        for (words, limit) in [
            (&mut self.item, 100),
            (&mut self.made_up, 2000),
            (&mut self.for_all, 100),
        ] {
            words.retain(|word| (1..=MAX_WORD_BYTES).contains(&word.len()));
            words.truncate(limit);
        }
        self
    }
}

/// Why a run did not succeed.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Raised {
    /// The exception's class, such as `KeyError`.
    #[serde(rename = "type")]
    pub class: String,
    /// What went wrong.
    pub message: String,
    /// The snippet's own frames, as Python prints them.
    pub traceback: String,
    /// The next step, or empty.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub hint: String,
    /// For an `OSError`, the name of its number, such as `EACCES`.
    #[serde(skip_serializing)]
    pub(crate) errno: String,
}

impl Raised {
    pub(crate) fn headline(&self) -> String {
        format!("{}: {}", self.class, self.message)
    }

    /// The traceback without a last line that only repeats the headline.
    pub(crate) fn frames(&self) -> &str {
        self.traceback
            .trim_end()
            .trim_end_matches(self.headline().trim_end())
            .trim_end()
    }
}

/// From the JavaScript around Pyodide.
#[derive(Debug, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum EngineRequest {
    Ping,
    File(FileOperation),
    LocalTime {
        zone: String,
        seconds: i64,
    },
    Fatal(crate::sandbox::worker::Fatal),
    // These count only while the worker boots.
    Asset {
        name: String,
    },
    Plan,
    SnapshotPart,
    NextSnapshotPart {
        #[serde(default)]
        may_map: bool,
    },
    Ready,
}

#[derive(Debug, Deserialize)]
pub struct FileOperation {
    /// As the guest sees it.
    pub path: String,
    /// That of an open file, which then counts in place of the path.
    pub handle: Option<u64>,
    /// The handles of files that have been closed since the last request.
    #[serde(default)]
    pub closed: Vec<u64>,
    #[serde(flatten)]
    pub action: FileAction,
}

#[derive(Debug, Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum FileAction {
    Stat,
    /// As `Stat`, but a small file arrives whole. So do the `next` files of its folder, up to the first that is not small.
    Open {
        next: Vec<String>,
    },
    List,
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
        lock: crate::sandbox::files::LockAction,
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
