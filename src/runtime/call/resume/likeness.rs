//! Whether a call that matches no record is an earlier write in other words. It has no clock and does no I/O.
//!
//! The earlier calls of one tool are compared with each other, which shows what in them names an item and what is the
//! same for all. A call that names the item of a record is like that record.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use regex::Regex;

use super::calls::{Candidate, Items, Record};
use super::saying::{Leaf, Saying, Trait, trait_of, words_in};

/// An argument tells calls apart if this share of them have a value in it that no other has.
const TELLING_SHARE: f64 = 0.8;
/// A trait that more records have than this leads to none of them.
const MAX_SHARERS: usize = 8;

/// The records of one kind that one place in the code made, or that were made outside any loop.
#[derive(Default)]
struct Group {
    /// Records that say the very same count once in all these numbers.
    size: usize,
    values: HashMap<Trait, usize>,
    words: HashMap<Trait, usize>,
    /// The words that all its records have.
    template: Vec<Trait>,
    /// The paths of the arguments that tell its records apart.
    telling: HashSet<String>,
}

impl Group {
    fn new(mut sayings: Vec<&Saying>) -> Self {
        let mut seen = HashSet::new();
        sayings.retain(|saying| seen.insert(trait_of(Vec::from_iter(saying.values()))));
        let mut group = Self {
            size: sayings.len(),
            ..Self::default()
        };
        for saying in &sayings {
            for value in HashSet::<Trait>::from_iter(saying.values()) {
                *group.values.entry(value).or_default() += 1;
            }
            for word in saying.words() {
                *group.words.entry(word).or_default() += 1;
            }
        }
        let common = group.words.iter().filter(|(_, n)| **n == group.size);
        group.template = common.map(|(word, _)| *word).collect();

        // For each path: how many records have it, and how many of those have a value of their own in it.
        let mut paths = HashMap::<&str, (usize, usize)>::new();
        for saying in &sayings {
            let mut has_own = HashMap::<&str, bool>::new();
            for leaf in saying.leaves.iter().filter(|leaf| !leaf.is_flag) {
                *has_own.entry(&leaf.path).or_default() |= group.values[&leaf.value] == 1;
            }
            for (path, has_own) in has_own {
                let (all, own) = paths.entry(path).or_default();
                *all += 1;
                *own += usize::from(has_own);
            }
        }
        paths.retain(|_, (all, own)| *all >= 2 && *own as f64 >= *all as f64 * TELLING_SHARE);
        group.telling = paths.into_keys().map(str::to_owned).collect();
        group
    }

    fn tells_apart(&self, leaf: &Leaf) -> bool {
        self.values[&leaf.value] == 1 && self.telling.contains(&leaf.path)
    }

    /// In a group of one, nothing is known to be the same for all.
    fn varies(&self, count: usize) -> bool {
        count < self.size || self.size == 1
    }
}

type GroupKey = (String, Option<u32>);

fn group_key(saying: &Saying, item: &[u32], site: u32) -> GroupKey {
    (saying.kind.clone(), (!item.is_empty()).then_some(site))
}

fn group_key_of(record: &Record) -> GroupKey {
    let identity = &record.call.identity;
    group_key(&record.saying, &identity.item, identity.site)
}

fn place_of(saying: &Saying, item: &[u32], site: u32) -> Trait {
    trait_of((&saying.kind, item, site))
}

/// A call that is being compared, with its traits at hand.
pub struct Probe<'a> {
    call: &'a Candidate,
    values: HashSet<Trait>,
    words: HashSet<Trait>,
    place: Trait,
    /// Its own group, if it has all that those records have in common. Its text has then not been rewritten.
    home: Option<GroupKey>,
}

#[derive(Default)]
pub struct Likeness {
    groups: HashMap<GroupKey, Group>,
    /// The records that have each value, word or place, of one kind.
    by_trait: HashMap<Trait, Vec<usize>>,
}

