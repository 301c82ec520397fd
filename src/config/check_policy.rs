//! The checks of `[policy]`, `[http.policy]` and `[effects]`. An entry that can match nothing would protect nothing, in silence.

use super::place::Place;
use super::{Config, PolicyConfig, Then};
use crate::catalog::{Effect, Kind};
use crate::support::condition::Condition;
use crate::support::error::Result;

/// What a list takes beside globs over ids.
#[derive(Clone, Copy)]
struct Takes {
    effects: bool,
    commands: bool,
}

struct Checker<'a> {
    place: &'a Place<'a>,
    warnings: &'a mut Vec<String>,
}

impl Checker<'_> {
    fn entry(&mut self, entry: &str, keys: &[&str], takes: Takes) -> Result<()> {
        let fail = |message: String| self.place.error(keys, message);
        let no_id = || fail(format!("{entry:?} matches no id"));
        let key = keys.last().copied().unwrap_or_default();
        if entry.starts_with("effect:") {
            let hint = r#"`deny`, `ask` and a rule's `match` take "effect:write" and "effect:destroy". To allow only reads, set read_only = true."#;
            return match Effect::of_entry(entry).filter(|_| takes.effects) {
                Some(_) => Ok(()),
                None => Err(fail(format!("{entry:?} is no entry for `{key}`")).with_hint(hint)),
            };
        }
        if entry.starts_with("cli:") && entry.contains([' ', '/']) && !entry.starts_with("cli:/") {
            return match (takes.commands, entry.contains('*')) {
                (true, false) => Ok(()),
                (true, true) => Err(no_id()
                    .with_hint(r#"Name subcommands with no wildcard, as in "cli:git commit"."#)),
                (false, _) => {
                    Err(no_id().with_hint(format!("Rules for subcommands go in cli.{key}.")))
                }
            };
        }
        globset::Glob::new(entry).map_err(|error| fail(error.to_string()))?;
        if Kind::of_id(entry).is_none() && !entry.starts_with(['*', '{']) {
            let id = if entry.contains('/') {
                entry.to_owned()
            } else if entry.contains('.') {
                entry.replacen('.', "/", 1)
            } else {
                format!("{entry}/*")
            };
            return Err(no_id().with_hint(format!(
                "Ids start with mcp:, api:, cli:, py: or script:, as in \"mcp:{id}\". `toolplane policy` lists them."
            )));
        }
        if !entry.starts_with("cli:") && !entry.contains(['/', '*', '?', '[']) {
            let tools = r#"a server's tools are "mcp:SERVER/TOOL" or "mcp:SERVER/*""#;
            self.warnings.push(format!("{}; {tools}", no_id()));
        }
        Ok(())
    }

    fn policy(&mut self, policy: &PolicyConfig, table: &[&str]) -> Result<()> {
        for (key, entries, effects, commands) in [
            ("allow", &policy.allow, false, false),
            ("deny", &policy.deny, true, false),
            ("ask", &policy.ask, true, false),
            ("approved", &policy.approved, false, true),
        ] {
            for entry in entries {
                self.entry(
                    entry,
                    &[table, &[key]].concat(),
                    Takes { effects, commands },
                )?;
            }
        }
        let keys = [table, &["rules"]].concat();
        let takes = Takes {
            effects: true,
            commands: true,
        };
        for rule in &policy.rules {
            self.entry(&rule.entry, &keys, takes)?;
            if let Some(Err(why)) = rule.when.as_deref().map(Condition::check) {
                let message = format!(
                    "the `when` of the rule for {:?} is wrong: {why}",
                    rule.entry
                );
                let hint = r#"It is CEL, as in '!args.to.endsWith("@example.com")' or 'has(args.limit) && args.limit > 100'."#;
                return Err(self.place.error(&keys, message).with_hint(hint));
            }
        }
        let asks_by_effect = policy
            .ask
            .iter()
            .any(|entry| Effect::of_entry(entry).is_some());
        if let Some(rule) = policy.rules.iter().find(|rule| rule.then == Then::Approved)
            && !asks_by_effect
        {
            self.warnings.push(format!(
                "{}: the rule that approves {:?} does nothing, since `ask` of its table has no effect: entry",
                self.place.of(&keys),
                rule.entry
            ));
        }
        Ok(())
    }
}

pub fn check(config: &Config, place: &Place, warnings: &mut Vec<String>) -> Result<()> {
    let mut checker = Checker { place, warnings };
    checker.policy(&config.policy, &["policy"])?;
    for (caller, policy) in &config.http.policy {
        checker.policy(policy, &["http", "policy", caller])?;
    }
    let effects = &config.effects;
    let takes = Takes {
        effects: false,
        commands: true,
    };
    for (key, entries) in [
        ("read", &effects.read),
        ("write", &effects.write),
        ("destroy", &effects.destroy),
        ("sql", &Vec::from_iter(effects.sql.keys().cloned())),
    ] {
        for entry in entries {
            checker.entry(entry, &["effects", key], takes)?;
        }
    }
    Ok(())
}
