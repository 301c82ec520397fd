//! Lexical ranking: BM25F over a capability's name, source, description and parameters.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Capability, schema, terms};

const K1: f32 = 1.2;
/// For name, source, description and parameters: the weight, and how much a long field is discounted.
const FIELDS: [(f32, f32); 4] = [(3.0, 0.5), (2.0, 0.3), (1.0, 0.6), (0.3, 0.6)];
const MAX_QUERY_TERMS: usize = 200;
const MAX_CORRECTIONS: usize = 4;
/// A guess counts less than a word that was typed.
const CORRECTED_WEIGHT: f32 = 0.6;

pub struct Index {
    size: usize,
    terms: HashMap<String, usize>,
    /// For each term: the capabilities that have it, and what it adds to their scores.
    postings: Vec<Vec<(u32, f32)>>,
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
    for (name, field) in schema::fields(input, input).iter().take(200) {
        let values = field.schema["enum"].as_array().into_iter().flatten().filter_map(|value| value.as_str()).take(50);
        let texts = [*name, schema::description(input, field.schema)].into_iter().chain(values);
        parameters.extend(texts.flat_map(|text| [&text[..text.floor_char_boundary(500)], " "]));
    }
    [capability.name.clone(), capability.tags[1..].join(" "), capability.description.clone(), parameters]
}

impl Index {
    pub fn new(capabilities: &[Arc<Capability>]) -> Self {
        let mut index =
            Self { size: capabilities.len(), terms: HashMap::new(), postings: Vec::new(), vocabulary: HashMap::new() };
        let documents: Vec<[Vec<usize>; 4]> =
            capabilities.iter().map(|capability| fields(capability).map(|text| index.learn(&text))).collect();
        let average: [f32; 4] = std::array::from_fn(|field| {
            (documents.iter().map(|document| document[field].len()).sum::<usize>() as f32 / index.size as f32).max(1.0)
        });
        for (at, document) in (0..).zip(&documents) {
            for (field, (weight, b)) in FIELDS.into_iter().enumerate() {
                let frequency = weight / (1.0 - b + b * document[field].len() as f32 / average[field]);
                for &term in &document[field] {
                    match index.postings[term].last_mut() {
                        Some((last, sum)) if *last == at => *sum += frequency,
                        _ => index.postings[term].push((at, frequency)),
                    }
                }
            }
        }
        for posting in &mut index.postings {
            let rarity = (1.0 + (index.size as f32 - posting.len() as f32 + 0.5) / (posting.len() as f32 + 0.5)).ln();
            posting
                .iter_mut()
                .for_each(|(_, frequency)| *frequency = rarity * *frequency * (K1 + 1.0) / (*frequency + K1));
        }
        index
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
        if !lone_character && (word.len() < 4 || !word.bytes().all(|byte| byte.is_ascii_alphabetic())) {
            return None;
        }
        let allowed = if word.len() >= 8 { 2 } else { 1 };
        let distance = |known: &str| {
            if lone_character {
                return known.contains(word).then_some(0);
            }
            let comparable = known.len().abs_diff(word.len()) <= allowed && known.as_bytes()[0] == word.as_bytes()[0];
            let slips = comparable.then(|| strsim::osa_distance(word, known)).filter(|slips| *slips <= allowed);
            slips.or(known.starts_with(word).then_some(allowed + 1))
        };
        let candidates =
            self.vocabulary.iter().filter_map(|(known, term)| Some((distance(known)?, known.as_str(), (*term)?)));
        let best = candidates
            .min_by_key(|(distance, known, term)| (*distance, std::cmp::Reverse(self.postings[*term].len()), *known));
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
        let mut scores = vec![0.0; self.size];
        for (term, weight) in weights {
            self.postings[term].iter().for_each(|(at, score)| scores[*at as usize] += weight * score);
        }
        Scores { scores, corrections }
    }
}
