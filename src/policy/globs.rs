//! Policy over canonical ids.

use globset::{Glob, GlobMatcher};

use super::decision::{Decision, Verdict};
use crate::config::PolicyConfig;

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

    pub fn restricts(&self) -> bool {
        self.read_only || !self.deny.is_empty() || !self.allow.is_empty()
    }

    /// Whether some id below a source, such as `mcp:files`, could be allowed.
    pub fn may_allow_some_of(&self, source: &str) -> bool {
        // A glob that matches a name which no tool has matches them all.
        let any_id = format!("{source}/\u{1}");
        let may_match = |glob: &GlobMatcher| {
            let pattern = glob.glob().glob();
            let of_source = pattern
                .split_once('/')
                .and_then(|(source, _)| Glob::new(source).ok());
            of_source.map_or(pattern.contains(['*', '{']), |glob| {
                glob.compile_matcher().is_match(source)
            }) && (pattern.contains('/')
                || source.starts_with(
                    pattern
                        .split(['*', '{', '?', '['])
                        .next()
                        .unwrap_or_default(),
                ))
        };
        let is_denied = self.deny.iter().any(|glob| glob.is_match(&any_id));
        !is_denied && (self.allow.is_empty() || self.allow.iter().chain(&self.ask).any(may_match))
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
            None if self.allow.is_empty() => Decision {
                file: None,
                ..Decision::allow("no rule restricts it")
            },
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
    fn a_source_without_a_list_is_of_use_unless_every_id_would_be_denied() {
        let cases = [
            (&[][..], &["mcp:a/*"][..], false),
            (&[], &["mcp:*"], false),
            (&[], &["mcp:a/drop*", "mcp:b/*"], true),
            (&["mcp:a/get"], &[], true),
            (&["mcp:*/get*"], &[], true),
            (&["mcp:*"], &[], true),
            (&["mcp:b/*", "cli:*"], &[], false),
        ];
        for (allow, deny, expected) in cases {
            let list = |globs: &[&str]| globs.iter().map(|glob| (*glob).to_owned()).collect();
            let config = PolicyConfig {
                allow: list(allow),
                deny: list(deny),
                ..PolicyConfig::default()
            };
            assert_eq!(
                Policy::new("policy", &config).may_allow_some_of("mcp:a"),
                expected,
                "{allow:?} {deny:?}"
            );
        }
    }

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
