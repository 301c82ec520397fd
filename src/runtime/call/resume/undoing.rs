//! Which writes take back or overwrite others, as far as their words show. It has no clock and does no I/O.
//!
//! A replay says that a write's effect is there. After the `except` that deleted what it made, that is false.

use std::collections::{HashMap, HashSet};

use super::calls::source_of;
use super::saying::{Leaf, Saying, Trait, is_name_of_an_id, trait_of};
use crate::catalog::Safety;

#[rustfmt::skip]
const REMOVING: [&str; 13] = [
    "delete", "remove", "rm", "drop", "unlink", "destroy", "rollback", "revert", "undo", "unlock", "disable", "unassign", "revoke",
];
/// Of the writes that have something in common with another, only so many of the latest are looked at.
const MAX_LOOKS: usize = 64;

pub struct Deed {
    is_removal: bool,
    outline: Trait,
    item: Trait,
    /// Its values, under whichever name.
    values: HashSet<Trait>,
    /// The words of its tool's name, for this item. They link `delete_ticket(id)` to the `create_ticket` that gave the id.
    nouns: Vec<Trait>,
    /// It is the same for two calls that set the same fields of the same thing.
    setting: Option<Trait>,
}

fn setting_of(saying: &Saying, safety: Safety) -> Option<Trait> {
    let leaves = &saying.leaves;
    let is_id = |leaf: &Leaf| is_name_of_an_id(leaf.name());
    let overwrites = safety == Safety::Idempotent && leaves.iter().any(is_id);
    let is_switch = leaves.iter().any(|leaf| leaf.is_flag);
    let names_thing = |leaf: &Leaf| {
        if overwrites {
            is_id(leaf)
        } else {
            !leaf.is_flag
        }
    };
    let parts = leaves
        .iter()
        .map(|leaf| (&leaf.path, names_thing(leaf).then_some(leaf.value)));
    (overwrites || is_switch).then(|| trait_of((&saying.kind, Vec::from_iter(parts))))
}

impl Deed {
    pub fn new(saying: &Saying, safety: Safety, item: &[u32]) -> Self {
        let source = source_of(saying.kind.split(' ').next().unwrap_or_default());
        let name = heck::AsSnakeCase(&saying.kind[source.len()..]).to_string();
        let values = saying.leaves.iter().filter(|leaf| !leaf.is_flag);
        let nouns = name.split('_').filter(|word| !word.is_empty());
        Self {
            is_removal: name.split('_').any(|word| REMOVING.contains(&word)),
            outline: saying.outline,
            item: trait_of(item),
            values: values.map(|leaf| trait_of((source, &leaf.text))).collect(),
            nouns: nouns.map(|word| trait_of((source, word, item))).collect(),
            setting: setting_of(saying, safety),
        }
    }

    fn traits(&self) -> impl Iterator<Item = Trait> {
        self.values
            .iter()
            .chain(&self.nouns)
            .chain(&self.setting)
            .copied()
    }

    fn overwrites(&self, other: &Self) -> bool {
        self.setting.is_some() && self.setting == other.setting && self.outline != other.outline
    }

    fn removes_what_is_named_by(&self, other: &Self) -> bool {
        self.is_removal
            && !other.is_removal
            && !self.values.is_empty()
            && self.values.is_subset(&other.values)
    }

    fn may_remove_the_result_of(&self, other: &Self) -> bool {
        self.is_removal && !other.is_removal && self.nouns.iter().any(|it| other.nouns.contains(it))
    }
}

/// Writes in the order in which they were sent, each with a number of the caller's.
#[derive(Default)]
pub struct Deeds {
    all: Vec<(usize, Deed)>,
    by_trait: HashMap<Trait, Vec<usize>>,
}

impl Deeds {
    pub fn add(&mut self, number: usize, deed: Deed) {
        for shared in deed.traits() {
            self.by_trait
                .entry(shared)
                .or_default()
                .push(self.all.len());
        }
        self.all.push((number, deed));
    }

    fn related_to<'a>(&'a self, deed: &'a Deed) -> impl Iterator<Item = &'a (usize, Deed)> {
        let sharers = deed
            .traits()
            .filter_map(|shared| self.by_trait.get(&shared));
        let latest = sharers.flat_map(|all| all.iter().rev().take(MAX_LOOKS));
        latest.map(|at| &self.all[*at])
    }

    /// The numbers of those that a later write undoes.
    pub fn undone_by(&self, later: &Deed) -> Vec<usize> {
        if !later.is_removal && later.setting.is_none() {
            return Vec::new();
        }
        let is_undone = |(_, it): &&(usize, Deed)| {
            later.overwrites(it)
                || later.removes_what_is_named_by(it)
                || later.may_remove_the_result_of(it)
        };
        let undone = self.related_to(later).filter(is_undone);
        undone.map(|(number, _)| *number).collect()
    }

    /// Whether any of them undoes a write that had been made before them all.
    pub fn undo(&self, earlier: &Deed) -> bool {
        self.related_to(earlier).any(|(_, it)| {
            it.overwrites(earlier)
                || it.item == earlier.item && it.removes_what_is_named_by(earlier)
        })
    }
}

/// The writes of a chain that a later one has undone.
#[derive(Default)]
pub struct Undone {
    /// For each such record, the first that undid it.
    pub by: HashMap<usize, usize>,
    /// The chain's last writes, if all that they did was to undo. So does the cleaning up after an error.
    pub cleanup: HashSet<usize>,
}

impl Undone {
    /// The writes come in their order, with the numbers of their records.
    pub fn new(writes: impl Iterator<Item = (usize, Deed)>) -> Self {
        let mut undone = Self::default();
        let mut deeds = Deeds::default();
        for (at, deed) in writes {
            let earlier = deeds.undone_by(&deed);
            if earlier.is_empty() {
                undone.cleanup.clear();
            } else {
                undone.cleanup.insert(at);
            }
            for record in earlier {
                undone.by.entry(record).or_insert(at);
            }
            deeds.add(at, deed);
        }
        undone
    }
}
