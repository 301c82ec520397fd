//! From the words that people search with to the words that tools have. The table is `bridges.txt`.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::terms;

/// A word of like meaning counts less than one that was typed.
const SYNONYM_WEIGHT: f32 = 0.65;
pub const LONGEST_PHRASE: usize = 3;

/// One way to read a word of a query. A capability must have all of its terms.
#[derive(Debug, Clone, PartialEq)]
pub struct Reading {
    pub terms: Vec<String>,
    pub weight: f32,
}

impl Reading {
    pub fn exact(term: String) -> Self {
        Self {
            terms: vec![term],
            weight: 1.0,
        }
    }

    pub fn is_exact(&self) -> bool {
        self.weight >= 1.0
    }
}

/// The keys keep their function words, since "file a" is not "file".
static TABLE: LazyLock<HashMap<Vec<String>, Vec<Reading>>> = LazyLock::new(|| {
    let mut table: HashMap<_, Vec<_>> = HashMap::new();
    let lines = include_str!("bridges.txt").lines();
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (typed, meant, weight) = match (line.split_once(" = "), line.split_once(" > ")) {
            (Some((typed, meant)), _) => (typed, meant, 1.0),
            (_, Some((typed, meant))) => (typed, meant, SYNONYM_WEIGHT),
            _ => (line, line, SYNONYM_WEIGHT),
        };
        for from in typed.split(", ") {
            let readings = meant
                .split(", ")
                .filter(|to| *to != from)
                .map(|to| Reading {
                    terms: terms::of(to),
                    weight,
                });
            let key = from.split(' ').map(terms::stem).collect();
            table.entry(key).or_default().extend(readings);
        }
    }
    table
});

/// What else the phrase with these stems can mean.
pub fn readings(stems: &[String]) -> &'static [Reading] {
    TABLE.get(stems).map_or(&[], Vec::as_slice)
}

/// The terms that a short form such as "pr" stands for.
pub fn long_form(stem: &String) -> Option<&'static [String]> {
    let readings = readings(std::slice::from_ref(stem));
    let long = readings.iter().find(|reading| reading.is_exact())?;
    Some(&long.terms)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_of_the_table_can_match() {
        for (key, readings) in TABLE.iter() {
            assert!(key.len() <= LONGEST_PHRASE, "{key:?}");
            assert!(readings.iter().all(|to| !to.terms.is_empty()), "{key:?}");
        }
    }

    #[test]
    fn a_short_form_has_its_long_one_and_a_synonym_has_none() {
        assert_eq!(long_form(&"pr".into()).unwrap(), ["pull", "request"]);
        assert_eq!(long_form(&"folder".into()), None);
    }
}
