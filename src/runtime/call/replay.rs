//! Which calls of a resumed run have been made before.

use std::collections::{HashMap, HashSet, VecDeque};

use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::catalog::Kind;
use crate::store::history::EarlierCall;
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

/// A call that is about to be sent.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub capability: &'a str,
    pub fingerprint: &'a str,
    pub arguments: &'a Value,
    pub may_be_repeated: bool,
    /// It waves through a call that would otherwise raise. It never repeats one that is known to have finished.
    pub again: bool,
}

impl Candidate<'_> {
    pub fn is_harmless(self) -> bool {
        self.may_be_repeated || self.again
    }
}

pub enum Verdict {
    /// Perhaps in place of an earlier call of unknown outcome.
    Send { replaces: Option<i64> },
    /// The earlier call whose result to use.
    Reuse(i64),
}

/// It writes each object's keys in order, without a copy of the value.
struct Sorted<'a>(&'a Value);

impl Serialize for Sorted<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Array(items) => serializer.collect_seq(items.iter().map(Sorted)),
            Value::Object(fields) => {
                let mut fields = Vec::from_iter(fields);
                fields.sort_unstable_by_key(|(key, _)| *key);
                serializer.collect_map(fields.into_iter().map(|(key, value)| (key, Sorted(value))))
            }
            other => other.serialize(serializer),
        }
    }
}

/// It is the same for the same arguments, in whatever order they were written. Stored runs depend on its form.
pub fn fingerprint(capability: &str, arguments: &Value, raw: bool) -> String {
    let mut spelt = format!("{capability} {raw} ").into_bytes();
    spelt.extend(exact::to_vec(&Sorted(arguments)).unwrap_or_default());
    text::fingerprint(spelt)
}

