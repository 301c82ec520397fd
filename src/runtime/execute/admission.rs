//! Waiting for a session and a worker.

use std::sync::Arc;
use std::time::Duration;

use super::ending::Stop;
use super::ending::stopped;
use super::run::Run;
use crate::runtime::output::{Outcome, Status};
use crate::runtime::session::{Lease, Queue, Sessions, Wanted};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const BUSY: &str = "the session is busy with an earlier call; this code did not run";

fn advice_on_busy(run: &Run, wanted: &Wanted) -> String {
    let beside = "pass session=\"other\" to run beside it with separate variables.";
    match run.caller.holder_of(wanted) {
        Some(holder) => format!(
            "Collect that run with execute_code(wait=\"{0}\"), end it with execute_code(stop=\"{0}\"), or {beside}",
            holder.run
        ),
        None => format!("Call again later, or {beside}"),
    }
}

/// Until the session is held by a run that goes on in the background, which could take far longer than a reply.
async fn until_held_for_long(run: &Run, wanted: &Wanted) {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if run
            .caller
            .holder_of(wanted)
            .is_some_and(|holder| holder.is_detached())
        {
            return;
        }
    }
}

/// A run that waits here holds no worker.
pub async fn wait_for_session(
    run: &Run,
    sessions: &Arc<Sessions>,
    wanted: Wanted,
    stop: impl Future<Output = Stop>,
) -> Result<Lease, Box<Outcome>> {
    let config = &run.snapshot.config;
    let queue = run.caller.is_remote().then(|| {
        // With other callers about, one worker is always left for them.
        let left_for_others = usize::from(config.http.has_several_callers());
        Queue {
            max_running: (config.limits.max_sessions.get() - left_for_others).max(1),
            max_waiting: config.http.max_queue,
        }
    });
    let turn_away = |why: &str| Box::new(Outcome::turned_away(why, sessions.load().retry_seconds));
    let mut lease = sessions
        .join(wanted.clone(), queue)
        .ok_or_else(|| turn_away("your queue is full (http.max_queue)"))?;
    let stop = tokio::select! {
        biased;
        () = lease.until_admitted() => return Ok(lease),
        stop = stop => stop,
        () = until_held_for_long(run, &wanted) => return Err(Outcome::failed(Status::Failure, "SessionBusy", BUSY, advice_on_busy(run, &wanted)).into()),
    };
    if lease.is_session_busy() {
        return Err(stopped(stop, BUSY, &advice_on_busy(run, &wanted)).into());
    }
    if queue.is_some() {
        return Err(turn_away("no worker became free within the timeout"));
    }
    Err(stopped(
        stop,
        "every worker is busy; this code did not run",
        "Call again shortly.",
    )
    .into())
}
