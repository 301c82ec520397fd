//! The words of a catalog: BM25F over each capability's name, source, description, parameters and title.

use std::collections::HashMap;
use std::sync::Arc;

use super::terms;
use crate::catalog::{Capability, schema};

const K1: f32 = 1.8;
/// For each of the five fields: the weight, and how much a long field is discounted.
const FIELDS: [(f32, f32); 5] = [(3.0, 0.5), (2.0, 0.3), (1.0, 0.6), (0.3, 0.6), (2.0, 0.3)];
/// A tool that has no hint is taken to read if one of the first two words of its name is among these.
const READING_VERBS: &str = "get list read search find fetch show view query describe download";

/// A stem's place in the tables.
pub type Term = usize;
type Document = [Vec<Term>; FIELDS.len()];

#[derive(Default)]
pub struct Index {
    terms: HashMap<String, Term>,
    /// For each term: the capabilities that have it, and what it adds to their scores.
    pub postings: Vec<Vec<(u32, f32)>>,
    /// For each term: the capabilities that have it in their names, and its share of the name.
    pub in_names: Vec<Vec<(u32, f32)>>,
    /// For each term: the sources that use it, and what it adds to their capabilities' scores.
    pub in_sources: Vec<Vec<(u32, f32)>>,
    pub source_of: Vec<u32>,
    pub wordings: Vec<Wording>,
    /// Each word as written, and its term.
    vocabulary: HashMap<String, Option<Term>>,
}

/// How one capability is worded, beyond which terms it has.
pub struct Wording {
    /// Terms that follow each other in its name or its title.
    pub pairs: Vec<(Term, Term)>,
    /// What its name and its description start with.
    pub verbs: Vec<Term>,
    /// The words of its name that end in "s", as written.
    pub plurals: Vec<String>,
    pub only_reads: bool,
}

impl Wording {
    fn new(capability: &Capability, [name, tags, description, _, title]: &Document) -> Self {
        let mut words = Vec::new();
        terms::words(&capability.name, |word| words.push(word.to_owned()));
        let mut first_words = words.iter().take(2);
        let only_reads = capability.declared.effect == crate::catalog::Effect::Read
            || first_words.any(|word| terms::is_in(READING_VERBS, word));
        words.retain(|word| word.ends_with('s'));
        let neighbours = name.windows(2).chain(title.windows(2));
        let mut pairs: Vec<_> = neighbours.map(|two| (two[0], two[1])).collect();
        pairs.sort_unstable();
        pairs.dedup();
        // Many servers put their own name before the verb.
        let verb = name.iter().find(|term| !tags.contains(term));
        Self {
            pairs,
            verbs: verb
                .into_iter()
                .chain(description.first())
                .copied()
                .collect(),
            plurals: words,
            only_reads,
        }
    }
}

fn parameter_words(capability: &Capability) -> String {
    if let Some(names) = capability.parameter_names() {
        return names.to_owned();
    }
    let input = capability.input();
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
    parameters
}

fn fields(capability: &Capability) -> [String; FIELDS.len()] {
    // A program that has no subcommands is called by its own name.
    let name = match capability.name.as_str() {
        "" => &capability.source.name,
        _ => &capability.name,
    };
    [
        name.clone(),
        capability.tags[1..].join(" "),
        capability.description.clone(),
        parameter_words(capability),
        capability.title.clone(),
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
        let mut index = Self::default();
        let mut documents = Vec::new();
        for capability in capabilities {
            let mut document = fields(capability).map(|text| index.learn(&text));
            index.wordings.push(Wording::new(capability, &document));
            // Most titles repeat the name, which must not count twice.
            let [name, .., title] = &mut document;
            title.retain(|term| !name.contains(term));
            documents.push(document);
        }
        let average: [f32; FIELDS.len()] = std::array::from_fn(|field| {
            let lengths = documents.iter().map(|document| document[field].len());
            let filled = lengths.clone().filter(|length| *length > 0).count();
            (lengths.sum::<usize>() as f32 / filled.max(1) as f32).max(1.0)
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
            let rarity = rarity(posting.len(), capabilities.len());
            posting.iter_mut().for_each(|(_, frequency)| {
                *frequency = rarity * *frequency * (K1 + 1.0) / (*frequency + K1)
            });
        }
        index.relate(capabilities, &documents);
        index
    }

    /// Fills in the names and the sources. A source's capabilities stand together.
    fn relate(&mut self, capabilities: &[Arc<Capability>], documents: &[Document]) {
        (self.in_names, self.in_sources) = (
            vec![Vec::new(); self.postings.len()],
            vec![Vec::new(); self.postings.len()],
        );
        let sources: Vec<_> = capabilities.chunk_by(|a, b| a.source == b.source).collect();
        for (source, members) in (0..).zip(&sources) {
            for [name, tags, description, ..] in &documents[self.source_of.len()..][..members.len()]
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
            let weight = rarity(posting.len(), sources.len());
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
    pub fn correct(&self, word: &str) -> Option<&str> {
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
        best.map(|(_, known, _)| known)
    }

    pub fn term(&self, stem: &str) -> Option<Term> {
        self.terms.get(stem).copied()
    }

    /// What a term adds to one capability's score, if it has the term.
    pub fn worth(&self, term: Term, at: u32) -> Option<f32> {
        let posting = &self.postings[term];
        let place = posting.binary_search_by_key(&at, |(at, _)| *at).ok()?;
        Some(posting[place].1)
    }
}