impl Likeness {
    /// `writes` are records with their numbers.
    pub fn new<'a>(writes: impl Iterator<Item = (usize, &'a Record)>) -> Self {
        let mut members = HashMap::<GroupKey, Vec<&Saying>>::new();
        let mut by_trait = HashMap::<Trait, Vec<usize>>::new();
        for (at, record) in writes {
            let Record { call, saying } = record;
            members
                .entry(group_key_of(record))
                .or_default()
                .push(saying);
            let place = place_of(saying, &call.identity.item, call.identity.site);
            for shared in saying.values().chain(saying.words()).chain([place]) {
                let sharers = by_trait.entry(trait_of((&saying.kind, shared)));
                sharers.or_default().push(at);
            }
        }
        by_trait.retain(|_, sharers| sharers.len() <= MAX_SHARERS);
        let groups = members.into_iter();
        Self {
            groups: groups.map(|(key, all)| (key, Group::new(all))).collect(),
            by_trait,
        }
    }

    pub fn probe<'a>(&self, call: &'a Candidate) -> Probe<'a> {
        let (saying, identity) = (&call.saying, &call.identity);
        let words = HashSet::from_iter(saying.words());
        let key = group_key(saying, &identity.item, identity.site);
        let fits = |group: &Group| {
            group.size >= 2 && group.template.iter().all(|word| words.contains(word))
        };
        let is_at_home = key.1.is_some() && self.groups.get(&key).is_some_and(fits);
        Probe {
            call,
            values: saying.values().collect(),
            place: place_of(saying, &identity.item, identity.site),
            home: is_at_home.then_some(key),
            words,
        }
    }

    fn sharers(&self, probe: &Probe, shared: Trait) -> &[usize] {
        let key = trait_of((&probe.call.saying.kind, shared));
        self.by_trait.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The records that have something rare in common with the call, the likeliest first.
    pub fn leads<'a>(&'a self, probe: &'a Probe) -> impl Iterator<Item = usize> + 'a {
        let saying = &probe.call.saying;
        let traits = std::iter::once(probe.place).chain(saying.values());
        let traits = traits.chain(saying.words());
        traits
            .flat_map(|shared| self.sharers(probe, shared))
            .copied()
    }

    /// Whether the same place in the code made record `at` for the same item, and made no other call for that.
    pub fn is_in_place_of(&self, probe: &Probe, at: usize) -> bool {
        !probe.call.identity.item.is_empty() && self.sharers(probe, probe.place) == [at]
    }

    pub fn is_like(&self, probe: &Probe, at: usize, record: &Record) -> bool {
        let key = group_key_of(record);
        let has_another_home = probe.home.as_ref().is_some_and(|home| *home != key);
        if has_another_home || is_another_step(probe, record) {
            return false;
        }
        let group = &self.groups[&key];
        let names_its_item = if group.size == 1 {
            may_be_the_only_one(probe, record)
        } else {
            names_item_of(probe, record, group)
        };
        names_its_item || self.is_in_place_of(probe, at) || is_reworded(probe, record, group)
    }

    /// For a record without a key: whether it has the call's `_key` wherever the call's own arguments have it.
    /// It is `None` if they do not have it, or if the record may have it by chance or only in part.
    pub fn has_key_of(&self, probe: &Probe, record: &Record) -> Option<bool> {
        let key = probe.call.key.as_deref()?.to_lowercase();
        let group = &self.groups[&group_key_of(record)];
        let is_telling = |counts: &HashMap<Trait, usize>, shared: &Trait| {
            counts.get(shared).is_none_or(|count| group.varies(*count))
        };
        let leaves = &probe.call.saying.leaves;
        let whole = leaves.iter().filter(|leaf| leaf.text.to_lowercase() == key);
        let mut wanted = Vec::from_iter(whole.map(|leaf| leaf.value));
        wanted.retain(|value| is_telling(&group.values, value));
        let is_in_a_text = wanted.is_empty();
        if is_in_a_text {
            let key_words = Vec::from_iter(words_in(&key));
            wanted = words_among(&probe.call.saying, |word| key_words.contains(&word));
            wanted.retain(|word| is_telling(&group.words, word));
        }
        let own = HashSet::<Trait>::from_iter(record.saying.values().chain(record.saying.words()));
        let found = wanted.iter().filter(|shared| own.contains(shared)).count();
        // "Ann" stands in the text for Ann Lee too.
        let may_be_chance = is_in_a_text
            && matches!(record.items(probe.call), Items::Overlapping | Items::Apart)
            && record
                .saying
                .words()
                .any(|word| group.words[&word] == 1 && !probe.words.contains(&word));
        let is_found =
            found == wanted.len() && !may_be_chance && !record.is_another_batch(probe.call);
        let is_clear = !wanted.is_empty() && (found == 0 || is_found);
        is_clear.then_some(found > 0)
    }

    /// The values and the words with which a record names its item, each with the argument that it stands in.
    pub fn names_in<'a>(&self, record: &'a Record) -> Vec<(&'a Leaf, String)> {
        let group = &self.groups[&group_key_of(record)];
        let mut names = Vec::new();
        for leaf in record.saying.leaves.iter().filter(|leaf| !leaf.is_flag) {
            if !group.varies(group.values[&leaf.value]) {
                continue;
            }
            names.push((leaf, leaf.text.to_lowercase()));
            let words = words_in(&leaf.bare).zip(&leaf.words);
            let own = words.filter(|(_, word)| group.varies(group.words[word]));
            names.extend(own.map(|(word, _)| (leaf, word.to_owned())));
        }
        names
    }
}

