//! What one caller may do: the config's policy and rules for binaries, narrowed by the caller's own policy.

use std::collections::HashMap;
use std::sync::Arc;

use super::commands::CommandRules;
use super::decision::{Decision, RuleFile, Verdict};
use super::effects::{Basis, Effects, Judged};
use super::subject::Subject;
use super::table::Policy;
use crate::catalog::Effect;
use crate::config::{Config, is_for_people};

/// The tables that a call must all pass.
type Layers = Arc<[Arc<Policy>]>;

/// All the tables of a config, and of the one that it extends.
pub struct Policies {
    pub effects: Arc<Effects>,
    shared: Layers,
    /// By their names under `[http.policy]`.
    callers: HashMap<String, Layers>,
}

/// Providers and people spell an address in either case. A table only takes rights away, so it fits both.
fn key_of(name: &str) -> String {
    if is_for_people(name) {
        name.to_lowercase()
    } else {
        name.to_owned()
    }
}

impl Policies {
    pub fn new(config: &Config) -> Self {
        let mut files = vec![(&config.http.policy, RuleFile::Own)];
        let base = config.origin.inherited.as_ref();
        files.extend(base.map(|base| (&base.callers_policies, RuleFile::Inherited)));
        let shared = match base {
            Some(base) => vec![
                Policy::approving(&config.policy, &base.policy),
                Policy::new("policy", &base.policy, RuleFile::Inherited),
            ],
            None => vec![Policy::new("policy", &config.policy, RuleFile::Own)],
        };
        let shared: Layers = shared.into_iter().map(Arc::new).collect();
        let mut callers = HashMap::<String, Layers>::new();
        for (tables, file) in files {
            for (name, table) in tables {
                let own = Arc::new(Policy::new(&format!("http.policy.{name}"), table, file));
                let layers = callers.entry(key_of(name)).or_default();
                *layers = layers.iter().cloned().chain([own]).collect();
            }
        }
        Self {
            effects: Arc::new(Effects::new(config)),
            shared,
            callers,
        }
    }

    /// `names` are those by which `[http.policy]` knows the caller.
    pub fn of_caller(&self, names: &[String]) -> Layers {
        if !self.narrows(names) {
            return self.shared.clone();
        }
        let own = names
            .iter()
            .filter_map(|name| self.callers.get(&key_of(name)));
        let all = [&self.shared].into_iter().chain(own);
        all.flat_map(|layers| layers.iter().cloned()).collect()
    }

    pub fn narrows(&self, names: &[String]) -> bool {
        names
            .iter()
            .any(|name| self.callers.contains_key(&key_of(name)))
    }

    /// The user's rules are left out of a project's, since they may be meant for other projects.
    pub fn idle_rules(&self, ids: &[&str]) -> Vec<String> {
        let own = self
            .shared
            .iter()
            .filter(|policy| policy.file == RuleFile::Own);
        let idle = own.flat_map(|policy| policy.idle_rules(ids));
        idle.chain(self.effects.idle_rules(ids)).collect()
    }
}

#[derive(Clone)]
pub struct Permissions {
    pub policies: Layers,
    pub effects: Arc<Effects>,
    pub commands: Arc<CommandRules>,
}

impl Permissions {
    fn by_tables(&self, call: &Subject) -> Decision {
        let effects = self.effects.judge(call);
        let decide = |policy: &Arc<Policy>| match (policy.file, &effects.inherited) {
            (RuleFile::Inherited, Some(judged)) => policy.decide(call, judged),
            _ => policy.decide(call, &effects.own),
        };
        let decision = self.policies.iter().map(decide).reduce(Decision::and);
        let mut decision = decision.unwrap_or_else(|| Decision::allow("there is no policy"));
        decision.depends |= effects.own.basis == Basis::AwaitsSql && !decision.is_denied();
        // What is sent again, or shown as a read, must not depend on which table has spoken.
        if decision.verdict == Verdict::Allow {
            decision.judged = effects.own;
        }
        decision
    }

    pub fn decide(&self, call: &Subject) -> Decision {
        let decision = self.by_tables(call);
        let Some(command) = call.command else {
            return decision;
        };
        let is_shown = |binary: &str| self.may_read(&format!("cli:{binary}"));
        decision.after(self.commands.decide(command, is_shown))
    }

    /// Whether a call of this id could be made if it only read.
    pub fn may_read(&self, id: &str) -> bool {
        let reading = Subject::of_id(id);
        let judged = Judged {
            effect: Effect::Read,
            basis: Basis::Declared,
        };
        let mut policies = self.policies.iter();
        !policies.any(|policy| policy.decide(&reading, &judged).is_denied())
    }

    /// Whether any policy denies anything at all.
    pub fn restricts(&self) -> bool {
        self.policies.iter().any(|policy| policy.restricts())
    }

    /// Whether any call could need the user's approval.
    pub fn may_ask(&self) -> bool {
        self.commands.may_ask() || self.policies.iter().any(|policy| policy.may_ask())
    }

    /// For a source whose list is not known: whether one of its capabilities could be allowed.
    pub fn may_allow_some_of(&self, source_id: &str) -> bool {
        self.policies
            .iter()
            .all(|policy| policy.may_allow_some_of(source_id))
    }
}
