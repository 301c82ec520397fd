//! From the way that a run ended to what its outcome says.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use serde_json::json;
use serde_json::value::RawValue;
use tokio_util::task::TaskTracker;

use super::deaths::died;
use super::run::Run;
use crate::runtime::caller::Connection;
use crate::runtime::output::{Outcome, Status};
use crate::runtime::session::Lease;
use crate::sandbox::protocol::Raised;
use crate::sandbox::worker::{Death, Ending, Worker, out_of_turn};
use crate::support::{offload, redact, stand_in, text};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stop {
    TimedOut,
    Cancelled,
}

fn checked_value(json: Bytes) -> Option<Box<RawValue>> {
    if json.is_empty() {
        return Some(Box::default());
    }
    let json = match stand_in::labelled(&json) {
        Cow::Owned(labelled) => labelled.into(),
        Cow::Borrowed(_) => json.clone(),
    };
    RawValue::from_string(String::from_utf8(redact::redact_json(json).into()).ok()?).ok()
}

/// Gives the worker back to its session if it can go on.
pub async fn settle(
    run: &Run,
    ending: Ending,
    stop: Option<Stop>,
    limit: Duration,
    worker: Worker,
    lease: &mut Lease,
) -> Outcome {
    let finished = match ending {
        Ending::Finished {
            value,
            error,
            notes,
        } => {
            notes.iter().for_each(|note| run.notes.add(note));
            let value = offload::work(value.len() > offload::LARGE_BYTES, move || {
                checked_value(value)
            })
            .await;
            value
                .map(|value| (value, error))
                .ok_or_else(|| Death::Misbehaved("a malformed value".into()))
        }
        Ending::Ready => Err(out_of_turn()),
        Ending::Died(death) => Err(death),
    };
    lease.lost = None;
    if finished.is_ok() {
        lease.worker = Some(worker);
    } else {
        note_replacement(run, lease, stop);
    }
    match (stop, finished) {
        (Some(stop), finished) => {
            let keeps_variables = finished.is_ok() && !lease.is_anonymous();
            interrupted(
                run,
                stop,
                limit,
                keeps_variables,
                finished.ok().and_then(|(_, error)| error),
            )
        }
        (None, Ok((_, Some(error)))) => {
            if error.class == "NameError"
                && lease.is_anonymous()
                && run.snapshot.config.session.enabled
            {
                run.notes
                    .add("Here variables last from call to call only if you pass `session`.");
            }
            Outcome::new(Status::Failure, Some(error))
        }
        (None, Ok((value, None))) => match run.calls.replays.stop() {
            Some(fault) => *Outcome::of_fault(fault),
            None => Outcome {
                value,
                ..Outcome::new(Status::Success, None)
            },
        },
        (None, Err(death)) => died(&death, run.snapshot.config.memory_mb()),
    }
}

fn note_replacement(run: &Run, lease: &mut Lease, stop: Option<Stop>) {
    if !lease.is_anonymous() {
        run.notes.add("The worker had to be replaced, so this session's variables were lost. Define them again.");
        // Nobody reads the result of a cancelled call.
        lease.lost = (stop == Some(Stop::Cancelled)).then_some("a cancelled run did not stop");
    }
    run.snapshot.sandbox.keep_warm(lease.wanted.backend);
}

fn interrupted(
    run: &Run,
    stop: Stop,
    limit: Duration,
    keeps_variables: bool,
    raised: Option<Raised>,
) -> Outcome {
    let advice = if keeps_variables {
        "Variables are kept, so go on from them; or raise"
    } else {
        "Do less at a time, or raise"
    };
    let message = format!("the code did not finish within {} s", limit.as_secs_f64());
    let mut outcome = stopped(
        stop,
        &message,
        &format!("{advice} {}.", run.option_names.timeout),
    );
    if let (Some(error), Some(raised)) = (&mut outcome.error, raised) {
        // The last line names our own exception.
        error.traceback = raised
            .traceback
            .rsplit_once('\n')
            .unwrap_or_default()
            .0
            .to_owned();
    }
    outcome
}

pub fn stopped(stop: Stop, message: &str, hint: &str) -> Outcome {
    match stop {
        Stop::TimedOut => Outcome::failed(Status::Timeout, "TimeoutError", message, hint),
        Stop::Cancelled => Outcome::failed(
            Status::Failure,
            "CancelledError",
            "the run was cancelled",
            "",
        ),
    }
}

