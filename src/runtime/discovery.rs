//! Search, and the wait for the sources' lists.

use std::time::Duration;

use futures::future::join_all;

use super::Toolplane;
use crate::catalog::{Capability, Lookup};
use crate::sources::Source;
use crate::support::text::{list_within, one_line, redact_and_shorten};

const DEFAULT_LIMIT: usize = 8;
const MAX_LIMIT: usize = 1000;
pub const MAX_NAMES: usize = 200;
const MAX_QUERY_CHARS: usize = 4000;
/// How long an agent's search waits for sources that are still starting.
pub const BRIEF_WAIT: Duration = Duration::from_secs(3);

/// How much to say about each capability.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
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

/// A request for [`Toolplane::search`]. An empty query with no tags gives an overview of the sources.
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

impl Toolplane {
    /// Starts the sources, and waits at most `patience` for those whose lists are not known yet.
    pub(crate) async fn gather(&self, patience: Duration) {
        self.shared.registry.start_servers();
        let wait_for = |source: Source| async move {
            match source {
                Source::Server(server) if server.listing().is_none() => {
                    server.until_settled_within(patience * 3).await
                }
                Source::Binary(binary) => {
                    let may_run = self.may_read_help(&binary);
                    // It goes on if we stop waiting.
                    let _ = tokio::spawn(async move { binary.explore(&may_run).await }).await;
                }
                _ => {}
            }
        };
        let _ = tokio::time::timeout(
            patience,
            join_all(self.shared.registry.sources().into_iter().map(wait_for)),
        )
        .await;
    }

    /// Starts the servers, and waits at most `patience` for each to be up or down.
    pub(crate) async fn until_settled(&self, patience: Duration) {
        self.shared.registry.start_servers();
        join_all(
            self.shared
                .registry
                .servers()
                .iter()
                .map(|server| server.until_settled_within(patience)),
        )
        .await;
    }

    /// For a command that asks once, and so cannot benefit from a model that loads in the background.
    pub(crate) async fn until_embedded(&self) {
        if let Some(embeddings) = &self.shared.embeddings {
            embeddings.until_ready(self.shared.registry.catalog()).await;
        }
    }

    /// The best matches, as text for an agent. It waits up to three seconds for sources that are starting.
    pub async fn search(&self, search: Search) -> String {
        self.gather(BRIEF_WAIT).await;
        let catalog = self.shared.registry.catalog();
        let query = redact_and_shorten(search.query.trim(), MAX_QUERY_CHARS);
        let is_json = search.detail == Detail::Full;
        if query.is_empty() && search.tags.is_empty() && !is_json {
            return self.overview(&catalog);
        }
        let has_tag = |capability: &Capability, tag: &String| {
            capability.has_tag(tag)
                || matches!(catalog.names.source(tag), Lookup::One(source) if catalog.names.sources[source] == capability.source)
        };
        let keep = |capability: &Capability| {
            search.tags.iter().all(|tag| has_tag(capability, tag)) && self.is_visible(capability)
        };
        let (mut remarks, mut is_miss) = (Vec::new(), false);
        let hits = if query.is_empty() {
            let mut all: Vec<usize> = (0..catalog.capabilities.len())
                .filter(|at| keep(&catalog.capabilities[*at]))
                .collect();
            let limit = search.limit.unwrap_or(MAX_NAMES);
            remarks.extend((all.len() > limit).then(|| {
                format!(
                    "{} more match; add a query, or raise `limit`.",
                    all.len() - limit
                )
            }));
            all.truncate(limit);
            all
        } else {
            let similarities = match &self.shared.embeddings {
                Some(embeddings) => embeddings.similarities(&catalog, &query).await,
                None => None,
            };
            let ranking = catalog.rank(
                &query,
                similarities.as_deref(),
                search.limit.unwrap_or(DEFAULT_LIMIT),
                keep,
            );
            remarks.extend(ranking.corrections.iter().map(|(typed, used)| {
                format!("Nothing has \"{typed}\"; \"{used}\" was searched for instead.")
            }));
            is_miss = !ranking.matched;
            ranking.hits
        };
        if is_json {
            return self.render(&catalog, &hits, Detail::Full);
        }
        if hits.is_empty() || is_miss {
            let asked = if search.tags.is_empty() {
                format!("{:?}", one_line(&query, 100))
            } else {
                format!(
                    "{:?} with all of the tags {}",
                    one_line(&query, 100),
                    list_within(&search.tags, 100)
                )
            };
            let by_meaning = if hits.is_empty() {
                String::new()
            } else {
                format!(
                    "Nearest in meaning:\n{}\n",
                    self.render(&catalog, &hits, search.detail)
                )
            };
            return format!(
                "Nothing matches {asked}.{} Try other words, or list a source with tags=[\"name\"].\n{by_meaning}\n{}",
                self.near_misses(&catalog, &query).suggestion,
                self.overview(&catalog)
            );
        }
        let [starting, down] = self.unlisted_servers();
        remarks.extend(
            starting.map(|names| {
                format!("Not searched: {names}, still starting; search again shortly.")
            }),
        );
        remarks.extend(down.map(|names| {
            format!("Not searched: {names}, not available; an empty query says why.")
        }));
        remarks.iter().fold(
            self.render(&catalog, &hits, search.detail),
            |text, remark| format!("{text}\n# {remark}"),
        )
    }
}
