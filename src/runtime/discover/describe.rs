//! Stubs and schemas, by name.

use std::sync::Arc;

use indexmap::IndexSet;
use serde_json::json;

use super::near_misses::not_found;
use super::overview::source_line;
use super::render::{Detail, full_entries, render};
use super::view::{BRIEF_WAIT, View};
use crate::catalog::identifiers::is_built_in;
use crate::catalog::stubs::comment_block;
use crate::catalog::{Catalog, Kind, Lookup};
use crate::sources::State;
use crate::support::exact;
use crate::support::text::{one_line, redact_and_shorten};

const MAX_NAMES: usize = 200;
const MAX_NAME_CHARS: usize = 4096;

/// As the agent may have copied it from a search hit.
fn bare(name: &str) -> String {
    let name = name
        .trim()
        .trim_start_matches("await ")
        .trim_end_matches("()");
    if name.len() > MAX_NAME_CHARS {
        redact_and_shorten(name, MAX_NAME_CHARS)
    } else {
        name.to_owned()
    }
}

/// The text, and whether every name was found.
pub async fn describe(view: &View, names: &[&str], detail: Detail) -> (String, bool) {
    let mut names: Vec<String> = names
        .iter()
        .take(MAX_NAMES + 1)
        .map(|name| bare(name))
        .collect();
    let surplus = (names.len() > MAX_NAMES).then(|| names.remove(MAX_NAMES));
    let before = view.catalog();
    if names
        .iter()
        .any(|name| before.names.capability(name) == Lookup::None)
    {
        view.gather(view.shown_sources(), BRIEF_WAIT).await;
    }
    let mut listed_names = Vec::new();
    let mut parts = Vec::new();
    for name in names {
        match study_program(view, &name).await {
            Some((own_catalog, at)) => parts.push((own_catalog, vec![at])),
            None => listed_names.push(name),
        }
    }

    let catalog = view.catalog();
    let mut hits = IndexSet::new();
    let mut problems = Vec::new();
    for name in listed_names {
        match named(view, &catalog, &name) {
            Ok(found) => hits.extend(found),
            Err(problem) => problems.push((name, problem)),
        }
    }
    problems.extend(surplus.map(|name| {
        (
            name,
            format!("Only the first {MAX_NAMES} names were looked up."),
        )
    }));
    if !hits.is_empty() {
        parts.insert(0, (catalog, Vec::from_iter(hits)));
    }

    if detail == Detail::Full {
        let entries = parts
            .iter()
            .flat_map(|(catalog, hits)| full_entries(view, catalog, hits));
        let errors = problems
            .iter()
            .map(|(name, problem)| json!({"name": name, "error": problem}));
        return (
            exact::to_string(&entries.chain(errors).collect()),
            problems.is_empty(),
        );
    }
    let mut sections = Vec::new();
    for (catalog, hits) in &parts {
        sections.push(render(view, catalog, hits, detail).await);
    }
    sections.extend(
        problems
            .iter()
            .map(|(_, problem)| comment_block(problem, 3000).trim_end().to_owned()),
    );
    if !problems.is_empty() {
        sections.extend(
            view.notices()
                .map(|notice| comment_block(&notice, 3000).trim_end().to_owned()),
        );
    }
    if sections.is_empty() {
        sections.push(
            "# Give `names`: ids, aliases or source names, as search_capabilities shows them."
                .into(),
        );
    }
    (sections.join("\n\n"), problems.is_empty())
}

/// Why a source has no list, if it has none and the caller may know.
fn trouble(view: &View, catalog: &Catalog, source: usize) -> Option<String> {
    let source = view
        .source(&catalog.names.sources[source])
        .filter(|source| view.shows(source))?;
    let is_troubled = source.status(&view.requester.name).state != State::Ready
        && source.capabilities().is_empty();
    is_troubled.then(|| source_line(view, catalog, source))
}

fn named(view: &View, catalog: &Catalog, name: &str) -> Result<Vec<usize>, String> {
    match (catalog.names.source(name), catalog.names.capability(name)) {
        (Lookup::None, Lookup::None) if is_built_in(name) => Err(format!(
            "`{name}` is built into every snippet; `help({name})` there describes it."
        )),
        (Lookup::One(source), _) => {
            let found = view.visible_in(catalog, &catalog.names.sources[source]);
            if found.is_empty() {
                let denied = || format!("`{}` has nothing that you may call.", one_line(name, 80));
                return Err(trouble(view, catalog, source).unwrap_or_else(denied));
            }
            Ok(found)
        }
        (_, Lookup::One(at)) => {
            let decision = view.decide(&catalog.capabilities[at]);
            if decision.is_denied() {
                return Err(format!(
                    "`{}` is not allowed: {}.",
                    one_line(name, 200),
                    decision.rule
                ));
            }
            Ok(vec![at])
        }
        _ => {
            let mut possible = catalog.names.possible_sources(name).into_iter();
            Err(possible
                .find_map(|source| trouble(view, catalog, source))
                .unwrap_or_else(|| {
                    let fault = not_found(view, catalog, name);
                    format!("{} {}", fault.message, fault.hint.unwrap_or_default())
                }))
        }
    }
}

/// Reads the help behind `git.log`, `gh pr list` or `cli:jq`. A program that is no source gets a catalog of its own.
async fn study_program(view: &View, name: &str) -> Option<(Arc<Catalog>, usize)> {
    let unprefixed = Kind::command_in(name).or(name.strip_prefix("cli."));
    let mut words: Vec<String> = unprefixed
        .unwrap_or(name)
        .split([' ', '.', '/'])
        .map(String::from)
        .collect();
    let program = words.remove(0);
    let catalog = view.catalog();
    let is_source = catalog.names.qualified_source(Kind::CLI, &program) != Lookup::None;
    let means_another = catalog.names.source(&program) != Lookup::None
        || catalog.names.capability(name) != Lookup::None;
    if !is_source && unprefixed.is_none() && means_another {
        return None;
    }
    let source = view.installed_program(&program)?;
    let command = source.as_command()?;
    command.study(&words, &view.requester).await;
    if is_source
        || command
            .decide_arguments(&words, &view.requester.permissions)
            .is_denied()
    {
        return None;
    }
    let own = Catalog::new(vec![source.id().clone()], source.capabilities());
    let subcommand = words.join(" ").replace('_', "-");
    let at = own
        .capabilities
        .iter()
        .position(|capability| capability.name == subcommand);
    Some((Arc::new(own), at.unwrap_or(0)))
}
