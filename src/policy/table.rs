//! One table of a policy: `[policy]`, or one under `[http.policy]`.

use std::cell::OnceCell;

use globset::Glob;
use serde_json::Value;

use super::decision::{Decision, RuleFile, Verdict};
use super::effects::Judged;
use super::entries::{Entries, Entry, Fit};
use super::subject::Subject;
use crate::catalog::Effect;
use crate::config::{PolicyConfig, Then};
use crate::support::condition::{Condition, Facts};
use crate::support::stand_in;
use crate::support::text::{command_line, one_line};

/// Where an entry stands.
enum Role {
    Allow,
    Listed(Then),
    Rule(Then, Option<When>),
}

struct When {
    text: String,
    condition: Result<Condition, String>,
}

impl Role {
    fn then(&self) -> Option<Then> {
        match self {
            Self::Allow => None,
            Self::Listed(then) | Self::Rule(then, _) => Some(*then),
        }
    }

    fn key(&self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Listed(then) => then.name(),
            Self::Rule(..) => "rules",
        }
    }

    fn counts(&self, fit: Fit) -> bool {
        fit == Fit::Exact || matches!(self.then(), Some(Then::Deny | Then::Ask))
    }
}

/// An entry that applies to a call.
struct Applied<'a> {
    entry: &'a Entry<Role>,
    /// Why its `when` could not be told.
    doubt: Option<String>,
}

pub struct Policy {
    table: String,
    pub file: RuleFile,
    entries: Entries<Role>,
    /// The entries that `approving` has added.
    borrowed: Vec<String>,
    has_allow_list: bool,
    read_only: bool,
}

impl Policy {
    /// `table` is what the config calls it.
    pub fn new(table: &str, config: &PolicyConfig, file: RuleFile) -> Self {
        let allowed = config
            .allow
            .iter()
            .map(|text| Entry::new(text, Role::Allow));
        let mut entries = Vec::from_iter(allowed);
        for (then, list) in [
            (Then::Deny, &config.deny),
            (Then::Ask, &config.ask),
            (Then::Approved, &config.approved),
        ] {
            entries.extend(list.iter().map(|text| Entry::new(text, Role::Listed(then))));
        }
        for rule in &config.rules {
            let when = rule.when.as_ref().map(|text| When {
                text: one_line(text, 300),
                condition: Condition::new(text),
            });
            entries.push(Entry::new(&rule.entry, Role::Rule(rule.then, when)));
        }
        Self {
            table: table.to_owned(),
            file,
            entries: Entries::from_iter(entries),
            borrowed: Vec::new(),
            has_allow_list: !config.allow.is_empty(),
            read_only: config.read_only,
        }
    }

    /// A project's `[policy]`. What the user has approved in their own config, they are not asked about here either.
    pub fn approving(own: &PolicyConfig, users: &PolicyConfig) -> Self {
        let mut config = own.clone();
        let rules = users
            .rules
            .iter()
            .filter(|rule| rule.then == Then::Approved);
        config.approved.extend(users.approved.clone());
        config.rules.extend(rules.clone().cloned());
        let borrowed = rules.map(|rule| &rule.entry).chain(&users.approved);
        Self {
            borrowed: borrowed.cloned().collect(),
            ..Self::new("policy", &config, RuleFile::Own)
        }
    }

    /// The entries that match none of these ids, and so do nothing.
    pub fn idle_rules(&self, ids: &[&str]) -> Vec<String> {
        let idle = self.entries.idle(ids, Role::counts).into_iter();
        idle.filter(|entry| entry.role.then().is_some() && !self.borrowed.contains(&entry.text))
            .map(|entry| format!("{}, which matches no id", self.cite(entry)))
            .collect()
    }

    pub fn restricts(&self) -> bool {
        let denies = |entry: &Entry<Role>| entry.role.then() == Some(Then::Deny);
        self.read_only || self.has_allow_list || self.entries.all.iter().any(denies)
    }

    pub fn may_ask(&self) -> bool {
        let asks = |entry: &Entry<Role>| entry.role.then() == Some(Then::Ask);
        self.entries.all.iter().any(asks)
    }

    /// Whether some id below a source, such as `mcp:files`, could be allowed.
    pub fn may_allow_some_of(&self, source: &str) -> bool {
        // A glob that matches a name which no tool has matches them all.
        let any_id = format!("{source}/\u{1}");
        let fitting = self.entries.fitting(&Subject::of_id(&any_id), Effect::Read);
        let is_denied = fitting.iter().any(|(entry, _)| {
            matches!(
                entry.role,
                Role::Listed(Then::Deny) | Role::Rule(Then::Deny, None)
            )
        });
        let may_admit = |entry: &Entry<Role>| admits(entry) && may_be_below(&entry.text, source);
        !is_denied && (!self.has_allow_list || self.entries.all.iter().any(may_admit))
    }

    fn cite(&self, entry: &Entry<Role>) -> String {
        format!("{}.{} has {:?}", self.table, entry.role.key(), entry.text)
    }

    fn by_entry(&self, verdict: Verdict, applied: &Applied, judged: &Judged) -> Decision {
        let entry = applied.entry;
        let mut rule = self.cite(entry);
        if let Role::Rule(_, Some(when)) = &entry.role {
            rule += &format!(" when `{}`", when.text);
        }
        if let Some(doubt) = &applied.doubt {
            rule += &format!(", which counts as true because {doubt}");
        }
        if entry.is_for_effect() {
            rule += &format!(", and this is {judged}");
        }
        let remedy = match verdict {
            Verdict::Allow => String::new(),
            _ => format!("remove it from {}.{}", self.table, entry.role.key()),
        };
        let is_borrowed =
            entry.role.then() == Some(Then::Approved) && self.borrowed.contains(&entry.text);
        let file = if is_borrowed {
            RuleFile::Inherited
        } else {
            self.file
        };
        Decision::new(verdict, rule, remedy).in_file(file)
    }

