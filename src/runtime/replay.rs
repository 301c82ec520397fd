//! Which calls of a resumed run have been made before.

use std::collections::{HashMap, HashSet, VecDeque};

use serde_json::Value;

use crate::store::journal::{CallStart, EarlierCall};
use crate::support::exact;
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
    /// For each kind, how many calls with effects this run has made. A retry of a refused one does not count.
    positions: HashMap<String, u32>,
    /// For each kind, the earlier calls in whose places one was refused, and which arguments differed.
    suspected: HashMap<String, Vec<(usize, Vec<String>)>>,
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
    text::fingerprint(format!("{capability} {raw} {}", exact::to_string(&sorted)))
}

/// Calls of one kind stand in a row. For a binary the subcommands count, or `git add` would stand where `git commit` stood.
fn kind_of(capability: &str, arguments: &Value) -> String {
    let is_word = |word: &&str| {
        word.starts_with(char::is_alphabetic)
            && word.chars().all(|c| c.is_ascii_lowercase() || c == '-')
    };
    let args = arguments["args"]
        .as_array()
        .filter(|_| capability.starts_with("cli:"))
        .into_iter()
        .flatten();
    std::iter::once(capability)
        .chain(args.filter_map(Value::as_str).take_while(is_word).take(2))
        .collect::<Vec<_>>()
        .join(" ")
}

impl Replay {
    pub fn new(mut calls: Vec<EarlierCall>) -> Self {
        calls.sort_by_key(|call| !call.finished);
        let mut replay = Self::default();
        for (at, call) in calls.iter().enumerate() {
            replay
                .unmatched
                .entry(call.fingerprint.clone())
                .or_default()
                .push_back(at);
            if !call.repeatable {
                let kind = kind_of(
                    &call.capability,
                    &serde_json::from_str(&call.arguments).unwrap_or_default(),
                );
                replay
                    .by_position
                    .entry((kind, call.position))
                    .or_default()
                    .push(at);
            }
        }
        Self { calls, ..replay }
    }

    /// Sets the call's position too. `again` waves through a call that would otherwise raise; it never repeats one that
    /// is known to have finished.
    pub fn judge(&mut self, call: &mut CallStart, again: bool) -> Result<Verdict, Fault> {
        let (id, harmless) = (call.capability, call.repeatable || again);
        let kind = kind_of(id, call.arguments);
        let same = self
            .unmatched
            .get_mut(call.fingerprint)
            .and_then(VecDeque::pop_front);
        let differs_no_more = |(at, keys): &&(usize, Vec<String>)| {
            self.differences(*at, call.arguments)
                .iter()
                .all(|(key, ..)| keys.contains(key))
        };
        let retried = self
            .suspected
            .get(&kind)
            .filter(|_| same.is_none())
            .and_then(|refused| refused.iter().find(differs_no_more))
            .map(|(at, _)| *at);
        let retried = retried.or(same.filter(|at| !self.matched.insert(*at)));
        call.position = match retried {
            _ if call.repeatable => 0,
            Some(at) => self.calls[at].position,
            None => *self
                .positions
                .entry(kind.clone())
                .and_modify(|position| *position += 1)
                .or_default(),
        };
        if let Some(at) = same {
            let earlier = &self.calls[at];
            if earlier.finished || harmless {
                return Ok(if earlier.finished {
                    Verdict::Reuse(earlier.id)
                } else {
                    Verdict::Send {
                        replaces: Some(earlier.id),
                    }
                });
            }
            // A retry in the snippet must not pass for a new call.
            self.unmatched
                .entry(call.fingerprint.to_owned())
                .or_default()
                .push_back(at);
            let message = format!(
                "{id} was in flight when the earlier run ended, so its outcome is unknown: {}",
                one_line(&earlier.arguments, 300)
            );
            let hint = format!(
                "Check whether it took effect. If so, skip it or catch ResumeError; if not, {ON_PURPOSE}."
            );
            return Err(Fault::new(Class::Resume, message).with_hint(hint));
        }
        let in_its_place = || {
            self.by_position
                .get(&(kind.clone(), call.position))?
                .iter()
                .copied()
                .find(|at| !self.matched.contains(at))
        };
        let Some(at) = retried.or_else(in_its_place).filter(|_| !harmless) else {
            return Ok(Verdict::Send { replaces: None });
        };
        let differences = self.differences(at, call.arguments);
        if retried.is_none() {
            self.suspected.entry(kind).or_default().push((
                at,
                differences.iter().map(|(key, ..)| key.clone()).collect(),
            ));
        }
        let shown: Vec<String> = differences
            .iter()
            .take(5)
            .map(|(key, before, now)| format!("`{key}` was {before} and is now {now}"))
            .collect();
        let message = format!(
            "{id} is a probable duplicate, and was not sent: call {} of its kind was made before, but {}",
            call.position + 1,
            shown.join("; ")
        );
        Err(Fault::new(Class::Resume, message).with_hint(format!(
            "Pass the earlier values to get its recorded result; or, {ON_PURPOSE}."
        )))
    }

    /// Each argument that differs from an earlier call's, with both values. A binary's count one by one.
    fn differences(&self, at: usize, now: &Value) -> Vec<(String, String, String)> {
        let flat = |arguments: &Value| {
            let mut fields = arguments.as_object().cloned().unwrap_or_default();
            if let Some(Value::Array(words)) = self.calls[at]
                .capability
                .starts_with("cli:")
                .then(|| fields.shift_remove("args"))
                .flatten()
            {
                fields.extend(
                    (1..)
                        .zip(words)
                        .map(|(number, word)| (format!("argument {number}"), word)),
                );
            }
            fields
        };
        let (before, now) = (
            flat(&exact::from_slice(self.calls[at].arguments.as_bytes()).unwrap_or_default()),
            flat(now),
        );
        let show = |value: Option<&Value>| {
            value.map_or("absent".to_owned(), |value| {
                one_line(&exact::to_string(value), 200)
            })
        };
        let keys: indexmap::IndexSet<&String> = before.keys().chain(now.keys()).collect();
        keys.into_iter()
            .filter(|key| before.get(*key) != now.get(*key))
            .map(|key| (key.clone(), show(before.get(key)), show(now.get(key))))
            .collect()
    }
}

pub fn too_large_to_replay(id: &str) -> Fault {
    Fault::new(
        Class::Resume,
        format!("{id} finished in the earlier run, but its result was too large to keep"),
    )
    .with_hint(format!("Skip it or catch ResumeError; or, {ON_PURPOSE}."))
}
