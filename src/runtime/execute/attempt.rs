//! The steps of a run, in their order: check, wait for the session, get a worker and packages, run, report.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::admission::wait_for_session;
use super::backends::{Installed, install, start_worker};
use super::checks::{check, choose_backend};
use super::ending::{Stop, add_notices, conclude, settle, stopped};
use super::request::Execute;
use super::run::Run;
use super::watch::Watch;
use super::{applying, planning};
use crate::config::{Backend, Config};
use crate::runtime::caller::Connection;
use crate::runtime::discover::source_table;
use crate::runtime::output::Changes;
use crate::runtime::output::{Outcome, Status};
use crate::runtime::session::{Lease, Name, Sessions, Wanted};
use crate::runtime::shared::Shared;
use crate::sandbox::backends::{abilities, pyodide, remote};
use crate::sandbox::files::{Found, Locks, timezone};
use crate::sandbox::packages;
use crate::sandbox::protocol::{Order, Planning};
use crate::sandbox::worker::{Ending, Worker};
use crate::support::{exact, offload, stand_in, text};

const MAX_REPAIR_TIME: Duration = Duration::from_secs(10);
/// What a remote caller's run has at the least, when waiting has used up its time.
const MIN_TIME_AFTER_QUEUE: Duration = Duration::from_secs(1);

/// An `Err` is the outcome of a run in which no code ran.
type Step<T> = Result<T, Box<Outcome>>;

pub async fn execute(
    shared: &Arc<Shared>,
    connection: &Arc<Connection>,
    request: Execute,
    watch: &Watch,
) -> Outcome {
    let snapshot = shared.fresh_snapshot().await;
    let config = &snapshot.config;
    let backend = choose_backend(config, &request);
    let needed = backend.as_ref().ok().filter(|_| request.apply.is_none());
    let backend_name = needed.map_or("", |backend| backend.name());
    let run = Arc::new(Run::new(
        watch.id.clone(),
        shared,
        snapshot.clone(),
        connection,
        &request,
        backend_name,
    ));
    watch.begin(&run);
    request.notes.iter().for_each(|note| run.notes.add(note));

    let attempted = async {
        let wanted = wanted_session(config, connection, &request, backend?);
        check(&request)?;
        match &request.apply {
            Some(plan) => Ok(Box::pin(apply_plan(&run, plan, &wanted.name, &request)).await),
            None => attempt(&run, &shared.sessions, wanted, &request, watch).await,
        }
    };
    let mut outcome = attempted.await.unwrap_or_else(|refusal| *refusal);
    watch.end(run.calls.tally());
    run.span.set("toolplane.outcome", outcome.status.name());
    if outcome.status.is_error() {
        run.span.fail("tool_error");
    }
    if outcome.was_turned_away {
        return outcome;
    }
    conclude(&run, &mut outcome, &shared.context.tasks).await;
    add_notices(&run, connection, &mut outcome);
    if request.for_agent {
        let called = run.calls.tally().sources;
        outcome
            .notes
            .extend(run.view.first_instructions(&called, &connection.introduced));
    }
    run.add_output(&mut outcome, request.for_agent).await;
    outcome
}

fn wanted_session(
    config: &Config,
    connection: &Connection,
    request: &Execute,
    backend: Backend,
) -> Wanted {
    let given = request.session.clone().filter(|name| !name.is_empty());
    let name = given
        .map(Name::Given)
        .or(connection.id.clone().map(Name::Connection));
    let name = name
        .filter(|_| config.session.enabled)
        .unwrap_or(Name::Anonymous);
    Wanted {
        caller: connection.caller.name.clone(),
        backend,
        name,
    }
}

fn time_limit(run: &Run, request: &Execute) -> Duration {
    let limit = run.snapshot.config.limits.for_run(
        request
            .timeout
            .or(request.is_background.then_some(Duration::MAX)),
    );
    if request.timeout.is_some_and(|asked| asked > limit) {
        run.notes.add(format!(
            "{} was lowered to limits.max_timeout_seconds, {}.",
            run.option_names.timeout,
            limit.as_secs_f64()
        ));
    }
    limit
}

