//! Stubs and schemas, by name.

use std::fmt::Write;
use std::sync::Arc;

use serde_json::json;

use super::discovery::{BRIEF_WAIT, MAX_NAMES};
use super::{Detail, Toolplane};
use crate::catalog::stubs::{Stub, comment_block};
use crate::catalog::{Catalog, Kind, Lookup, SourceId};
use crate::sources::State;
use crate::support::exact;
use crate::support::text::{list_within, one_line};

/// Past this, the remaining stubs are only named.
const MAX_ANSWER_CHARS: usize = 100_000;
const INSTRUCTIONS_CHARS: usize = 2000;

impl Toolplane {
    /// For ids, aliases and source names. An unknown name is listed with its near misses.
    pub async fn schemas(&self, names: &[impl AsRef<str> + Sync], detail: Detail) -> String {
        self.describe(names, detail).await.0
    }

    /// Also whether every name was found.
    pub(crate) async fn describe(
        &self,
        names: &[impl AsRef<str> + Sync],
        detail: Detail,
    ) -> (String, bool) {
        let names: Vec<&str> = names
            .iter()
            .map(|name| {
                name.as_ref()
                    .trim()
                    .trim_start_matches("await ")
                    .trim_end_matches("()")
            })
            .collect();
        let (names, surplus) = names.split_at(names.len().min(MAX_NAMES));
        let before = self.shared.registry.catalog();
        if names
            .iter()
            .any(|name| before.names.capability(name) == Lookup::None)
        {
            self.gather(BRIEF_WAIT).await;
        }
        let mut unlisted = Vec::new();
        for name in names {
            unlisted.extend(self.study_binary(name).await);
        }
        let catalog = self.shared.registry.catalog();
        let (mut hits, mut problems) = (indexmap::IndexSet::new(), Vec::new());
        for name in names
            .iter()
            .filter(|name| unlisted.iter().all(|(known, ..)| known != *name))
        {
            match self.named(&catalog, name) {
                Ok(found) => hits.extend(found),
                Err(problem) => problems.push((*name, problem)),
            }
        }
        problems.extend(surplus.first().map(|name| {
            (
                *name,
                format!("Only the first {MAX_NAMES} names were looked up."),
            )
        }));
        let hits = Vec::from_iter(hits);
        let parts = std::iter::once((&catalog, &hits[..])).chain(
            unlisted
                .iter()
                .map(|(_, catalog, at)| (catalog, std::slice::from_ref(at))),
        );
        if detail == Detail::Full {
            let entries = parts.flat_map(|(catalog, hits)| {
                hits.iter().map(|at| {
                    Stub {
                        catalog,
                        at: *at,
                        observed: None,
                    }
                    .full()
                })
            });
            let entries = entries.chain(
                problems
                    .iter()
                    .map(|(name, problem)| json!({"name": name, "error": problem})),
            );
            return (exact::to_string(&entries.collect()), problems.is_empty());
        }
        let mut sections: Vec<String> = parts
            .filter(|(_, hits)| !hits.is_empty())
            .map(|(catalog, hits)| self.render(catalog, hits, detail))
            .collect();
        sections.extend(
            problems
                .iter()
                .map(|(_, problem)| comment_block(problem, 3000).trim_end().to_owned()),
        );
        if sections.is_empty() {
            sections.push(
                "# Give `names`: ids, aliases or source names, as search_capabilities shows them."
                    .into(),
            );
        }
        (sections.join("\n\n"), problems.is_empty())
    }

