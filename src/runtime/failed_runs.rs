//! For each of a caller's sessions, the runs that made changes and then failed. It has no clock and does no I/O.

use std::sync::Arc;

use indexmap::IndexMap;

use super::session::Name;
use crate::store::history::Failures;

const MAX_SESSIONS: usize = 1000;
const MAX_RUNS: usize = 8;

#[derive(Default)]
pub struct FailedRuns {
    /// The latest comes last, of the sessions and of their runs.
    by_session: IndexMap<Name, Vec<Arc<str>>>,
    has_made_changes: bool,
}

impl FailedRuns {
    /// For a run that has made changes. One that succeeded ends the row of failures.
    pub fn note(&mut self, session: &Name, failed: Option<Arc<str>>) {
        self.has_made_changes = true;
        let mut runs = self.by_session.shift_remove(session).unwrap_or_default();
        let Some(run) = failed else {
            return;
        };
        runs.push(run);
        runs.drain(..runs.len().saturating_sub(MAX_RUNS));
        self.by_session.insert(session.clone(), runs);
        if self.by_session.len() > MAX_SESSIONS {
            self.by_session.shift_remove_index(0);
        }
    }

    pub fn of(&self, session: &Name, is_command: bool) -> Failures {
        if is_command {
            Failures::Last
        } else if self.has_made_changes {
            Failures::Known(self.by_session.get(session).cloned().unwrap_or_default())
        } else {
            Failures::LastInterrupted
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_add_up_in_their_own_session_until_a_success() {
        let [one, other] = ["one", "other"].map(|name| Name::Given(name.into()));
        let known = |ids: &[&str]| Failures::Known(ids.iter().map(|id| (*id).into()).collect());
        let mut runs = FailedRuns::default();
        assert_eq!(runs.of(&one, false), Failures::LastInterrupted);
        runs.note(&one, Some("a".into()));
        runs.note(&one, Some("b".into()));
        assert_eq!(runs.of(&one, false), known(&["a", "b"]));
        assert_eq!(runs.of(&other, false), known(&[]));
        runs.note(&one, None);
        assert_eq!(runs.of(&one, false), known(&[]));
    }
}
