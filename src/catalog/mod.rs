//! What can be called: ids, names, ranking and stubs. No I/O, and no idea of how a call is made.

pub mod arguments;
mod capability;
mod effect;
pub mod identifiers;
mod literals;
mod names;
mod ranking;
pub mod schema;
pub mod shapes;
pub mod stubs;
mod types;

use std::sync::{Arc, OnceLock};

pub use self::capability::{Capability, Kind, Schemas, SourceId};
pub use self::effect::{Declared, Effect, Safety};
pub use self::names::{Lookup, Names};

/// One moment's capabilities. A source whose list changes makes a new catalog.
pub struct Catalog {
    pub capabilities: Vec<Arc<Capability>>,
    pub names: Names,
    index: OnceLock<ranking::Index>,
}

/// The lexical share of a score that mixes in embeddings.
const LEXICAL_SHARE: f32 = 0.4;

impl Catalog {
    pub fn new(sources: Vec<SourceId>, capabilities: Vec<Arc<Capability>>) -> Self {
        Self {
            names: Names::new(sources, &capabilities),
            capabilities,
            index: OnceLock::new(),
        }
    }

    /// How a snippet calls a capability, or its id if no name reaches it.
    pub fn shown_name(&self, at: usize) -> String {
        self.names
            .call_form(at)
            .unwrap_or_else(|| self.capabilities[at].id.clone())
    }

    fn index(&self) -> &ranking::Index {
        self.index
            .get_or_init(|| ranking::Index::new(&self.capabilities))
    }

    /// The best `limit` of the capabilities that `keep` accepts. `similarities` has a cosine for each capability.
    pub fn rank(
        &self,
        query: &str,
        similarities: Option<&[f32]>,
        limit: usize,
        keep: impl Fn(&Capability) -> bool,
    ) -> Ranking {
        let ranking::Scores {
            mut scores,
            corrections,
        } = ranking::score(self.index(), query);
        let has_words = scores.iter().any(|score| *score > 0.0);
        if let Some(similarities) = similarities {
            let mixed = standardized(&scores).zip(standardized(similarities));
            let mixed: Vec<f32> = mixed
                .map(|(words, meaning)| LEXICAL_SHARE * words + (1.0 - LEXICAL_SHARE) * meaning)
                .collect();
            let lowest = mixed.iter().copied().fold(f32::INFINITY, f32::min);
            scores = mixed
                .into_iter()
                .map(|score| score - lowest + 1.0)
                .collect();
        }
        // Short and alike, they would otherwise crowd out the tools whenever a query says "list", "read" or "get".
        let extras = scores
            .iter_mut()
            .zip(&self.capabilities)
            .filter(|(_, capability)| capability.protocol_method.is_some());
        extras.for_each(|(score, _)| *score *= 0.6);
        if let Lookup::One(exact) = self.names.capability(query.trim().trim_end_matches("()")) {
            scores[exact] = f32::INFINITY;
        }
        // A plain word counts as a name only when it is too common to be a term, as `about` is.
        let named = if has_words {
            self.names.members_called(query.trim())
        } else {
            self.names.members_spelt(query)
        };
        named.iter().for_each(|at| scores[*at] += 1000.0);
        let matched = has_words || scores.iter().any(|score| *score >= 1000.0);
        // Scores are positive, so their bits sort as they do.
        let candidates = scores.iter().enumerate().filter(|(_, score)| **score > 0.0);
        let mut best: std::collections::BinaryHeap<_> = candidates
            .map(|(at, score)| (score.to_bits(), std::cmp::Reverse(at)))
            .collect();
        let hits = std::iter::from_fn(|| best.pop())
            .map(|(_, at)| at.0)
            .filter(|at| keep(&self.capabilities[*at]));
        Ranking {
            hits: hits.take(limit).collect(),
            corrections,
            matched,
        }
    }
}

pub struct Ranking {
    pub hits: Vec<usize>,
    /// Words of the query that matched nothing, and what was searched for instead.
    pub corrections: Vec<(String, String)>,
    /// Whether any word matched.
    pub matched: bool,
}

fn standardized(values: &[f32]) -> impl Iterator<Item = f32> {
    let count = values.len() as f32;
    let mean = values.iter().sum::<f32>() / count;
    let deviation = (values
        .iter()
        .map(|value| (value - mean).powi(2))
        .sum::<f32>()
        / count)
        .sqrt()
        .max(1e-6);
    values.iter().map(move |value| (value - mean) / deviation)
}
