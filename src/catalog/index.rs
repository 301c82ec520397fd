//! Lexical ranking: BM25F over a capability's name, source, description and parameters.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Capability, schema, terms};

const K1: f32 = 2.5;
/// What a name gains when the query has all of its words.
const WHOLE_NAME_BONUS: f32 = 0.5;
/// How much it counts that a capability's whole source is about the query's words.
const SOURCE_WEIGHT: f32 = 0.5;
/// For name, source, description and parameters: the weight, and how much a long field is discounted.
const FIELDS: [(f32, f32); 4] = [(3.0, 0.5), (2.0, 0.3), (1.0, 0.6), (0.3, 0.6)];
const MAX_QUERY_TERMS: usize = 200;
const MAX_CORRECTIONS: usize = 4;
/// A guess counts less than a word that was typed.
const CORRECTED_WEIGHT: f32 = 0.6;

#[derive(Default)]
pub struct Index {
    size: usize,
    terms: HashMap<String, usize>,
    /// For each term: the capabilities that have it, and what it adds to their scores.
    postings: Vec<Vec<(u32, f32)>>,
    /// For each term: the capabilities that have it in their names, and its share of the name.
    in_names: Vec<Vec<(u32, f32)>>,
    /// For each term: the sources that use it, and what it adds to their capabilities' scores.
    in_sources: Vec<Vec<(u32, f32)>>,
    source_of: Vec<u32>,
    /// Each word as written, and its term.
    vocabulary: HashMap<String, Option<usize>>,
}

pub struct Scores {
    pub scores: Vec<f32>,
    pub corrections: Vec<(String, String)>,
}

fn fields(capability: &Capability) -> [String; 4] {
    let input = &capability.input;
    let mut parameters = String::new();
    for (name, field) in schema::fields(input, &[input]).iter().take(200) {
        let listed = field
            .variants
            .iter()
            .flatten()
            .find_map(|schema| schema["enum"].as_array());
        let values = listed
            .into_iter()
            .flatten()
            .filter_map(|value| value.as_str())
            .take(50);
        let texts = [*name, field.description(input)].into_iter().chain(values);
        parameters.extend(texts.flat_map(|text| [&text[..text.floor_char_boundary(500)], " "]));
    }
    [
        capability.name.clone(),
        capability.tags[1..].join(" "),
        capability.description.clone(),
        parameters,
    ]
}

fn rarity(having: usize, all: usize) -> f32 {
    (1.0 + (all as f32 - having as f32 + 0.5) / (having as f32 + 0.5)).ln()
}

fn add(posting: &mut Vec<(u32, f32)>, at: u32, amount: f32) {
    match posting.last_mut() {
        Some((last, sum)) if *last == at => *sum += amount,
        _ => posting.push((at, amount)),
    }
}

fn distinct(fields: &[&Vec<usize>]) -> Vec<usize> {
    let mut terms: Vec<usize> = fields.iter().copied().flatten().copied().collect();
    terms.sort_unstable();
    terms.dedup();
    terms
}

impl Index {
    pub fn new(capabilities: &[Arc<Capability>]) -> Self {
        let mut index = Self {
            size: capabilities.len(),
            ..Self::default()
        };
        let documents: Vec<[Vec<usize>; 4]> = capabilities
            .iter()
            .map(|capability| fields(capability).map(|text| index.learn(&text)))
            .collect();
        let average: [f32; 4] = std::array::from_fn(|field| {
            (documents
                .iter()
                .map(|document| document[field].len())
                .sum::<usize>() as f32
                / index.size as f32)
                .max(1.0)
        });
        for (at, document) in (0..).zip(&documents) {
            for (field, (weight, b)) in FIELDS.into_iter().enumerate() {
                let frequency =
                    weight / (1.0 - b + b * document[field].len() as f32 / average[field]);
                for &term in &document[field] {
                    add(&mut index.postings[term], at, frequency);
                }
            }
        }
        for posting in &mut index.postings {
            let rarity = rarity(posting.len(), index.size);
            posting.iter_mut().for_each(|(_, frequency)| {
                *frequency = rarity * *frequency * (K1 + 1.0) / (*frequency + K1)
            });
        }
        index.relate(capabilities, &documents);
        index
    }

