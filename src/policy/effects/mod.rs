//! Whether a call reads, writes or destroys: by the user's word, by its SQL, by what its source says, or by its name.

mod programs;
mod sql;
mod statements;
mod verbs;

use std::fmt;

pub use self::statements::{changing_statements, leaves_transaction_open};
use super::entries::{ById, Entries, Entry, Fit};
use super::subject::Subject;
use crate::catalog::{Declared, Effect, Safety};
use crate::config::{Config, EffectsConfig};

/// What an effect is known by.
#[derive(Debug, Clone, PartialEq)]
pub enum Basis {
    Nothing,
    Declared,
    Guess,
    /// With the entry of `[effects]`.
    Listed(String),
    /// With what the SQL does or lacks.
    Sql(String),
    /// Its SQL will decide, and is not known yet. The effect is the least that it can have.
    AwaitsSql,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Judged {
    pub effect: Effect,
    pub basis: Basis,
}

impl Judged {
    pub const UNKNOWN: Self = Self {
        effect: Effect::Write,
        basis: Basis::Nothing,
    };

    /// Of two that are as grave, it is the first.
    pub(super) fn or_graver(self, other: Self) -> Self {
        if other.effect > self.effect {
            other
        } else {
            self
        }
    }

    /// What search lines and stubs say of it. A read has no mark.
    pub fn mark(&self) -> Option<&'static str> {
        match (self.effect, &self.basis) {
            (Effect::Read, Basis::AwaitsSql) => Some("write, unless its SQL only reads"),
            (Effect::Read, _) => None,
            (effect, _) => Some(effect.name()),
        }
    }

    /// The effect's name in a list of tools, where one that takes SQL must not pass for a read.
    pub fn listed(&self) -> &'static str {
        match self.basis {
            Basis::AwaitsSql => Effect::Write.name(),
            _ => self.effect.name(),
        }
    }

    /// A guess never makes a call safe to send again, and a source's word does not hold for any SQL.
    pub fn safety(&self, is_idempotent: bool) -> Safety {
        match (self.effect, &self.basis) {
            (Effect::Read, basis) if *basis != Basis::Guess => Safety::Reads,
            (_, Basis::Sql(_)) => Safety::Once,
            _ if is_idempotent => Safety::Idempotent,
            _ => Safety::Once,
        }
    }
}

impl fmt::Display for Judged {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let effect = self.effect.name();
        match &self.basis {
            Basis::Nothing => write!(formatter, "a {effect} (it is not known to only read)"),
            Basis::Declared => write!(formatter, "a {effect}"),
            Basis::Guess => write!(formatter, "a {effect} (guessed from its name)"),
            Basis::Listed(entry) => {
                write!(formatter, "a {effect} (effects.{effect} has {entry:?})")
            }
            Basis::Sql(why) => write!(formatter, "a {effect} (its SQL {why})"),
            Basis::AwaitsSql => write!(formatter, "whatever its SQL is"),
        }
    }
}

/// For a tool that is not known to take SQL: what its arguments would do if one with a likely name were SQL.
pub fn effect_of_any_sql(arguments: &serde_json::Value) -> Option<Effect> {
    let names = ["sql", "query", "statement"].into_iter();
    let given = names.filter(|name| arguments[*name].is_string());
    given
        .map(|name| sql::judge_argument(arguments, name).0)
        .max()
}

enum Word {
    Is(Effect),
    /// With the argument's name.
    Sql(String),
}

impl Word {
    fn counts(&self, fit: Fit) -> bool {
        fit == Fit::Exact || !matches!(self, Self::Is(Effect::Read))
    }
}

/// One file's `[effects]`.
struct Table {
    words: Entries<Word>,
    guesses: bool,
}

impl Table {
    fn new(config: &EffectsConfig) -> Self {
        let sql = config.sql.iter();
        let mut words =
            Vec::from_iter(sql.map(|(id, name)| Entry::new(id, Word::Sql(name.clone()))));
        for (effect, list) in [
            (Effect::Read, &config.read),
            (Effect::Write, &config.write),
            (Effect::Destroy, &config.destroy),
        ] {
            words.extend(list.iter().map(|text| Entry::new(text, Word::Is(effect))));
        }
        Self {
            words: Entries::from_iter(words),
            guesses: config.guess,
        }
    }

    /// The gravest that it says of a call.
    fn word_on(&self, call: &Subject) -> Option<Judged> {
        let judge = |entry: &Entry<Word>| {
            let (effect, basis) = match (&entry.role, call.arguments) {
                (Word::Is(effect), _) => (*effect, Basis::Listed(entry.text.clone())),
                (Word::Sql(_), None) => (Effect::Read, Basis::AwaitsSql),
                (Word::Sql(name), Some(arguments)) => {
                    let (effect, why) = sql::judge_argument(arguments, name);
                    (effect, Basis::Sql(why))
                }
            };
            Judged { effect, basis }
        };
        let fitting = self.words.fitting(call, Effect::Read).into_iter();
        let counted = fitting.filter(|(entry, fit)| entry.role.counts(*fit));
        counted
            .map(|(entry, _)| judge(entry))
            .reduce(Judged::or_graver)
    }
}

/// A call's effect for the tables of each file.
pub struct Judgements {
    pub own: Judged,
    /// Nothing that a project says makes it milder than the user's config alone would.
    pub inherited: Option<Judged>,
}

pub struct Effects {
    own: Table,
    inherited: Option<Table>,
    guessed: ById<Option<Effect>>,
}

impl Effects {
    pub fn new(config: &Config) -> Self {
        let base = config.origin.inherited.as_ref();
        Self {
            own: Table::new(&config.effects),
            inherited: base.map(|base| Table::new(&base.effects)),
            guessed: ById::default(),
        }
    }

    fn by_source(&self, call: &Subject, guesses: bool) -> Judged {
        let declared = call.declared;
        let name = call.id.split_once('/').map_or("", |(_, name)| name);
        if guesses
            && call.command.is_none()
            && let Some(guess) = self.guessed.get(call.id, || verbs::guess(name))
            && let effect = guess.clamp(declared.least, declared.most)
            && effect != declared.effect
        {
            let basis = Basis::Guess;
            return Judged { effect, basis };
        }
        if declared == Declared::NOTHING {
            return Judged::UNKNOWN;
        }
        Judged {
            effect: declared.effect,
            basis: Basis::Declared,
        }
    }

    pub fn judge(&self, call: &Subject) -> Judgements {
        let base = self.inherited.as_ref();
        let users_word = base.and_then(|table| table.word_on(call));
        let words = self.own.word_on(call).into_iter().chain(users_word.clone());
        let guesses = self.own.guesses || base.is_some_and(|table| table.guesses);
        let own = words.reduce(Judged::or_graver);
        let own = own.unwrap_or_else(|| self.by_source(call, guesses));
        let inherited = base.map(|table| {
            let users = users_word.unwrap_or_else(|| self.by_source(call, table.guesses));
            own.clone().or_graver(users)
        });
        Judgements { own, inherited }
    }

    /// The entries that match none of these ids.
    pub fn idle_rules(&self, ids: &[&str]) -> Vec<String> {
        let describe = |entry: &Entry<Word>| {
            let key = match entry.role {
                Word::Is(effect) => effect.name(),
                Word::Sql(_) => "sql",
            };
            format!("effects.{key} has {:?}, which matches no id", entry.text)
        };
        let idle = self.own.words.idle(ids, Word::counts);
        idle.into_iter().map(describe).collect()
    }
}
