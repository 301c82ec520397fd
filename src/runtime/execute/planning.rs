//! What a run does besides when it only plans: at its start, and at its end.

use std::time::Duration;

use aho_corasick::AhoCorasick;
use serde_json::value::RawValue;

use super::run::Run;
use crate::config::Backend;
use crate::runtime::call::{EarlyEnd, Planning, Redrawn};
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
            "The code sees {} as it is now, with an earlier stage's changes, since it has been edited meanwhile or is large.",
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

/// A file with a value that this run made up anew, where the source has been sent the earlier one.
fn with_redrawn_value<'a>(steps: &'a [FileStep], redrawn: &[Redrawn]) -> Option<&'a str> {
    let in_names = AhoCorasick::new(redrawn.iter().map(|it| &it.text)).ok()?;
    // A time in a file's text mostly says when that was written.
    let tokens = redrawn.iter().filter(|it| !it.is_time);
    let in_contents = AhoCorasick::new(tokens.map(|it| &it.text)).ok()?;
    let has_one =
        |step: &&FileStep| in_names.is_match(&step.path) || in_contents.is_match(&step.content);
    let mut steps = steps.iter().filter(|_| !redrawn.is_empty());
    steps.find(has_one).map(|step| step.path.as_str())
}

/// A later stage runs all the code again. It must not undo or contradict what the earlier ones have left.
async fn check_against_earlier_stages(
    run: &Run,
    planning: &Planning,
    steps: Vec<FileStep>,
) -> Result<(Vec<FileStep>, Vec<String>), String> {
    let overlay = planning.overlay.clone();
    let redrawn = run.calls.replays.redrawn();
    let check = move || {
        let mut overlay = overlay.lock();
        if let Some(path) = overlay.changed_again(&steps) {
            return Err(format!(
                "the code changes `{}` again, which has been edited since an earlier stage changed it, or is too large to compare",
                text::one_line(path, 200)
            ));
        }
        if let Some(path) = overlay.written_otherwise(&steps) {
            return Err(format!(
                "running the finished part again gives `{}` other content than an earlier stage wrote, such as a new key or time",
                text::one_line(path, 200)
            ));
        }
        if let Some(path) = with_redrawn_value(&steps, &redrawn) {
            return Err(format!(
                "`{}` would get a token or a time that this run made up, though a finished call has sent another",
                text::one_line(path, 200)
            ));
        }
        Ok((steps, overlay.not_made_again()))
    };
    offload::work(true, check).await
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
        let may_lack_changes = ["ToolError", "FileNotFoundError"].contains(&&*error.class);
        if may_lack_changes && planning.held.lock().calls > 0 {
            error.hint = format!(
                "If this needs a planned call to have been made, end the stage ahead of it with `if result: pass` on that call's result. {}",
                error.hint
            );
        }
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
    let (steps, not_made_again) = match check_against_earlier_stages(run, planning, steps).await {
        Ok(checked) => checked,
        Err(why) => {
            let hint = "No change was made. Write code for only what is left, and plan that without resuming; \
                `await get_run(RUN)` has the arguments and results of the earlier stage's calls.";
            return *outcome = *Outcome::refusal("ResumeError", why, hint);
        }
    };
    if !not_made_again.is_empty() {
        let caution = format!(
            "An earlier stage made {}, which the code no longer makes. If a name has the time in it, this stage works under another name.",
            text::list_within(&not_made_again, 300)
        );
        run.notes.add(&caution);
        cautions.push(caution);
    }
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
