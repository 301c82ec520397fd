//! From a name in a snippet to what it means. A name waits for its own source, and for no other.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde_json::{Map, Value, json};

use super::near_misses::not_found;
use super::view::View;
use crate::catalog::{Catalog, Kind, Lookup};
use crate::policy::Subject;
use crate::sources::Source;
use crate::support::fault::{Class, Fault};
use crate::support::text::one_line;

/// Where a call goes.
pub struct Target {
    pub source: Arc<dyn Source>,
    /// The capability's place in a catalog. A command can be called without one.
    pub listed: Option<(Arc<Catalog>, usize)>,
}

fn table_entry(view: &View, catalog: &Catalog, spelling: &str, found: &Lookup) -> Option<Value> {
    match found {
        Lookup::One(at) => {
            let source = &catalog.names.sources[*at];
            Some(
                json!({"kind": source.kind.tag, "source": source.name, "qualified": catalog.names.qualified_form(*at)}),
            )
        }
        Lookup::Ambiguous(all) => Some(
            json!({"kind": "ambiguous", "source": view.ambiguous_source(catalog, spelling, all)}),
        ),
        Lookup::None => None,
    }
}

/// The names under which a snippet sees the sources.
pub fn source_table(view: &View) -> Value {
    let catalog = view.snapshot.sources.names_only();
    let is_shown = |at: &usize| view.shows_id(&catalog.names.sources[*at]);
    let mut table = Map::new();
    for (spelling, found) in catalog.names.source_spellings() {
        let may_know = match &found {
            Lookup::One(at) => is_shown(at),
            Lookup::Ambiguous(all) => all.iter().any(is_shown),
            Lookup::None => false,
        };
        if let Some(entry) = table_entry(view, &catalog, &spelling, &found).filter(|_| may_know) {
            table.insert(spelling, entry);
        }
    }
    table.into()
}

fn candidates(view: &View, catalog: &Catalog, name: &str) -> Vec<Arc<dyn Source>> {
    let ids = match catalog.names.capability(name) {
        Lookup::One(at) => vec![&catalog.capabilities[at].source],
        _ => catalog
            .names
            .possible_sources(name)
            .into_iter()
            .map(|at| &catalog.names.sources[at])
            .collect(),
    };
    ids.into_iter()
        .filter_map(|id| view.source(id))
        .cloned()
        .collect()
}

/// The catalog once one of these sources is live and has the name. If none can start, it gives the first one's error.
async fn live_catalog(
    view: &View,
    sources: Vec<Arc<dyn Source>>,
    name: &str,
) -> Result<Arc<Catalog>, Fault> {
    let mut starting = FuturesUnordered::new();
    for source in sources {
        starting.push(source.until_ready(&view.requester.name));
    }
    let mut failure = None;
    while let Some(outcome) = starting.next().await {
        let catalog = view.catalog();
        if outcome.is_ok() && catalog.names.capability(name) != Lookup::None {
            return Ok(catalog);
        }
        failure = failure.or(outcome.err());
    }
    failure.map_or_else(|| Ok(view.catalog()), Err)
}

fn found_in(
    view: &View,
    catalog: Arc<Catalog>,
    name: &str,
) -> Result<(Arc<Catalog>, usize), Fault> {
    match catalog.names.capability(name) {
        Lookup::One(at) => Ok((catalog, at)),
        _ => Err(not_found(view, &catalog, name)),
    }
}

/// For the user's own commands, which may look into a source that policy denies.
pub async fn resolve_any(view: &View, name: &str) -> Result<(Arc<Catalog>, usize), Fault> {
    let sources = candidates(view, &view.catalog(), name);
    found_in(view, live_catalog(view, sources, name).await?, name)
}

/// A source that is denied to the caller is not started, and says nothing of itself.
async fn resolve(view: &View, name: &str) -> Result<(Arc<Catalog>, usize), Fault> {
    let catalog = view.catalog();
    let (shown, hidden): (Vec<_>, Vec<_>) = candidates(view, &catalog, name)
        .into_iter()
        .partition(|source| view.shows(source));
    if let Some(source) = hidden
        .first()
        .filter(|_| shown.is_empty() && catalog.names.capability(name) == Lookup::None)
    {
        let member = catalog
            .names
            .split_scoped(name)
            .map_or(name, |(_, member)| member);
        let decision = view
            .requester
            .permissions
            .decide(&Subject::of_id(&format!("{}/{member}", source.id())));
        if decision.is_denied() {
            return Err(decision.refusal(&format!("`{}`", one_line(name, 200))));
        }
    }
    found_in(view, live_catalog(view, shown, name).await?, name)
}

pub async fn target_of(view: &View, name: &str) -> Result<Target, Fault> {
    if let Some(program) = Kind::command_in(name) {
        return Ok(Target {
            source: view.program(program)?,
            listed: None,
        });
    }
    // A program can be called by its name alone, as in `call_tool("git", ...)`.
    let known = view.catalog();
    if let (Lookup::None, Lookup::One(at)) =
        (known.names.capability(name), known.names.source(name))
        && let Some(source) = view
            .source(&known.names.sources[at])
            .filter(|source| source.as_command().is_some())
    {
        return Ok(Target {
            source: source.clone(),
            listed: None,
        });
    }
    let (catalog, at) = resolve(view, name).await?;
    let source = view.source(&catalog.capabilities[at].source);
    let source = source.ok_or_else(|| {
        Fault::new(
            Class::Lookup,
            format!("the source of `{}` is gone", one_line(name, 200)),
        )
    })?;
    Ok(Target {
        source: source.clone(),
        listed: Some((catalog, at)),
    })
}

/// The attributes that a source has in a snippet.
pub async fn members_of(view: &View, source: &str) -> Result<Vec<String>, Fault> {
    let scope = format!("{source}.");
    let mut sources = candidates(view, &view.catalog(), &scope);
    sources.retain(|source| view.shows(source));
    let catalog = live_catalog(view, sources, &scope).await?;
    let Lookup::One(source) = catalog.names.source(source) else {
        return Ok(Vec::new());
    };
    let visible = view.visible_in(&catalog, &catalog.names.sources[source]);
    Ok(visible
        .into_iter()
        .filter_map(|at| catalog.names.member_form(at))
        .collect())
}

/// What a snippet's undefined name stands for: "capability", "package", "cli", or an entry of the table of sources.
pub async fn meaning_of(view: &View, name: &str, is_called: bool) -> Option<Value> {
    let catalog = view.catalog();
    // The table lacks a source that is denied. Code that names one is told so when it calls.
    if let Some(entry) = table_entry(view, &catalog, name, &catalog.names.source(name)) {
        return Some(entry);
    }
    // A call can wait for its source by itself, and then say what is near.
    let may_be_alias = !catalog.names.possible_sources(name).is_empty();
    let may_be_member = !catalog.names.members_called(name).is_empty();
    let is_capability = catalog.names.capability(name) != Lookup::None
        || (is_called && (may_be_alias || may_be_member))
        || (may_be_alias && resolve(view, name).await.is_ok());
    if is_capability {
        return Some("capability".into());
    }
    if !is_called && view.snapshot.sandbox.packages.provider(name).is_some() {
        return Some("package".into());
    }
    let is_program = view.snapshot.commands.is_ambient() && view.installed_program(name).is_some();
    is_program.then(|| "cli".into())
}