fn advice_on_effects(run: &Run, effects: usize, can_resume: bool) -> String {
    let done = text::count(
        effects,
        "call that may have had effects was",
        "calls that may have had effects were",
    );
    if can_resume {
        let option = (run.option_names.resume)(&run.id);
        format!(
            "{done} already made: send the corrected code with {option}, and finished calls are not repeated."
        )
    } else {
        format!("{done} already made, and running the code again would repeat that.")
    }
}

/// Adds what happened during the run, and records its end.
pub async fn conclude(run: &Run, outcome: &mut Outcome, background: &TaskTracker) {
    let effects = std::mem::take(&mut *run.effects.lock());
    let tally = run.calls.tally();
    if let Some(error) = &mut outcome.error {
        if let Some((_, reason)) = effects
            .file_refusal
            .filter(|(errno, _)| *errno == error.errno)
        {
            error.hint = reason;
        }
        for text in [
            &mut error.class,
            &mut error.message,
            &mut error.traceback,
            &mut error.hint,
        ] {
            let labelled = stand_in::labelled(text.as_bytes());
            *text = redact::redact(&String::from_utf8_lossy(&labelled)).into_owned();
        }
        if !run.is_applying {
            outcome.calls = tally.completed;
        }
    }
    let problem = match &run.journal {
        Some(journal) => {
            journal
                .finish(
                    outcome.status.name(),
                    outcome.error.as_ref().map(|error| json!(error)),
                    background,
                )
                .await
        }
        None => None,
    };
    if let Some(error) = outcome
        .error
        .as_mut()
        .filter(|_| tally.effects > 0 && !run.is_applying)
        // Such a hint must not be followed by the opposite one.
        .filter(|error| !error.hint.contains("without resuming"))
    {
        let can_resume = run.journal.is_some() && problem.is_none();
        let mut advice = advice_on_effects(run, tally.effects, can_resume);
        if can_resume && !tally.unknown.is_empty() {
            advice += &format!(
                " Some have an unknown outcome; `await get_run(\"{}\")` shows which.",
                run.id
            );
        }
        error.hint = format!("{} {advice}", error.hint).trim().to_owned();
    }
    if let Some(error) = outcome.error.as_mut().filter(|_| tally.effects == 0)
        && let Some(earlier) = &effects.resumed_from
    {
        let option = (run.option_names.resume)(earlier);
        error.hint = format!("{} Keep {option}.", error.hint).trim().to_owned();
    }

    if let Some(earlier) = effects
        .resumed_from
        .filter(|_| tally.made > 0 || outcome.error.is_none())
    {
        let replayed = text::count(tally.replayed, "call was", "calls were");
        outcome.notes.push(format!(
            "{replayed} replayed from {earlier}, not sent again."
        ));
    }
    let raised = outcome.error.as_ref().map(|error| error.message.as_str());
    for note in run.calls.notes_on_earlier_runs(raised) {
        outcome.notes.push(redact::redact(&note).into_owned());
    }
    outcome.notes.extend(run.notes.all());
    outcome.notes.extend(problem.map(|problem| {
        format!("This run was not recorded whole, and cannot be resumed: {problem}.")
    }));

    let workspace = run.workspace.clone();
    let written = effects.files_written;
    let is_heavy = written.len() > 100;
    let remaining = move || {
        let existing = written
            .iter()
            .filter(|path| workspace.root().is_ok_and(|root| root.join(path).exists()));
        existing
            .map(|path| {
                path.to_string_lossy()
                    .replace(std::path::MAIN_SEPARATOR, "/")
            })
            .collect()
    };
    outcome.files_written = offload::work(is_heavy, remaining).await;
    outcome.run = run.id.to_string();
    outcome.artifacts = effects.artifacts;
    outcome.images = effects.images;
}

/// A failure may well come of the config, so each one has the notices. A success has each only once.
pub fn add_notices(run: &Run, connection: &Connection, outcome: &mut Outcome) {
    let mut untrusted = run.view.untrusted_notice();
    let changed = run.view.change_notice();
    let latest = changed.clone().or(untrusted.clone());
    let is_news = std::mem::replace(&mut *connection.told.lock(), latest.clone()) != latest;
    if let Some(error) = &mut outcome.error
        && let Some(untrusted) = untrusted.take()
    {
        error.hint = format!("{untrusted} {}", error.hint).trim_end().to_owned();
    }
    if is_news || outcome.error.is_some() {
        outcome.notes.extend(untrusted.into_iter().chain(changed));
    }
}
