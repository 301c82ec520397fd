//! Search.

use super::near_misses::suggestion;
use super::overview::{overview, unlisted};
use super::render::{Detail, render};
use super::view::{BRIEF_WAIT, View};
use crate::catalog::{Capability, Catalog, Lookup};
use crate::support::text::{list_within, one_line, redact_and_shorten};

const DEFAULT_LIMIT: usize = 8;
const DEFAULT_LIMIT_OF_LIST: usize = 200;
const MAX_LIMIT: usize = 1000;
const MAX_QUERY_CHARS: usize = 4000;

/// A request for [`Toolplane::search`](crate::Toolplane::search). An empty query with no tags gives an overview of the sources.
#[derive(Debug, Clone)]
#[must_use]
pub struct Search {
    query: String,
    tags: Vec<String>,
    limit: Option<usize>,
    detail: Detail,
}

impl Search {
    /// What to do, in a few words, or a capability's name.
    pub fn new(query: impl Into<String>) -> Self {
        Self {
            query: query.into(),
            tags: Vec::new(),
            limit: None,
            detail: Detail::Brief,
        }
    }

    /// Keeps only what has all of these: a kind (`mcp`, `cli`, `python`), a source's name, or a tag of its own.
    pub fn tags(self, tags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            tags: tags.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Default: 8, or 200 when only tags are given.
    pub fn limit(self, limit: usize) -> Self {
        Self {
            limit: Some(limit.clamp(1, MAX_LIMIT)),
            ..self
        }
    }

    /// Default: [`Detail::Brief`].
    pub fn detail(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }
}

struct Found {
    hits: Vec<usize>,
    remarks: Vec<String>,
    /// Whether the hits are only near in meaning, with no word of the query in them.
    is_miss: bool,
}

fn has_tag(catalog: &Catalog, capability: &Capability, tag: &str) -> bool {
    capability.has_tag(tag)
        || matches!(catalog.names.source(tag), Lookup::One(source) if catalog.names.sources[source] == capability.source)
}

async fn find(
    view: &View,
    catalog: &std::sync::Arc<Catalog>,
    query: &str,
    search: &Search,
) -> Found {
    let keep = |capability: &Capability| {
        search
            .tags
            .iter()
            .all(|tag| has_tag(catalog, capability, tag))
            && view.is_visible(capability)
    };
    if query.is_empty() {
        let mut hits: Vec<usize> = (0..catalog.capabilities.len())
            .filter(|at| keep(&catalog.capabilities[*at]))
            .collect();
        let limit = search.limit.unwrap_or(DEFAULT_LIMIT_OF_LIST);
        let more = (hits.len() > limit).then(|| {
            format!(
                "{} more match; add a query, or raise `limit`.",
                hits.len() - limit
            )
        });
        hits.truncate(limit);
        return Found {
            hits,
            remarks: Vec::from_iter(more),
            is_miss: false,
        };
    }
    let similarities = match &view.snapshot.embeddings {
        Some(embeddings) => embeddings.similarities(catalog, query).await,
        None => None,
    };
    let ranking = catalog.rank(
        query,
        similarities.as_deref(),
        search.limit.unwrap_or(DEFAULT_LIMIT),
        keep,
    );
    let remark = |(typed, used): &(String, String)| {
        format!("Nothing has \"{typed}\"; \"{used}\" was searched for instead.")
    };
    Found {
        remarks: ranking.corrections.iter().map(remark).collect(),
        hits: ranking.hits,
        is_miss: !ranking.matched,
    }
}

pub async fn search(view: &View, search: Search) -> String {
    view.gather(view.shown_sources(), BRIEF_WAIT).await;
    let catalog = view.catalog();
    let query = redact_and_shorten(search.query.trim(), MAX_QUERY_CHARS);
    let is_json = search.detail == Detail::Full;
    if query.is_empty() && search.tags.is_empty() && !is_json {
        return overview(view, &catalog);
    }
    let Found {
        hits,
        mut remarks,
        is_miss,
    } = find(view, &catalog, &query, &search).await;
    let text = render(view, &catalog, &hits, search.detail).await;
    if is_json {
        return text;
    }
    if hits.is_empty() || is_miss {
        let mut asked = format!("{:?}", one_line(&query, 100));
        if !search.tags.is_empty() {
            asked += &format!(" with all of the tags {}", list_within(&search.tags, 100));
        }
        let by_meaning = if hits.is_empty() {
            String::new()
        } else {
            format!("Nearest in meaning:\n{text}\n")
        };
        return format!(
            "Nothing matches {asked}.{} Try other words, or list a source with tags=[\"name\"].\n{by_meaning}\n{}",
            suggestion(view, &catalog, &query),
            overview(view, &catalog)
        );
    }
    let [starting, down] = unlisted(view, &view.shown_sources());
    remarks.extend(
        starting
            .map(|names| format!("Not searched: {names}, still starting; search again shortly.")),
    );
    remarks.extend(
        down.map(|names| format!("Not searched: {names}, not available; an empty query says why.")),
    );
    remarks.extend(view.notices());
    let sources = hits.iter().map(|at| &catalog.capabilities[*at].source);
    if let Some(introduced) = &view.introduced {
        let instructions = view.first_instructions(sources, introduced).join("\n");
        remarks.extend(
            instructions
                .lines()
                .filter(|line| !line.trim().is_empty())
                .map(String::from),
        );
    }
    remarks
        .iter()
        .fold(text, |text, remark| format!("{text}\n# {remark}"))
}
