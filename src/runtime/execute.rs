//! One run, from the request to its outcome.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde_json::json;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::approval::Timed;
use super::capture::Capture;
use super::clock::Clock;
use super::drive::{Stop, Streams};
use super::ending::stopped;
use super::replay::Replay;
use super::run::Run;
use super::sessions::Name;
use super::{Execute, Outcome, Status, Toolplane};
use crate::catalog::identifiers::is_identifier;
use crate::config::Backend;
use crate::sandbox::timezone;
use crate::store::journal::{Journal, RunStart};
use crate::support::error::Error;
use crate::support::{exact, memory, text};

const MAX_CODE_BYTES: usize = 1 << 20;
const MAX_REPAIR_TIME: Duration = Duration::from_secs(10);
/// An agent takes longer than this between two runs, and a program that does not would be held up.
const TIDY_DELAY: Duration = Duration::from_millis(300);
const MAX_SESSION_CHARS: usize = 200;

pub(super) fn refusal(
    class: &str,
    message: impl Into<String>,
    hint: impl Into<String>,
) -> Box<Outcome> {
    Box::new(Outcome::failed(Status::Failure, class, message, hint))
}

pub(super) fn failed_with(status: Status, class: &str, error: &Error) -> Box<Outcome> {
    Box::new(Outcome::failed(
        status,
        class,
        error.to_string(),
        error.hint().unwrap_or_default(),
    ))
}

impl Toolplane {
    /// Runs a snippet. Every failure is an [`Outcome`] too.
    ///
    /// Dropping the future cancels the run and its calls, and loses the session's variables.
    pub async fn execute(&self, request: Execute) -> Outcome {
        let (config, began, clock) = (
            &self.shared.config,
            Instant::now(),
            Arc::new(Clock::start()),
        );
        let backend = self.choose_backend(&request);
        let start = RunStart {
            id: format!("run_{}", text::random_hex::<6>()),
            caller: self.connection.caller.name.clone(),
            project: text::fingerprint(config.origin.folder.as_os_str().as_encoded_bytes()),
            backend: backend.as_ref().map_or("", |backend| backend.name()),
            seed: text::random_hex::<16>(),
            code: text::redact_and_shorten(&request.code, MAX_CODE_BYTES),
        };
        let (seed, backend_name) = (start.seed.clone(), start.backend);
        let run = Run {
            id: start.id.clone(),
            toolplane: self.clone(),
            has_flags: request.has_flags,
            client: Arc::new(Timed {
                client: request.client.clone(),
                clock: clock.clone(),
                began,
            }),
            clock,
            journal: self
                .shared
                .history
                .clone()
                .filter(|_| request.is_recorded)
                .map(|history| Journal::new(history, start).into()),
            replay: Default::default(),
            tally: Default::default(),
        };
        let capture = || {
            Capture::new(
                config.limits.max_output_chars,
                config.artifacts.max_entry_bytes.get(),
            )
        };
        let mut streams = Streams {
            stdout: capture(),
            stderr: capture(),
        };
        let attempt = async { run.attempt(&request, backend?, seed, &mut streams).await };
        let mut outcome = attempt.await.unwrap_or_else(|refusal| *refusal);
        outcome.backend = backend_name.to_owned();
        run.conclude(&mut outcome);
        [&mut streams.stdout, &mut streams.stderr]
            .into_iter()
            .for_each(Capture::finish);
        outcome.duration_ms = (text::milliseconds(began.elapsed()) * 10.0).round() / 10.0;
        if request.for_agent {
            self.fit(&mut outcome, streams).await;
        } else {
            (outcome.stdout, outcome.stderr) =
                (streams.stdout.into_text(), streams.stderr.into_text());
        }
        self.tidy_up_soon();
        outcome
    }

    fn tidy_up_soon(&self) {
        let history = self.shared.history.clone();
        let tidy = async move {
            tokio::time::sleep(TIDY_DELAY).await;
            tokio::task::spawn_blocking(move || {
                history.iter().for_each(|history| history.checkpoint());
                memory::trim();
            });
        };
        *self.shared.tidying.lock() = Some(AbortOnDropHandle::new(tokio::spawn(tidy)));
    }
}

fn check(request: &Execute) -> Result<(), Box<Outcome>> {
    if request.code.len() > MAX_CODE_BYTES {
        return Err(refusal(
            "ValueError",
            format!(
                "the code is larger than the limit of {} MB",
                MAX_CODE_BYTES >> 20
            ),
            "Pass data in `inputs`, not in the code.",
        ));
    }
    if request
        .session
        .as_ref()
        .is_some_and(|name| name.chars().count() > MAX_SESSION_CHARS)
    {
        return Err(refusal(
            "ValueError",
            format!("a session's name has at most {MAX_SESSION_CHARS} characters"),
            "Choose a shorter one.",
        ));
    }
    match request
        .inputs
        .keys()
        .find(|name| !is_identifier(name) || name.starts_with("__"))
    {
        Some(name) => Err(refusal(
            "ValueError",
            format!(
                "the input {:?} is no name for a variable",
                text::one_line(name, 60)
            ),
            "Each key of `inputs` becomes a variable; rename it.",
        )),
        None => Ok(()),
    }
}