/// Whether another place in the same code made the record, and the two differ in more than prose and made-up values.
fn is_another_step(probe: &Probe, record: &Record) -> bool {
    let (earlier, now) = (&record.call.identity, &probe.call.identity);
    let is_elsewhere = earlier.sites == now.sites && earlier.site != now.site;
    let paths = |saying: &Saying| {
        HashSet::<Trait>::from_iter(saying.leaves.iter().map(|leaf| trait_of(&leaf.path)))
    };
    let is_lacking = |leaf: &Leaf| {
        let may_be_mended = leaf.is_prose() || leaf.has_blank();
        !may_be_mended && !probe.values.contains(&leaf.value)
    };
    is_elsewhere
        && record.items(probe.call) != Items::Unknown
        && (paths(&record.saying) != paths(&probe.call.saying)
            || record.saying.leaves.iter().any(is_lacking))
}

fn words_among(saying: &Saying, is_wanted: impl Fn(&str) -> bool) -> Vec<Trait> {
    let leaves = saying.leaves.iter().filter(|leaf| !leaf.is_flag);
    let words = leaves.flat_map(|leaf| words_in(&leaf.bare).zip(&leaf.words));
    let wanted = words.filter(|(word, _)| is_wanted(word));
    wanted.map(|(_, word)| *word).collect()
}

fn has_half_of(words: &[Trait], others: &HashSet<Trait>) -> bool {
    let found = words.iter().filter(|word| others.contains(word)).count();
    found > 0 && found * 2 >= words.len()
}

fn names_item_of(probe: &Probe, record: &Record, group: &Group) -> bool {
    let leaves = &record.saying.leaves;
    let telling = || leaves.iter().filter(|leaf| group.tells_apart(leaf));
    if telling().any(|leaf| probe.values.contains(&leaf.value)) {
        return true;
    }
    // "Helo Ada" has become "Hello Ada".
    let mut varying = Vec::from_iter(record.saying.words());
    varying.retain(|word| group.varies(group.words[word]));
    let is_apart = record.items(probe.call) == Items::Apart;
    let is_other_filling = is_apart && probe.home.is_some();
    if !varying.is_empty() && varying.iter().all(|word| probe.words.contains(word)) {
        return !is_other_filling || probe.words.len() != record.saying.words().count();
    }
    // "Ada owes 5.5" has become "Ada owes 5.50".
    let has_half_of_own_words = |leaf: &Leaf| {
        let mut own = leaf.words.clone();
        own.retain(|word| group.words[word] == 1);
        has_half_of(&own, &probe.words)
    };
    !is_apart && telling().any(has_half_of_own_words)
}

