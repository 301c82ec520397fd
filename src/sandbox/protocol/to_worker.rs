//! The headers that the host sends.

use serde::Serialize;
use serde_json::Value;

use super::files::FileAnswer;
use crate::config::Backend;
use crate::support::form::Form;

/// To the guest's Python.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Order<'a> {
    /// A native worker's first. The body has the guest's modules. The guest sets these limits itself, unless they are 0.
    Start {
        backend: Backend,
        memory_mb: u32,
        processes: u32,
        longest_silence: u64,
    },
    /// Ahead of a worker's first snippet, and of the first after the config has changed.
    Configure {
        /// The names under which a snippet sees the sources.
        sources: Value,
        timezone: Zone,
        /// After this many seconds without a run, a worker on another machine takes its connection for lost.
        longest_silence: u64,
        has_own_workspace: bool,
        /// Whether any call could need the user's approval.
        may_ask: bool,
        /// The workspace's path on the host, if snippets can use that too.
        host_folder: Option<&'a str>,
    },
    /// The body has the inputs.
    Run {
        number: u64,
        code: &'a str,
        seed: &'a str,
        /// Whether the variables of earlier runs are to be forgotten.
        afresh: bool,
        /// The files that another program has used since the last run left them locked.
        lost_locks: &'a [String],
        /// The hidden files and folders, for a worker that reads the workspace without the host.
        hidden: &'a [String],
        /// Where to import from.
        folders: &'a [String],
        /// The modules to import at once.
        preload: &'a [String],
        /// Whether pyarrow is to be fetched when a library only tries for it.
        may_use_pyarrow: bool,
        /// There is one if the run only plans.
        plan: Option<Planning<'a>>,
    },
    /// The body is the result of the request with this id.
    Reply {
        id: u64,
        form: Form,
    },
    /// That request raises this `Fault`.
    Refusal {
        id: u64,
        error: Value,
    },
    /// The time that `Message::Wake` named has passed.
    Wake,
    /// The guest answers with `Message::Idle` when it next waits.
    Ping,
    Interrupt,
    /// The body is the module's source, and that of `Message::Done` its bytecode.
    Compile {
        path: &'a str,
    },
    /// The worker then hands over its memory.
    ImportForSnapshot {
        modules: &'a [&'a str],
        seed: &'a str,
    },
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Planning<'a> {
    pub run: &'a str,
    /// What stands ahead of a token's content, and after it. `support/stand_in.rs` describes tokens.
    pub brackets: [String; 2],
    pub mark: &'a str,
}

/// To the JavaScript around Pyodide, which waits for it.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(untagged)]
pub enum EngineAnswer {
    Nothing,
    Plan {
        restores: bool,
        saves: bool,
    },
    /// Where a snapshot's part is in its file. Without that, the body has the part.
    Part {
        offset: Option<u64>,
    },
    LocalTime(Option<Period>),
    File(FileAnswer),
}

#[derive(Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Zone {
    pub name: String,
    /// Its present rule as POSIX writes it, for a container that has no database of zones.
    pub rule: Option<String>,
}

/// A zone's offset from UTC, and the span of seconds for which that holds.
#[derive(Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Period {
    pub offset: i32,
    pub is_summer: bool,
    pub abbreviation: String,
    pub from: Option<i64>,
    pub until: Option<i64>,
}
