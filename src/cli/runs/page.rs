//! A run as one web page. It has no script, and its policy forbids any, so recorded text can only ever be text.

use std::fmt::Write;

use serde_json::Value;

use super::{duration, error_text, headline};
use crate::store::history::{CallRecord, RunRecord};
use crate::support::{exact, text};

/// Of one call's arguments or result. `--json` has them whole.
const MAX_SHOWN_CHARS: usize = 20_000;

fn escape(text: &str) -> String {
    text::printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

fn shown(value: &Value) -> String {
    let text = if value.is_string() {
        exact::to_word(value)
    } else {
        exact::to_string_pretty(value)
    };
    escape(&text::redact_and_shorten(&text, MAX_SHOWN_CHARS))
}

fn timeline(run: &RunRecord, calls: &[CallRecord]) -> String {
    let ends = calls
        .iter()
        .map(|call| call.started_ms + call.duration_ms.unwrap_or(0.0));
    let total = ends.chain(run.duration_ms).fold(0.001, f64::max);
    let mut html = format!(
        "<div class=\"row axis\"><span></span><span></span><span><span>0</span><span>{}</span></span></div>\n",
        duration(Some(total))
    );
    for (number, call) in (1..).zip(calls) {
        // A call that never ended reaches to the end of the run.
        let (left, width) = (
            call.started_ms / total * 100.0,
            call.duration_ms.unwrap_or(total - call.started_ms) / total * 100.0,
        );
        let (state, id, took) = (
            escape(&call.state),
            escape(&call.capability),
            duration(call.duration_ms),
        );
        let _ = writeln!(
            html,
            "<details class=\"{state}\"><summary class=\"row\"><span>{number}. {id}</span><span><b>{state}</b> {took}</span>\
             <span class=\"track\"><i style=\"left:{left:.2}%;width:{width:.2}%\"></i></span></summary>\
             <h3>Arguments</h3><pre>{}</pre><h3>Result</h3><pre>{}</pre></details>",
            shown(&call.arguments),
            shown(&call.result)
        );
    }
    html
}

pub fn render(run: &RunRecord, calls: &[CallRecord]) -> String {
    let code: String = run
        .code
        .lines()
        .map(|line| format!("<span>{}</span>\n", escape(line)))
        .collect();
    let error = error_text(run).map(|error| {
        format!(
            "<h2>Error</h2><pre class=\"error\">{}</pre>",
            escape(&error)
        )
    });
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n<title>{id}</title>\n<style>\n{style}</style></head>\n\
         <body><h1>{id}</h1><p>{about}</p>\n<h2>Code</h2><pre class=\"code\">{code}</pre>\n{error}\n<h2>{count}</h2>\n{timeline}</body></html>\n",
        id = escape(&run.run),
        style = include_str!("page.css"),
        about = escape(&headline(run)),
        error = error.unwrap_or_default(),
        count = text::count(calls.len(), "call", "calls"),
        timeline = if calls.is_empty() {
            String::new()
        } else {
            timeline(run, calls)
        },
    )
}
