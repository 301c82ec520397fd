//! Which calls of a resumed run have been made before.

use std::collections::{HashMap, HashSet, VecDeque};

use serde_json::Value;

use crate::store::journal::EarlierCall;
use crate::support::fault::{Class, Fault};
use crate::support::text::{self, one_line};

const ON_PURPOSE: &str = "to send it on purpose, add `_again=True` to that call and resume";

#[derive(Default)]
pub struct Replay {
    calls: Vec<EarlierCall>,
    /// Finished calls first. Each is matched once.
    unmatched: HashMap<String, VecDeque<usize>>,
    matched: HashSet<usize>,
    by_position: HashMap<(String, u32), Vec<usize>>,
}

pub enum Verdict {
    /// Perhaps in place of an earlier call of unknown outcome.
    Send { replaces: Option<i64> },
    /// The earlier call whose result to use.
    Reuse(i64),
}

/// The same for the same arguments, in whatever order they were written.
pub fn fingerprint(capability: &str, arguments: &Value, raw: bool) -> String {
    let mut sorted = arguments.clone();
    sorted.sort_all_objects();
    text::fingerprint(format!("{capability} {raw} {sorted}"))
}

/// Calls of one kind stand in a row. For a binary the subcommand counts, or `git add` would stand where `git commit` stood.
pub fn kind_of(capability: &str, arguments: &Value) -> String {
    let is_word =
        |word: &&str| word.starts_with(char::is_alphabetic) && word.chars().all(|c| c.is_ascii_lowercase() || c == '-');
    let first = arguments["args"][0].as_str().filter(|word| capability.starts_with("cli:") && is_word(word));
    format!("{capability} {}", first.unwrap_or_default())
}

impl Replay {
    pub fn new(mut calls: Vec<EarlierCall>) -> Self {
        calls.sort_by_key(|call| !call.finished);
        let mut replay = Self::default();
        for (at, call) in calls.iter().enumerate() {
            replay.unmatched.entry(call.fingerprint.clone()).or_default().push_back(at);
            if !call.repeatable {
                let kind = kind_of(&call.capability, &serde_json::from_str(&call.arguments).unwrap_or_default());
                replay.by_position.entry((kind, call.position)).or_default().push(at);
            }
        }
        Self { calls, ..replay }
    }

    /// `again` waves through a call that would otherwise raise; it never repeats one that is known to have finished.
    pub fn judge(&mut self, call: &crate::store::journal::CallStart, again: bool) -> Result<Verdict, Fault> {
        let (id, harmless) = (call.capability, call.repeatable || again);
        if let Some(at) = self.unmatched.get_mut(call.fingerprint).and_then(VecDeque::pop_front) {
            self.matched.insert(at);
            return match &self.calls[at] {
                earlier if earlier.finished => Ok(Verdict::Reuse(earlier.id)),
                earlier if harmless => Ok(Verdict::Send { replaces: Some(earlier.id) }),
                earlier => {
                    let message = format!(
                        "{id} was in flight when the earlier run ended, so its outcome is unknown: {}",
                        one_line(&earlier.arguments, 300)
                    );
                    // A retry in the snippet must not pass for a new call.
                    self.unmatched.entry(call.fingerprint.to_owned()).or_default().push_back(at);
                    Err(Fault::new(Class::Resume, message).with_hint(format!(
                        "Check whether it took effect. If so, skip it or catch ResumeError; if not, {ON_PURPOSE}."
                    )))
                }
            };
        }
        if self.by_position.is_empty() || harmless {
            return Ok(Verdict::Send { replaces: None });
        }
        let in_its_place = self.by_position.get(&(kind_of(id, call.arguments), call.position));
        match in_its_place.into_iter().flatten().find(|at| !self.matched.contains(at)) {
            None => Ok(Verdict::Send { replaces: None }),
            Some(at) => {
                let before = serde_json::from_str(&self.calls[*at].arguments).unwrap_or_default();
                let message = format!(
                    "{id} is a probable duplicate, and was not sent: call {} of its kind was made before, but {}",
                    call.position + 1,
                    difference(&before, call.arguments)
                );
                Err(Fault::new(Class::Resume, message)
                    .with_hint(format!("Pass the earlier values to get its recorded result; or, {ON_PURPOSE}.")))
            }
        }
    }
}

pub fn too_large_to_replay(id: &str) -> Fault {
    Fault::new(Class::Resume, format!("{id} finished in the earlier run, but its result was too large to keep"))
        .with_hint(format!("Skip it or catch ResumeError; or, {ON_PURPOSE}."))
}

fn difference(before: &Value, now: &Value) -> String {
    let keys: indexmap::IndexSet<&String> =
        [before, now].into_iter().filter_map(Value::as_object).flat_map(|fields| fields.keys()).collect();
    let show = |value: Option<&Value>| value.map_or("absent".to_owned(), |value| one_line(&value.to_string(), 200));
    let changed = keys.into_iter().filter(|key| before.get(key) != now.get(key)).take(5);
    changed
        .map(|key| format!("`{key}` was {} and is now {}", show(before.get(key)), show(now.get(key))))
        .collect::<Vec<_>>()
        .join("; ")
}
