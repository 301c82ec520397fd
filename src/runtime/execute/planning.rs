//! What a run does besides when it only plans: at its start, and at its end.

use std::time::Duration;

use serde_json::value::RawValue;

use super::run::Run;
use crate::config::Backend;
use crate::runtime::call::{EarlyEnd, Planning};
use crate::runtime::output::{Changes, Outcome, Sample, Status};
use crate::runtime::plan::{About, changes_by_path, file_rows, steps_of};
use crate::sandbox::backends::has_own_effects;
use crate::sandbox::files::{FileStep, Unrecorded};
use crate::sandbox::workspace;
use crate::support::client::OptionNames;
use crate::support::{exact, offload, text};

/// How long code has to end by itself once its plan has ended. After that it is interrupted.
const TIME_TO_END: Duration = Duration::from_secs(1);

/// For a run that resumes another.
pub async fn rewind_files(run: &Run) -> Result<(), Box<Outcome>> {
    let (Some(planning), Some(history)) = (&run.calls.planning, &run.snapshot.history) else {
        return Ok(());
    };
    let rows = history.applied_files(&run.id).await;
    let rows = rows.map_err(|error| Outcome::of_error(Status::Failure, "ValueError", &error))?;
    let overlay = planning.overlay.clone();
    let left = offload::work(!rows.is_empty(), move || {
        overlay.lock().rewind(&steps_of(rows))
    })
    .await;
    if !left.is_empty() {
        run.notes.add(format!(
            "The code sees {} as changed by an earlier stage, since that could not be undone for it. Check that the plan adds nothing there twice.",
            text::list_within(&left, 300)
        ));
    }
    Ok(())
}

pub async fn until_overdue(run: &Run) {
    match &run.calls.planning {
        Some(planning) => planning.ended.cancelled().await,
        None => std::future::pending().await,
    }
    tokio::time::sleep(TIME_TO_END).await;
}

/// The snippet's own last line in a traceback.
fn line_in(traceback: &str) -> Option<u32> {
    let frame = traceback.lines().rfind(|line| {
        line.trim_start_matches([' ', '|'])
            .starts_with("File \"<snippet")
    })?;
    frame
        .split(", line ")
        .nth(1)?
        .split(',')
        .next()?
        .parse()
        .ok()
}

async fn steps(planning: &Planning) -> Result<Vec<FileStep>, String> {
    let overlay = planning.overlay.clone();
    if !planning.ended.is_cancelled() {
        let all = overlay.clone();
        match offload::work(true, move || all.lock().all_steps()).await {
            Ok(steps) => return Ok(steps),
            Err(Unrecorded::Failed(why)) => return Err(why),
            Err(stand_in) => drop(planning.fault_of(stand_in)),
        }
    }
    let calls = planning.held.lock().calls;
    Ok(offload::work(true, move || overlay.lock().steps_ahead_of(calls)).await)
}

/// What comes after a stage has been applied.
pub fn next_stage(plan: &str, names: OptionNames) -> String {
    format!(
        "send the same code again with {} and {} for the next stage",
        (names.resume)(plan),
        names.plan
    )
}

fn next_step(run: &Run, is_empty: bool, end: Option<&EarlyEnd>) -> String {
    let apply = format!(
        "Nothing has been changed yet. {} makes exactly these changes",
        (run.option_names.apply)(&run.id)
    );
    match end {
        None if is_empty => "The code changes nothing, so there is nothing to apply.".to_owned(),
        None => format!("{apply}."),
        Some(EarlyEnd { need, .. }) => format!(
            "The plan ends early, for {need}. {apply}. After that, {}.",
            next_stage(&run.id, run.option_names)
        ),
    }
}

/// Stores the plan of code that has not raised, and makes the outcome that of a plan.
pub async fn finish(run: &Run, backend: Backend, outcome: &mut Outcome) {
    let (Some(planning), Some(journal)) = (&run.calls.planning, &run.journal) else {
        return;
    };
    let config = &run.snapshot.config;
    let mut cautions = Vec::new();
    if has_own_effects(backend, config) {
        cautions.push(format!(
            "On the backend {}, the code can reach networks, programs or files by itself. What it did in that way has happened, and is not in the plan.",
            backend.name()
        ));
    }
    cautions.iter().for_each(|caution| run.notes.add(caution));
    if let Some(end) = &mut planning.held.lock().end {
        // Whatever the code did after that is not its real outcome.
        end.line = end
            .line
            .or(outcome.error.as_ref().and_then(|it| line_in(&it.traceback)));
        *outcome = Outcome::new(Status::Success, None);
    }
    let failure = planning
        .held
        .lock()
        .failure
        .clone()
        .or(run.calls.replays.stop());
    if let Some(fault) = failure {
        *outcome = *Outcome::of_fault(fault);
    }
    if let Some(error) = &mut outcome.error {
        error.hint = format!(
            "{} No change was made, and this plan cannot be applied.",
            error.hint
        )
        .trim()
        .to_owned();
        return;
    }
    let fail = |why: String| {
        *Outcome::refusal(
            "RuntimeError",
            why,
            "No change was made, and this plan cannot be applied.",
        )
    };
    let steps = match steps(planning).await {
        Ok(steps) => steps,
        Err(why) => return *outcome = fail(why),
    };
    let held = std::mem::take(&mut *planning.held.lock());
    if !held.guessed_reads.is_empty() {
        let ids = Vec::from_iter(held.guessed_reads.keys());
        cautions.push(format!(
            "Sent already, on a guess that they only read: {}.",
            text::list_within(&ids, 600)
        ));
    }
    let about = About {
        version: About::VERSION,
        project: config.origin.working_folder().display().to_string(),
        workspace: workspace::configured_root(config),
        destinations: held.destinations,
        end: held.end.clone(),
        cautions,
    };
    let (files, rows) =
        offload::work(true, move || (changes_by_path(&steps), file_rows(&steps))).await;
    let about = serde_json::to_string(&about).unwrap_or_default();
    if let Err(error) = journal.save_plan(about, rows).await {
        return *outcome = fail(format!(
            "the plan could not be stored: {}",
            error.sentence()
        ));
    }
    let sample = |(call, capability, arguments)| Sample {
        call,
        capability,
        arguments: RawValue::from_string(exact::to_string(&arguments)).unwrap_or_default(),
    };
    outcome.status = Status::Planned;
    outcome.next = next_step(run, held.calls == 0 && files.is_empty(), held.end.as_ref());
    outcome.plan = Some(Changes {
        changes: held.changes,
        sample: held.samples.into_iter().map(sample).collect(),
        files,
        guessed_reads: held.guessed_reads,
        partial: held.end.is_some(),
        line: held.end.and_then(|end| end.line),
    });
}
