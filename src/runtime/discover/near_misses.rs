//! What to say of a name that means nothing, or more than one thing.

use indexmap::IndexSet;

use super::view::View;
use crate::catalog::stubs::Stub;
use crate::catalog::{Capability, Catalog, Lookup, identifiers};
use crate::support::fault::{Class, Fault};
use crate::support::text::{list_within, nearest, one_line};

const SIGNATURE_CHARS: usize = 500;

/// A spelling of the capability at a place in the catalog.
struct Candidate(String, usize);

impl AsRef<str> for Candidate {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

/// The source that the name begins with.
fn own_source(catalog: &Catalog, name: &str) -> Option<usize> {
    match (catalog.names.split_scoped(name), catalog.names.source(name)) {
        (Some((Lookup::One(source), _)), _) | (_, Lookup::One(source)) => Some(source),
        _ => None,
    }
}

fn nearest_among(catalog: &Catalog, name: &str, among: &[usize]) -> Vec<usize> {
    let member = catalog.names.split_scoped(name).map(|(_, member)| member);
    let mut candidates = Vec::new();
    for &at in among {
        let capability = &catalog.capabilities[at];
        // A flat alias is compared with its source's name, a member without.
        if member.is_none() {
            let flat = format!("{}_{}", capability.source.name, capability.name);
            candidates.push(Candidate(identifiers::identifier(&flat, ""), at));
        }
        candidates.push(Candidate(identifiers::identifier(&capability.name, ""), at));
    }
    let found: IndexSet<usize> = nearest(member.unwrap_or(name), candidates, 8)
        .into_iter()
        .map(|candidate| candidate.1)
        .collect();
    found.into_iter().take(4).collect()
}

/// It is empty, or a sentence after a space.
pub fn suggestion(view: &View, catalog: &Catalog, name: &str) -> String {
    let source = own_source(catalog, name).map(|at| &catalog.names.sources[at]);
    let visible =
        (0..catalog.capabilities.len()).filter(|at| view.is_visible(&catalog.capabilities[*at]));
    let (own, others): (Vec<usize>, Vec<usize>) =
        visible.partition(|at| source == Some(&catalog.capabilities[*at].source));
    let mut near = nearest_among(catalog, name, &own);
    if near.is_empty() && source.is_some() {
        // A guessed name is often a synonym of the real one.
        let member = catalog
            .names
            .split_scoped(name)
            .map_or("", |(_, member)| member);
        let is_own = |capability: &Capability| {
            source == Some(&capability.source) && view.is_visible(capability)
        };
        near = catalog.rank(member, None, 2, is_own).hits;
    }
    if near.is_empty() {
        near = nearest_among(catalog, name, &others);
    }
    let Some(&at) = near.first() else {
        return String::new();
    };
    let names = Vec::from_iter(near.iter().map(|at| catalog.shown_name(*at)));
    let signature = Stub {
        catalog,
        at,
        observed: None,
    }
    .signature(SIGNATURE_CHARS);
    format!(
        " Did you mean {}? The call is: await {signature}.",
        names.join(" or ")
    )
}

pub fn not_found(view: &View, catalog: &Catalog, name: &str) -> Fault {
    let names = &catalog.names;
    let shown = one_line(name, 200);
    if let Lookup::Ambiguous(mut all) = names.capability(name) {
        all.retain(|at| view.is_visible(&catalog.capabilities[*at]));
        let form = |at: &usize| {
            format!(
                "{} [{}]",
                catalog.shown_name(*at),
                catalog.capabilities[*at].id
            )
        };
        let forms: Vec<String> = all.iter().map(form).collect();
        if !forms.is_empty() {
            return Fault::new(
                Class::Lookup,
                format!("`{shown}` is ambiguous: write {}", forms.join(" or ")),
            );
        }
    }
    let scope = names
        .split_scoped(name)
        .map_or_else(|| names.source(name), |(scope, _)| scope);
    if let Lookup::Ambiguous(all) = scope {
        return Fault::new(Class::Lookup, view.ambiguous_source(catalog, name, &all));
    }
    let own = own_source(catalog, name).filter(|at| view.shows_id(&names.sources[*at]));
    let hint = match own.and_then(|at| Some((at, names.source_form(at)?))) {
        Some((at, form)) => {
            let visible = view.visible_in(catalog, &names.sources[at]);
            let members: Vec<String> = visible
                .into_iter()
                .filter_map(|at| names.member_form(at))
                .collect();
            let list = if members.is_empty() {
                "nothing".to_owned()
            } else {
                list_within(&members, 500)
            };
            format!("`{form}` has: {list}.")
        }
        None => format!(
            "Find it with search_capabilities. The sources are: {}.",
            view.source_list(400)
        ),
    };
    Fault::new(
        Class::Lookup,
        format!(
            "There is no capability `{shown}`.{}",
            suggestion(view, catalog, name)
        ),
    )
    .with_hint(hint)
}
