//! A plan as the history has it, with its types.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::files::step_of;
use crate::runtime::call::EarlyEnd;
use crate::sandbox::files::FileStep;
use crate::store::history::{
    Attempt, CallState, Consent, EarlierCall, History, Step, StoredPlan, Whose,
};
use crate::support::error::{Error, Result};
use crate::support::{offload, text};

pub const MAX_AGE: Duration = Duration::from_secs(24 * 3600);

/// What is kept of a plan beside its calls and its files.
#[derive(Serialize, Deserialize)]
pub struct About {
    /// The format of this, and of the plan's steps.
    #[serde(rename = "v")]
    pub version: u8,
    pub project: String,
    pub workspace: Option<PathBuf>,
    /// A hash of where each source's calls went.
    pub destinations: IndexMap<String, String>,
    pub end: Option<EarlyEnd>,
    /// What the plan may not show.
    pub cautions: Vec<String>,
}

impl About {
    pub const VERSION: u8 = 1;
}

/// A call of the run that made the plan.
pub struct Call {
    /// Its identity has no step any more.
    pub row: EarlierCall,
    pub step: Step,
    pub replaces: Option<i64>,
    pub attempt: Option<Attempt>,
}

impl Call {
    pub fn state(&self) -> CallState {
        self.attempt
            .as_ref()
            .map_or(CallState::Planned, |attempt| attempt.state)
    }
}

pub struct File {
    pub id: i64,
    pub state: CallState,
    pub step: FileStep,
    /// Whether its content had a secret that this process does not know.
    pub lacks_secret: bool,
}

pub struct Record {
    pub number: i64,
    pub id: String,
    pub caller: String,
    pub project: String,
    pub made_ms: i64,
    pub about: About,
    pub consent: Consent,
    pub checked_ms: i64,
    pub changed_reads: String,
    pub superseded_by: Option<String>,
    /// The changes, in their order.
    pub calls: Vec<Call>,
    pub files: Vec<File>,
    pub reads: Vec<Call>,
}

impl Record {
    /// `run` may be `last`.
    pub async fn load(history: &Arc<History>, run: &str, whose: Whose) -> Result<Self> {
        let stored = history.plan(run.trim(), whose).await?.ok_or_else(|| {
            Error::failed(format!("there is no plan {:?}", text::one_line(run, 60))).with_hint(
                "Name the `run` of a result whose status is \"planned\". A plan whose code raised cannot be applied: correct it, and plan again.",
            )
        })?;
        offload::work(true, || Self::new(stored)).await
    }

    fn new(mut stored: StoredPlan) -> Result<Self> {
        let unreadable = || {
            Error::failed(format!(
                "the plan {} is damaged, or was made by a newer toolplane",
                stored.id
            ))
            .with_hint("Plan again.")
        };
        let about = serde_json::from_str::<About>(&stored.about).ok();
        let about = about
            .filter(|it| it.version <= About::VERSION)
            .ok_or_else(unreadable)?;
        let mut calls = Vec::new();
        let mut reads = Vec::new();
        for (mut row, replaces) in stored.calls {
            let is_change = row.state == CallState::Planned;
            let step = match row.identity.step.take() {
                Some(step) => *step,
                None if is_change => return Err(unreadable()),
                None => continue,
            };
            let attempt = stored.attempts.remove(&row.id);
            let call = Call {
                row,
                step,
                replaces,
                attempt,
            };
            if is_change {
                calls.push(call)
            } else {
                reads.push(call)
            }
        }
        let mut files = Vec::new();
        for row in stored.files {
            let (id, state) = (row.id, row.state);
            let (step, lacks_secret) = step_of(row).ok_or_else(unreadable)?;
            files.push(File {
                id,
                state,
                step,
                lacks_secret,
            });
        }
        Ok(Self {
            number: stored.number,
            id: stored.id,
            caller: stored.caller,
            project: stored.project,
            made_ms: stored.started_ms,
            about,
            consent: stored.consent,
            checked_ms: stored.checked_ms,
            changed_reads: stored.changed_reads,
            superseded_by: stored.superseded_by,
            calls,
            files,
            reads,
        })
    }

    /// Those of its calls, and then those of its files.
    fn states(&self) -> impl Iterator<Item = CallState> {
        self.calls
            .iter()
            .map(Call::state)
            .chain(self.files.iter().map(|file| file.state))
    }

    pub fn is_empty(&self) -> bool {
        self.states().next().is_none()
    }

    pub fn is_applied(&self) -> bool {
        !self.is_empty() && self.states().all(|state| state == CallState::Done)
    }

    /// Whether any of it has taken effect, or may have.
    pub fn has_begun(&self) -> bool {
        self.states()
            .any(|state| matches!(state, CallState::Done | CallState::Unknown))
    }

    pub fn is_too_old(&self) -> bool {
        text::unix_millis(SystemTime::now()) - self.made_ms > MAX_AGE.as_millis() as i64
    }
}
