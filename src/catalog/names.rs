//! Which capability a name means. A name belongs to whoever is called exactly that; failing that it must have one claimant.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use super::identifiers::{
    MEMBER_PREFIX, SOURCE_PREFIX, identifier, is_reserved, skeleton, spellings,
};
use super::{Capability, Kind, SourceId};

#[derive(Debug, Clone, PartialEq)]
pub enum Lookup {
    One(usize),
    Ambiguous(Vec<usize>),
    None,
}

#[derive(Default)]
struct Table(HashMap<String, Claims>);

#[derive(Default)]
struct Claims {
    exact: Vec<usize>,
    derived: Vec<usize>,
}

impl Table {
    fn claim(&mut self, spelling: String, exact: bool, claimant: usize) {
        let claims = self.0.entry(spelling).or_default();
        let list = if exact {
            &mut claims.exact
        } else {
            &mut claims.derived
        };
        if list.last() != Some(&claimant) {
            list.push(claimant);
        }
    }

    fn claim_all(&mut self, name: &str, prefix: &str, claimant: usize) {
        self.claim(name.to_owned(), true, claimant);
        spellings(name, prefix)
            .into_iter()
            .for_each(|spelling| self.claim(spelling, false, claimant));
    }

    fn get(&self, spelling: &str) -> Lookup {
        let Some(claims) = self.0.get(spelling) else {
            return Lookup::None;
        };
        match &(if claims.exact.is_empty() {
            &claims.derived
        } else {
            &claims.exact
        })[..]
        {
            [one] => Lookup::One(*one),
            several => Lookup::Ambiguous(several.to_vec()),
        }
    }

    fn owned_by(&self, candidates: Vec<String>, claimant: usize) -> impl Iterator<Item = String> {
        candidates
            .into_iter()
            .filter(move |spelling| self.get(spelling) == Lookup::One(claimant))
    }
}

pub struct Names {
    pub sources: Vec<SourceId>,
    capabilities: Vec<Arc<Capability>>,
    source_of: Vec<usize>,
    ids: Table,
    /// `linear_list_issues`. It is the largest table by far, and most searches and calls do without it.
    flat: OnceLock<Table>,
    /// `linear`, and for each kind what follows `mcp.`.
    unqualified: Table,
    qualified: HashMap<Kind, Table>,
    /// For each source.
    members: Vec<Table>,
    by_skeleton: HashMap<String, Vec<usize>>,
}

fn flat_spellings(capability: &Capability) -> Vec<String> {
    let mut all = if capability.bare {
        spellings(&capability.name, MEMBER_PREFIX)
    } else {
        Vec::new()
    };
    let (sources, members) = (
        spellings(&capability.source.name, SOURCE_PREFIX),
        spellings(&format!("x_{}", capability.name), ""),
    );
    for source in &sources {
        // A name of nothing but punctuation would leave the source's own.
        for member in members
            .iter()
            .filter(|member| member.trim_end_matches('_') != "x")
        {
            let alias = identifier(&format!("{source}{}", &member[1..]), SOURCE_PREFIX);
            if !all.contains(&alias) {
                all.push(alias);
            }
        }
    }
    all.retain(|alias| !is_reserved(alias));
    all
}

fn flat_table(capabilities: &[Arc<Capability>]) -> Table {
    let mut flat = Table::default();
    for (at, capability) in capabilities.iter().enumerate() {
        if capability.source.kind.is_command {
            continue;
        }
        let exact = if capability.bare {
            capability.name.clone()
        } else {
            format!("{}_{}", capability.source.name, capability.name)
        };
        for alias in flat_spellings(capability) {
            let is_exact = alias == exact;
            flat.claim(alias, is_exact, at);
        }
    }
    flat
}

impl Names {
    pub fn new(sources: Vec<SourceId>, capabilities: &[Arc<Capability>]) -> Self {
        let (mut unqualified, mut qualified) = (Table::default(), HashMap::<Kind, Table>::new());
        for (at, source) in sources.iter().enumerate() {
            unqualified.claim_all(&source.name, SOURCE_PREFIX, at);
            qualified
                .entry(source.kind)
                .or_default()
                .claim_all(&source.name, SOURCE_PREFIX, at);
        }
        let positions: HashMap<&SourceId, usize> = sources.iter().zip(0..).collect();
        let source_of: Vec<usize> = capabilities
            .iter()
            .map(|capability| positions[&capability.source])
            .collect();
        let mut members: Vec<Table> = sources.iter().map(|_| Table::default()).collect();
        let mut ids = Table::default();
        let mut by_skeleton = HashMap::<_, Vec<_>>::new();
        for (at, capability) in capabilities.iter().enumerate() {
            if capability.source.kind.is_command {
                ids.claim(
                    format!("{} {}", capability.id, capability.name)
                        .trim_end()
                        .to_owned(),
                    true,
                    at,
                );
                members[source_of[at]].claim_all(&capability.name, MEMBER_PREFIX, at);
                ids.claim(
                    format!("{} {}", capability.source.name, capability.name),
                    true,
                    at,
                );
                continue;
            }
            ids.claim(capability.id.clone(), true, at);
            members[source_of[at]].claim_all(&capability.name, MEMBER_PREFIX, at);
            by_skeleton
                .entry(skeleton(&capability.name))
                .or_default()
                .push(at);
        }
        Self {
            sources,
            capabilities: capabilities.to_vec(),
            source_of,
            ids,
            flat: OnceLock::new(),
            unqualified,
            qualified,
            members,
            by_skeleton,
        }
    }

