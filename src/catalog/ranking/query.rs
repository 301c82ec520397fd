//! What a query asks for, before any catalog is looked at.

use super::bridges::{self, LONGEST_PHRASE, Reading};
use super::terms;

const MAX_WORDS: usize = 400;
const QUESTION_WORDS: &str =
    "what which who whom where when why is are does did has have was were any";
/// With one of these, "star" may mean `unstar`.
const UNDOING_WORDS: &str = "remove undo stop revoke withdraw off";

/// One distinct word of a query.
pub struct Wish {
    pub word: String,
    stem: String,
    pub weight: f32,
    /// Only the best of these counts for a capability.
    pub readings: Vec<Reading>,
}

pub struct Query {
    pub wishes: Vec<Wish>,
    /// The terms in their order, with short forms written out.
    pub sequence: Vec<String>,
    pub is_question: bool,
}

impl Query {
    pub fn new(text: &str) -> Self {
        let mut words = Vec::new();
        terms::words(text, |word| words.push(word.to_owned()));
        words.truncate(MAX_WORDS);
        let stems: Vec<String> = words.iter().map(|word| terms::stem(word)).collect();
        let undoes = words.iter().any(|word| terms::is_in(UNDOING_WORDS, word));
        let mut query = Self {
            wishes: Vec::new(),
            sequence: Vec::new(),
            is_question: words
                .first()
                .is_some_and(|word| terms::is_in(QUESTION_WORDS, word)),
        };
        for (at, (word, stem)) in words.iter().zip(&stems).enumerate() {
            let mut readings = bridged(&stems[at..], &stems);
            if !terms::is_function_word(word) {
                readings.push(Reading::exact(stem.clone()));
                readings.extend(undoes.then(|| Reading::exact(format!("un{stem}"))));
                let own = std::slice::from_ref(stem);
                let written_out = bridges::long_form(stem).unwrap_or(own);
                query.sequence.extend_from_slice(written_out);
            }
            query.add(word, stem, readings);
        }
        query
    }

    fn add(&mut self, word: &str, stem: &str, readings: Vec<Reading>) {
        if readings.is_empty() {
            return;
        }
        match self.wishes.iter_mut().find(|wish| wish.stem == stem) {
            Some(wish) => {
                // Saying it again counts, but less each time.
                wish.weight += 0.5 / wish.weight;
                let new = readings.into_iter().filter(|r| !wish.readings.contains(r));
                wish.readings.extend(new.collect::<Vec<_>>());
            }
            None => self.wishes.push(Wish {
                word: word.to_owned(),
                stem: stem.to_owned(),
                weight: 1.0,
                readings,
            }),
        }
    }
}

/// The other meanings of the phrases that `rest` starts with. One that the query says itself would count twice.
fn bridged(rest: &[String], whole: &[String]) -> Vec<Reading> {
    (1..=LONGEST_PHRASE.min(rest.len()))
        .flat_map(|length| bridges::readings(&rest[..length]))
        .filter(|reading| !reading.terms.iter().all(|term| whole.contains(term)))
        .cloned()
        .collect()
}

#[cfg(test)]
mod tests {
    use super::Query;

    fn can_mean(text: &str, term: &str) -> bool {
        let wishes = Query::new(text).wishes;
        let mut readings = wishes.iter().flat_map(|wish| &wish.readings);
        readings.any(|reading| reading.terms == [term])
    }

    #[test]
    fn phrases_and_undoing_add_meanings() {
        assert!(can_mean("file a bug", "creat"));
        assert!(!can_mean("read file", "creat"));
        assert!(can_mean("remove my star", "unstar"));
        assert!(!can_mean("add a star", "unstar"));
    }

    #[test]
    fn short_forms_are_written_out_in_order() {
        let query = Query::new("Which PR is mine?");
        assert_eq!(query.sequence, ["pull", "request", "mine"]);
        assert!(query.is_question);
    }
}
