//! How each source is doing, in a line.

use std::fmt::Write;
use std::sync::Arc;

use super::view::View;
use crate::catalog::Catalog;
use crate::sources::{Source, State};
use crate::support::text::{count, list_within, one_line};

const DETAIL_CHARS: usize = 400;

/// The names of those whose lists are not known: the ones that are still starting, and the ones that are down.
pub fn unlisted(view: &View, sources: &[Arc<dyn Source>]) -> [Option<String>; 2] {
    [&[State::Starting][..], &[State::Failed, State::NeedsLogin]].map(|states| {
        let empty = sources
            .iter()
            .filter(|source| source.capabilities().is_empty());
        let matching =
            empty.filter(|source| states.contains(&source.status(&view.requester.name).state));
        let names: Vec<&str> = matching.map(|source| source.id().name.as_str()).collect();
        (!names.is_empty()).then(|| list_within(&names, 300))
    })
}

/// A stack trace ends in what matters.
fn first_line_and_tail(detail: &str) -> String {
    let skipped = detail.chars().count().saturating_sub(DETAIL_CHARS);
    if skipped == 0 {
        return detail.to_owned();
    }
    let tail: String = detail.chars().skip(skipped).collect();
    format!("{} ...{tail}", detail.lines().next().unwrap_or_default())
}

pub fn source_line(view: &View, catalog: &Catalog, source: &Arc<dyn Source>) -> String {
    let status = source.status(&view.requester.name);
    let at = catalog
        .names
        .sources
        .iter()
        .position(|known| known == source.id());
    let visible = source
        .capabilities()
        .iter()
        .filter(|capability| view.is_visible(capability))
        .count();
    let mut line = format!(
        "{} [{}]: {}, {}",
        at.and_then(|at| catalog.names.source_form(at))
            .unwrap_or_default(),
        one_line(&source.id().to_string(), 100),
        status.word(),
        count(visible, "capability", "capabilities")
    );
    let parts = [
        source.description(),
        &first_line_and_tail(&status.detail),
        status.hint.as_deref().unwrap_or_default(),
    ];
    for part in parts.into_iter().filter(|part| !part.is_empty()) {
        let _ = write!(line, ". {}", one_line(part, 800).trim_end_matches('.'));
    }
    line
}

pub fn overview(view: &View, catalog: &Catalog) -> String {
    let snapshot = &view.snapshot;
    let sources = view.shown_sources();
    let mut lines: Vec<String> = sources
        .iter()
        .map(|source| source_line(view, catalog, source))
        .collect();
    if snapshot.commands.is_ambient() {
        lines.push(
            "Any binary on PATH can be run, as in `await cli(\"name\")(\"arg\").text()`; \
            get_capability_schemas([\"cli:name\"]) reads its help."
                .into(),
        );
    }
    let is_explained = !lines.is_empty() || snapshot.config.origin.untrusted.is_some();
    if !is_explained && snapshot.sources.all().next().is_some() {
        lines.push("The policy allows you no source; execute_code still runs plain Python.".into());
    } else if !is_explained {
        lines.push(
            "No sources are configured; execute_code still runs plain Python. To add some, the user runs \
             `toolplane mcp add`, `toolplane mcp import` or `toolplane cli allow`. No restart is needed."
                .into(),
        );
    }
    lines.push(view.project_line());
    lines.extend(view.notices());
    lines.extend(
        snapshot
            .embeddings
            .as_ref()
            .and_then(|embeddings| embeddings.problem()),
    );
    if !sources.is_empty() {
        lines
            .push("Search by what you want to do, or list one source with tags=[\"name\"].".into());
    }
    lines.join("\n")
}
