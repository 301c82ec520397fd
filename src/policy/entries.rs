//! The entries of a config's lists, and which of them name a call.
//!
//! An entry that takes rights away fits every spelling of a call, in any case. One that gives rights fits only the id.

use std::collections::HashMap;
use std::sync::Arc;

use globset::{Glob, GlobMatcher};
use parking_lot::Mutex;

use super::commands::Rule;
use super::subject::Subject;
use crate::catalog::identifiers::spellings_of_id;
use crate::catalog::{Effect, Kind};

/// Snippets can make up the names of programs.
const MAX_REMEMBERED_IDS: usize = 50_000;

/// What has been worked out for each id, which spares a call in a loop that work.
pub struct ById<T>(Mutex<HashMap<String, T>>);

impl<T> Default for ById<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> ById<T> {
    pub fn get(&self, id: &str, work: impl FnOnce() -> T) -> T {
        let mut known = self.0.lock();
        if let Some(found) = known.get(id) {
            return found.clone();
        }
        if known.len() >= MAX_REMEMBERED_IDS {
            known.clear();
        }
        known.entry(id.to_owned()).or_insert(work()).clone()
    }
}

/// How well an entry fits a call.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fit {
    /// Another spelling of the call has it, or some reading of a command line.
    Loose,
    Exact,
}

enum Pattern {
    /// The glob as it is written, and then its looser forms.
    Ids(Vec<GlobMatcher>),
    /// It covers the graver effects too.
    Effect(Effect),
    /// Such as `cli:git commit`.
    Command(Rule),
}

pub struct Entry<Role> {
    pub text: String,
    pub role: Role,
    pattern: Pattern,
}

/// A call by name takes any punctuation for an underscore.
fn with_underscores(glob: &str) -> String {
    let mut is_in_class = false;
    let replace = |character| {
        is_in_class = character == '[' || (is_in_class && character != ']');
        match character {
            '-' | '.' | ' ' if !is_in_class => '_',
            other => other,
        }
    };
    glob.chars().map(replace).collect()
}

impl<Role> Entry<Role> {
    /// The text was checked when the config was read.
    pub fn new(text: &str, role: Role) -> Self {
        let pattern = match (Effect::of_entry(text), Kind::command_in(text)) {
            (Some(effect), _) => Pattern::Effect(effect),
            (_, Some(line)) if is_command_line(text) => Pattern::Command(Rule::new(line)),
            _ => {
                let lower = text.to_lowercase();
                let forms = [text, &lower, &with_underscores(&lower)];
                let globs = forms.into_iter().flat_map(Glob::new);
                Pattern::Ids(globs.map(|glob| glob.compile_matcher()).collect())
            }
        };
        Self {
            text: text.to_owned(),
            role,
            pattern,
        }
    }

    pub fn is_for_effect(&self) -> bool {
        matches!(self.pattern, Pattern::Effect(_))
    }

    fn fit_of_id(&self, id: &str, spellings: &[String]) -> Option<Fit> {
        let Pattern::Ids(globs) = &self.pattern else {
            return None;
        };
        let (written, looser) = globs.split_first()?;
        if written.is_match(id) {
            return Some(Fit::Exact);
        }
        let fits = |spelling: &String| looser.iter().any(|glob| glob.is_match(spelling));
        spellings.iter().any(fits).then_some(Fit::Loose)
    }
}

/// A program's path may have spaces, and then it is an id.
fn is_command_line(entry: &str) -> bool {
    entry.contains(' ') && !entry.starts_with("cli:/")
}

pub struct Entries<Role> {
    pub all: Vec<Entry<Role>>,
    fits: ById<Arc<[Option<Fit>]>>,
}

impl<Role> FromIterator<Entry<Role>> for Entries<Role> {
    fn from_iter<I: IntoIterator<Item = Entry<Role>>>(entries: I) -> Self {
        Self {
            all: Vec::from_iter(entries),
            fits: ById::default(),
        }
    }
}

impl<Role> Entries<Role> {
    fn fits_of_id(&self, call: &Subject) -> Arc<[Option<Fit>]> {
        // `*` must not stop at a line break in a tool's name.
        let id = call.id.replace(['\n', '\r'], " ");
        let mut spellings = spellings_of_id(&id);
        // `cli:git` also covers git under a path or another name.
        let program = call.command.map(|command| command.program());
        spellings.extend(program.map(|program| format!("cli:{program}")));
        let fit = |entry: &Entry<Role>| entry.fit_of_id(&id, &spellings);
        self.all.iter().map(fit).collect()
    }

    /// In the order in which they are written.
    pub fn fitting(&self, call: &Subject, effect: Effect) -> Vec<(&Entry<Role>, Fit)> {
        if self.all.is_empty() {
            return Vec::new();
        }
        let by_id = self.fits.get(call.id, || self.fits_of_id(call));
        let fit = |entry: &Entry<Role>, by_id| match (&entry.pattern, call.command) {
            (Pattern::Effect(least), _) => (effect >= *least).then_some(Fit::Exact),
            (Pattern::Command(rule), Some(line)) if rule.surely_matches(line) => Some(Fit::Exact),
            (Pattern::Command(rule), Some(line)) => rule.may_match(line).then_some(Fit::Loose),
            _ => by_id,
        };
        let pairs = self.all.iter().zip(by_id.iter());
        let found = pairs.filter_map(|(entry, by_id)| Some((entry, fit(entry, *by_id)?)));
        found.collect()
    }

    /// Those that are meant for tools, and count for none of these.
    pub fn idle(&self, ids: &[&str], counts: impl Fn(&Role, Fit) -> bool) -> Vec<&Entry<Role>> {
        let is_for_tools = |entry: &&Entry<Role>| {
            matches!(entry.pattern, Pattern::Ids(_)) && !entry.text.starts_with("cli:")
        };
        let mut idle = Vec::from_iter(self.all.iter().filter(is_for_tools));
        for id in ids {
            if idle.is_empty() {
                break;
            }
            let spellings = spellings_of_id(id);
            idle.retain(|entry| {
                let fit = entry.fit_of_id(id, &spellings);
                !fit.is_some_and(|fit| counts(&entry.role, fit))
            });
        }
        idle
    }
}