    /// Fills in the names and the sources. A source's capabilities stand together.
    fn relate(&mut self, capabilities: &[Arc<Capability>], documents: &[[Vec<usize>; 4]]) {
        (self.in_names, self.in_sources) = (
            vec![Vec::new(); self.postings.len()],
            vec![Vec::new(); self.postings.len()],
        );
        let sources: Vec<_> = capabilities.chunk_by(|a, b| a.source == b.source).collect();
        for (source, members) in (0..).zip(&sources) {
            for [name, tags, description, _] in &documents[self.source_of.len()..][..members.len()]
            {
                let (at, own) = (self.source_of.len() as u32, distinct(&[name]));
                own.iter()
                    .for_each(|term| add(&mut self.in_names[*term], at, 1.0 / own.len() as f32));
                distinct(&[name, tags, description])
                    .iter()
                    .for_each(|term| {
                        add(
                            &mut self.in_sources[*term],
                            source,
                            1.0 / members.len() as f32,
                        )
                    });
                self.source_of.push(source);
            }
        }
        for posting in &mut self.in_sources {
            let weight = SOURCE_WEIGHT * rarity(posting.len(), sources.len());
            posting.iter_mut().for_each(|(_, share)| *share *= weight);
        }
    }

    fn learn(&mut self, text: &str) -> Vec<usize> {
        let mut found = Vec::new();
        terms::words(text, |word| {
            let term = self.vocabulary.get(word).copied().unwrap_or_else(|| {
                let term = (!terms::is_function_word(word)).then(|| {
                    *self.terms.entry(terms::stem(word)).or_insert_with(|| {
                        self.postings.push(Vec::new());
                        self.postings.len() - 1
                    })
                });
                self.vocabulary.insert(word.to_owned(), term);
                term
            });
            found.extend(term);
        });
        found
    }

    /// The commonest known word that is a slip of the finger away, or that the word abbreviates.
    fn correct(&self, word: &str) -> Option<(&str, usize)> {
        let lone_character = word.chars().count() == 1 && word.starts_with(terms::is_cjk);
        if !lone_character
            && (word.len() < 4 || !word.bytes().all(|byte| byte.is_ascii_alphabetic()))
        {
            return None;
        }
        let allowed = if word.len() >= 8 { 2 } else { 1 };
        let distance = |known: &str| {
            if lone_character {
                return known.contains(word).then_some(0);
            }
            let comparable = known.len().abs_diff(word.len()) <= allowed
                && known.as_bytes()[0] == word.as_bytes()[0];
            let slips = comparable
                .then(|| strsim::osa_distance(word, known))
                .filter(|slips| *slips <= allowed);
            slips.or(known.starts_with(word).then_some(allowed + 1))
        };
        let candidates = self
            .vocabulary
            .iter()
            .filter_map(|(known, term)| Some((distance(known)?, known.as_str(), (*term)?)));
        let best = candidates.min_by_key(|(distance, known, term)| {
            (
                *distance,
                std::cmp::Reverse(self.postings[*term].len()),
                *known,
            )
        });
        best.map(|(_, known, term)| (known, term))
    }

    pub fn score(&self, query: &str) -> Scores {
        let (mut weights, mut unknown) = (Vec::<(usize, f32)>::new(), Vec::new());
        terms::words(query, |word| match self.terms.get(&terms::stem(word)) {
            _ if terms::is_function_word(word) || weights.len() >= MAX_QUERY_TERMS => {}
            Some(term) => match weights.iter_mut().find(|(known, _)| known == term) {
                // Saying it again counts, but less each time.
                Some((_, weight)) => *weight += 0.5 / *weight,
                None => weights.push((*term, 1.0)),
            },
            None => unknown.push(word.to_owned()),
        });
        let mut corrections = Vec::new();
        // In a long query an unknown word is likelier to be its subject matter than a typo.
        if weights.len() < MAX_CORRECTIONS {
            for word in unknown.into_iter().take(MAX_CORRECTIONS) {
                if let Some((known, term)) = self.correct(&word) {
                    weights.push((term, CORRECTED_WEIGHT));
                    corrections.push((word, known.to_owned()));
                }
            }
        }
        let [mut scores, mut name_shares, mut by_source] = [(); 3].map(|()| vec![0.0; self.size]);
        for (term, weight) in weights {
            self.postings[term]
                .iter()
                .for_each(|(at, score)| scores[*at as usize] += weight * score);
            self.in_names[term]
                .iter()
                .for_each(|(at, share)| name_shares[*at as usize] += share);
            self.in_sources[term]
                .iter()
                .for_each(|(source, score)| by_source[*source as usize] += weight * score);
        }
        for (at, score) in scores
            .iter_mut()
            .enumerate()
            .filter(|(_, score)| **score > 0.0)
        {
            *score = *score * (1.0 + WHOLE_NAME_BONUS * name_shares[at])
                + by_source[self.source_of[at] as usize];
        }
        Scores {
            scores,
            corrections,
        }
    }
}
