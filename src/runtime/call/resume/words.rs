//! What an agent is told of calls that were not sent, and of results that are not fresh.

use std::time::Duration;

use indexmap::{IndexMap, IndexSet};
use serde_json::{Map, Value};

use super::calls::{Candidate, Record, source_of};
use crate::catalog::Kind;
use crate::store::history::OthersWrite;
use crate::support::exact;
use crate::support::fault::{Class, Fault};
use crate::support::text::{self, one_line};

const ON_PURPOSE: &str = "to send it on purpose, add `_again=True` to that one call and resume";
/// The room for a list in a note.
const LIST_CHARS: usize = 700;

fn refusal(message: String, hint: impl Into<String>) -> Fault {
    Fault::new(Class::Resume, message).with_hint(hint)
}

fn shown(capability: &str, arguments: &[u8], limit: usize) -> String {
    let start = &arguments[..arguments.len().min(limit * 4 + 1)];
    let arguments = one_line(&String::from_utf8_lossy(start), limit);
    format!("{capability} {arguments}")
}

fn shown_record(record: &Record) -> String {
    shown(
        &record.call.capability,
        record.call.arguments.as_bytes(),
        200,
    )
}

/// A binary's arguments count one by one.
fn fields_of(capability: &str, arguments: &[u8]) -> Map<String, Value> {
    let mut fields: Map<String, Value> = exact::from_slice(arguments).unwrap_or_default();
    if Kind::command_in(capability).is_some()
        && let Some(Value::Array(words)) = fields.shift_remove("args")
    {
        let numbered = (1..).zip(words);
        fields.extend(numbered.map(|(number, word)| (format!("argument {number}"), word)));
    }
    fields
}

fn differences(record: &Record, call: &Candidate) -> String {
    let before = fields_of(&call.capability, record.call.arguments.as_bytes());
    let now = fields_of(&call.capability, &call.arguments);
    let show = |value: Option<&Value>| match value {
        Some(value) => one_line(&exact::to_string(value), 200),
        None => "absent".to_owned(),
    };
    let describe = |key: &String| {
        let (was, is) = (before.get(key), now.get(key));
        (was != is).then(|| format!("`{key}` was {} and is now {}", show(was), show(is)))
    };
    let keys: IndexSet<&String> = before.keys().chain(now.keys()).collect();
    let described = Vec::from_iter(keys.into_iter().filter_map(describe).take(5));
    if described.is_empty() && record.has_another_key(call) {
        return "under another `_key`".into();
    }
    if described.is_empty() {
        return "its result was asked for in another form".into();
    }
    described.join("; ")
}

pub fn unknown_outcome(record: &Record) -> Fault {
    let message = format!(
        "{} got no answer in the earlier run, so its outcome is unknown: {}",
        record.call.capability,
        one_line(&record.call.arguments, 300)
    );
    let hint = format!(
        "Check whether it took effect. If so, skip it or catch ResumeError; if not, {ON_PURPOSE}."
    );
    refusal(message, hint)
}

pub fn probable_duplicate(record: &Record, call: &Candidate) -> Fault {
    let message = format!(
        "{} is a probable duplicate, and was not sent: {} made such a call, but {}",
        call.capability,
        record.call.run,
        differences(record, call)
    );
    let step = if record.is_another_batch(call) {
        "Its list has another length now, so it may hold both finished items and new ones. Make the batches as before, and resume."
    } else if record.has_another_key(call) {
        "Spell `_key=` as before, and resume."
    } else if call.key.is_some() {
        "Its `_key` does not show whether the two are the same. Compare them, and skip this call or catch ResumeError if they are."
    } else {
        "Name each call's item with `_key=`, set to the value of the argument that tells your items apart, and resume: \
        finished items then get their recorded results, and only the others are sent. Or catch ResumeError to skip such calls."
    };
    let hint = format!("{step} If this one is not a duplicate, then {ON_PURPOSE}.");
    refusal(message, hint)
}

pub fn rests_on_undone(done: &Record, undoer: &Record) -> Fault {
    let message = format!(
        "the run was stopped before its next write: {} was replayed, but {} went on to {}, which may have undone it",
        shown_record(done),
        undoer.call.run,
        shown_record(undoer)
    );
    let hint = "To make the first of those calls again, add `_again=True` to it and resume: the second is then sent again too, if the code comes to it. \
        If nothing was undone, add `_again=True` to the new write instead.";
    refusal(message, hint)
}

