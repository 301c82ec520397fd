//! A list of capabilities as text.

use std::collections::HashMap;
use std::fmt::Write;

use serde_json::Value;

use super::view::View;
use crate::catalog::Catalog;
use crate::catalog::stubs::{Stub, comment_block};
use crate::support::exact;
use crate::support::text::list_within;

/// Past this, the remaining stubs are only named.
const MAX_ANSWER_CHARS: usize = 100_000;

/// How much to say about each capability.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Detail {
    /// One line: a call to copy, a summary and the id.
    Brief,
    /// A Python stub.
    Detailed,
    /// A JSON array with the raw schemas.
    Full,
}

pub fn full_entries(view: &View, catalog: &Catalog, hits: &[usize]) -> Vec<Value> {
    let entry = |&at: &usize| {
        let stub = Stub {
            catalog,
            at,
            observed: None,
        };
        let mut entry = stub.full();
        entry["effect"] = view
            .decide(&catalog.capabilities[at])
            .judged
            .listed()
            .into();
        entry
    };
    hits.iter().map(entry).collect()
}

/// What the caller's own results of these capabilities have looked like, by id.
async fn observed_shapes(view: &View, catalog: &Catalog, hits: &[usize]) -> HashMap<String, Value> {
    let Some(history) = &view.snapshot.history else {
        return HashMap::new();
    };
    let capabilities = hits.iter().map(|at| &catalog.capabilities[*at]);
    let ids = capabilities
        .filter(|capability| capability.is_worth_observing())
        .map(|capability| capability.id.clone())
        .collect();
    history.shapes(view.requester.name.clone(), ids).await
}

pub async fn render(view: &View, catalog: &Catalog, hits: &[usize], detail: Detail) -> String {
    if detail == Detail::Full {
        return exact::to_string(&full_entries(view, catalog, hits).into());
    }
    let shapes = observed_shapes(view, catalog, hits).await;
    let mut text = String::new();
    let mut introduced = Vec::new();
    for (shown, &at) in hits.iter().enumerate() {
        if text.len() > MAX_ANSWER_CHARS {
            let rest: Vec<String> = hits[shown..]
                .iter()
                .map(|at| catalog.shown_name(*at))
                .collect();
            let _ = write!(
                text,
                "# Too long; ask for the rest by name: {}",
                list_within(&rest, 4000)
            );
            break;
        }
        let capability = &catalog.capabilities[at];
        let stub = Stub {
            catalog,
            at,
            observed: shapes.get(&capability.id),
        };
        let mark = view.decide(capability).judged.mark();
        if detail == Detail::Brief {
            let _ = writeln!(text, "{}", stub.brief(mark));
            continue;
        }
        let id = &capability.source;
        if !introduced.contains(&id) {
            introduced.push(id);
            let source = view
                .source(id)
                .cloned()
                .unwrap_or_else(|| view.snapshot.sources.unlisted.find(&id.name));
            text += &source.introduction();
            if let Some(instructions) = view.instructions_of(id) {
                text += &comment_block(&instructions, usize::MAX / 8);
                text.push('\n');
                view.introduced
                    .iter()
                    .for_each(|introduced| introduced.add(id));
            }
        }
        let _ = writeln!(text, "{}\n", stub.detailed(mark));
    }
    text.trim_end().to_owned()
}
