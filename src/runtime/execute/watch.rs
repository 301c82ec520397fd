//! Looking at a run from outside while it goes on.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use indexmap::IndexMap;
use parking_lot::Mutex;

use super::run::Run;
use crate::runtime::call::Tally;
use crate::runtime::output::{Outcome, Status};
use crate::support::text;

/// It keeps nothing of the run alive but its counts.
pub struct Watch {
    /// The run's, which it has before it starts.
    pub id: Arc<str>,
    run: Mutex<Weak<Run>>,
    last_tally: Mutex<Tally>,
    latest_progress: Mutex<Option<String>>,
    /// Each question that is open holds a clone.
    questions: Arc<()>,
    /// Whether the agent has been told that the run goes on, and so waits for it no longer.
    is_detached: Arc<AtomicBool>,
}

fn listed(counts: &IndexMap<String, usize>) -> String {
    let each = Vec::from_iter(counts.iter().map(|(id, count)| format!("{id} ({count})")));
    if each.is_empty() {
        "none".to_owned()
    } else {
        text::list_within(&each, 250)
    }
}

impl Watch {
    pub fn new() -> Self {
        Self {
            id: format!("run_{}", text::random_hex::<6>()).into(),
            run: Mutex::default(),
            last_tally: Mutex::default(),
            latest_progress: Mutex::default(),
            questions: Arc::default(),
            is_detached: Arc::default(),
        }
    }

    pub(super) fn begin(&self, run: &Arc<Run>) {
        *self.run.lock() = Arc::downgrade(run);
    }

    pub(super) fn end(&self, tally: Tally) {
        *self.last_tally.lock() = tally;
        *self.run.lock() = Weak::new();
    }

    pub fn note_progress(&self, message: &str) {
        *self.latest_progress.lock() = Some(message.to_owned());
    }

    pub(super) fn detachment(&self) -> Arc<AtomicBool> {
        self.is_detached.clone()
    }

    /// The question counts as open until this is dropped.
    pub fn open_question(&self) -> Arc<()> {
        self.questions.clone()
    }

    pub fn detach(&self) {
        self.is_detached.store(true, Ordering::Relaxed);
    }

    /// Which of its calls have finished, and which have an unknown outcome if it ends now.
    pub fn account(&self) -> String {
        let run = self.run.lock().upgrade();
        let tally = run.map_or_else(|| self.last_tally.lock().clone(), |run| run.calls.tally());
        format!(
            "Calls that finished: {}. Calls whose outcome is unknown: {}.",
            listed(&tally.completed),
            listed(&tally.unknown)
        )
    }

    /// Only that it goes on, and what to do next.
    pub fn bare_interim(&self) -> Outcome {
        self.detach();
        let id = &self.id;
        let mut outcome = Outcome::new(Status::Running, None);
        outcome.next = format!(
            "Call execute_code(wait=\"{id}\") for its result, or execute_code(stop=\"{id}\") to end it. Do not send the code again."
        );
        outcome.run = id.to_string();
        outcome
    }

    /// Its calls so far, and what it has printed since the last look. `None` once its own outcome is on the way.
    pub async fn interim(&self) -> Option<Outcome> {
        let run = self.run.lock().upgrade()?;
        let tally = run.calls.tally();
        let mut outcome = self.bare_interim();
        if Arc::strong_count(&self.questions) > 1 {
            outcome
                .notes
                .push("It waits for the user's answer to a question.".to_owned());
        }
        outcome.notes.extend(
            self.latest_progress
                .lock()
                .take()
                .map(|message| format!("Progress: {message}")),
        );
        if !tally.unknown.is_empty() {
            outcome
                .notes
                .push(format!("Calls in flight: {}.", listed(&tally.unknown)));
        }
        outcome.calls = tally.completed;
        run.add_output(&mut outcome, true).await;
        Some(outcome)
    }
}
