//! A run that applies a plan. It has a clock, a record and an outcome like any other, but no worker.

use std::pin::pin;
use std::time::Duration;

use super::ending::{Stop, stopped};
use super::planning::next_stage;
use super::run::Run;
use crate::runtime::output::{Changes, Outcome, Status};
use crate::runtime::plan::{Applying, Asking, Progress, Ready, changes_by_path};
use crate::sandbox::files::Change;
use crate::support::{offload, text};

/// Once the run is stopped, calls in flight get this long, so that their outcomes are known.
const GRACE: Duration = Duration::from_secs(4);

fn add_changes(run: &Run, ready: &Ready, progress: &Progress, outcome: &mut Outcome) {
    let plan = &ready.plan;
    let made = plan.files[progress.files_before..progress.files_done]
        .iter()
        .map(|file| &file.step);
    let written = made.clone().filter_map(|step| match &step.change {
        Change::Write { .. } => Some(step.path.as_str().into()),
        Change::Move { to, .. } => Some(to.into()),
        _ => None,
    });
    run.effects.lock().files_written.extend(written);
    outcome.plan = Some(Changes {
        changes: progress.changes(plan),
        files: changes_by_path(made),
        partial: plan.about.end.is_some(),
        line: plan.about.end.as_ref().and_then(|end| end.line),
        ..Changes::default()
    });
    let results = format!("`await get_run(\"{}\")` has the results", plan.id);
    match &mut outcome.error {
        Some(error) => {
            let calls = text::count(plan.calls.len(), "call", "calls");
            error.hint = format!(
                "Of its {calls}, {} done; {results}. {}",
                text::count(progress.calls_done, "is", "are"),
                error.hint
            );
        }
        None if plan.about.end.is_some() => {
            outcome.next = format!(
                "This stage is applied. Now {}.",
                next_stage(&plan.id, run.option_names)
            )
        }
        None => outcome.next = format!("The plan is applied, and {results}."),
    }
}

pub async fn apply(
    run: &Run,
    plan: &str,
    asking: Asking,
    stop: impl Future<Output = Stop>,
) -> Outcome {
    let (Some(history), Some(journal)) = (&run.snapshot.history, &run.journal) else {
        return *Outcome::refusal(
            "ValueError",
            "history.enabled is false, so no plan is on record",
            "Ask the user to turn it on.",
        );
    };
    let applying = Applying {
        calls: &run.calls,
        history,
        journal,
        workspace: &run.workspace,
        asking,
    };
    let again = (run.option_names.apply)(&text::one_line(plan, 60));
    let get_ready = async {
        // The plan may have secrets, and its results too.
        run.snapshot.secrets.learn_stored().await;
        let workspace = run.workspace.clone();
        offload::work(run.workspace.hides_files(), move || {
            workspace.find_hidden(false)
        })
        .await;
        applying.get_ready(plan).await
    };
    let mut stop = pin!(stop);
    let ready = tokio::select! {
        biased;
        ready = get_ready => ready,
        stop = &mut stop => return stopped(stop, "the plan was not begun in time", &format!("Nothing was sent. {again} tries again.")),
    };
    let ready = match ready {
        Ok(ready) => ready,
        Err(fault) => return *Outcome::of_fault(fault),
    };

    let mut progress = Progress::new(&ready);
    let halt = progress.halt.clone();
    let (sent, stop) = {
        let mut sending = pin!(applying.send(&ready, &mut progress));
        tokio::select! {
            biased;
            stop = stop => {
                halt.cancel();
                (tokio::time::timeout(GRACE, sending).await.unwrap_or(Ok(())), Some(stop))
            }
            sent = &mut sending => (sent, None),
        }
    };
    let is_whole = progress.calls_done == ready.plan.calls.len()
        && progress.files_done == ready.plan.files.len();
    let mut outcome = match (sent, stop) {
        (Err(fault), _) => *Outcome::of_fault(fault),
        (Ok(()), _) if is_whole => Outcome::new(Status::Success, None),
        (Ok(()), Some(stop)) => {
            let hint = format!(
                "{again} goes on from there; raise {} for a long plan.",
                run.option_names.timeout
            );
            stopped(stop, "the plan was not applied whole in time", &hint)
        }
        (Ok(()), None) => *Outcome::refusal(
            "ValueError",
            "the plan's record is damaged",
            "Plan again with `resume`.",
        ),
    };
    add_changes(run, &ready, &progress, &mut outcome);
    outcome
}
