//! Allow, ask or deny, and the rule that says so.

use serde::Serialize;

use super::effects::Judged;
use crate::support::fault::{Class, Fault};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Allow,
    Ask,
    Deny,
}

/// Which config has a rule.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RuleFile {
    Own,
    /// The user's, which the project's extends.
    Inherited,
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
    /// There is none when no rule applies.
    #[serde(skip)]
    pub file: Option<RuleFile>,
    /// Whether the remedy is an edit, which needs a reload, and not one of our commands.
    #[serde(skip)]
    pub needs_edit: bool,
    /// The call's effect, as the table that decided sees it.
    #[serde(skip)]
    pub judged: Judged,
    /// Whether it is a question only for the call's effect, which `approved` would lift.
    #[serde(skip)]
    pub is_for_effect: bool,
    /// Whether a rule waits for the call's arguments, which were not given.
    #[serde(skip)]
    pub depends: bool,
}

impl Decision {
    pub fn new(verdict: Verdict, rule: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            verdict,
            rule: rule.into(),
            remedy: remedy.into(),
            is_unlisted: false,
            file: Some(RuleFile::Own),
            needs_edit: true,
            judged: Judged::UNKNOWN,
            is_for_effect: false,
            depends: false,
        }
    }

    pub fn in_file(self, file: RuleFile) -> Self {
        Self {
            file: self.file.and(Some(file)),
            ..self
        }
    }

    pub(super) fn allow(rule: impl Into<String>) -> Self {
        Self::new(Verdict::Allow, rule, "")
    }

    pub fn is_denied(&self) -> bool {
        self.verdict == Verdict::Deny
    }

    /// The remedy, and what makes it count.
    pub fn whole_remedy(&self) -> String {
        let then = match self.file {
            _ if !self.needs_edit => "",
            Some(RuleFile::Inherited) => " in their own config, and run `toolplane reload`",
            _ => ", and run `toolplane reload`",
        };
        format!("{}{then}", self.remedy)
    }

    /// What a snippet gets for a call that is denied.
    pub fn refusal(&self, call: &str) -> Fault {
        let hint = format!(
            "Do not work around it. If it is needed, the user can {}.",
            self.whole_remedy()
        );
        Fault::new(
            Class::Permission,
            format!("{call} is not allowed: {}", self.rule),
        )
        .with_hint(hint)
    }

    /// The stricter of the two. When they agree, it is the first that names a rule.
    pub fn and(self, other: Self) -> Self {
        let weight = |decision: &Self| {
            (
                decision.verdict,
                !decision.is_for_effect,
                // Only the user's own approval lifts both files' questions.
                decision.is_for_effect && decision.file == Some(RuleFile::Inherited),
                decision.file.is_some() && !decision.is_unlisted,
            )
        };
        let depends = self.depends || other.depends;
        let stricter = if weight(&other) > weight(&self) {
            other
        } else {
            self
        };
        Self {
            depends: depends && !stricter.is_denied(),
            ..stricter
        }
    }

    /// The same with a decision that knows nothing of effects.
    pub fn after(self, other: Self) -> Self {
        let judged = self.judged.clone();
        Self { judged, ..other }.and(self)
    }
}