async fn until_stopped(run: &Run, limit: Duration, cancel: &CancellationToken) -> Stop {
    tokio::select! {
        () = run.clock.until(limit) => Stop::TimedOut,
        () = cancel.cancelled() => Stop::Cancelled,
        () = planning::until_overdue(run) => Stop::TimedOut,
    }
}

/// Code that is sent later must not repeat unawares what a run has changed, unless that run has done all that it was to do.
fn note_changes(run: &Run, session: &Name, outcome: &Outcome) {
    // A last stage without calls has no apply that would count as making changes.
    let is_last_stage = |plan: &Changes| !plan.partial && plan.changes.is_empty();
    let counts = outcome.status != Status::Planned || outcome.plan.iter().any(is_last_stage);
    if run.calls.tally().effects > 0 && counts {
        let unfinished = (outcome.error.is_some() || outcome.is_partial()).then(|| run.id.clone());
        run.caller.failed_runs.lock().note(session, unfinished);
    }
}

async fn apply_plan(run: &Run, plan: &str, session: &Name, request: &Execute) -> Outcome {
    let limit = time_limit(run, request);
    run.clock.set_limit(limit);
    let stop = until_stopped(run, limit, &request.cancel);
    let outcome = applying::apply(run, plan, request.asking, stop).await;
    note_changes(run, session, &outcome);
    outcome
}

async fn join_chain(run: &Run, request: &Execute) -> Step<()> {
    let Some(earlier) = request
        .resume
        .as_deref()
        .map(str::trim)
        .filter(|run| !run.is_empty())
    else {
        return Ok(());
    };
    let Some(journal) = &run.journal else {
        let hint = "Check what has been done already, and run code for the rest without `resume`.";
        return Err(Outcome::refusal(
            "ValueError",
            "history.enabled is false, so no run can be resumed",
            hint,
        ));
    };
    let chain = journal
        .resume(earlier)
        .await
        .map_err(|error| Outcome::of_error(Status::Failure, "ValueError", &error))?;
    run.effects.lock().resumed_from = Some(chain.run.clone());
    run.calls.replays.resume(chain).await;
    Ok(())
}

async fn find_hidden(run: &Run, backend: Backend) -> Arc<Found> {
    let workspace = run.workspace.clone();
    let is_thorough = !abilities(backend).follows_workspace;
    let find = move || workspace.find_hidden(is_thorough);
    let (found, note) = offload::work(run.workspace.hides_files(), find).await;
    note.into_iter().for_each(|note| run.notes.add(note));
    found
}

/// All that a worker which mounts the workspace was started with.
fn mounted(run: &Run, backend: Backend, hidden: &Found) -> String {
    let has_masks = abilities(backend).is_confined && !abilities(backend).follows_workspace;
    let masks = if has_masks { &hidden.stamp } else { "" };
    format!("{}{masks}", run.snapshot.workspace_settings)
}

fn note_lost_variables(run: &Run, lease: &mut Lease, mounted: &str) {
    let is_named = matches!(lease.wanted.name, Name::Given(_));
    let follows_workspace = abilities(lease.wanted.backend).follows_workspace;
    let is_outdated =
        |worker: &mut Worker| !follows_workspace && worker.workspace_settings != mounted;
    if lease.worker.take_if(is_outdated).is_some() && !lease.is_anonymous() {
        lease.lost = Some(
            "the workspace has changed (its settings or a hidden file), and this backend needs a new worker for that",
        );
    }
    if let Some(why) = lease.lost.take() {
        run.notes.add(format!(
            "This session's variables were lost: {why}. Define them again."
        ));
    } else if is_named && run.caller.is_remote() && lease.worker.is_none() {
        run.notes.add(
            "This session is new on this server. Variables that were set on another replica, \
            or before a restart, are not here; artifacts are.",
        );
    }
}

