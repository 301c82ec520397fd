//! Allow, ask or deny, and the rule that says so.

use serde::Serialize;

use crate::support::fault::{Class, Fault};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Allow,
    Ask,
    Deny,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Decision {
    #[serde(rename = "decision")]
    pub verdict: Verdict,
    pub rule: String,
    /// What the user would change to allow the call outright.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub remedy: String,
    /// Refused only because no `allow` glob has this id.
    #[serde(skip)]
    pub is_unlisted: bool,
}

impl Decision {
    pub(super) fn new(
        verdict: Verdict,
        rule: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self {
            verdict,
            rule: rule.into(),
            remedy: remedy.into(),
            is_unlisted: false,
        }
    }

    pub(super) fn allow(rule: impl Into<String>) -> Self {
        Self::new(Verdict::Allow, rule, "")
    }

    pub fn is_denied(&self) -> bool {
        self.verdict == Verdict::Deny
    }

    /// What a snippet gets for a call that is denied.
    pub fn refusal(&self, call: &str) -> Fault {
        let hint = format!(
            "Do not work around it. If it is needed, the user can {}, and restart this server.",
            self.remedy
        );
        Fault::new(
            Class::Permission,
            format!("{call} is not allowed: {}", self.rule),
        )
        .with_hint(hint)
    }

    /// The stricter of the two; the first when they agree.
    pub fn and(self, other: Self) -> Self {
        if other.verdict > self.verdict {
            other
        } else {
            self
        }
    }
}