pub fn undone_now(record: &Record) -> Fault {
    let message = format!(
        "{} was not sent: {} made this call, but a new write of this run may have undone it",
        shown_record(record),
        record.call.run
    );
    let hint = format!(
        "Check whether its effect is still there. If so, skip it or catch ResumeError; if not, {ON_PURPOSE}."
    );
    refusal(message, hint)
}

pub fn made_by_another_run(record: &Record) -> Fault {
    let message = format!(
        "{} was not sent: {}, which is not the run that this one resumes, made this call before it failed",
        shown_record(record),
        record.call.run
    );
    let hint = format!(
        "Resume that run instead, or catch ResumeError to skip such calls; or, {ON_PURPOSE}."
    );
    refusal(message, hint)
}

pub fn doubtful_value(call: &Candidate, value: &str) -> Fault {
    let message = format!(
        "{} was not sent: this run made up {value:?}, but an earlier run used that value for another item or in another line, or another value for this one",
        call.capability
    );
    let hint = "For a new item or a new line, make the value with `secrets.token_hex()`, which never repeats. \
        To refer to a finished item, take its value from the result of the call that made it. Then resume.";
    refusal(message, hint)
}

pub fn amid_transaction(source: &str) -> Fault {
    refusal(
        format!(
            "nothing more was sent to {source}: the finished calls end inside an SQL transaction, which may have been rolled back since"
        ),
        "Send `rollback`, and then the whole transaction again without resuming. It is safest in one call, as in `begin; ...; commit`.",
    )
}

pub fn too_large_to_replay(id: &str) -> Fault {
    refusal(
        format!("{id} finished in the earlier run, but its result was too large to keep"),
        format!("Skip it or catch ResumeError; or, {ON_PURPOSE}."),
    )
}

const STATEFUL_WAYS: &str = "Add `_again=True` to this server's calls and resume: they are then sent again, and finished calls \
    of other sources are not. First take out any step that must not happen twice, such as submitting a form.";

pub fn state_is_lost(record: &Record) -> Fault {
    let message = format!(
        "the run was stopped at {}: that server is stateful, and it has been restarted or called by another run since {} made this call",
        shown_record(record),
        record.call.run
    );
    refusal(message, STATEFUL_WAYS)
}

pub fn out_of_order(call: &Candidate, record: &Record) -> Fault {
    let message = format!(
        "the run was stopped at {}: that server is stateful, and this code puts a new call ahead of {}, which {} has made already",
        call.capability,
        shown_record(record),
        record.call.run
    );
    refusal(message, STATEFUL_WAYS)
}

fn age_in_words(age: Duration) -> String {
    match age.as_secs() {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds => format!("{} h", seconds / 3600),
    }
}

/// `finding` follows "and".
pub fn stale_read(record: &Record, age: Duration, finding: &str) -> Fault {
    let message = format!(
        "the run was stopped before its next write: it reused the result of {} from {} ago, and {finding}",
        shown_record(record),
        age_in_words(age)
    );
    let hint = format!(
        "To work from what the source says now, add `_again=True` to that read and resume: finished writes are still not sent again. \
        To work from the old result, take it from `await get_run(\"{}\")` in place of that read, and resume.",
        record.call.run
    );
    refusal(message, hint)
}

pub fn repeat_refused(record: &Record, resume: &str) -> Fault {
    let message = format!(
        "{} was not sent: {} made this call before it failed, and history.refuse_repeats is on",
        shown_record(record),
        record.call.run
    );
    let hint = format!(
        "Send the code with {resume}, and finished calls are not repeated. To send it a second time on purpose, add `_again=True` to that call."
    );
    refusal(message, hint)
}

pub fn repeated(record: &Record, count: usize, resume: &str) -> String {
    format!(
        "This run repeated {} that {} had made before it failed, such as {}. Tell the user if that did harm. \
        Corrected code repeats nothing if it is sent with {resume}.",
        text::count(count, "write", "writes"),
        record.call.run,
        shown_record(record),
    )
}

pub fn matched_by_key(record: &Record, call: &Candidate) -> String {
    format!(
        "{} was not sent where its `_key` named a finished call with other arguments. In the first such call, {}.",
        call.capability,
        differences(record, call)
    )
}

