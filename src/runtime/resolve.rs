//! From a name in a snippet to what it means. A name waits for its own source, and for no other.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde_json::{Map, Value, json};

use super::Toolplane;
use crate::catalog::{Catalog, Kind, Lookup, identifiers};
use crate::sources::Source;
use crate::sources::binaries::Binary;
use crate::support::fault::{Class, Fault};
use crate::support::text::{list_within, nearest, one_line};

fn ambiguous_source(catalog: &Catalog, name: &str, sources: &[usize]) -> String {
    let by_id = |source: usize| format!("call_tool(\"{}/...\")", catalog.names.sources[source]);
    let forms: Vec<String> = sources
        .iter()
        .map(|source| {
            catalog
                .names
                .qualified_form(*source)
                .unwrap_or_else(|| by_id(*source))
        })
        .collect();
    format!(
        "`{}` is ambiguous: write {}",
        one_line(name, 80),
        forms.join(" or ")
    )
}

pub(super) fn shown_name(catalog: &Catalog, at: usize) -> String {
    catalog
        .names
        .call_form(at)
        .unwrap_or_else(|| catalog.capabilities[at].id.clone())
}

pub(super) struct NearMisses {
    /// The source that the name begins with, and those of its capabilities that may be shown.
    own_source: Option<usize>,
    own: Vec<usize>,
    /// Empty, or a sentence after a space.
    pub suggestion: String,
}

impl Toolplane {
    /// The names under which a snippet sees the sources.
    pub(super) fn source_table(&self) -> Value {
        // Without the lists, which may not have been read yet.
        let catalog = Catalog::new(
            self.shared
                .registry
                .sources()
                .iter()
                .map(|source| source.id().clone())
                .collect(),
            Vec::new(),
        );
        let entry = |(spelling, found): (String, Lookup)| {
            let entry = match found {
                Lookup::One(at) => {
                    let source = &catalog.names.sources[at];
                    json!({"kind": source.kind.tag(), "source": source.name, "qualified": catalog.names.qualified_form(at)})
                }
                Lookup::Ambiguous(all) => {
                    json!({"kind": "ambiguous", "source": ambiguous_source(&catalog, &spelling, &all)})
                }
                Lookup::None => return None,
            };
            Some((spelling, entry))
        };
        catalog
            .names
            .source_spellings()
            .filter_map(entry)
            .collect::<Map<_, _>>()
            .into()
    }

    /// The catalog once the name's source is live. If none that it could belong to can start, the first one's error.
    pub(super) async fn catalog_for(&self, name: &str) -> Result<Arc<Catalog>, Fault> {
        let registry = &self.shared.registry;
        let catalog = registry.catalog();
        let candidates = match catalog.names.capability(name) {
            Lookup::One(at) => vec![&catalog.capabilities[at].source],
            _ => catalog
                .names
                .possible_sources(name)
                .into_iter()
                .map(|source| &catalog.names.sources[source])
                .collect(),
        };
        let servers = candidates
            .into_iter()
            .filter_map(|source| registry.source(source)?.as_server().cloned());
        let mut starting: FuturesUnordered<_> = servers
            .map(|server| async move { server.until_ready().await })
            .collect();
        let mut failure = None;
        while let Some(outcome) = starting.next().await {
            if outcome.is_ok() && registry.catalog().names.capability(name) != Lookup::None {
                return Ok(registry.catalog());
            }
            failure = failure.or(outcome.err());
        }
        failure.map_or_else(|| Ok(registry.catalog()), Err)
    }

    pub(super) async fn resolve(&self, name: &str) -> Result<(Arc<Catalog>, usize), Fault> {
        let catalog = self.catalog_for(name).await?;
        match catalog.names.capability(name) {
            Lookup::One(at) => Ok((catalog, at)),
            _ => Err(self.not_found(&catalog, name)),
        }
    }

    pub(super) fn near_misses(&self, catalog: &Catalog, name: &str) -> NearMisses {
        let (names, scope) = (&catalog.names, catalog.names.split_scoped(name));
        let own_source = match (&scope, names.source(name)) {
            (Some((Lookup::One(source), _)), _) => Some(*source),
            (_, Lookup::One(source)) => Some(source),
            _ => None,
        };
        let visible = (0..catalog.capabilities.len())
            .filter(|at| self.is_visible(&catalog.capabilities[*at]));
        let (own, others): (Vec<usize>, Vec<usize>) = visible.partition(|at| {
            own_source
                .is_some_and(|source| names.sources[source] == catalog.capabilities[*at].source)
        });
        let wanted = scope.as_ref().map_or(name, |(_, member)| member);
        let close = |among: &[usize]| {
            // A flat alias is compared with its source's name, a member without.
            let keys = |at: usize| {
                let capability = &catalog.capabilities[at];
                let flat = scope
                    .is_none()
                    .then(|| format!("{}_{}", capability.source.name, capability.name));
                flat.into_iter()
                    .chain([capability.name.clone()])
                    .map(move |key| Candidate(identifiers::identifier(&key, ""), at))
            };
            let found: indexmap::IndexSet<usize> =
                nearest(wanted, among.iter().copied().flat_map(keys), 8)
                    .into_iter()
                    .map(|candidate| candidate.1)
                    .collect();
            found
                .into_iter()
                .take(4)
                .map(|at| shown_name(catalog, at))
                .collect::<Vec<_>>()
        };
        let near = Some(close(&own))
            .filter(|near| !near.is_empty())
            .unwrap_or_else(|| close(&others));
        let suggestion = if near.is_empty() {
            String::new()
        } else {
            format!(" Did you mean {}?", near.join(" or "))
        };
        NearMisses {
            own_source,
            own,
            suggestion,
        }
    }