/// The session's worker or a new one. Our start-up is not the snippet's time.
async fn get_worker(run: &Run, lease: &mut Lease, code: &str, mounted: String) -> Step<Worker> {
    let _pause = run.clock.pause();
    run.snapshot.secrets.learn_stored().await;
    if let Some(worker) = lease.worker.take() {
        return Ok(worker);
    }
    let mut worker = start_worker(run, lease.wanted.backend, code).await?;
    worker.workspace_settings = mounted;
    Ok(worker)
}

fn send_code(
    run: &Run,
    worker: &mut Worker,
    request: &Execute,
    installed: Installed,
    lease: &Lease,
    lost_locks: Vec<String>,
    hidden: &Found,
) {
    let hidden = match abilities(lease.wanted.backend).follows_workspace {
        true => Vec::new(),
        false => hidden.paths(),
    };
    let config = &run.snapshot.config;
    let generation = run.snapshot.sources.generation;
    if worker.known_sources.replace(generation) != Some(generation) {
        let order = Order::Configure {
            sources: source_table(&run.view),
            timezone: timezone::describe(&config.session.timezone),
            longest_silence: remote::longest_silence(config),
            may_ask: run.view.requester.permissions.may_ask(),
            has_own_workspace: config.workspace.path.is_some(),
            host_folder: run.workspace.alias().and_then(std::path::Path::to_str),
        };
        worker.send(&order, Bytes::new());
    }
    worker.runs += 1;
    let order = Order::Run {
        number: worker.runs,
        code: &request.code,
        seed: run.calls.replays.seed(),
        afresh: lease.is_anonymous(),
        hidden: &hidden,
        lost_locks: &lost_locks,
        folders: &installed.folders,
        preload: &installed.preload,
        may_use_pyarrow: pyodide::may_use_pyarrow(&request.code),
        plan: request.is_plan.then(|| Planning {
            run: &run.id,
            brackets: stand_in::brackets(),
            mark: stand_in::mark(),
        }),
    };
    let inputs = if request.inputs.is_empty() {
        Bytes::new()
    } else {
        exact::to_vec(&request.inputs).unwrap_or_default().into()
    };
    worker.send(&order, inputs);
}

async fn with_locks(run: &Run, step: fn(&mut Locks) -> Vec<String>) -> Vec<String> {
    let open_files = run.effects.lock().open_files.clone();
    let has_any = !open_files.lock().locks.is_unused();
    offload::work(has_any, move || step(&mut open_files.lock().locks)).await
}

/// A run may have failed because its packages in the cache were changed or deleted.
async fn repair_packages(run: &Run, folders: Arc<HashSet<String>>, outcome: &mut Outcome) {
    let is_lost = |folder: &String| packages::checksum_of(folder).is_none();
    let has_lost_any = offload::work(true, move || folders.iter().any(is_lost)).await;
    if let Some(error) = outcome.error.as_mut().filter(|_| has_lost_any) {
        error.hint = "This session's packages were deleted from toolplane's cache. Send the code again in a new `session`.".into();
    }
    let repair = run.snapshot.sandbox.packages.repair(run.progress());
    let _ = tokio::time::timeout(MAX_REPAIR_TIME, repair).await;
}