pub fn swapped(drawn: &str, recorded: &str) -> String {
    format!(
        "Where this run made up other values than the earlier one, its calls got the earlier values, such as {recorded:?} for {drawn:?}. \
        The code's own variables, output and files have the new ones, as has whatever it works out from them."
    )
}

pub fn overtaken(record: &Record) -> String {
    format!(
        "{} was replayed after this run had made new changes there. If that call only reads, its result lacks them; if it writes, they may have undone it. Check without resuming.",
        shown_record(record)
    )
}

pub fn for_another_item(record: &Record, call: &Candidate) -> String {
    format!(
        "{} was replayed for the item {:?}, but was made for another. If that is a new call with the same arguments, it has not been sent: \
        send it without resuming.",
        shown_record(record),
        one_line(&call.site.item.join(" "), 100)
    )
}

pub fn not_reached(records: &[&Record]) -> Option<String> {
    let last = records.last()?;
    Some(format!(
        "This code did not come to {} of {}; the last is {}. Check that this leaves no item half done, or done twice in other words: \
        `await get_run(\"{1}\")` lists the calls.",
        text::count(records.len(), "finished write", "finished writes"),
        last.call.run,
        shown_record(last)
    ))
}

pub fn written_in_between(writes: &[&OthersWrite]) -> String {
    let run = |write: &&OthersWrite| write.run.clone().unwrap_or("another caller's run".into());
    let runs = Vec::from_iter(IndexSet::<String>::from_iter(writes.iter().map(run)));
    format!(
        "Another run has written to {} in between ({}), so what was replayed may no longer hold there.",
        writes.first().map_or("", |it| source_of(&it.capability)),
        text::list_within(&runs, 200)
    )
}

/// Each read comes with its age.
pub fn reused_reads<'a>(reads: impl Iterator<Item = (&'a Record, Duration)>) -> Option<String> {
    let mut by_kind = IndexMap::<&str, Vec<(&Record, Duration)>>::new();
    for (record, age) in reads {
        by_kind
            .entry(&record.saying.kind)
            .or_default()
            .push((record, age));
    }
    let describe = |(kind, reads): (&&str, &Vec<(&Record, Duration)>)| {
        let age = age_in_words(reads.iter().map(|(_, age)| *age).max().unwrap_or_default());
        match reads[..] {
            [(Record { call, .. }, _)] => {
                let read = shown(&call.capability, call.arguments.as_bytes(), 50);
                format!("{read} ({age} old)")
            }
            _ => format!("{} × {kind} (up to {age} old)", reads.len()),
        }
    };
    let described = Vec::from_iter(by_kind.iter().map(describe));
    let list = text::list_within(&described, LIST_CHARS);
    (!described.is_empty())
        .then(|| format!("These reads were reused, since finished writes rest on them: {list}."))
}

/// The calls that were held back, which the result names even if the code caught their errors.
#[derive(Default)]
pub struct Held {
    /// The arguments of each call, by its capability. A retry of a call counts once.
    calls: IndexMap<String, IndexMap<String, String>>,
    first: Option<Fault>,
}

impl Held {
    pub fn add(&mut self, capability: &str, fingerprint: &str, arguments: &[u8], why: &Fault) {
        let arguments = shown("", arguments, 100).trim_start().to_owned();
        let calls = self.calls.entry(capability.to_owned()).or_default();
        calls.insert(fingerprint.to_owned(), arguments);
        self.first.get_or_insert_with(|| why.clone());
    }

    /// `raised` is the message of the error that ended the run.
    pub fn notes(&self, raised: Option<&str>) -> Vec<String> {
        let Some(first) = &self.first else {
            return Vec::new();
        };
        let count: usize = self.calls.values().map(IndexMap::len).sum();
        let is_told = raised == Some(&first.message);
        if is_told && count == 1 {
            return Vec::new();
        }
        let room = LIST_CHARS / self.calls.len();
        let describe = |(capability, calls): (&String, &IndexMap<String, String>)| {
            let arguments = Vec::from_iter(calls.values());
            format!("{capability} {}", text::list_within(&arguments, room))
        };
        let calls = Vec::from_iter(self.calls.iter().take(10).map(describe));
        let mut notes = vec![format!(
            "{} held back with ResumeError, and not sent: {}.",
            text::count(count, "call was", "calls were"),
            calls.join("; ")
        )];
        let hint = first.hint.as_deref().unwrap_or_default();
        notes.extend((!is_told).then(|| format!("The first reason: {}. {hint}", first.message)));
        notes
    }
}