    fn named(&self, catalog: &Catalog, name: &str) -> Result<Vec<usize>, String> {
        let of_source = |source: &SourceId| {
            let own = (0..catalog.capabilities.len())
                .filter(|at| catalog.capabilities[*at].source == *source);
            own.filter(|at| self.is_visible(&catalog.capabilities[*at]))
                .collect::<Vec<_>>()
        };
        let trouble = |source: usize| {
            let source = self
                .shared
                .registry
                .source(&catalog.names.sources[source])?;
            Some(self.source_line(catalog, &source)).filter(|_| {
                source.status().state != State::Ready && source.capabilities().is_empty()
            })
        };
        match (catalog.names.source(name), catalog.names.capability(name)) {
            (Lookup::None, Lookup::None) if crate::catalog::identifiers::is_built_in(name) => Err(
                format!("`{name}` is built into every snippet; `help({name})` there describes it."),
            ),
            (Lookup::One(source), _) => match of_source(&catalog.names.sources[source]) {
                found if found.is_empty() => Err(trouble(source).unwrap_or_else(|| {
                    format!("`{}` has nothing that you may call.", one_line(name, 80))
                })),
                found => Ok(found),
            },
            (_, Lookup::One(at)) if self.is_visible(&catalog.capabilities[at]) => Ok(vec![at]),
            (_, Lookup::One(at)) => Err(format!(
                "`{}` is not allowed: {}.",
                one_line(name, 200),
                self.decide_capability(&catalog.capabilities[at]).rule
            )),
            _ => Err(catalog
                .names
                .possible_sources(name)
                .into_iter()
                .find_map(trouble)
                .unwrap_or_else(|| {
                    let fault = self.not_found(catalog, name);
                    format!("{} {}", fault.message, fault.hint.unwrap_or_default())
                })),
        }
    }

    /// Reads the help behind `git.log`, `gh pr list` or `cli:jq`. A binary that is no source gets a catalog of its own.
    async fn study_binary<'a>(&self, name: &'a str) -> Option<(&'a str, Arc<Catalog>, usize)> {
        let unprefixed = name.strip_prefix("cli:").or(name.strip_prefix("cli."));
        let mut words = unprefixed
            .unwrap_or(name)
            .split([' ', '.', '/'])
            .map(String::from);
        let (first, words) = (words.next()?, words.collect::<Vec<_>>());
        let catalog = self.shared.registry.catalog();
        let is_source = catalog.names.qualified_source(Kind::Cli, &first) != Lookup::None;
        let is_other = unprefixed.is_none()
            && (catalog.names.source(&first) != Lookup::None
                || catalog.names.capability(name) != Lookup::None);
        let binary = self
            .binary(&first)
            .ok()
            .filter(|binary| (is_source || !is_other) && binary.locate().is_ok())?;
        binary.study(&words, &self.may_read_help(&binary)).await;
        if is_source || self.decide_command(&binary, &words).verdict == crate::policy::Verdict::Deny
        {
            return None;
        }
        let own = Catalog::new(vec![binary.id.clone()], binary.capabilities());
        let at = own
            .capabilities
            .iter()
            .position(|capability| capability.name == words.join(" ").replace('_', "-"));
        Some((name, Arc::new(own), at.unwrap_or(0)))
    }

    pub(super) fn render(&self, catalog: &Catalog, hits: &[usize], detail: Detail) -> String {
        if detail == Detail::Full {
            let entries = hits.iter().map(|at| {
                Stub {
                    catalog,
                    at: *at,
                    observed: None,
                }
                .full()
            });
            return exact::to_string(&entries.collect());
        }
        let (mut text, mut introduced) = (String::new(), Vec::new());
        for (shown, &at) in hits.iter().enumerate() {
            if text.len() > MAX_ANSWER_CHARS {
                let rest: Vec<String> = hits[shown..]
                    .iter()
                    .map(|at| super::resolve::shown_name(catalog, *at))
                    .collect();
                let _ = write!(
                    text,
                    "# Too long; ask for the rest by name: {}",
                    list_within(&rest, 4000)
                );
                break;
            }
            let capability = &catalog.capabilities[at];
            let history = self
                .shared
                .history
                .as_ref()
                .filter(|_| capability.is_worth_observing());
            let observed = history
                .and_then(|history| history.shape(&self.connection.caller.name, &capability.id));
            let stub = Stub {
                catalog,
                at,
                observed: observed.as_ref(),
            };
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
        match self
            .shared
            .registry
            .source(source)
            .and_then(|source| source.as_server()?.listing())
        {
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
}
