//! From the way that a run ended to what its outcome says.

use std::time::Duration;

use serde_json::json;
use serde_json::value::RawValue;

use super::drive::{Ending, Stop};
use super::run::Run;
use super::sessions::{Lease, Live};
use super::{Outcome, Status};
use crate::config::Backend;
use crate::sandbox::messages::Raised;
use crate::sandbox::{Cause, Death};
use crate::support::{redact, text};

impl Run {
    /// Gives the worker back to its session if it can go on.
    pub(super) fn settle(
        &self,
        ending: Ending,
        stop: Option<Stop>,
        limit: Duration,
        live: Live,
        lease: &mut Lease,
        backend: Backend,
    ) -> Outcome {
        let ending = match ending {
            Ending::Finished { value, error } => {
                match String::from_utf8(redact::redact_json(value).into())
                    .ok()
                    .filter(|json| !json.is_empty())
                    .map_or(Ok(None), |json| RawValue::from_string(json).map(Some))
                {
                    Ok(value) => Ok((value, error)),
                    Err(_) => Err(Some(Death::Misbehaved("a malformed value".into()))),
                }
            }
            Ending::Died(death) => Err(Some(death)),
            Ending::Unresponsive => Err(None),
        };
        lease.slot.lost = None;
        lease.slot.live = ending.is_ok().then_some(live);
        if ending.is_err() && !lease.is_anonymous {
            self.note("The worker had to be replaced, so this session's variables were lost. Define them again.");
            // Nobody reads the result of a cancelled call.
            lease.slot.lost =
                (stop == Some(Stop::Cancelled)).then_some("a cancelled run did not stop");
        }
        if ending.is_err() && backend == Backend::Pyodide {
            self.toolplane.shared.sandbox.keep_warm();
        }
        match (stop, ending) {
            (Some(stop), ending) => {
                let kept = if ending.is_ok() && !lease.is_anonymous {
                    "Variables are kept, so go on from them; or raise"
                } else {
                    "Do less at a time, or raise"
                };
                let mut outcome = stopped(
                    stop,
                    format!("the code did not finish within {} s", limit.as_secs_f64()),
                    &format!("{kept} {}.", self.timeout_option()),
                );
                let frames = ending
                    .ok()
                    .and_then(|(_, error)| error)
                    .map(|error| error.traceback)
                    .unwrap_or_default();
                // Without the line that names our own exception.
                outcome.error.iter_mut().for_each(|error| {
                    frames
                        .rsplit_once('\n')
                        .unwrap_or_default()
                        .0
                        .clone_into(&mut error.traceback)
                });
                outcome
            }
            (None, Ok((_, Some(error)))) => {
                if error.class == "NameError"
                    && lease.is_anonymous
                    && self.toolplane.shared.config.session.enabled
                {
                    self.note("Here variables last from call to call only if you pass `session`.");
                }
                Outcome::new(Status::Failure, Some(error))
            }
            (None, Ok((value, None))) => Outcome {
                value: value.unwrap_or_default(),
                ..Outcome::new(Status::Success, None)
            },
            (None, Err(death)) => died(death.as_ref(), self.toolplane.shared.config.memory_mb()),
        }
    }

    /// Adds what happened during the run, and records its end.
    pub(super) fn conclude(&self, outcome: &mut Outcome) {
        let tally = std::mem::take(&mut *self.tally.lock());
        if let Some(Raised {
            class,
            message,
            traceback,
            hint,
        }) = &mut outcome.error
        {
            if let Some(refusal) = tally.file_refusal.filter(|_| {
                message.contains("[Errno") && (class == "PermissionError" || class == "OSError")
            }) {
                *hint = refusal;
            }
            [class, message, traceback, hint]
                .into_iter()
                .for_each(|text| *text = redact::redact(text).into_owned());
            outcome.calls = tally.completed;
        }
        let problem = self.journal.as_ref().and_then(|journal| {
            let mut journal = journal.lock();
            journal.finish(
                outcome.status.name(),
                outcome.error.as_ref().map(|error| json!(error)),
            );
            journal.problem.take()
        });
        if let Some(error) = outcome.error.as_mut().filter(|_| tally.effects > 0) {
            let done = text::count(
                tally.effects,
                "call that may have had effects was",
                "calls that may have had effects were",
            );
            let advice = match (&self.journal, &problem) {
                (Some(_), None) => format!(
                    "{done} already made: send the corrected code with {}, and finished calls are not repeated.",
                    self.resume_option()
                ),
                _ => format!("{done} already made, and running the code again would repeat that."),
            };
            error.hint = format!("{} {advice}", error.hint).trim().to_owned();
        }
        outcome.notes = tally
            .notes
            .iter()
            .map(|note| redact::redact(note).into_owned())
            .collect();
        outcome.notes.extend(problem.map(|problem| {
            format!("This run was not recorded whole, and cannot be resumed: {problem}.")
        }));
        let resumed = self
            .journal
            .as_ref()
            .and_then(|journal| journal.lock().resumed_from());
        if let Some(earlier) = resumed.filter(|_| tally.calls_made > 0 || outcome.error.is_none()) {
            outcome.notes.insert(
                0,
                format!(
                    "{} replayed from {}, not sent again.",
                    text::count(tally.replayed, "call was", "calls were"),
                    earlier
                ),
            );
        }
        let workspace = &self.toolplane.connection.caller.workspace;
        let remaining = tally
            .files_written
            .iter()
            .filter(|path| workspace.root().is_ok_and(|root| root.join(path).exists()));
        outcome.files_written = remaining
            .map(|path| {
                path.to_string_lossy()
                    .replace(std::path::MAIN_SEPARATOR, "/")
            })
            .collect();
        (outcome.run, outcome.artifacts, outcome.images) =
            (self.id.clone(), tally.artifacts, tally.images);
    }
}

pub(super) fn stopped(stop: Stop, message: String, hint: &str) -> Outcome {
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

/// A worker that the code brought down is the code's failure. Any other death is ours.
fn died(death: Option<&Death>, memory_mb: u32) -> Outcome {
    let said = death.map(Death::to_string).unwrap_or_default();
    let cause = death.map(Death::cause);
    let exit_code = if let Some(Death::Ended {
        status: Some(status),
        ..
    }) = death
    {
        status.code()
    } else {
        None
    };
    let (status, class, hint) = if matches!(death, Some(Death::Misbehaved(_))) {
        (
            Status::SandboxError,
            "SandboxError",
            "The next call gets a new worker.".to_owned(),
        )
    } else if cause == Some(Cause::StackOverflow) {
        (
            Status::Failure,
            "RecursionError",
            "Use a loop or an explicit stack in place of such deep recursion.".to_owned(),
        )
    } else if cause == Some(Cause::OutOfMemory) {
        (
            Status::Failure,
            "MemoryError",
            format!("A session has {memory_mb} MB (limits.memory_mb). Work in pieces."),
        )
    } else if matches!(death, Some(Death::Fatal(_))) || exit_code.is_some() {
        (
            Status::Failure,
            "SystemExit",
            "The code ended the interpreter. To stop early, use `return`.".to_owned(),
        )
    } else {
        (Status::SandboxError, "SandboxError", "The next call gets a new worker. If it happens again, tell the user; `toolplane doctor` checks the engine.".to_owned())
    };
    Outcome::failed(status, class, text::redact_and_shorten(&said, 1000), hint)
}
