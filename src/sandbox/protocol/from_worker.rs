//! The headers that a worker can send. All of it is untrusted.

use serde::{Deserialize, Serialize};

use super::files::FileOperation;

/// From the guest's Python.
#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
    /// The answer to `Order::Ping`: the snippet has made all the calls that it can make for now.
    Idle,
    /// The code of a plan needs a real value in this line. `need` says for what, as in "a branch".
    PlanEnds {
        line: Option<u32>,
        need: String,
    },
    /// The body is the snippet's value.
    Done {
        error: Option<Raised>,
        notes: Vec<String>,
    },
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
        /// The `call_many` that it is part of, where the user may be asked.
        #[serde(default)]
        batch: Option<u64>,
        /// In a plan: the last planned call whose stand-in the code has been given. It may run beside any later one.
        #[serde(default)]
        after: usize,
    },
    /// A `call_many` begins. With a name, the body is a list that has `[positional, keywords]` for each of its calls.
    Batch {
        number: u64,
        items: usize,
        name: Option<String>,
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
        need: Need,
    },
    Bytecode {
        path: String,
    },
    File {
        operation: FileOperation,
    },
}

/// Where in the snippet a call was made. `guest/api/items.py` and `guest/api/made_up.py` work it out.
#[derive(Debug, Clone, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
    /// For each of them, a checksum of the lines of code that drew it.
    pub drawn_at: Vec<u32>,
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
        if self.drawn_at.len() != self.made_up.len() {
            self.drawn_at.clear();
        }
        self
    }
}

/// Why a run did not succeed.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum EngineRequest {
    Ping,
    File(FileOperation),
    LocalTime {
        zone: String,
        seconds: i64,
    },
    Fatal(Fatal),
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

/// The last frame of a Pyodide worker, from `js/worker.js`.
#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Fatal {
    /// This is only ever shown. It can be any text, so nothing is decided by it.
    pub reason: String,
    #[serde(default)]
    pub cause: Cause,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    OutOfMemory,
    StackOverflow,
    #[default]
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Need {
    Required,
    /// A library is looking for something that it can do without.
    Optional,
}
