//! How well each capability fits a query. Most weights were chosen on the `tune` part of `benches/queries`.

use std::collections::BTreeSet;

use super::bridges::Reading;
use super::index::{Index, Term, Wording};
use super::query::{Query, Wish};
use super::terms;

/// What a name gains when the query has all of its words.
const WHOLE_NAME_BONUS: f32 = 0.5;
/// For each two words that follow each other in both. It tells `issue_link_type` from `link_issue_type`.
const PAIR_BONUS: f32 = 0.1;
const MAX_PAIRS: usize = 2;
/// For starting with the same verb.
const VERB_BONUS: f32 = 0.1;
/// For the same plural, which stemming would hide. It tells `list_issues` from `get_issue`.
const PLURAL_BONUS: f32 = 0.2;
/// For only reading, when the query is a question.
const QUESTION_BONUS: f32 = 0.4;
const MAX_CORRECTIONS: usize = 4;
/// A guess counts less than a word that was typed.
const CORRECTED_WEIGHT: f32 = 0.6;

pub struct Scores {
    pub scores: Vec<f32>,
    pub corrections: Vec<(String, String)>,
}

/// The sums so far, one for each capability or source.
struct Tally<'a> {
    index: &'a Index,
    by_words: Vec<f32>,
    by_source: Vec<f32>,
    /// The terms of every reading.
    said: BTreeSet<Term>,
}

/// The terms of a reading, if the catalog has all of them.
fn known_terms(index: &Index, reading: &Reading) -> Option<Vec<Term>> {
    reading.terms.iter().map(|stem| index.term(stem)).collect()
}

fn is_known(index: &Index, wish: &Wish) -> bool {
    let mut readings = wish.readings.iter();
    readings.any(|reading| known_terms(index, reading).is_some())
}

impl Tally<'_> {
    fn add(&mut self, wish: &Wish) {
        let index = self.index;
        let mut best = vec![0.0_f32; self.by_words.len()];
        let mut best_of_source = vec![0.0_f32; self.by_source.len()];
        for reading in &wish.readings {
            let Some(terms) = known_terms(index, reading) else {
                continue;
            };
            for &(at, _) in &index.postings[terms[0]] {
                let score: Option<f32> = terms.iter().map(|term| index.worth(*term, at)).sum();
                let best = &mut best[at as usize];
                *best = best.max(reading.weight * score.unwrap_or_default());
            }
            for &(source, score) in &index.in_sources[terms[0]] {
                let best = &mut best_of_source[source as usize];
                *best = best.max(reading.weight * score);
            }
            self.said.extend(terms);
        }
        let sums = self.by_words.iter_mut().chain(&mut self.by_source);
        for (sum, best) in sums.zip(best.into_iter().chain(best_of_source)) {
            *sum += wish.weight * best;
        }
    }
}

/// What tells apart the tools of one server, which share most of their words.
struct Phrasing<'a> {
    pairs: Vec<(Term, Term)>,
    verbs: Vec<(Term, f32)>,
    plurals: Vec<&'a String>,
    is_question: bool,
}

impl<'a> Phrasing<'a> {
    fn new(index: &Index, query: &'a Query) -> Self {
        let pair = |two: &[String]| Some((index.term(&two[0])?, index.term(&two[1])?));
        let verb = |reading: &Reading| Some((index.term(&reading.terms[0])?, reading.weight));
        let first = query.wishes.iter().take(1).flat_map(|wish| &wish.readings);
        let words = query.wishes.iter().map(|wish| &wish.word);
        Self {
            pairs: query.sequence.windows(2).filter_map(pair).collect(),
            verbs: first.filter_map(verb).collect(),
            plurals: words.filter(|word| word.ends_with('s')).collect(),
            is_question: query.is_question,
        }
    }

    fn bonus(&self, wording: &Wording) -> f32 {
        let pairs = wording.pairs.iter().filter(|two| self.pairs.contains(two));
        let verbs = self.verbs.iter().filter(|(v, _)| wording.verbs.contains(v));
        let mut plurals = wording.plurals.iter();
        PAIR_BONUS * pairs.count().min(MAX_PAIRS) as f32
            + VERB_BONUS * verbs.map(|(_, weight)| *weight).fold(0.0, f32::max)
            + PLURAL_BONUS * f32::from(plurals.any(|word| self.plurals.contains(&word)))
            + QUESTION_BONUS * f32::from(self.is_question && wording.only_reads)
    }
}

/// Gives each unknown word the meaning of a known one that it may be a slip for.
fn correct(index: &Index, query: &mut Query) -> Vec<(String, String)> {
    let wishes = query.wishes.iter_mut();
    let (known, mut unknown): (Vec<_>, Vec<_>) = wishes.partition(|wish| is_known(index, wish));
    // In a long query an unknown word is likelier to be its subject matter than a typo.
    if known.len() >= MAX_CORRECTIONS {
        return Vec::new();
    }
    unknown.retain(|wish| !terms::is_function_word(&wish.word));
    let mut corrections = Vec::new();
    for wish in unknown.into_iter().take(MAX_CORRECTIONS) {
        if let Some(meant) = index.correct(&wish.word) {
            wish.weight = CORRECTED_WEIGHT;
            wish.readings = vec![Reading::exact(terms::stem(meant))];
            corrections.push((wish.word.clone(), meant.to_owned()));
        }
    }
    corrections
}

pub fn score(index: &Index, text: &str) -> Scores {
    let mut query = Query::new(text);
    let corrections = correct(index, &mut query);
    let size = index.wordings.len();
    let mut tally = Tally {
        index,
        by_words: vec![0.0; size],
        by_source: vec![0.0; index.source_of.last().map_or(0, |last| *last as usize + 1)],
        said: BTreeSet::new(),
    };
    for wish in query.wishes.iter().filter(|wish| is_known(index, wish)) {
        tally.add(wish);
    }
    let mut name_shares = vec![0.0; size];
    for term in &tally.said {
        for &(at, share) in &index.in_names[*term] {
            name_shares[at as usize] += share;
        }
    }
    let phrasing = Phrasing::new(index, &query);
    let mut scores = tally.by_words;
    for (at, score) in scores.iter_mut().enumerate() {
        if *score > 0.0 {
            let bonus = WHOLE_NAME_BONUS * name_shares[at] + phrasing.bonus(&index.wordings[at]);
            *score = *score * (1.0 + bonus) + tally.by_source[index.source_of[at] as usize];
        }
    }
    Scores {
        scores,
        corrections,
    }
}
