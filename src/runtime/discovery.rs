//! Search, schemas and the overview.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};

use super::Toolplane;
use crate::catalog::stubs::{Stub, comment_block};
use crate::catalog::{Capability, Catalog, Kind, Lookup, SourceId};
use crate::sources::{Source, State};
use crate::support::text::{command_line, count, list_within, one_line, shorten};

pub const DEFAULT_LIMIT: usize = 8;
const MAX_LIMIT: usize = 1000;
const MAX_NAMES: usize = 200;
const MAX_QUERY_CHARS: usize = 4000;
/// Past this, the remaining stubs are only named.
const MAX_ANSWER_CHARS: usize = 100_000;
const INSTRUCTIONS_CHARS: usize = 2000;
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
        Self { query: query.into(), tags: Vec::new(), limit: None, detail: Detail::Brief }
    }

    /// Keeps only what has all of these: a kind (`mcp`, `cli`, `python`), a source's name, or a tag of its own.
    pub fn tags(self, tags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { tags: tags.into_iter().map(Into::into).collect(), ..self }
    }

    /// Default: 8, or 200 when only tags are given.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: Some(limit.clamp(1, MAX_LIMIT)), ..self }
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
                Source::Server(server) if server.listing().is_none() => server.until_settled_within(patience * 3).await,
                Source::Binary(binary) => {
                    let may_run = self.may_read_help(&binary);
                    // It goes on if we stop waiting.
                    let _ = tokio::spawn(async move { binary.explore(&may_run).await }).await;
                }
                _ => {}
            }
        };
        let _ =
            tokio::time::timeout(patience, join_all(self.shared.registry.sources().into_iter().map(wait_for))).await;
    }

    /// Starts the servers, and waits at most `patience` for each to be up or down.
    pub(crate) async fn until_settled(&self, patience: Duration) {
        self.shared.registry.start_servers();
        join_all(self.shared.registry.servers().iter().map(|server| server.until_settled_within(patience))).await;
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
        let query = shorten(search.query.trim(), MAX_QUERY_CHARS);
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
            let mut all: Vec<usize> =
                (0..catalog.capabilities.len()).filter(|at| keep(&catalog.capabilities[*at])).collect();
            let limit = search.limit.unwrap_or(MAX_NAMES);
            remarks.extend(
                (all.len() > limit)
                    .then(|| format!("{} more match; add a query, or raise `limit`.", all.len() - limit)),
            );
            all.truncate(limit);
            all
        } else {
            let similarities = match &self.shared.embeddings {
                Some(embeddings) => embeddings.similarities(&catalog, &query).await,
                None => None,
            };
            let ranking = catalog.rank(&query, similarities.as_deref(), search.limit.unwrap_or(DEFAULT_LIMIT), keep);
            remarks.extend(
                ranking
                    .corrections
                    .iter()
                    .map(|(typed, used)| format!("Nothing has \"{typed}\"; \"{used}\" was searched for instead.")),
            );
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
                format!("{:?} with all of the tags {}", one_line(&query, 100), list_within(&search.tags, 100))
            };
            let near = self
                .not_found(&catalog, &query)
                .message
                .split_once(" Did you mean")
                .map(|(_, near)| format!(" Did you mean{near}"));
            let by_meaning = if hits.is_empty() {
                String::new()
            } else {
                format!("Nearest in meaning:\n{}\n", self.render(&catalog, &hits, search.detail))
            };
            return format!(
                "Nothing matches {asked}.{} Try other words, or list a source with tags=[\"name\"].\n{by_meaning}\n{}",
                near.unwrap_or_default(),
                self.overview(&catalog)
            );
        }
        remarks.extend(self.missing_sources());
        remarks.iter().fold(self.render(&catalog, &hits, search.detail), |text, remark| format!("{text}\n# {remark}"))
    }

    pub(crate) fn missing_sources(&self) -> Vec<String> {
        let unlisted: Vec<_> =
            self.shared.registry.servers().into_iter().filter(|server| server.listing().is_none()).collect();
        let line = |(states, remark): (&[State], &str)| {
            let names: Vec<&str> = unlisted
                .iter()
                .filter(|server| states.contains(&server.status().state))
                .map(|server| server.id.name.as_str())
                .collect();
            (!names.is_empty()).then(|| format!("Not searched: {}, {remark}", list_within(&names, 300)))
        };
        let groups: [(&[State], &str); 2] = [
            (&[State::Starting], "still starting; search again shortly."),
            (&[State::Failed, State::NeedsLogin], "not available; an empty query says why."),
        ];
        groups.into_iter().filter_map(line).collect()
    }

    /// For ids, aliases and source names. An unknown name is listed with its near misses.
    pub async fn schemas(&self, names: &[impl AsRef<str> + Sync], detail: Detail) -> String {
        self.describe(names, detail).await.0
    }

    /// Also whether every name was found.
    pub(crate) async fn describe(&self, names: &[impl AsRef<str> + Sync], detail: Detail) -> (String, bool) {
        let names: Vec<&str> =
            names.iter().map(|name| name.as_ref().trim().trim_start_matches("await ").trim_end_matches("()")).collect();
        let (names, surplus) = names.split_at(names.len().min(MAX_NAMES));
        let before = self.shared.registry.catalog();
        if names.iter().any(|name| before.names.capability(name) == Lookup::None) {
            self.gather(BRIEF_WAIT).await;
        }
        let mut unlisted = Vec::new();
        for name in names {
            unlisted.extend(self.study_binary(name).await);
        }
        let catalog = self.shared.registry.catalog();
        let (mut hits, mut problems) = (indexmap::IndexSet::new(), Vec::new());
        for name in names.iter().filter(|name| unlisted.iter().all(|(known, ..)| known != *name)) {
            match self.named(&catalog, name) {
                Ok(found) => hits.extend(found),
                Err(problem) => problems.push((*name, problem)),
            }
        }
        problems
            .extend(surplus.first().map(|name| (*name, format!("Only the first {MAX_NAMES} names were looked up."))));
        let hits = Vec::from_iter(hits);
        let parts = std::iter::once((&catalog, &hits[..]))
            .chain(unlisted.iter().map(|(_, catalog, at)| (catalog, std::slice::from_ref(at))));
        if detail == Detail::Full {
            let entries = parts
                .flat_map(|(catalog, hits)| hits.iter().map(|at| Stub { catalog, at: *at, observed: None }.full()));
            let entries = entries.chain(problems.iter().map(|(name, problem)| json!({"name": name, "error": problem})));
            return (entries.collect::<Value>().to_string(), problems.is_empty());
        }
        let mut sections: Vec<String> = parts
            .filter(|(_, hits)| !hits.is_empty())
            .map(|(catalog, hits)| self.render(catalog, hits, detail))
            .collect();
        sections.extend(problems.iter().map(|(_, problem)| comment_block(problem, 3000).trim_end().to_owned()));
        if sections.is_empty() {
            sections.push("# Give `names`: ids, aliases or source names, as search_capabilities shows them.".into());
        }
        (sections.join("\n\n"), problems.is_empty())
    }

    fn named(&self, catalog: &Catalog, name: &str) -> Result<Vec<usize>, String> {
        let of_source = |source: &SourceId| {
            let own = (0..catalog.capabilities.len()).filter(|at| catalog.capabilities[*at].source == *source);
            own.filter(|at| self.is_visible(&catalog.capabilities[*at])).collect::<Vec<_>>()
        };
        let trouble = |source: usize| {
            let source = self.shared.registry.source(&catalog.names.sources[source])?;
            Some(self.source_line(catalog, &source))
                .filter(|_| source.status().state != State::Ready && source.capabilities().is_empty())
        };
        match (catalog.names.source(name), catalog.names.capability(name)) {
            (Lookup::None, Lookup::None) if crate::catalog::identifiers::is_built_in(name) => {
                Err(format!("`{name}` is built into every snippet; `help({name})` there describes it."))
            }
            (Lookup::One(source), _) => match of_source(&catalog.names.sources[source]) {
                found if found.is_empty() => Err(trouble(source)
                    .unwrap_or_else(|| format!("`{}` has nothing that you may call.", one_line(name, 80)))),
                found => Ok(found),
            },
            (_, Lookup::One(at)) if self.is_visible(&catalog.capabilities[at]) => Ok(vec![at]),
            (_, Lookup::One(at)) => Err(format!(
                "`{}` is not allowed: {}.",
                one_line(name, 200),
                self.decide_capability(&catalog.capabilities[at]).rule
            )),
            _ => Err(catalog.names.possible_sources(name).into_iter().find_map(trouble).unwrap_or_else(|| {
                let fault = self.not_found(catalog, name);
                format!("{} {}", fault.message, fault.hint.unwrap_or_default())
            })),
        }
    }

    /// Reads the help behind `git.log`, `gh pr list` or `cli:jq`. A binary that is no source gets a catalog of its own.
    async fn study_binary<'a>(&self, name: &'a str) -> Option<(&'a str, Arc<Catalog>, usize)> {
        let unprefixed = name.strip_prefix("cli:").or(name.strip_prefix("cli."));
        let mut words = unprefixed.unwrap_or(name).split([' ', '.', '/']).map(String::from);
        let (first, words) = (words.next()?, words.collect::<Vec<_>>());
        let catalog = self.shared.registry.catalog();
        let is_source = catalog.names.qualified_source(Kind::Cli, &first) != Lookup::None;
        let is_other = unprefixed.is_none()
            && (catalog.names.source(&first) != Lookup::None || catalog.names.capability(name) != Lookup::None);
        let binary = self.binary(&first).ok().filter(|binary| (is_source || !is_other) && binary.locate().is_ok())?;
        binary.study(&words, &self.may_read_help(&binary)).await;
        if is_source || self.decide_command(&binary, &words).verdict == crate::policy::Verdict::Deny {
            return None;
        }
        let own = Catalog::new(vec![binary.id.clone()], binary.capabilities());
        let at = own.capabilities.iter().position(|capability| capability.name == words.join(" ").replace('_', "-"));
        Some((name, Arc::new(own), at.unwrap_or(0)))
    }

    fn render(&self, catalog: &Catalog, hits: &[usize], detail: Detail) -> String {
        if detail == Detail::Full {
            return hits
                .iter()
                .map(|at| Stub { catalog, at: *at, observed: None }.full())
                .collect::<Value>()
                .to_string();
        }
        let (mut text, mut introduced) = (String::new(), Vec::new());
        for (shown, &at) in hits.iter().enumerate() {
            if text.len() > MAX_ANSWER_CHARS {
                let rest: Vec<String> =
                    hits[shown..].iter().map(|at| super::resolve::shown_name(catalog, *at)).collect();
                let _ = write!(text, "# Too long; ask for the rest by name: {}", list_within(&rest, 4000));
                break;
            }
            let capability = &catalog.capabilities[at];
            let history = self
                .shared
                .history
                .as_ref()
                .filter(|_| capability.output.is_none() && capability.source.kind != Kind::Cli);
            let observed = history.and_then(|history| history.shape(&self.connection.caller.name, &capability.id));
            let stub = Stub { catalog, at, observed: observed.as_ref() };
            if detail == Detail::Brief {
                let _ = writeln!(text, "{}", stub.brief());
                continue;
            }
            if !introduced.contains(&&capability.source) {
                introduced.push(&capability.source);
                text += &self.introduction(&capability.source);
            }
            let _ = writeln!(text, "{}\n", stub.detailed());
        }
        text.trim_end().to_owned()
    }

    fn introduction(&self, source: &SourceId) -> String {
        const COMMANDS: &str = "# A command's flags are keywords (dry_run=True is --dry-run), and _=[...] adds positionals after them. Awaiting it gives\n\
            # {stdout, stderr, exit_code, ok}; .text(), .lines() and .json() raise ToolError on failure. Also: _stdin, _cwd, _timeout, _global.\n";
        match self.shared.registry.source(source).and_then(|source| source.as_server()?.listing()) {
            _ if source.kind == Kind::Cli => COMMANDS.to_owned(),
            Some(listing) if !listing.instructions.trim().is_empty() => {
                format!(
                    "# {} says of itself:\n{}\n",
                    one_line(&source.name, 80),
                    comment_block(&listing.instructions, INSTRUCTIONS_CHARS)
                )
            }
            _ => String::new(),
        }
    }

    fn source_line(&self, catalog: &Catalog, source: &Source) -> String {
        let (id, status) = (source.id(), source.status());
        let form =
            catalog.names.sources.iter().position(|known| known == id).and_then(|at| catalog.names.source_form(at));
        let visible = source.capabilities().iter().filter(|capability| self.is_visible(capability)).count();
        let mut line = format!(
            "{} [{}]: {}, {}",
            form.unwrap_or_default(),
            one_line(&id.to_string(), 100),
            status.word(),
            count(visible, "capability", "capabilities")
        );
        let description =
            source.as_server().and_then(|server| server.config.description.as_deref()).unwrap_or_default();
        // A stack trace ends in what matters.
        let tail: String = status.detail.chars().skip(status.detail.chars().count().saturating_sub(400)).collect();
        let detail = if tail.len() < status.detail.len() {
            format!("{} ...{tail}", status.detail.lines().next().unwrap_or_default())
        } else {
            tail
        };
        for part in [description, &detail, status.hint.as_deref().unwrap_or_default()]
            .into_iter()
            .filter(|part| !part.is_empty())
        {
            let _ = write!(line, ". {}", one_line(part, 800).trim_end_matches('.'));
        }
        line
    }

    fn overview(&self, catalog: &Catalog) -> String {
        let (origin, sources) = (&self.shared.config.origin, self.shared.registry.sources());
        let mut lines: Vec<String> = sources.iter().map(|source| self.source_line(catalog, source)).collect();
        if self.shared.registry.rules.read().is_ambient() {
            lines.push("Any binary on PATH can be run, as in `await cli(\"name\")(\"arg\").text()`; get_capability_schemas([\"cli:name\"]) reads its help.".into());
        }
        if let Some(file) = &origin.untrusted {
            let command = command_line(["toolplane", "trust", "--config", &file.display().to_string()]);
            lines.push(format!("{} was ignored: it came with this repository, and a config can run commands. Ask the user to read it, run `{command}`, and restart this server.", file.display()));
        } else if lines.is_empty() {
            lines.push(
                "No sources are configured; execute_code still runs plain Python. To add some, the user runs `toolplane init`, then \
                 `toolplane mcp add`, `toolplane mcp import` or `toolplane cli allow`, and restarts this server."
                    .into(),
            );
        }
        lines.extend(self.shared.embeddings.as_ref().and_then(|embeddings| embeddings.problem()));
        if !sources.is_empty() {
            lines.push("Search by what you want to do, or list one source with tags=[\"name\"].".into());
        }
        lines.join("\n")
    }
}
