//! A plan as a person or a program looks at it. All of it comes from the record, and none from the snippet's words.

use std::sync::Arc;

use serde_json::{Value, json};

use super::files::{changes_by_path, diffs};
use super::record::Record;
use crate::runtime::call::{Summary, fields_of};
use crate::store::history::{CallState, Consent, History, Whose};
use crate::support::error::Result;
use crate::support::{exact, offload, redact, text};

const MAX_FILES_IN_SUMMARY: usize = 12;

/// All that a plan would change, from [`Toolplane::inspect`](crate::Toolplane::inspect).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Plan {
    /// The id to apply it by.
    pub run: String,
    /// `waiting`, `approved`, `rejected`, `begun`, `applied` or `stale`.
    pub state: &'static str,
    /// What is left to do, as the user is asked about it.
    pub summary: String,
    /// In their order.
    pub calls: Vec<PlannedCall>,
    /// One for each path.
    pub files: Vec<PlannedFile>,
    /// Whether its code has a further stage.
    pub partial: bool,
    pub(crate) number: i64,
    pub(crate) made: String,
    pub(crate) caller: String,
    pub(crate) project: String,
    pub(crate) changed_reads: String,
}

/// A call that a plan would send.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PlannedCall {
    /// The canonical id, such as `mcp:linear/create_issue`.
    pub capability: String,
    /// `write` or `destroy`.
    pub effect: &'static str,
    /// `planned`, or what became of it: `done`, `failed` or `unknown`.
    pub state: &'static str,
    exact_arguments: Value,
}

impl PlannedCall {
    /// Each argument by its path, with its value on one line.
    pub(crate) fn fields(&self) -> Vec<(String, String)> {
        fields_of(&self.capability, &self.exact_arguments)
    }

    /// As they will be sent. A value that an earlier call has yet to give reads like `<number of call 3>`.
    pub fn arguments(&self) -> Value {
        exact::rounded(&self.exact_arguments).into_owned()
    }
}

/// A path of the workspace that a plan would change.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PlannedFile {
    /// Relative to the workspace.
    pub path: String,
    /// Such as `new`, `changed`, `deleted` or `moved to a/b`.
    pub change: String,
    /// A unified diff, or a sentence for a file that is no text. It is empty for a folder or a move.
    pub diff: String,
}

fn arguments_of(json: &str) -> Value {
    exact::from_slice(json.as_bytes()).unwrap_or_default()
}

fn summary_of_files(plan: &Record) -> Option<String> {
    let left = plan
        .files
        .iter()
        .filter(|file| file.state != CallState::Done);
    let mut changes = Vec::from_iter(changes_by_path(left.map(|file| &file.step)));
    let is_loss = |change: &str| change.contains("deleted") || change.contains("moved over");
    changes.sort_by_key(|(_, change)| !is_loss(change));
    let losses = changes.iter().filter(|(_, change)| is_loss(change)).count();
    let lost = if losses > 0 {
        format!(", {losses} deleted")
    } else {
        String::new()
    };
    let mut lines = vec![format!(
        "{}{lost}",
        text::count(changes.len(), "file", "files")
    )];
    for (path, change) in changes.iter().take(MAX_FILES_IN_SUMMARY) {
        lines.push(format!(
            "    {}: {}",
            text::one_line(path, 200),
            text::one_line(change, 200)
        ));
    }
    if let Some(more @ 1..) = changes.len().checked_sub(MAX_FILES_IN_SUMMARY) {
        lines.push(format!("    and {more} more"));
    }
    (!changes.is_empty()).then(|| lines.join("\n"))
}

pub(super) fn summary_of(plan: &Record) -> String {
    let mut parts = Vec::new();
    if !plan.changed_reads.is_empty() {
        parts.push(format!(
            "What it read has changed since it was planned:\n    {}",
            plan.changed_reads.replace('\n', "\n    ")
        ));
    }
    let mut summary = Summary::default();
    let mut done = 0;
    for call in &plan.calls {
        match call.state() {
            CallState::Done => done += 1,
            _ => summary.add(
                &call.row.capability,
                call.step.effect,
                &arguments_of(&call.row.arguments),
            ),
        }
    }
    if let left @ 1.. = plan.calls.len() - done {
        parts.push(format!(
            "{}\n{}",
            text::count(left, "call", "calls"),
            summary.describe().0
        ));
    }
    parts.extend(summary_of_files(plan));
    parts.extend((done > 0).then(|| {
        format!(
            "{} been sent already.",
            text::count(done, "call has", "calls have")
        )
    }));
    parts.extend(plan.is_empty().then(|| "It changes nothing.".to_owned()));
    if let Some(end) = &plan.about.end {
        let place = end
            .line
            .map(|line| format!(" at line {line}"))
            .unwrap_or_default();
        parts.push(format!(
            "This is one stage: the code needs a result{place}. What follows will be another plan."
        ));
    }
    parts.extend(plan.about.cautions.iter().cloned());
    text::printable(&redact::redact(&parts.join("\n\n")))
}

impl Plan {
    fn new(plan: &Record) -> Self {
        let steps = || plan.files.iter().map(|file| &file.step);
        let mut diffs = diffs(steps());
        let file = |(path, change)| PlannedFile {
            diff: diffs.remove(&path).unwrap_or_default(),
            path,
            change,
        };
        let call = |call: &super::record::Call| PlannedCall {
            capability: call.row.capability.clone(),
            effect: call.step.effect.name(),
            state: call.state().name(),
            exact_arguments: arguments_of(&call.row.arguments),
        };
        let state = match plan.consent {
            _ if plan.is_applied() => "applied",
            Consent::Rejected => "rejected",
            _ if plan.is_too_old() || plan.superseded_by.is_some() => "stale",
            _ if plan.has_begun() => "begun",
            Consent::Approved => "approved",
            Consent::Unasked | Consent::Awaited => "waiting",
        };
        Self {
            run: plan.id.clone(),
            state,
            summary: summary_of(plan),
            calls: plan.calls.iter().map(call).collect(),
            files: changes_by_path(steps()).into_iter().map(file).collect(),
            partial: plan.about.end.is_some(),
            number: plan.number,
            made: text::timestamp(plan.made_ms),
            caller: plan.caller.clone(),
            project: plan.about.project.clone(),
            changed_reads: plan.changed_reads.clone(),
        }
    }

    pub(crate) fn has_work_left(&self) -> bool {
        let is_empty = self.calls.is_empty() && self.files.is_empty();
        !is_empty && matches!(self.state, "waiting" | "approved" | "begun")
    }

    /// For `exact::to_string`.
    pub(crate) fn to_value(&self) -> Value {
        let call = |it: &PlannedCall| json!({"capability": it.capability, "effect": it.effect, "state": it.state, "arguments": it.exact_arguments});
        let file =
            |it: &PlannedFile| json!({"path": it.path, "change": it.change, "diff": it.diff});
        json!({
            "run": self.run,
            "state": self.state,
            "summary": self.summary,
            "partial": self.partial,
            "calls": Vec::from_iter(self.calls.iter().map(call)),
            "files": Vec::from_iter(self.files.iter().map(file)),
        })
    }
}

/// `run` may be `last`.
pub async fn inspect(history: &Arc<History>, run: &str, whose: Whose) -> Result<Plan> {
    let record = Record::load(history, run, whose).await?;
    Ok(offload::work(true, move || Plan::new(&record)).await)
}
