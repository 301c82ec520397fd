//! A plan's changes to files: to and from the history, in a word each, and as diffs.

use std::collections::HashMap;
use std::time::Duration;

use indexmap::IndexMap;

use crate::sandbox::files::{Change, FileStep, Stamp};
use crate::store::history::{CallState, FileRow};
use crate::support::redact;

/// A larger file is described by its size.
const MAX_DIFFED_BYTES: usize = 4 << 20;

pub fn file_rows(steps: &[FileStep]) -> Vec<FileRow> {
    let row = |(id, step): (i64, &FileStep)| FileRow {
        id,
        state: CallState::Planned,
        step: serde_json::to_string(step).unwrap_or_default(),
        content: redact::conceal(step.content.clone()),
        original: step.original.clone().map(redact::conceal),
    };
    (0..).zip(steps).map(row).collect()
}

/// It also says whether the content lacks a secret that it had.
pub fn step_of(row: FileRow) -> Option<(FileStep, bool)> {
    let content = redact::reveal(row.content);
    let lacks_secret = content.is_err();
    let step = FileStep {
        content: content.unwrap_or_else(|without| without),
        original: row
            .original
            .map(|it| redact::reveal(it).unwrap_or_else(|without| without)),
        ..serde_json::from_str(&row.step).ok()?
    };
    Some((step, lacks_secret))
}

pub fn steps_of(rows: Vec<FileRow>) -> Vec<FileStep> {
    rows.into_iter()
        .filter_map(step_of)
        .map(|(step, _)| step)
        .collect()
}

/// What becomes of each path, as in "new" or "moved to a/b".
pub fn changes_by_path<'a>(
    steps: impl IntoIterator<Item = &'a FileStep>,
) -> IndexMap<String, String> {
    let mut changes = IndexMap::<String, Vec<String>>::new();
    for step in steps {
        let words = changes.entry(step.path.clone()).or_default();
        let word = match &step.change {
            Change::Write { .. } if step.found == Stamp::Absent => "new".to_owned(),
            Change::Write { .. } if words.last().is_some_and(|it| it == "new") => continue,
            Change::Write { .. } => "changed".to_owned(),
            Change::Delete => "deleted".to_owned(),
            Change::MakeFolder => "new folder".to_owned(),
            Change::RemoveFolder => "deleted folder".to_owned(),
            Change::Move {
                to,
                replaces: Stamp::Absent,
            } => format!("moved to {to}"),
            Change::Move { to, .. } => format!("moved over {to}"),
        };
        if !words.contains(&word) {
            words.push(word);
        }
    }
    changes
        .into_iter()
        .map(|(path, words)| (path, words.join(", then ")))
        .collect()
}

/// A file before the plan and after it. Either may be only its end, if it is too large to have been kept.
#[derive(Default)]
struct Sides {
    before: Vec<u8>,
    after: Vec<u8>,
    is_before_missing: bool,
    /// The diffs up to each content that a call can see and that a later step replaces.
    passing: String,
    /// How many calls come ahead of the last step so far.
    after_calls: Option<usize>,
}

impl Sides {
    fn diff(&self) -> String {
        let as_text = |bytes| {
            str::from_utf8(bytes)
                .ok()
                .filter(|it| it.len() <= MAX_DIFFED_BYTES && !it.contains('\0'))
        };
        let caveat = if self.is_before_missing {
            "Its present content is too large to show.\n"
        } else {
            ""
        };
        let Some((before, after)) = as_text(&self.before).zip(as_text(&self.after)) else {
            return format!(
                "{caveat}It is binary or large: {} bytes become {}.\n",
                self.before.len(),
                self.after.len()
            );
        };
        let diff = similar::TextDiff::configure()
            .timeout(Duration::from_secs(1))
            .diff_lines(before, after);
        format!(
            "{caveat}{}",
            redact::redact(&diff.unified_diff().to_string())
        )
    }
}

/// For each path that is written or deleted, how its content changes from the start of the plan to its end.
pub fn diffs<'a>(steps: impl IntoIterator<Item = &'a FileStep>) -> HashMap<String, String> {
    let mut files = HashMap::<&str, Sides>::new();
    for step in steps {
        if !matches!(step.change, Change::Write { .. } | Change::Delete) {
            continue;
        }
        let sides = files.entry(&step.path).or_default();
        if step.ends_original {
            sides.before = step.original.as_deref().unwrap_or_default().to_vec();
            sides.after.clone_from(&sides.before);
            sides.is_before_missing = step.original.is_none();
        }
        // A write either appends, or replaces all.
        if !matches!(step.change, Change::Write { keep: 1.., .. }) {
            if let Some(calls) = sides.after_calls.filter(|it| *it < step.after_calls) {
                let diff = sides.diff();
                sides.passing += &format!("Ahead of call {}:\n{diff}", calls + 1);
                sides.before.clone_from(&sides.after);
                sides.is_before_missing = false;
            }
            sides.after.clear();
        }
        sides.after.extend_from_slice(&step.content);
        sides.after_calls = Some(step.after_calls);
    }
    let whole = |sides: Sides| match &*sides.passing {
        "" => sides.diff(),
        passing => format!("{passing}In the end:\n{}", sides.diff()),
    };
    files
        .into_iter()
        .map(|(path, sides)| (path.to_owned(), whole(sides)))
        .collect()
}
