//! Keeping the values that runs make up consistent across a chain. It has no clock and does no I/O.
//!
//! The guest draws the same uuids and random values for the same item in every run of a chain, so most need nothing
//! here. This is for the rest: times, secrets' tokens, and values whose item has changed.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde_json::Value;

use super::calls::{Candidate, Record};
use super::saying::{Leaf, Trait, is_name_of_an_id, trait_of};
use crate::support::exact;

/// A shorter start of a uuid may be that of another.
const SHORTEST_PART: usize = 6;

/// A value that this run made up, and the one that an earlier run sent in its place.
#[derive(Clone, PartialEq)]
pub struct Swap {
    pub drawn: String,
    pub recorded: String,
}

/// The same for all the ways to write one uuid.
fn plain(value: &str) -> String {
    value.replace('-', "").to_lowercase()
}

/// A name with a time in it, such as `report-1798149881`, as an earlier run had it.
struct Label {
    recorded: String,
    /// The tool and the argument that it was first seen in.
    place: Trait,
}

#[derive(Default)]
pub struct MadeUp {
    /// The values that belong to one earlier call, which this run has yet to show to be its own, with that call's item.
    taken: HashMap<String, Vec<u32>>,
    /// The values of earlier calls that this run has yet to show to be its own, with the lines that drew them.
    origins: HashMap<String, u32>,
    /// By their plain form. One without a swap has stood for another value, and cannot be told from a recorded one.
    replaced: BTreeMap<String, Option<Swap>>,
    /// By the item that they hold for, which is empty for all items, and by their text in this run.
    labels: HashMap<Vec<u32>, HashMap<String, Label>>,
    /// The values that all the records of a tool have, if there are several.
    constants: HashSet<Trait>,
}

fn place_of(kind: &str, leaf: &Leaf) -> Trait {
    trait_of((kind, &leaf.path))
}

