//! `runs`.

mod page;

use std::path::Path;

use serde::Deserialize;
use serde_json::json;

use super::args::Runs;
use super::settings::Settings;
use super::{Passed, output};
use crate::Raised;
use crate::store::history::{CallRecord, History, RunRecord};
use crate::support::error::{Context, Error};
use crate::support::{files, text};

fn duration(milliseconds: Option<f64>) -> String {
    match milliseconds {
        None => "-".to_owned(),
        Some(short) if short < 1000.0 => format!("{short:.1} ms"),
        Some(long) => format!("{:.2} s", long / 1000.0),
    }
}

fn headline(run: &RunRecord) -> String {
    let resumed = run
        .resumed_from
        .as_ref()
        .map(|earlier| format!(", resuming {earlier}"))
        .unwrap_or_default();
    format!(
        "{}, started {} by {} on {}, took {}{resumed}",
        run.status,
        run.started,
        run.caller,
        run.backend,
        duration(run.duration_ms)
    )
}

fn error_text(run: &RunRecord) -> Option<String> {
    let error = Raised::deserialize(&run.error).ok()?;
    let parts = [error.frames(), &error.headline(), &error.hint];
    Some(
        parts
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join("\n"),
    )
}

fn print(run: &RunRecord, calls: &[CallRecord]) {
    output::say(format!("{}: {}\n", run.run, headline(run)));
    (1..)
        .zip(run.code.lines())
        .for_each(|(number, line)| output::say(format!("{number:4}  {line}")));
    error_text(run)
        .iter()
        .for_each(|error| output::say(format!("\n{error}")));
    output::say(format!("\n{}", text::count(calls.len(), "call", "calls")));
    let row = |call: &CallRecord| {
        let exchange = format!(
            "{} -> {}",
            text::one_line(&crate::support::exact::to_string(&call.arguments), 80),
            text::one_line(&call.result.to_string(), 80)
        );
        [
            format!("+{}", duration(Some(call.started_ms))),
            duration(call.duration_ms),
            call.state.clone(),
            call.capability.clone(),
            exchange,
        ]
    };
    output::table(&calls.iter().map(row).collect::<Vec<_>>());
}

fn list(runs: &[RunRecord]) {
    if runs.is_empty() {
        return output::tell("No runs are recorded.");
    }
    let row = |run: &RunRecord| {
        let calls = text::count(run.call_count as usize, "call", "calls");
        [
            run.run.clone(),
            run.started.clone(),
            run.status.clone(),
            duration(run.duration_ms),
            calls,
            text::one_line(&run.code, 60),
        ]
    };
    output::table(&runs.iter().map(row).collect::<Vec<_>>());
}

pub fn runs(settings: &Settings, limit: usize, command: Option<Runs>) -> Passed {
    let history = History::new(&settings.config()?.history);
    match command {
        None if settings.json => output::json(&history.runs(None, limit)?),
        None => list(&history.runs(None, limit)?),
        Some(Runs::Clear) => output::tell(format!(
            "Deleted {}.",
            text::count(history.clear()?, "run", "runs")
        )),
        Some(Runs::Show { run, html }) => {
            let unknown = || {
                Error::failed(format!("there is no run `{run}`"))
                    .with_hint("`toolplane runs` lists them.")
            };
            let run = history.runs(Some(&run), 1)?.pop().ok_or_else(unknown)?;
            let calls = history.calls(&run.run)?;
            match html {
                Some(file) if file == Path::new("-") => output::raw(&page::render(&run, &calls)),
                Some(file) => {
                    files::write_atomically(&file, page::render(&run, &calls).as_bytes())
                        .cannot(format!("write {}", file.display()))?;
                    output::tell(format!("Wrote {}.", file.display()));
                }
                None if settings.json => {
                    let mut whole = json!(run);
                    whole["calls"] = json!(calls);
                    output::json(&whole);
                }
                None => print(&run, &calls),
            }
        }
    }
    Ok(true)
}
