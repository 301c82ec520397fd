//! Allow, ask or deny, and the rule that says so. No I/O.

mod commands;
mod guards;
mod reading;

use globset::{Glob, GlobMatcher};
use serde::Serialize;

pub use self::commands::{CommandRules, Invocation};
pub use self::guards::runs_anything;
use crate::config::PolicyConfig;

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
    fn new(verdict: Verdict, rule: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            verdict,
            rule: rule.into(),
            remedy: remedy.into(),
            is_unlisted: false,
        }
    }

    fn allow(rule: impl Into<String>) -> Self {
        Self::new(Verdict::Allow, rule, "")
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

/// One table of globs over canonical ids.
pub struct Policy {
    table: String,
    allow: Vec<GlobMatcher>,
    deny: Vec<GlobMatcher>,
    ask: Vec<GlobMatcher>,
    read_only: bool,
}

impl Policy {
    /// `table` is what the config calls it. Its globs were checked when it was read.
    pub fn new(table: &str, config: &PolicyConfig) -> Self {
        let compile = |globs: &[String]| {
            globs
                .iter()
                .flat_map(|glob| Glob::new(glob))
                .map(|glob| glob.compile_matcher())
                .collect()
        };
        let (allow, deny, ask) = (
            compile(&config.allow),
            compile(&config.deny),
            compile(&config.ask),
        );
        Self {
            table: table.to_owned(),
            allow,
            deny,
            ask,
            read_only: config.read_only,
        }
    }

    /// The `deny` and `ask` globs that match none of these ids, and so protect nothing.
    pub fn idle_rules(&self, ids: &[&str]) -> Vec<String> {
        let rules = self
            .deny
            .iter()
            .map(|glob| ("deny", glob))
            .chain(self.ask.iter().map(|glob| ("ask", glob)));
        let idle = rules.filter(|(_, glob)| {
            !glob.glob().glob().starts_with("cli:") && !ids.iter().any(|id| glob.is_match(id))
        });
        idle.map(|(key, glob)| {
            format!(
                "{}.{key} has {:?}, which matches no id",
                self.table,
                glob.glob().glob()
            )
        })
        .collect()
    }

    pub fn decide(&self, id: &str, read_only: bool) -> Decision {
        let table = &self.table;
        // `*` must not stop at a line break in a tool's name.
        let id = id.replace(['\n', '\r'], " ");
        let matching = |globs: &[GlobMatcher]| {
            globs
                .iter()
                .find(|glob| glob.is_match(&id))
                .map(|glob| glob.glob().glob().to_owned())
        };
        if let Some(glob) = matching(&self.deny) {
            return Decision::new(
                Verdict::Deny,
                format!("{table}.deny has {glob:?}"),
                format!("remove it from {table}.deny"),
            );
        }
        if self.read_only && !read_only {
            let rule = format!("{table}.read_only is true, and this is not known to only read");
            return Decision::new(
                Verdict::Deny,
                rule,
                format!("set {table}.read_only = false"),
            );
        }
        if let Some(glob) = matching(&self.ask) {
            return Decision::new(
                Verdict::Ask,
                format!("{table}.ask has {glob:?}"),
                format!("remove it from {table}.ask"),
            );
        }
        match matching(&self.allow) {
            Some(glob) => Decision::allow(format!("{table}.allow has {glob:?}")),
            None if self.allow.is_empty() => Decision::allow("no rule restricts it"),
            None => {
                let (rule, remedy) = (
                    format!("nothing in {table}.allow matches it"),
                    format!("add it to {table}.allow"),
                );
                Decision {
                    is_unlisted: true,
                    ..Decision::new(Verdict::Deny, rule, remedy)
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deny_beats_ask_beats_allow() {
        let list = |glob: &str| vec![glob.to_owned()];
        let config = PolicyConfig {
            allow: list("mcp:a/*"),
            ask: list("mcp:*/d*"),
            deny: list("mcp:a/drop*"),
            read_only: false,
        };
        let policy = Policy::new("policy", &config);
        let verdicts = [
            "mcp:a/get",
            "mcp:a/delete",
            "mcp:a/drop",
            "mcp:a/drop\nx",
            "mcp:b/get",
        ]
        .map(|id| policy.decide(id, false).verdict);
        assert_eq!(
            verdicts,
            [
                Verdict::Allow,
                Verdict::Ask,
                Verdict::Deny,
                Verdict::Deny,
                Verdict::Deny
            ]
        );
    }
}