    pub(super) fn not_found(&self, catalog: &Catalog, name: &str) -> Fault {
        let (names, shown) = (&catalog.names, one_line(name, 200));
        if let Lookup::Ambiguous(all) = names.capability(name) {
            let forms: Vec<String> = all
                .iter()
                .map(|at| {
                    format!(
                        "{} [{}]",
                        shown_name(catalog, *at),
                        catalog.capabilities[*at].id
                    )
                })
                .collect();
            return Fault::new(
                Class::Lookup,
                format!("`{shown}` is ambiguous: write {}", forms.join(" or ")),
            );
        }
        let scope = names.split_scoped(name);
        if let (Some((Lookup::Ambiguous(all), _)), _) | (None, Lookup::Ambiguous(all)) =
            (&scope, &names.source(name))
        {
            return Fault::new(Class::Lookup, ambiguous_source(catalog, name, all));
        }
        let NearMisses {
            own_source,
            own,
            suggestion,
        } = self.near_misses(catalog, name);
        let hint = match own_source.and_then(|source| names.source_form(source)) {
            Some(form) => {
                let members: Vec<String> =
                    own.iter().filter_map(|at| names.member_form(*at)).collect();
                format!(
                    "`{form}` has: {}.",
                    if members.is_empty() {
                        "nothing".to_owned()
                    } else {
                        list_within(&members, 500)
                    }
                )
            }
            None => format!(
                "Find it with search_capabilities. The sources are: {}.",
                self.source_list(400)
            ),
        };
        Fault::new(
            Class::Lookup,
            format!("There is no capability `{shown}`.{suggestion}"),
        )
        .with_hint(hint)
    }

    /// The configured sources as a snippet writes them, in about `limit` characters.
    pub(crate) fn source_list(&self, limit: usize) -> String {
        let catalog = Catalog::new(
            self.shared
                .registry
                .sources()
                .iter()
                .map(|source| source.id().clone())
                .collect(),
            Vec::new(),
        );
        let form = |(at, source): (usize, &crate::catalog::SourceId)| {
            catalog
                .names
                .source_form(at)
                .unwrap_or_else(|| source.to_string())
        };
        let mut forms: Vec<String> = catalog.names.sources.iter().enumerate().map(form).collect();
        if self.shared.registry.rules.read().is_ambient() {
            forms.insert(0, "any binary on PATH".into());
        }
        if forms.is_empty() {
            "none".into()
        } else {
            list_within(&forms, limit)
        }
    }

    pub(crate) fn binary(&self, name: &str) -> Result<Arc<Binary>, Fault> {
        let (registry, catalog) = (&self.shared.registry, self.shared.registry.catalog());
        match catalog.names.qualified_source(Kind::Cli, name) {
            Lookup::Ambiguous(all) => Err(Fault::new(
                Class::Lookup,
                ambiguous_source(&catalog, name, &all),
            )),
            Lookup::One(at)
                if let Some(Source::Binary(binary)) =
                    registry.source(&catalog.names.sources[at]) =>
            {
                Ok(binary)
            }
            _ => {
                let spellings = [name.to_owned(), name.replace('_', "-")]
                    .map(|name| registry.unlisted_binary(&name));
                Ok(spellings
                    .iter()
                    .find(|binary| binary.locate().is_ok())
                    .unwrap_or(&spellings[0])
                    .clone())
            }
        }
    }

    /// What a snippet's undefined name stands for: `capability`, `package` or `cli`.
    pub(super) async fn meaning_of(&self, name: &str, is_called: bool) -> Option<&'static str> {
        let catalog = self.shared.registry.catalog();
        let package = self
            .shared
            .sandbox
            .packages
            .provider(name)
            .filter(|_| !is_called);
        // A call can wait for its source by itself, and then say what is near.
        let may_be_alias = !catalog.names.possible_sources(name).is_empty();
        if catalog.names.capability(name) != Lookup::None
            || (is_called && (may_be_alias || !catalog.names.members_called(name).is_empty()))
        {
            return Some("capability");
        }
        if may_be_alias && self.resolve(name).await.is_ok() {
            return Some("capability");
        }
        let is_binary = || {
            self.shared.registry.rules.read().is_ambient()
                && self
                    .binary(name)
                    .is_ok_and(|binary| binary.locate().is_ok())
        };
        package
            .map(|_| "package")
            .or_else(|| is_binary().then_some("cli"))
    }
}

struct Candidate(String, usize);

impl AsRef<str> for Candidate {
    fn as_ref(&self) -> &str {
        &self.0
    }
}