async fn attempt(
    run: &Run,
    sessions: &Arc<Sessions>,
    wanted: Wanted,
    request: &Execute,
    watch: &Watch,
) -> Step<Outcome> {
    if request.is_plan && run.journal.is_none() {
        let hint = "Nothing ran. Ask the user to turn it on.";
        return Err(Outcome::refusal(
            "ValueError",
            "history.enabled is false, so a plan cannot be kept",
            hint,
        ));
    }
    let limit = time_limit(run, request);
    let mut lease = wait_for_session(
        run,
        sessions,
        wanted,
        until_stopped(run, limit, &request.cancel),
    )
    .await?;
    let _holding = run
        .caller
        .hold(&lease.wanted, run.id.clone(), watch.detachment());
    let waited = run.clock.elapsed();
    let has_queued = run.caller.is_remote() && waited >= MIN_TIME_AFTER_QUEUE;
    let deadline = if has_queued {
        limit.max(waited + MIN_TIME_AFTER_QUEUE)
    } else {
        limit
    };
    run.clock.set_limit(deadline);
    let stop = || until_stopped(run, deadline, &request.cancel);
    let not_run = |stop, why: &str, hint: &str| {
        Box::new(stopped(
            stop,
            &format!("{why}; this code did not run"),
            hint,
        ))
    };

    let failures = run
        .caller
        .failed_runs
        .lock()
        .of(&lease.wanted.name, request.is_command);
    run.calls.replays.beware_of(failures);
    tokio::select! {
        biased;
        joined = join_chain(run, request) => joined?,
        stop = stop() => return Err(not_run(stop, "another process keeps the history locked", "Call again shortly.")),
    }
    let hidden = tokio::select! {
        biased;
        hidden = find_hidden(run, lease.wanted.backend) => hidden,
        stop = stop() => return Err(not_run(stop, "the workspace was still being searched for hidden files", "Call again.")),
    };
    if request.resume.is_some() {
        Box::pin(planning::rewind_files(run)).await?;
    }
    let mounted = mounted(run, lease.wanted.backend, &hidden);
    note_lost_variables(run, &mut lease, &mounted);
    let mut worker = tokio::select! {
        biased;
        worker = get_worker(run, &mut lease, &request.code, mounted) => worker?,
        stop = stop() => return Err(not_run(stop, "every worker is busy", "Call again shortly.")),
    };
    // This stays if the future is dropped, which ends the worker too.
    lease.lost = Some("a run in it was abandoned");
    run.effects.lock().packages = worker.packages.clone();
    run.effects.lock().open_files = worker.open_files.clone();
    let installed = tokio::select! {
        biased;
        installed = install(run, request, lease.wanted.backend, worker.runs == 0) => installed,
        stop = stop() => Err(not_run(stop, "its packages were still being fetched", "The fetching goes on; call again.")),
    };
    let installed = match installed {
        Ok(installed) => installed,
        Err(refusal) => {
            lease.worker = Some(worker);
            return Err(refusal);
        }
    };

    let lost_locks = with_locks(run, Locks::take_back).await;
    send_code(
        run,
        &mut worker,
        request,
        installed,
        &lease,
        lost_locks,
        &hidden,
    );
    run.calls
        .approvals
        .has_snippet
        .store(true, Ordering::Relaxed);
    let (ending, stop) = worker.serve(run, stop()).await;
    if let Some(planning) = &run.calls.planning {
        let overlay = planning.overlay.clone();
        let open_files = worker.open_files.clone();
        offload::work(true, move || {
            overlay.lock().close_files(&mut open_files.lock())
        })
        .await;
    }
    let left_locked = with_locks(run, Locks::set_aside).await;
    if !left_locked.is_empty() && matches!(ending, Ending::Finished { .. }) {
        run.notes.add(format!(
            "The run left {} locked, or with changes that are not committed. The next run goes on from there only if no other \
            program has used it. A large open transaction also keeps out programs that only read, so commit or roll back now.",
            text::list_within(&left_locked, 300)
        ));
    }
    worker.packages = run.effects.lock().packages.clone();
    run.snapshot.sandbox.pyodide.preload.catch_up();
    let folders = worker.packages.clone();
    let mut outcome = settle(run, ending, stop, limit, worker, &mut lease).await;
    Box::pin(planning::finish(run, lease.wanted.backend, &mut outcome)).await;
    note_changes(run, &lease.wanted.name, &outcome);
    if !folders.is_empty() && outcome.status == Status::Failure {
        repair_packages(run, folders, &mut outcome).await;
    }
    Ok(outcome)
}
