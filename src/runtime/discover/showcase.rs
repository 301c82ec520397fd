//! The calls that stand in `execute_code`'s description, so that a small task needs no search.

use indexmap::{IndexMap, IndexSet};

use super::view::View;
use crate::catalog::stubs::Stub;
use crate::catalog::{Capability, Catalog, Kind, Lookup};
use crate::sources::State;

/// How many optional parameters a call shows: all if there is room for that, and otherwise fewer.
const DETAILS: [usize; 3] = [usize::MAX, 3, 0];
/// The shortest call, with its line break.
const LEAST_CHARS: usize = 7;
/// In the order in which they make a source's first calls.
const FIRST_VERBS: [&str; 7] = ["search", "list", "get", "read", "fetch", "query", "create"];

#[derive(Default)]
pub struct Showcase {
    pub calls: Vec<String>,
    /// Whether nothing is left to find by a search, but for binaries' subcommands and servers' resources.
    pub is_whole: bool,
}

/// As it counts in JSON, where a line break takes two characters and a foreign letter up to twelve.
fn width(call: &str) -> usize {
    2 + call
        .chars()
        .map(|c| {
            if c.is_ascii() {
                1 + usize::from(c == '"' || c == '\\')
            } else {
                6 * c.len_utf16()
            }
        })
        .sum::<usize>()
}

/// What this caller may use, by source. A binary counts once, unless only some of its subcommands are allowed.
fn candidates(view: &View, catalog: &Catalog) -> Vec<Vec<usize>> {
    let mut by_source = IndexMap::<_, Vec<usize>>::new();
    for (at, capability) in catalog.capabilities.iter().enumerate() {
        let own = by_source.entry(&capability.source).or_default();
        let is_covered = capability.source.kind.is_command
            && own
                .first()
                .is_some_and(|first| catalog.capabilities[*first].name.is_empty());
        if capability.protocol_method.is_none() && !is_covered && view.is_visible(capability) {
            own.push(at);
        }
    }
    for source in view.shown_sources() {
        if source.status(&view.requester.name).state == State::Failed {
            by_source.shift_remove(source.id());
        }
    }
    // Scripts are made for this very project.
    by_source.sort_by_key(|source, _| source.kind != Kind::SCRIPT);
    by_source.into_values().collect()
}

/// Plain lookups with short names come first, since they are what a small task needs.
fn usefulness(capability: &Capability) -> impl Ord + use<> {
    let name = capability.name.to_lowercase();
    let verb = FIRST_VERBS.iter().position(|verb| name.contains(verb));
    (
        verb.is_none(),
        name.split(['_', '-']).count(),
        verb,
        name.len(),
    )
}

async fn most_used(view: &View, catalog: &Catalog) -> Vec<usize> {
    let Some(history) = &view.snapshot.history else {
        return Vec::new();
    };
    let ids = history
        .most_used(view.requester.name.clone(), view.snapshot.project.clone())
        .await;
    let place = |id: &String| match catalog.names.capability(id) {
        Lookup::One(at) => Some(at).filter(|at| view.is_visible(&catalog.capabilities[*at])),
        _ => None,
    };
    ids.iter().filter_map(place).collect()
}

/// It waits for no server, and so has only what is cached or has been listed already.
pub async fn showcase(view: &View, room: usize) -> Showcase {
    let catalog = &*view.catalog();
    let call = |at: usize, detail| {
        Stub {
            catalog,
            at,
            observed: None,
        }
        .bare_call(detail)
    };
    let mut by_source = candidates(view, catalog);
    let count = by_source.iter().map(Vec::len).sum::<usize>();
    for detail in DETAILS.into_iter().filter(|_| count * LEAST_CHARS <= room) {
        let calls = Vec::from_iter(
            by_source
                .iter()
                .flatten()
                .filter_map(|at| call(*at, detail)),
        );
        if calls.iter().map(|call| width(call)).sum::<usize>() <= room {
            let are_listed = view
                .shown_sources()
                .iter()
                .all(|source| !source.capabilities().is_empty());
            return Showcase {
                is_whole: are_listed && calls.len() == count,
                calls,
            };
        }
    }

    let used = most_used(view, catalog).await;
    for own in &mut by_source {
        own.sort_by_cached_key(|at| usefulness(&catalog.capabilities[*at]));
    }
    let rounds = (0..room / LEAST_CHARS)
        .flat_map(|round| by_source.iter().filter_map(move |own| own.get(round)));
    let wanted: IndexSet<usize> = used
        .iter()
        .chain(rounds)
        .copied()
        .take(room / LEAST_CHARS)
        .collect();
    let mut left = room;
    let mut chosen = Vec::new();
    for at in wanted {
        let detail = if used.contains(&at) {
            DETAILS[1]
        } else {
            DETAILS[2]
        };
        if let Some(call) = call(at, detail).filter(|call| width(call) <= left) {
            left -= width(&call);
            chosen.push(call);
        }
    }
    Showcase {
        calls: chosen,
        is_whole: false,
    }
}