    fn by_effect(&self, applied: &Applied, call: &Subject, judged: &Judged) -> Decision {
        let asked = Decision {
            is_for_effect: true,
            ..self.by_entry(Verdict::Ask, applied, judged)
        };
        let entry = call.as_entry();
        if self.table != "policy" {
            let remedy = format!("add {entry:?} to {}.approved", self.table);
            return Decision { remedy, ..asked };
        }
        let mut words = vec!["toolplane", "policy", "approve", &entry];
        words.extend((self.file == RuleFile::Inherited).then_some("--user"));
        Decision {
            remedy: format!("run `{}`", command_line(words)),
            needs_edit: false,
            ..asked
        }
    }

    pub fn decide(&self, call: &Subject, judged: &Judged) -> Decision {
        let fitting = self.entries.fitting(call, judged.effect);
        let is_admitted = |(entry, fit): &(&Entry<Role>, Fit)| *fit == Fit::Exact && admits(entry);
        let is_admitted = !self.has_allow_list || fitting.iter().any(is_admitted);
        let facts = OnceCell::new();
        let known_facts = OnceCell::new();
        let mut applied = Vec::new();
        let mut depends = false;
        for (entry, _) in fitting.iter().filter(|(it, fit)| it.role.counts(*fit)) {
            let holds = match (&entry.role, call.arguments) {
                (Role::Rule(_, Some(_)), None) => {
                    depends = true;
                    Ok(false)
                }
                (Role::Rule(_, Some(when)), Some(arguments)) => {
                    let facts = facts.get_or_init(|| Facts::new(arguments, judged.effect.name()));
                    let condition = when.condition.as_ref().map_err(String::clone);
                    condition.and_then(|condition| {
                        let holds = condition.holds(facts);
                        let known = known_facts.get_or_init(|| facts_known_of(arguments, judged));
                        // A rule that needs a value which a plan lacks is left until the plan is applied.
                        let is_open = known
                            .as_ref()
                            .is_some_and(|it| condition.holds(it) != holds);
                        if is_open { Ok(false) } else { holds }
                    })
                }
                _ => Ok(true),
            };
            // What cannot be told gets the stricter answer.
            let is_stricter = entry.role.then() != Some(Then::Approved);
            if *holds.as_ref().unwrap_or(&is_stricter) {
                let doubt = holds.err();
                applied.push(Applied { entry, doubt });
            }
        }
        let decision = self.weigh(&applied, is_admitted, call, judged);
        Decision {
            depends: depends && !decision.is_denied(),
            judged: judged.clone(),
            ..decision
        }
    }

    fn weigh(
        &self,
        applied: &[Applied],
        is_admitted: bool,
        call: &Subject,
        judged: &Judged,
    ) -> Decision {
        let table = &self.table;
        let with = |then| {
            applied
                .iter()
                .filter(move |it| it.entry.role.then() == then)
        };
        if let Some(denial) = with(Some(Then::Deny)).next() {
            return self.by_entry(Verdict::Deny, denial, judged);
        }
        if self.read_only && judged.effect != Effect::Read {
            let rule = format!("{table}.read_only is true, and this is {judged}");
            let remedy = format!("set {table}.read_only = false");
            return Decision::new(Verdict::Deny, rule, remedy).in_file(self.file);
        }
        if !is_admitted {
            let rule = format!("nothing in {table}.allow matches it");
            return Decision {
                is_unlisted: true,
                ..Decision::new(Verdict::Deny, rule, format!("add it to {table}.allow"))
                    .in_file(self.file)
            };
        }
        let is_liftable =
            |it: &&Applied| it.entry.is_for_effect() && matches!(it.entry.role, Role::Listed(_));
        if let Some(question) = with(Some(Then::Ask)).find(|it| !is_liftable(it)) {
            return self.by_entry(Verdict::Ask, question, judged);
        }
        let question = with(Some(Then::Ask)).next();
        let approval = with(Some(Then::Approved)).next();
        match (question, approval, with(None).next()) {
            (Some(question), None, _) => self.by_effect(question, call, judged),
            (Some(_), Some(leave), _) | (None, _, Some(leave)) => {
                self.by_entry(Verdict::Allow, leave, judged)
            }
            (None, _, None) => Decision {
                file: None,
                ..Decision::allow("no rule restricts it")
            },
        }
    }
}

/// The same without the arguments that have a stand-in, if any has.
fn facts_known_of(arguments: &Value, judged: &Judged) -> Option<Facts> {
    if !stand_in::is_in_value(arguments) {
        return None;
    }
    let mut known = arguments.as_object()?.clone();
    known.retain(|_, value| !stand_in::is_in_value(value));
    Some(Facts::new(&known.into(), judged.effect.name()))
}

/// Beside `allow`, only a glob in `ask` lets a call in.
fn admits(entry: &Entry<Role>) -> bool {
    matches!(entry.role, Role::Allow | Role::Listed(Then::Ask)) && !entry.is_for_effect()
}

fn may_be_below(glob: &str, source: &str) -> bool {
    match glob.split_once('/').map(|(start, _)| Glob::new(start)) {
        Some(Ok(of_source)) => of_source.compile_matcher().is_match(source),
        Some(Err(_)) => glob.contains(['*', '{']),
        None => {
            let start = glob.split(['*', '{', '?', '[']).next().unwrap_or_default();
            glob.contains(['*', '{']) && source.starts_with(start)
        }
    }
}
