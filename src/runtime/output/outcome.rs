//! What a run comes to.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::changes::Changes;
use crate::sandbox::protocol::Raised;
use crate::store::artifacts::Entry;
use crate::support::error::Error;
use crate::support::fault::Fault;

/// How a run ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// The code ran to its end.
    Success,
    /// The code raised, or the request was refused.
    Failure,
    /// It ran out of time.
    Timeout,
    /// The fault is toolplane's, not the code's.
    SandboxError,
    /// It goes on in the background. Only an agent's `execute_code` is answered so.
    Running,
    /// The code ran as a plan. Its changes are recorded, and none has been made.
    Planned,
}

impl Status {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Failure => "failure",
            Self::Timeout => "timeout",
            Self::SandboxError => "sandbox_error",
            Self::Running => "running",
            Self::Planned => "planned",
        }
    }

    pub(crate) fn is_error(self) -> bool {
        !matches!(self, Self::Success | Self::Running | Self::Planned)
    }
}

/// A picture that the code returned or showed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Image {
    /// Such as `image/png`.
    pub mime_type: String,
    /// The encoded image.
    pub data: Vec<u8>,
}

/// The result of [`Toolplane::execute`](crate::Toolplane::execute). It serialises to the JSON that `execute_code` returns.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// How the run ended.
    pub status: Status,
    /// As the guest wrote it, so that no number is rounded.
    pub(crate) value: Box<RawValue>,
    /// What the code printed, also before a failure.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub stdout: String,
    /// What it printed to stderr.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub stderr: String,
    /// Set unless the run succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Raised>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub(crate) calls: IndexMap<String, usize>,
    #[serde(flatten)]
    pub(crate) plan: Option<Changes>,
    /// What the code saved, and output that was cut.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub artifacts: Vec<Entry>,
    /// Paths created or changed, relative to the workspace.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub files_written: Vec<String>,
    /// What an agent must know, such as that variables were lost.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// What to do about a run that goes on, or a plan.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) next: String,
    /// The id to resume it by.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub run: String,
    /// Where it ran.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub backend: String,
    /// How long it took.
    pub duration_ms: f64,
    /// Not part of the JSON.
    #[serde(skip)]
    pub images: Vec<Image>,
    /// Whether the server had no room for it. Such a run is not recorded.
    #[serde(skip)]
    pub(crate) was_turned_away: bool,
}

impl Outcome {
    /// What the code returned, or its last expression.
    ///
    /// A `Value` rounds an integer beyond 64 bits. The outcome's own JSON, from `serde_json::to_string`, has it exactly.
    pub fn value(&self) -> Value {
        serde_json::from_str(self.value.get()).unwrap_or_else(|_| self.value.get().into())
    }

    /// After a failure: each capability's id, and how many of its calls had completed.
    pub fn calls(&self) -> impl Iterator<Item = (&str, usize)> {
        self.calls.iter().map(|(id, count)| (id.as_str(), *count))
    }

    /// For a plan: each capability's id, and how many of its calls are planned. For an apply: how many it has sent.
    pub fn changes(&self) -> impl Iterator<Item = (&str, usize)> {
        let changes = self.plan.iter().flat_map(|plan| &plan.changes);
        changes.map(|(id, count)| (id.as_str(), *count))
    }

    /// Whether it is of a plan whose code needed a real result, and so has a further stage.
    pub fn is_partial(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.partial)
    }

    pub(crate) fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// For a run that has not printed or returned anything.
    pub(crate) fn new(status: Status, error: Option<Raised>) -> Self {
        Self {
            status,
            value: RawValue::NULL.to_owned(),
            stdout: String::new(),
            stderr: String::new(),
            error,
            calls: IndexMap::new(),
            plan: None,
            artifacts: Vec::new(),
            files_written: Vec::new(),
            notes: Vec::new(),
            next: String::new(),
            run: String::new(),
            backend: String::new(),
            duration_ms: 0.0,
            images: Vec::new(),
            was_turned_away: false,
        }
    }

    pub(crate) fn failed(
        status: Status,
        class: &str,
        message: impl Into<String>,
        hint: impl Into<String>,
    ) -> Self {
        let error = Raised {
            class: class.to_owned(),
            message: message.into(),
            hint: hint.into(),
            ..Raised::default()
        };
        Self::new(status, Some(error))
    }

    pub(crate) fn refusal(
        class: &str,
        message: impl Into<String>,
        hint: impl Into<String>,
    ) -> Box<Self> {
        Box::new(Self::failed(Status::Failure, class, message, hint))
    }

    pub(crate) fn of_error(status: Status, class: &str, error: &Error) -> Box<Self> {
        Box::new(Self::failed(
            status,
            class,
            error.to_string(),
            error.hint().unwrap_or_default(),
        ))
    }

    pub(crate) fn of_fault(fault: Fault) -> Box<Self> {
        Self::refusal(
            fault.class.name(),
            fault.message,
            fault.hint.unwrap_or_default(),
        )
    }

    pub(crate) fn turned_away(why: &str, retry_seconds: u64) -> Self {
        let message = format!("{why}; this code did not run");
        let outcome = Self::failed(
            Status::Failure,
            "ServerBusy",
            message,
            format!("Retry in {retry_seconds} s."),
        );
        Self {
            was_turned_away: true,
            ..outcome
        }
    }
}