/// Calls of one kind stand in a row. For a binary the subcommands count, or `git add` would stand where `git commit` stood.
fn kind_of(capability: &str, arguments: &Value) -> String {
    let is_word = |word: &&str| {
        word.starts_with(char::is_alphabetic)
            && word.chars().all(|c| c.is_ascii_lowercase() || c == '-')
    };
    let args = arguments["args"]
        .as_array()
        .filter(|_| Kind::command_in(capability).is_some())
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

    /// It also gives the call's position among those of its kind.
    pub fn judge(&mut self, call: Candidate) -> Result<(u32, Verdict), Fault> {
        let kind = kind_of(call.capability, call.arguments);
        let same = self
            .unmatched
            .get_mut(call.fingerprint)
            .and_then(VecDeque::pop_front);
        let retried = match same {
            Some(at) => (!self.matched.insert(at)).then_some(at),
            None => self.refused_like(&kind, call.arguments),
        };
        let position = match retried {
            _ if call.may_be_repeated => 0,
            Some(at) => self.calls[at].position,
            None => *self
                .positions
                .entry(kind.clone())
                .and_modify(|position| *position += 1)
                .or_default(),
        };
        if let Some(at) = same {
            return Ok((position, self.judge_same(call, at)?));
        }
        let suspect = retried.or_else(|| self.unmatched_at(&kind, position));
        let Some(at) = suspect.filter(|_| !call.is_harmless()) else {
            return Ok((position, Verdict::Send { replaces: None }));
        };
        let differences = self.differences(at, call.arguments);
        if retried.is_none() {
            let keys = differences.iter().map(|(key, ..)| key.clone()).collect();
            self.suspected.entry(kind).or_default().push((at, keys));
        }
        Err(probable_duplicate(call.capability, position, &differences))
    }

    /// The earlier call in whose place one was refused that differed from it in the same arguments, or in more.
    fn refused_like(&self, kind: &str, arguments: &Value) -> Option<usize> {
        let differs_no_more = |(at, keys): &&(usize, Vec<String>)| {
            self.differences(*at, arguments)
                .iter()
                .all(|(key, ..)| keys.contains(key))
        };
        self.suspected
            .get(kind)?
            .iter()
            .find(differs_no_more)
            .map(|(at, _)| *at)
    }

    fn unmatched_at(&self, kind: &str, position: u32) -> Option<usize> {
        let there = self.by_position.get(&(kind.to_owned(), position))?;
        there.iter().copied().find(|at| !self.matched.contains(at))
    }

    fn judge_same(&mut self, call: Candidate, at: usize) -> Result<Verdict, Fault> {
        let earlier = &self.calls[at];
        if earlier.finished {
            return Ok(Verdict::Reuse(earlier.id));
        }
        if call.is_harmless() {
            return Ok(Verdict::Send {
                replaces: Some(earlier.id),
            });
        }
        // A retry in the snippet must not pass for a new call.
        self.unmatched
            .entry(call.fingerprint.to_owned())
            .or_default()
            .push_back(at);
        let message = format!(
            "{} got no answer in the earlier run, so its outcome is unknown: {}",
            call.capability,
            one_line(&earlier.arguments, 300)
        );
        let hint = format!(
            "Check whether it took effect. If so, skip it or catch ResumeError; if not, {ON_PURPOSE}."
        );
        Err(Fault::new(Class::Resume, message).with_hint(hint))
    }

    /// Each argument that differs from an earlier call's, with both values. A binary's count one by one.
    fn differences(&self, at: usize, now: &Value) -> Vec<(String, String, String)> {
        let flat = |arguments: &Value| {
            let mut fields = arguments.as_object().cloned().unwrap_or_default();
            if let Some(Value::Array(words)) = Kind::command_in(&self.calls[at].capability)
                .and_then(|_| fields.shift_remove("args"))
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

fn probable_duplicate(id: &str, position: u32, differences: &[(String, String, String)]) -> Fault {
    let shown: Vec<String> = differences
        .iter()
        .take(5)
        .map(|(key, before, now)| format!("`{key}` was {before} and is now {now}"))
        .collect();
    let message = format!(
        "{id} is a probable duplicate, and was not sent: call {} of its kind was made before, but {}",
        position + 1,
        shown.join("; ")
    );
    Fault::new(Class::Resume, message).with_hint(format!(
        "Pass the earlier values to get its recorded result; or, {ON_PURPOSE}."
    ))
}

pub fn too_large_to_replay(id: &str) -> Fault {
    Fault::new(
        Class::Resume,
        format!("{id} finished in the earlier run, but its result was too large to keep"),
    )
    .with_hint(format!("Skip it or catch ResumeError; or, {ON_PURPOSE}."))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A call is its argument. `?` marks one that was in flight, and `!` one with `_again=True`.
    fn verdicts(earlier: &str, now: &str, may_be_repeated: bool) -> String {
        let arguments = |call: &str| json!({"x": call.trim_end_matches(['?', '!'])});
        let record = |(position, call): (u32, &str)| EarlierCall {
            id: position.into(),
            capability: "mcp:s/t".into(),
            fingerprint: fingerprint("mcp:s/t", &arguments(call), false),
            position,
            repeatable: may_be_repeated,
            finished: !call.ends_with('?'),
            arguments: arguments(call).to_string(),
        };
        let mut replay = Replay::new((0..).zip(earlier.split_whitespace()).map(record).collect());
        let judge = |call: &str| {
            let arguments = &arguments(call);
            let fingerprint = &fingerprint("mcp:s/t", arguments, false);
            match replay.judge(Candidate {
                capability: "mcp:s/t",
                fingerprint,
                arguments,
                may_be_repeated,
                again: call.ends_with('!'),
            }) {
                Ok((_, Verdict::Reuse(id))) => format!("reuse{id}"),
                Ok((_, Verdict::Send { replaces: Some(id) })) => format!("redo{id}"),
                Ok((_, Verdict::Send { replaces: None })) => "send".to_owned(),
                Err(_) => "refuse".to_owned(),
            }
        };
        Vec::from_iter(now.split(' ').map(judge)).join(" ")
    }

    #[test]
    fn a_call_is_replayed_sent_or_refused() {
        let cases = [
            ("", "a a", false, "send send"),
            ("a b", "a b c", false, "reuse0 reuse1 send"),
            ("a b", "b a", false, "reuse1 reuse0"),
            ("a", "a a", false, "reuse0 send"),
            ("a", "a!", false, "reuse0"),
            ("a?", "a a a!", false, "refuse refuse redo0"),
            ("a?", "a", true, "redo0"),
            ("a", "b c b!", false, "refuse refuse send"),
            ("a", "b", true, "send"),
        ];
        for (earlier, now, may_be_repeated, expected) in cases {
            assert_eq!(
                verdicts(earlier, now, may_be_repeated),
                expected,
                "{now} after {earlier}"
            );
        }
    }

    #[test]
    fn a_fingerprint_keeps_the_form_that_stored_runs_have() {
        let arguments = json!({"b": [{"z": 1, "y": 2.5}], "a": null});
        assert_eq!(
            fingerprint("mcp:s/t", &arguments, false),
            text::fingerprint(r#"mcp:s/t false {"a":null,"b":[{"y":2.5,"z":1}]}"#)
        );
    }
}
