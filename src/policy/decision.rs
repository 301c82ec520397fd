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

    /// What a snippet gets for a call that is denied.
    pub fn refusal(&self, call: &str) -> Fault {
        let then = match self.file {
            _ if !self.needs_edit => "",
            Some(RuleFile::Inherited) => " in their own config, and run `toolplane reload`",
            _ => ", and run `toolplane reload`",
        };
        let hint = format!(
            "Do not work around it. If it is needed, the user can {}{then}.",
            self.remedy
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
                decision.file.is_some() && !decision.is_unlisted,
            )
        };
        if weight(&other) > weight(&self) {
            other
        } else {
            self
        }
    }
}