    fn flat(&self) -> &Table {
        self.flat.get_or_init(|| flat_table(&self.capabilities))
    }

    /// `linear`, `mcp.linear` or `mcp:linear`, as an index into `sources`.
    pub fn source(&self, name: &str) -> Lookup {
        match (self.unqualified.get(name), split_kind(name)) {
            (Lookup::None, Some((kind, rest))) => self.qualified_source(kind, rest),
            (found, _) => found,
        }
    }

    pub fn qualified_source(&self, kind: Kind, name: &str) -> Lookup {
        self.qualified
            .get(&kind)
            .map_or(Lookup::None, |table| table.get(name))
    }

    /// For `linear.x` and `mcp.linear.x`: the source, and the rest.
    pub fn split_scoped<'a>(&self, name: &'a str) -> Option<(Lookup, &'a str)> {
        // A source may be called `script` or `api` itself.
        if let Some((kind, rest)) = split_kind(name).filter(|(kind, _)| {
            self.qualified.contains_key(kind) || ![Kind::SCRIPT, Kind::API].contains(kind)
        }) && let Some((source, member)) =
            rest.split_once(if name.as_bytes()[kind.prefix.len()] == b':' {
                '/'
            } else {
                '.'
            })
        {
            return Some((self.qualified_source(kind, source), member));
        }
        name.split_once(['.', '/'])
            .map(|(source, member)| (self.unqualified.get(source), member))
    }

    /// Any form: an id, a flat alias, a scoped or a qualified name.
    pub fn capability(&self, name: &str) -> Lookup {
        match (self.ids.get(name), self.split_scoped(name)) {
            (Lookup::None, None) if !name.contains(' ') => self.flat().get(name),
            (Lookup::None, Some((Lookup::One(source), member))) => {
                match self.members[source].get(member) {
                    Lookup::None => self.members[source].get(&identifier(member, MEMBER_PREFIX)),
                    found => found,
                }
            }
            (found, _) => found,
        }
    }

    /// The sources that a name could belong to once their lists have arrived.
    pub fn possible_sources(&self, name: &str) -> Vec<usize> {
        let by_id: Vec<usize> = (0..self.sources.len())
            .filter(|at| name.starts_with(&format!("{}/", self.sources[*at])))
            .collect();
        let listed = |lookup: Lookup| match lookup {
            Lookup::One(source) => vec![source],
            Lookup::Ambiguous(sources) => sources,
            Lookup::None => Vec::new(),
        };
        match self.split_scoped(name) {
            _ if !by_id.is_empty() => by_id,
            Some((source, _)) => listed(source),
            None => {
                // A keyword's own underscore is part of its spelling.
                let longest = self
                    .unqualified
                    .0
                    .keys()
                    .map(String::len)
                    .max()
                    .unwrap_or(0);
                let prefixes = name
                    .match_indices('_')
                    .take_while(|(at, _)| *at <= longest)
                    .flat_map(|(at, _)| [&name[..at], &name[..=at]]);
                let claims = prefixes.filter_map(|prefix| self.unqualified.0.get(prefix));
                let mut found: Vec<usize> = claims
                    .flat_map(|claims| claims.exact.iter().chain(&claims.derived))
                    .copied()
                    .collect();
                found.retain(|source| !self.sources[*source].kind.is_command);
                found.sort_unstable();
                found.dedup();
                found
            }
        }
    }

    /// Capabilities of any source that have this name of their own.
    pub fn members_called(&self, name: &str) -> &[usize] {
        let is_name = name.contains(['_', '-'])
            || (!name.contains(' ') && name.chars().skip(1).any(char::is_uppercase));
        if is_name {
            self.members_spelt(name)
        } else {
            &[]
        }
    }

    pub fn members_spelt(&self, word: &str) -> &[usize] {
        self.by_skeleton
            .get(&skeleton(word))
            .map_or(&[], Vec::as_slice)
    }

    /// Every name under which snippets see a source.
    pub fn source_spellings(&self) -> impl Iterator<Item = (String, Lookup)> {
        let all = self
            .sources
            .iter()
            .flat_map(|source| spellings(&source.name, SOURCE_PREFIX));
        all.filter(|spelling| !is_reserved(spelling))
            .map(|spelling| (spelling.clone(), self.unqualified.get(&spelling)))
    }

    pub fn qualified_form(&self, source: usize) -> Option<String> {
        let SourceId { kind, name } = &self.sources[source];
        let spelling = self.qualified[kind]
            .owned_by(spellings(name, SOURCE_PREFIX), source)
            .next();
        match (kind, spelling) {
            (kind, spelling) if kind.is_command && spelling.as_ref() != Some(name) => {
                Some(format!("cli({})", super::literals::literal(name)))
            }
            (_, spelling) => Some(format!("{}.{}", kind.prefix, spelling?)),
        }
    }

    /// The shortest expression for a source that works.
    pub fn source_form(&self, source: usize) -> Option<String> {
        let own = spellings(&self.sources[source].name, SOURCE_PREFIX);
        self.unqualified
            .owned_by(own, source)
            .find(|spelling| !is_reserved(spelling))
            .or_else(|| self.qualified_form(source))
    }

    pub fn member_form(&self, at: usize) -> Option<String> {
        self.members[self.source_of[at]]
            .owned_by(spellings(&self.capabilities[at].name, MEMBER_PREFIX), at)
            .next()
    }

    /// The expression that discovery shows. `None` when only `call_tool` with the id reaches the capability.
    pub fn call_form(&self, at: usize) -> Option<String> {
        let (capability, source) = (&self.capabilities[at], self.source_of[at]);
        if capability.source.kind.is_command {
            let words = capability
                .name
                .split_whitespace()
                .map(|word| format!(".{}", identifier(word, "")));
            return Some(self.source_form(source)? + &words.collect::<String>());
        }
        let scoped = || {
            Some(format!(
                "{}.{}",
                self.source_form(source)?,
                self.member_form(at)?
            ))
        };
        let flat = || self.flat_aliases(at).into_iter().next();
        if capability.bare {
            flat().or_else(scoped)
        } else {
            scoped().or_else(flat)
        }
    }

    pub fn flat_aliases(&self, at: usize) -> Vec<String> {
        // Under such a name snippets see a binary, or the error about an ambiguous source.
        let is_taken = |alias: &String| match self.unqualified.get(alias) {
            Lookup::One(source) => self.sources[source].kind.is_command,
            Lookup::Ambiguous(_) => true,
            Lookup::None => false,
        };
        self.flat()
            .owned_by(flat_spellings(&self.capabilities[at]), at)
            .filter(|alias| !is_taken(alias))
            .collect()
    }
}