impl MadeUp {
    pub fn new<'a>(writes: impl Iterator<Item = &'a Record>) -> Self {
        let mut made_up = Self::default();
        let mut shared = HashSet::new();
        let mut uses = HashSet::new();
        let mut sizes = HashMap::<&str, usize>::new();
        let mut timed = HashMap::<(&str, Trait), usize>::new();
        for Record { call, saying } in writes {
            *sizes.entry(&saying.kind).or_default() += 1;
            let origins = call.identity.made_up.iter().zip(&call.identity.drawn_at);
            let known = origins.filter(|(_, origin)| **origin != 0);
            let known = known.map(|(value, origin)| (plain(value), *origin));
            made_up.origins.extend(known);
            for blank in &saying.blanks {
                let leaf = &saying.leaves[blank.leaf];
                if blank.time.is_some() {
                    *timed.entry((&saying.kind, leaf.value)).or_default() += 1;
                    continue;
                }
                let value = plain(&blank.text);
                // A value that one argument has had twice, such as the id of a batch, belongs to no item.
                let is_new = uses.insert(trait_of((place_of(&saying.kind, leaf), &value)));
                if !is_new {
                    shared.insert(value.clone());
                }
                made_up.taken.insert(value, call.identity.item.clone());
            }
        }
        made_up.taken.retain(|value, _| !shared.contains(value));
        timed.retain(|(kind, _), count| *count >= 2 && *count >= sizes[kind]);
        made_up.constants = timed.into_keys().map(trait_of).collect();
        made_up
    }

    /// The call has been found to be the one on record.
    pub fn learn(&mut self, record: &Record, call: &Candidate) {
        if record.saying.outline != call.saying.outline {
            return self.learn_by_path(record, call);
        }
        for (earlier, now) in record.saying.blanks.iter().zip(&call.saying.blanks) {
            if now.time.is_none() {
                self.learn_value(&earlier.text, &now.text, call);
            } else if earlier.text != now.text {
                let before = &record.saying.leaves[earlier.leaf];
                self.learn_label(before, &call.saying.leaves[now.leaf], call);
            }
        }
    }

    /// For a call that its `_key` has matched, whose other arguments may differ.
    fn learn_by_path(&mut self, record: &Record, call: &Candidate) {
        for now in &call.saying.blanks {
            let leaf = &call.saying.leaves[now.leaf];
            let mut fellows = record.saying.blanks.iter().filter(|earlier| {
                record.saying.leaves[earlier.leaf].path == leaf.path
                    && earlier.time.is_some() == now.time.is_some()
            });
            let is_unchanged = fellows.clone().any(|earlier| earlier.text == now.text);
            match (fellows.next(), fellows.next(), now.time) {
                (.., None) if is_unchanged => self.learn_value(&now.text, &now.text, call),
                (Some(earlier), None, None) => self.learn_value(&earlier.text, &now.text, call),
                (Some(_), Some(_), None) => drop(self.replaced.insert(plain(&now.text), None)),
                (Some(earlier), None, Some(_)) if !is_unchanged => {
                    self.learn_label(&record.saying.leaves[earlier.leaf], leaf, call);
                }
                _ => {}
            }
        }
    }

    fn learn_value(&mut self, recorded: &str, drawn: &str, call: &Candidate) {
        if recorded == drawn {
            if call.drawn.iter().any(|value| value == drawn) {
                self.taken.remove(&plain(drawn));
                self.origins.remove(&plain(drawn));
            }
            return;
        }
        // A value that an earlier call has used may also reach the code in a result, and must then stay as it is.
        let is_used = self.taken.contains_key(&plain(drawn));
        let swap = (!is_used).then(|| Swap {
            drawn: drawn.to_owned(),
            recorded: recorded.to_owned(),
        });
        self.replaced.insert(plain(drawn), swap);
    }

    fn learn_label(&mut self, before: &Leaf, now: &Leaf, call: &Candidate) {
        // A time by itself says when something happened. Each call is to have its own.
        let has_words = !now.words.is_empty();
        if !has_words && !is_name_of_an_id(now.name()) {
            return;
        }
        let kind = call.saying.kind.as_str();
        let is_for_all = has_words
            && !now.text.contains(' ')
            && self.constants.contains(&trait_of((kind, before.value)));
        let (item, place) = if is_for_all {
            (Vec::new(), Trait::default())
        } else {
            (call.identity.item.clone(), place_of(kind, now))
        };
        let label = Label {
            recorded: before.text.clone(),
            place,
        };
        let labels = self.labels.entry(item).or_default();
        labels.entry(now.text.clone()).or_insert(label);
    }

    /// The recorded values that the call is to have in place of its own.
    pub fn swaps_for(&self, call: &Candidate) -> Vec<Swap> {
        let mut swaps = Vec::new();
        for value in &call.drawn {
            let swap = self.replaced.get(&plain(value)).and_then(Option::as_ref);
            swaps.extend(swap.and_then(|swap| in_spelling_of(value, swap)));
        }
        let timed = call.saying.blanks.iter().filter(|it| it.time.is_some());
        for leaf in timed.map(|blank| &call.saying.leaves[blank.leaf]) {
            let scopes = [&call.identity.item[..], &[]].map(|item| self.labels.get(item));
            for (drawn, label) in scopes.into_iter().flatten().flatten() {
                if label.place != place_of(&call.saying.kind, leaf) && leaf.text.contains(drawn) {
                    swaps.push(Swap {
                        drawn: drawn.clone(),
                        recorded: label.recorded.clone(),
                    });
                }
            }
        }
        swaps
    }

    /// A value in a new call that would make it wrong: another item's, or one that has stood for a recorded value.
    pub fn doubtful_value<'a>(&self, call: &'a Candidate) -> Option<&'a str> {
        let is_anothers = |value: &str| {
            let item = self.taken.get(value);
            item.is_some_and(|item| item.is_empty() || *item != call.identity.item)
        };
        let is_part_of_replaced = |value: &str| {
            let start = value.get(..SHORTEST_PART).unwrap_or(value);
            let after = self.replaced.range(start.to_owned()..);
            let mut alike = after.take_while(|(other, _)| other.starts_with(start));
            alike.any(|(other, _)| other.starts_with(value) || value.starts_with(other.as_str()))
        };
        // Draws are told apart by their order, so one that is put ahead of another gets that one's value.
        let is_of_another_draw = |value: &String| {
            self.origins.get(&plain(value)).is_some_and(|earlier| {
                let mut now = call.identity.made_up.iter().zip(&call.identity.drawn_at);
                now.any(|(own, origin)| own == value && origin != earlier)
            })
        };
        let still_there = call.drawn.iter();
        let mut still_there = still_there.filter(|value| call.identity.made_up.contains(value));
        let doubtful = still_there.find(|value| {
            let is_for_all = call.site.for_all.contains(value);
            let is_misplaced = is_of_another_draw(value);
            let value = plain(value);
            is_misplaced || !is_for_all && is_anothers(&value) || is_part_of_replaced(&value)
        });
        doubtful.map(String::as_str)
    }
}

/// The swap for a value that may be written with or without its dashes.
fn in_spelling_of(value: &str, swap: &Swap) -> Option<Swap> {
    if value == swap.drawn {
        return Some(swap.clone());
    }
    let digits = plain(&swap.recorded);
    let mut digits = digits.chars();
    let spell = |c| if c == '-' { Some(c) } else { digits.next() };
    let recorded: String = value.chars().map(spell).collect::<Option<_>>()?;
    let is_lower_case = value == value.to_lowercase();
    is_lower_case.then(|| Swap {
        drawn: value.to_owned(),
        recorded,
    })
}

/// Puts the recorded values into a call's arguments.
pub fn apply(swaps: &[Swap], value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| apply(swaps, item)),
        Value::Object(fields) => fields.values_mut().for_each(|field| apply(swaps, field)),
        Value::String(text) if exact::digits(text).is_none() => {
            for swap in swaps {
                if text.contains(&swap.drawn) {
                    *text = text.replace(&swap.drawn, &swap.recorded);
                }
            }
        }
        number => {
            let text = exact::to_word(number);
            let swap = swaps.iter().find(|swap| swap.drawn == text);
            if let Some(Ok(recorded)) = swap.map(|it| exact::from_slice(it.recorded.as_bytes())) {
                *number = recorded;
            }
        }
    }
}