impl Run {
    fn time_limit(&self, request: &Execute) -> Duration {
        let limits = &self.toolplane.shared.config.limits;
        let limit = limits.for_run(request.timeout);
        if request.timeout.is_some_and(|asked| asked > limit) {
            self.note(format!(
                "{} was lowered to limits.max_timeout_seconds, {}.",
                self.timeout_option(),
                limit.as_secs_f64()
            ));
        }
        limit
    }

    /// An `Err` is a run in which no code ran.
    async fn attempt(
        &self,
        request: &Execute,
        backend: Backend,
        seed: String,
        streams: &mut Streams,
    ) -> Result<Outcome, Box<Outcome>> {
        let (shared, connection) = (&self.toolplane.shared, &self.toolplane.connection);
        check(request)?;
        let limit = self.time_limit(request);
        let stop = || async {
            tokio::select! { () = self.clock.until(limit) => Stop::TimedOut, () = request.cancel.cancelled() => Stop::Cancelled }
        };
        let waited_in_vain = |stop: Stop, message: &str, hint: &str| {
            Box::new(stopped(stop, message.to_owned(), hint))
        };

        let name = request
            .session
            .clone()
            .filter(|name| !name.is_empty())
            .map(Name::Given)
            .or(connection.id.clone().map(Name::Connection));
        let is_named = matches!(name, Some(Name::Given(_)));
        let mut lease = tokio::select! {
            biased;
            lease = shared.sessions.lease(&connection.caller.name, backend, name.filter(|_| shared.config.session.enabled)) => lease,
            stop = stop() => return Err(waited_in_vain(stop, "the session is busy with an earlier call; this code did not run", "Call again later, or pass session=\"other\" to run beside it with separate variables.")),
        };
        let seed = self.join_chain(request)?.unwrap_or(seed);
        if lease
            .slot
            .live
            .take_if(|live| live.worker.has_ended())
            .is_some()
        {
            lease.slot.lost = Some("its worker ended");
        }
        match lease.slot.lost.take().filter(|_| !lease.is_anonymous) {
            Some(why) => self.note(format!(
                "This session's variables were lost: {why}. Define them again."
            )),
            None if is_named && connection.caller.is_remote && lease.slot.live.is_none() => {
                self.note("This session is new on this server. Variables that were set on another replica, or before a restart, are not here; artifacts are.");
            }
            None => {}
        }
        let mut live = match lease.slot.live.take() {
            Some(live) => live,
            None => tokio::select! {
                live = self.start_worker(backend) => live?,
                stop = stop() => return Err(waited_in_vain(stop, "every worker is busy; this code did not run", "Call again shortly.")),
            },
        };
        // Stays set if this future is dropped.
        lease.slot.lost = Some("a run in it was abandoned");
        self.tally.lock().packages = live.worker.packages.clone();
        let installed = tokio::select! {
            biased;
            installed = self.install(request, backend, live.worker.runs == 0) => installed,
            stop = stop() => Err(waited_in_vain(stop, "its packages were still being fetched; this code did not run", "The fetching goes on; call again.")),
        };
        let (folders, preload) = match installed {
            Ok(installed) => installed,
            Err(refusal) => {
                (lease.slot.live, lease.slot.lost) = (Some(live), None);
                return Err(refusal);
            }
        };

        let worker = &mut live.worker;
        worker.runs += 1;
        let mut header = json!({"op": "run", "number": worker.runs, "code": request.code, "seed": seed, "afresh": lease.is_anonymous, "folders": folders, "preload": preload});
        if worker.runs == 1 {
            header["timezone"] = timezone::describe(&shared.config.session.timezone);
            header["has_own_workspace"] = shared.config.workspace.path.is_some().into();
        }
        let sources = Some(shared.registry.source_count());
        if std::mem::replace(&mut worker.known_sources, sources) != sources {
            header["sources"] = self.toolplane.source_table();
        }
        worker.send(
            &header,
            if request.inputs.is_empty() {
                Bytes::new()
            } else {
                exact::to_string(&json!(request.inputs)).into()
            },
        );
        let (ending, stop) = self.drive(worker, streams, stop()).await;
        worker.packages = self.tally.lock().packages.clone();
        let has_packages = !worker.packages.is_empty();
        let outcome = self.settle(ending, stop, limit, live, &mut lease, backend);
        if has_packages && outcome.status == Status::Failure {
            let _ = tokio::time::timeout(
                MAX_REPAIR_TIME,
                shared.sandbox.packages.repair(self.progress()),
            )
            .await;
        }
        Ok(outcome)
    }

    /// For a resumed run: the seed of its chain.
    fn join_chain(&self, request: &Execute) -> Result<Option<String>, Box<Outcome>> {
        let Some(earlier) = request
            .resume
            .as_deref()
            .map(str::trim)
            .filter(|run| !run.is_empty())
        else {
            return Ok(None);
        };
        let disabled = || {
            refusal(
                "ValueError",
                "history.enabled is false, so no run can be resumed",
                "Check what has been done already, and run code for the rest without `resume`.",
            )
        };
        let mut journal = self.journal.as_ref().ok_or_else(disabled)?.lock();
        *self.replay.lock() = Replay::new(
            journal
                .resume(earlier)
                .map_err(|error| failed_with(Status::Failure, "ValueError", &error))?,
        );
        Ok(Some(journal.run.seed.clone()))
    }
}
