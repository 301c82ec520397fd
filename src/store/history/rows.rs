//! A run and a call as the history's columns hold them.

use std::sync::Arc;

use bytes::Bytes;

use super::identity::Identity;
use crate::catalog::Safety;
use crate::support::text;

/// What a row takes beside its texts, roughly.
pub const ROW_BYTES: usize = 200;

pub struct RunStart {
    pub id: String,
    pub caller: Arc<str>,
    pub project: String,
    pub backend: &'static str,
    pub seed: String,
    pub code: String,
}

impl RunStart {
    /// It starts with the run's format, which tells the guest how to draw from it.
    pub fn new_seed() -> String {
        format!("{}-{}", Identity::VERSION, text::random_hex::<16>())
    }
}

#[derive(Clone)]
pub struct RunEnd {
    pub status: &'static str,
    /// As JSON.
    pub error: Option<String>,
    pub duration_ms: f64,
}

#[derive(Clone)]
pub struct CallRow {
    /// Its place among the run's calls.
    pub index: i64,
    pub capability: Arc<str>,
    pub fingerprint: Arc<str>,
    pub identity: Arc<Identity>,
    pub safety: Safety,
    pub replaces: Option<i64>,
    pub arguments: Bytes,
    pub started_ms: f64,
    pub state: CallState,
    pub duration_ms: Option<f64>,
    /// Its form and its bytes.
    pub result: Option<(&'static str, Bytes)>,
}

impl CallRow {
    pub fn size(&self) -> usize {
        let result = self.result.as_ref().map_or(0, |(_, body)| body.len());
        let step = self
            .identity
            .step
            .as_ref()
            .map_or(0, |step| step.body.len());
        ROW_BYTES + self.arguments.len() + result + step
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CallState {
    Unknown,
    Done,
    Failed,
    Replayed,
    Planned,
}

impl CallState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Replayed => "replayed",
            Self::Planned => "planned",
        }
    }

    /// A state that a later release has added counts as unknown, which is never sent again unasked.
    pub(super) fn named(name: &str) -> Self {
        let known = [Self::Done, Self::Failed, Self::Replayed, Self::Planned];
        let found = known.into_iter().find(|state| state.name() == name);
        found.unwrap_or(Self::Unknown)
    }
}

/// As the column `repeatable` has it.
pub fn number_of(safety: Safety) -> i64 {
    match safety {
        Safety::Once => 0,
        Safety::Reads => 1,
        Safety::Idempotent => 2,
    }
}

pub fn safety_numbered(number: i64) -> Safety {
    match number {
        1 => Safety::Reads,
        2 => Safety::Idempotent,
        _ => Safety::Once,
    }
}
