//! What one caller may do: the config's policy and rules for binaries, narrowed by the caller's own policy.

use std::sync::Arc;

use super::commands::CommandRules;
use super::decision::Decision;
use super::globs::Policy;
use super::invocation::Invocation;

#[derive(Clone)]
pub struct Permissions {
    pub shared: Arc<Policy>,
    pub callers_own: Option<Arc<Policy>>,
    pub commands: Arc<CommandRules>,
}

impl Permissions {
    fn policies(&self) -> impl Iterator<Item = &Arc<Policy>> {
        std::iter::once(&self.shared).chain(&self.callers_own)
    }

    pub fn decide(&self, id: &str, read_only: bool) -> Decision {
        let narrower = self
            .callers_own
            .iter()
            .map(|policy| policy.decide(id, read_only));
        narrower.fold(self.shared.decide(id, read_only), Decision::and)
    }

    /// `id` is the source's, which need not be the program's name.
    pub fn decide_command(&self, id: &str, call: Invocation) -> Decision {
        let read_only = call.is_read_only();
        let is_shown = |binary: &str| !self.decide(&format!("cli:{binary}"), true).is_denied();
        let decision = self
            .commands
            .decide(call, is_shown)
            .and(self.decide(id, read_only));
        // `cli:git` also covers git under a path or another name.
        let programs_id = format!("cli:{}", call.program());
        if programs_id == id {
            return decision;
        }
        let by_program = self.decide(&programs_id, read_only);
        if by_program.is_unlisted {
            decision
        } else {
            decision.and(by_program)
        }
    }

    /// Whether any policy denies anything at all.
    pub fn restricts(&self) -> bool {
        self.policies().any(|policy| policy.restricts())
    }

    /// For a source whose list is not known: whether one of its capabilities could be allowed.
    pub fn may_allow_some_of(&self, source_id: &str) -> bool {
        self.policies()
            .all(|policy| policy.may_allow_some_of(source_id))
    }
}