fn split_kind(name: &str) -> Option<(Kind, &str)> {
    Kind::ALL.into_iter().find_map(|kind| {
        Some((
            kind,
            name.strip_prefix(kind.prefix)?.strip_prefix(['.', ':'])?,
        ))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::identifiers::is_identifier;
    use super::*;

    fn names(tools: &[(String, String)]) -> Names {
        let mut sources: Vec<SourceId> = Vec::new();
        let mut capabilities: Vec<Arc<Capability>> = Vec::new();
        for (source, tool) in tools {
            let source = SourceId {
                kind: Kind::MCP,
                name: source.clone(),
            };
            if !capabilities
                .iter()
                .any(|known| known.source == source && known.name == *tool)
            {
                capabilities.push(Arc::new(Capability::new(
                    &source,
                    tool,
                    "",
                    serde_json::json!({}),
                )));
            }
            if !sources.contains(&source) {
                sources.push(source);
            }
        }
        Names::new(sources, &capabilities)
    }

    #[test]
    fn every_form_of_a_name_resolves() {
        let names = names(&[
            ("my-api".into(), "getUser".into()),
            ("my-api".into(), "import".into()),
        ]);
        for form in [
            "mcp:my-api/getUser",
            "my_api.get_user",
            "my_api.getUser",
            "my_api.getuser",
            "mcp.my_api.get_user",
            "my_api_getuser",
        ] {
            assert_eq!(names.capability(form), Lookup::One(0), "{form}");
        }
        assert_eq!(names.call_form(1).unwrap(), "my_api.import_");
        assert_eq!(names.capability("my_api_import"), Lookup::One(1));
    }

    /// Few pieces, so that names collide often.
    fn name() -> impl Strategy<Value = String> {
        let pieces = [
            "a", "B", "b", "_", "-", ".", " ", "1", "if", "mcp", "list", "é", "ﬁ", "查", "İ",
        ];
        prop::collection::vec(prop::sample::select(pieces.to_vec()), 1..4)
            .prop_map(|parts| parts.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_name_shadows_another_silently(tools in prop::collection::vec((name(), name()), 1..12)) {
            let names = names(&tools);
            for (at, capability) in names.capabilities.iter().enumerate() {
                prop_assert_eq!(names.capability(&capability.id), Lookup::One(at));
                for shown in names.call_form(at).into_iter().chain(names.flat_aliases(at)) {
                    prop_assert!(shown.split('.').all(is_identifier), "{shown} is no Python");
                    prop_assert_eq!(names.capability(&shown), Lookup::One(at), "{}", shown);
                    prop_assert!(names.possible_sources(&shown).contains(&names.source_of[at]), "{shown} would not wait");
                }
                // A spelling that it loses goes to an error, or to the one that is called exactly that.
                for alias in flat_spellings(capability) {
                    match names.capability(&alias) {
                        Lookup::One(other) if other != at => {
                            let other = &names.capabilities[other];
                            prop_assert_eq!(format!("{}_{}", other.source.name, other.name), alias);
                        }
                        found => prop_assert_ne!(found, Lookup::None),
                    }
                }
            }
        }
    }
}