/// One record shows nothing of what varies. So only the item that the code is working on can show that a call is another.
fn may_be_the_only_one(probe: &Probe, record: &Record) -> bool {
    let item = probe.call.site.item.join(" ").to_lowercase();
    let of_item = HashSet::<&str>::from_iter(words_in(&item));
    let earlier = HashSet::from_iter(record.saying.words());
    let mut is_named = false;
    for leaf in probe.call.saying.leaves.iter().filter(|leaf| !leaf.is_flag) {
        let mut words = Vec::from_iter(words_in(&leaf.bare).zip(&leaf.words));
        words.retain(|(word, _)| of_item.contains(word));
        // In "item 7" it is the number that counts.
        if words.iter().any(|(word, _)| has_digit(word)) {
            words.retain(|(word, _)| has_digit(word));
        }
        let words = Vec::from_iter(words.into_iter().map(|(_, word)| *word));
        if has_half_of(&words, &earlier) {
            return true;
        }
        is_named |= !words.is_empty();
    }
    !is_named && (record.items(probe.call) != Items::Apart || !differs_in_a_number(probe, record))
}

/// As `item-7` does from `item-8`, or `a7` from `a8`.
fn differs_in_a_number(probe: &Probe, record: &Record) -> bool {
    let numbers =
        |saying: &Saying| String::from_iter(saying.leaves.iter().map(|leaf| digits_of(&leaf.bare)));
    numbers(&probe.call.saying) != numbers(&record.saying)
}

fn has_digit(word: &str) -> bool {
    word.contains(|c: char| c.is_ascii_digit())
}

fn digits_of(text: &str) -> String {
    text.chars().filter(char::is_ascii_digit).collect()
}

/// Whether the two differ only in a slip of the pen, or in prose that cannot be what named the item.
fn is_reworded(probe: &Probe, record: &Record, group: &Group) -> bool {
    let (before, now) = (&record.saying.leaves, &probe.call.saying.leaves);
    let is_straight = record.call.identity.item.is_empty() && probe.call.identity.item.is_empty();
    let may_be_any_prose = is_straight
        || group.telling.is_empty() && group.size > 1 && record.items(probe.call) != Items::Apart;
    let is_mended = |(before, now): (&Leaf, &Leaf)| {
        let is_rewritten = digits_of(&before.bare) == digits_of(&now.bare)
            && (is_slip(&before.bare, &now.bare) || may_be_any_prose && before.is_prose());
        before.path == now.path && (is_rewritten || is_respelt(&before.bare, &now.bare))
    };
    let differs = |(before, now): &(&Leaf, &Leaf)| before.bare != now.bare;
    let mut differing = before.iter().zip(now).filter(differs).peekable();
    before.len() == now.len() && differing.peek().is_some() && differing.all(is_mended)
}

/// The two differ only in spaces, in the commas of a number, or in the zeros that pad one.
fn is_respelt(before: &str, now: &str) -> bool {
    static PADDING: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"(^|[^0-9.,])0+([0-9])").expect("the pattern is valid"));
    let plain = |text| {
        let unpadded = PADDING.replace_all(text, "$1$2");
        unpadded.replace([' ', ','], "")
    };
    plain(before) == plain(now)
}

/// One word differs, by one letter or by two that have changed places.
fn is_slip(before: &str, now: &str) -> bool {
    const SHORTEST_WORD: usize = 3;
    let (before, now) = (
        Vec::from_iter(words_in(before)),
        Vec::from_iter(words_in(now)),
    );
    let mut differing = before.iter().zip(&now).filter(|(one, other)| one != other);
    let is_near = |(one, other): (&&str, &&str)| {
        one.len().min(other.len()) >= SHORTEST_WORD && strsim::osa_distance(one, other) == 1
    };
    before.len() == now.len() && differing.next().is_none_or(is_near) && differing.next().is_none()
}
