//! `approve` and `reject`, and a plan as a table with diffs.

use std::io::IsTerminal;

use indexmap::IndexSet;
use serde_json::Value;

use super::output::{self, Colour};
use super::settings::Settings;
use super::{Passed, terminal};
use crate::runtime::admin::plans::Plans;
use crate::support::error::Error;
use crate::support::{exact, text};
use crate::{Plan, PlannedCall};

fn row_of((number, call): (usize, &PlannedCall)) -> [String; 4] {
    let effect = match call.state {
        "planned" => call.effect.to_owned(),
        state => format!("{} ({state})", call.effect),
    };
    let fields = call
        .fields()
        .into_iter()
        .map(|(name, value)| format!("{name}={value}"));
    [
        number.to_string(),
        effect,
        text::one_line(&call.capability, 200),
        Vec::from_iter(fields).join(" "),
    ]
}

fn print_diff(diff: &str) {
    for line in diff.lines() {
        let safe = text::printable(line);
        let painted = match line.as_bytes().first() {
            Some(b'+') => output::paint(&std::io::stdout(), Colour::Green, &safe),
            Some(b'-') => output::paint(&std::io::stdout(), Colour::Red, &safe),
            _ => safe,
        };
        output::raw(&format!("    {painted}\n"));
    }
}

/// Nothing is cut. The summary comes last, where it is still in sight after a long table.
pub fn print(plan: &Plan) {
    if !plan.calls.is_empty() {
        let heading = ["call", "effect", "tool", "arguments"].map(String::from);
        let rows = (1..).zip(&plan.calls).map(row_of);
        output::table(&Vec::from_iter([heading].into_iter().chain(rows)));
        output::say("");
    }
    for file in &plan.files {
        output::say(text::one_line(
            &format!("{}: {}", file.path, file.change),
            4096,
        ));
        print_diff(&file.diff);
    }
    let gap = if plan.files.is_empty() { "" } else { "\n" };
    output::say(format!(
        "{gap}Plan {}, made {} by {} in {}\n\n{}\n",
        plan.run, plan.made, plan.caller, plan.project, plan.summary
    ));
}

async fn list(settings: &Settings, plans: &Plans) -> Passed {
    let waiting = plans.waiting().await?;
    if settings.json {
        output::json_text(&exact::to_string_pretty(&Value::from_iter(
            waiting.iter().map(Plan::to_value),
        )));
        return Ok(true);
    }
    let row = |plan: &Plan| {
        let tools = Vec::from_iter(
            plan.calls
                .iter()
                .map(|call| &call.capability)
                .collect::<IndexSet<_>>(),
        );
        let counts = format!(
            "{}, {}",
            text::count(plan.calls.len(), "call", "calls"),
            text::count(plan.files.len(), "file", "files")
        );
        [
            plan.run.clone(),
            plan.made.clone(),
            plan.project.clone(),
            counts,
            text::list_within(&tools, 80),
        ]
    };
    output::table(&Vec::from_iter(waiting.iter().map(row)));
    match waiting.is_empty() {
        true => output::tell("No plan is waiting."),
        false => output::hint(
            "`toolplane approve RUN` shows one and asks you; `toolplane reject RUN` drops it.",
        ),
    }
    Ok(true)
}

/// What the user says of a plan.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Approve,
    Reject,
}

pub async fn decide(settings: &Settings, run: Option<String>, verdict: Verdict) -> Passed {
    let plans = Plans::new(&settings.config()?);
    let Some(run) = run else {
        return list(settings, &plans).await;
    };
    let plan = plans.find(&run).await?;
    let run = &plan.run;
    match settings.json {
        true => output::json_text(&exact::to_string_pretty(&plan.to_value())),
        false => print(&plan),
    }
    if !plan.has_work_left() {
        let state = if plan.state == "waiting" {
            "empty"
        } else {
            plan.state
        };
        return Err(Error::failed(format!("the plan {run} is {state}"))
            .with_hint("`toolplane approve` lists those that wait."));
    }
    if verdict == Verdict::Reject {
        plans.reject(&plan).await?;
        output::tell(format!(
            "Rejected {run}. It can no longer be applied, and an apply that is under way stops after its calls in flight."
        ));
        return Ok(true);
    }
    // An agent's shell has no terminal, though it may have the user's /dev/tty.
    if !std::io::stdin().is_terminal() {
        return Err(
            Error::failed("approving a plan needs a terminal").with_hint(format!(
                "The user must run `toolplane approve {run}` themselves."
            )),
        );
    }
    if !terminal::confirm("Approve this plan? [y]es, [N]o:").await {
        output::tell(format!(
            "Not approved. `toolplane reject {run}` drops it for good."
        ));
        return Ok(false);
    }
    plans.approve(&plan).await?;
    output::tell(format!("Approved {run}. The agent can apply it now."));
    Ok(true)
}
