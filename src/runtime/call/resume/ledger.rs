//! The records of a chain, and which of them a resumed run has claimed. It has no clock and does no I/O.
//!
//! A call claims the record that has its `_key`, or its arguments, or its arguments but for what the runs made up. Each
//! record is claimed once. A call that claims none is new, unless it is like a record that is still unclaimed.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use super::calls::{Candidate, Items, Record, source_of};
use super::changes::Named;
use super::likeness::Likeness;
use super::made_up::{MadeUp, Swap};
use super::saying::{Saying, Trait, is_name_of_an_id, trait_of};
use super::undoing::{Deeds, Undone};
use crate::catalog::Safety;
use crate::store::history::{CallState, EarlierCall};

/// How many records that say the same are looked at for one call.
const MAX_LOOKS: usize = 256;
/// A call is also compared with this many of the records that are next in line, and of those that have held a call.
const MAX_NEIGHBOURS: usize = 32;

pub enum Verdict {
    /// Perhaps in place of the earlier call with this id.
    Send {
        replaces: Option<i64>,
    },
    /// The number of the record whose result to use.
    Reuse(usize),
    Hold(Doubt),
}

/// Why a call is not sent.
pub enum Doubt {
    /// This record is the same call, and nobody knows whether it took effect.
    Unknown(usize),
    /// This record may be the same call in other words. Unless that `is_sure`, a later call may still claim it.
    Alike { record: usize, is_sure: bool },
    /// The call has this made-up value, which belongs to another item or has stood for another value.
    Value(String),
    /// It would rest on the first record, which has been replayed though the second one undid it.
    RestsOnUndone(usize, usize),
    /// This record is the same call, but a write of this run has undone it.
    UndoneNow(usize),
}

/// The ways to look a record up.
#[derive(Hash)]
enum By<'a> {
    Key(&'a str, &'a str),
    Arguments(&'a str, Option<&'a [u32]>),
    Outline(Trait, Option<&'a [u32]>),
}

#[derive(Default)]
pub struct Ledger {
    records: Vec<Record>,
    is_claimed: Vec<bool>,
    /// Finished calls come first in each queue.
    index: HashMap<Trait, VecDeque<usize>>,
    /// How many records have each outline, and how many outlines each place in the code has made.
    outlines: HashMap<Trait, usize>,
    outlines_of_place: HashMap<Trait, usize>,
    /// The outlines of the writes that plainly failed, with their items and their fingerprints.
    failed: HashSet<Trait>,
    /// The places of the writes that this run has yet to come to, and the same records for each kind.
    ahead: BTreeSet<i64>,
    in_line: HashMap<String, BTreeSet<usize>>,
    /// For each kind, the records that have held a call lately.
    suspects: HashMap<String, VecDeque<usize>>,
    /// For each read, the ids of the rows of later runs that reused it.
    reuses: HashMap<i64, Vec<i64>>,
    /// The items that writes were made for, and the reads that led to such a write.
    written_items: HashSet<Trait>,
    reads_before_writes: HashSet<Trait>,
    /// Whether a call of this run has had the item of its record. Items then mean the same in both runs.
    has_steady_items: bool,
    likeness: Likeness,
    made_up: MadeUp,
    undone: Undone,
    /// The replayed writes whose undoing this run may not have come to.
    precarious: Vec<usize>,
    /// The new writes of this run.
    sent: Deeds,
}

fn failure_traits(saying: &Saying, fingerprint: &str, item: &[u32]) -> [Trait; 2] {
    [trait_of(fingerprint), trait_of((saying.outline, item))]
}

impl Ledger {
    pub fn new(calls: Vec<EarlierCall>) -> Self {
        let mut ledger = Self::default();
        let mut first_of = HashMap::new();
        for call in calls {
            let is_write = call.safety != Safety::Reads;
            match call.state {
                _ if call.identity.is_check => {}
                CallState::Replayed => {
                    let in_format_1 = first_of.get(&call.fingerprint).copied();
                    let original = call.identity.original.or(in_format_1);
                    let reuses = ledger.reuses.entry(original.unwrap_or_default());
                    reuses.or_default().push(call.id);
                }
                CallState::Failed if is_write => {
                    let Record { call, saying } = Record::new(call);
                    let traits = failure_traits(&saying, &call.fingerprint, &call.identity.item);
                    ledger.failed.extend(traits);
                }
                CallState::Failed | CallState::Unknown if !is_write => {}
                _ => {
                    first_of.entry(call.fingerprint.clone()).or_insert(call.id);
                    ledger.records.push(Record::new(call));
                }
            }
        }
        ledger.records.sort_by_key(|record| !record.is_finished());
        ledger.is_claimed = vec![false; ledger.records.len()];
        (0..ledger.records.len()).for_each(|at| ledger.add_to_indexes(at));

        let writes = || {
            ledger
                .records
                .iter()
                .enumerate()
                .filter(|(_, it)| it.is_write())
        };
        ledger.likeness = Likeness::new(writes());
        ledger.made_up = MadeUp::new(writes().map(|(_, record)| record));
        let finished = writes().filter(|(_, record)| record.is_finished());
        ledger.undone = Undone::new(finished.map(|(at, record)| (at, record.deed())));
        let leading = ledger.records.iter();
        let leading = leading.filter(|read| !read.is_write() && ledger.has_written_item(read));
        ledger.reads_before_writes = leading.map(place_of).collect();
        ledger
    }

    fn add_to_indexes(&mut self, at: usize) {
        let record = &self.records[at];
        let Record { call, saying } = record;
        let item = &call.identity.item[..];
        let by_key = call.identity.key.as_deref();
        let ways = [
            By::Arguments(&call.fingerprint, Some(item)),
            By::Arguments(&call.fingerprint, None),
            By::Outline(saying.outline, Some(item)),
            By::Outline(saying.outline, None),
        ];
        for way in ways
            .into_iter()
            .chain(by_key.map(|key| By::Key(&saying.kind, key)))
        {
            self.index.entry(trait_of(way)).or_default().push_back(at);
        }
        let fellows = self.outlines.entry(saying.outline).or_default();
        *fellows += 1;
        *self.outlines_of_place.entry(place_of(record)).or_default() += usize::from(*fellows == 1);
        if record.is_write() {
            self.ahead.insert(call.place);
            self.in_line
                .entry(saying.kind.clone())
                .or_default()
                .insert(at);
            self.written_items.insert(trait_of(item));
        }
    }

    pub fn record(&self, at: usize) -> &Record {
        &self.records[at]
    }

    fn has_written_item(&self, read: &Record) -> bool {
        let item = &read.call.identity.item[..];
        !item.is_empty() && !read.saying.is_paging() && self.written_items.contains(&trait_of(item))
    }

    /// A read is needed while a write that followed it, in any run that used it, is still ahead.
    fn is_needed(&self, read: &Record) -> bool {
        // Where each item is read before it is written, the read of one item leads to no write of another.
        if self.reads_before_writes.contains(&place_of(read)) && !self.has_written_item(read) {
            return false;
        }
        let reuses = self.reuses.get(&read.call.id).into_iter().flatten();
        let mut uses = reuses.chain([&read.call.id]);
        uses.any(|id| {
            self.ahead
                .range(EarlierCall::ids_after(*id))
                .next()
                .is_some()
        })
    }

    fn first(
        &mut self,
        way: By,
        call: &Candidate,
        fits: impl Fn(&Record) -> bool,
    ) -> Option<usize> {
        let key = trait_of(way);
        let queue = self.index.get_mut(&key)?;
        while queue.pop_front_if(|at| self.is_claimed[*at]).is_some() {}
        let is_open = |at: &usize| {
            let record = &self.records[*at];
            !self.is_claimed[*at]
                && !record.has_another_key(call)
                && (record.is_write() || self.is_needed(record))
                && fits(record)
        };
        let unclaimed = self.index[&key].iter().filter(|at| !self.is_claimed[**at]);
        unclaimed.take(MAX_LOOKS).copied().find(is_open)
    }

    /// The unclaimed record of the same call, if there is one.
    pub fn find(&mut self, call: &Candidate) -> Option<usize> {
        let Candidate {
            saying, identity, ..
        } = call;
        let item = Some(&identity.item[..]);
        let fits = |record: &Record| record.differs_only_in_what_was_made_up(call);
        if let Some(key) = &identity.key
            && let Some(at) = self.first(By::Key(&saying.kind, key), call, |it| {
                !it.has_its_key_elsewhere(call)
            })
        {
            return Some(at);
        }
        let found = self
            .first(By::Arguments(&call.fingerprint, item), call, |_| true)
            .or_else(|| self.first(By::Arguments(&call.fingerprint, None), call, |_| true));
        if found.is_some() || saying.blanks.is_empty() {
            return found;
        }
        if let Some(at) = self.first(By::Outline(saying.outline, item), call, fits) {
            return Some(at);
        }
        // The item is another, or has changed. Either the rest of the arguments name it, or nothing does.
        let fellows = self
            .index
            .get(&trait_of(By::Outline(saying.outline, None)))?;
        let place = place_of(&self.records[*fellows.front()?]);
        let names_item = self.outlines[&saying.outline] == 1 && self.outlines_of_place[&place] > 1;
        let has_steady_items = self.has_steady_items;
        let may_be_same = |record: &Record| match record.items(call) {
            Items::Same | Items::Unknown => true,
            Items::Overlapping => names_item || !has_steady_items,
            Items::Apart => names_item,
        };
        self.first(By::Outline(saying.outline, None), call, |record| {
            may_be_same(record) && fits(record)
        })
    }

    pub fn claim(&mut self, at: usize) {
        self.is_claimed[at] = true;
    }

    fn pass(&mut self, at: usize) {
        let Record { call, saying } = &self.records[at];
        self.ahead.remove(&call.place);
        if let Some(in_line) = self.in_line.get_mut(&saying.kind) {
            in_line.remove(&at);
        }
    }

    fn judge_same(&mut self, call: &Candidate, at: usize) -> Verdict {
        self.pass(at);
        let record = &self.records[at];
        self.has_steady_items |= record.items(call) == Items::Same;
        if record.is_write() {
            self.made_up.learn(record, call);
        }
        let wants_fresh_read = call.again && !record.is_write();
        // It stays unclaimed, so that a retry in the snippet does not pass for a new call.
        if !record.is_finished() && !call.is_harmless() {
            return Verdict::Hold(Doubt::Unknown(at));
        }
        let is_undone_now = record.is_write() && self.sent.undo(&record.deed());
        if is_undone_now && !call.is_harmless() {
            return Verdict::Hold(Doubt::UndoneNow(at));
        }
        self.is_claimed[at] = true;
        let replaces = Some(record.call.id);
        let is_to_be_sent = !record.is_finished() || wants_fresh_read || is_undone_now;
        if is_to_be_sent || call.again && self.forget_undoing_of(at) {
            return Verdict::Send { replaces };
        }
        if self.undone.by.contains_key(&at) {
            self.precarious.push(at);
        }
        Verdict::Reuse(at)
    }

    /// Whether the write can be made again, because it was undone. What undid it is then to be sent again too.
    fn forget_undoing_of(&mut self, at: usize) -> bool {
        let Some(&undoer) = self.undone.by.get(&at) else {
            return false;
        };
        // In a loop, an item that was locked, changed and unlocked is finished.
        if !self.undone.cleanup.contains(&undoer) && !self.records[at].call.identity.item.is_empty()
        {
            return false;
        }
        let call = &self.records[undoer].call;
        let alike = trait_of(By::Arguments(&call.fingerprint, Some(&call.identity.item)));
        for undoer in self.index[&alike].clone() {
            self.is_claimed[undoer] = true;
            self.pass(undoer);
        }
        true
    }

    /// For a new write.
    fn rests_on_undone(&mut self, call: &Candidate) -> Option<Doubt> {
        let is_ahead = |at: &usize| {
            self.ahead
                .contains(&self.records[self.undone.by[at]].call.place)
        };
        self.precarious.retain(is_ahead);
        let bears_on_call =
            |at: &&usize| matches!(self.records[**at].items(call), Items::Same | Items::Unknown);
        let done = *self.precarious.iter().find(bears_on_call)?;
        Some(Doubt::RestsOnUndone(done, self.undone.by[&done]))
    }

    /// An unclaimed write that says the same of the same item, under another `_key`.
    fn under_another_key(&self, call: &Candidate) -> Option<usize> {
        let item = &call.identity.item[..];
        let same = self
            .index
            .get(&trait_of(By::Arguments(&call.fingerprint, Some(item))))?;
        let mut unclaimed = same.iter().copied().filter(|at| !self.is_claimed[*at]);
        unclaimed.next().filter(|_| !item.is_empty())
    }

    /// An unclaimed write that the call is like, and whether its `_key` says that the two are the same.
    fn lookalike(&self, call: &Candidate) -> Option<(Doubt, bool)> {
        let probe = self.likeness.probe(call);
        let kind = &call.saying.kind;
        let next = self.in_line.get(kind)?.iter().take(MAX_NEIGHBOURS);
        let neighbours = self.suspects.get(kind).into_iter().flatten().chain(next);
        let mut seen = HashSet::new();
        let mut found = None;
        for at in self.likeness.leads(&probe).chain(neighbours.copied()) {
            let record = &self.records[at];
            if self.is_claimed[at] || !seen.insert(at) || record.has_another_key(call) {
                continue;
            }
            let has_key = self.likeness.has_key_of(&probe, record);
            if has_key == Some(false) || !self.likeness.is_like(&probe, at, record) {
                continue;
            }
            let doubt = Doubt::Alike {
                record: at,
                is_sure: self.likeness.is_in_place_of(&probe, at),
            };
            if has_key == Some(true) {
                return Some((doubt, true));
            }
            found = found.or(Some((doubt, false)));
        }
        found
    }

    pub fn judge(&mut self, call: &Candidate) -> Verdict {
        const NEW: Verdict = Verdict::Send { replaces: None };
        if let Some(at) = self.find(call) {
            return self.judge_same(call, at);
        }
        if call.safety == Safety::Reads {
            return NEW;
        }
        if let Some(record) = self.under_another_key(call).filter(|_| !call.is_harmless()) {
            return Verdict::Hold(Doubt::Alike {
                record,
                is_sure: false,
            });
        }
        let traits = failure_traits(&call.saying, &call.fingerprint, &call.identity.item);
        // The same call may have failed and then gone through, with another value that it made up.
        let has_failed = traits.iter().any(|it| self.failed.contains(it))
            && self.outlines.get(&call.saying.outline) != Some(&1);
        match self.lookalike(call).filter(|_| !has_failed) {
            Some((Doubt::Alike { record, .. }, true)) => return self.judge_same(call, record),
            Some((doubt, _)) if !call.is_harmless() => return Verdict::Hold(doubt),
            _ => {}
        }
        let value = self.made_up.doubtful_value(call);
        let doubt = value.map(|value| Doubt::Value(value.to_owned()));
        if let Some(doubt) = doubt
            .or_else(|| self.rests_on_undone(call))
            .filter(|_| !call.again)
        {
            return Verdict::Hold(doubt);
        }
        self.sent.add(0, call.deed());
        NEW
    }

    /// The finished writes that this run has neither replayed nor held a call for, in their order.
    pub fn not_reached(&self) -> Vec<&Record> {
        let unreached = BTreeSet::from_iter(self.in_line.values().flatten());
        let records = unreached.into_iter().map(|at| &self.records[*at]);
        records.filter(|record| record.is_finished()).collect()
    }

    /// A call has been held for its likeness to this record, which stays unclaimed so that a retry is held too.
    pub fn note_held(&mut self, at: usize, call: &Candidate, is_sure: bool) {
        let record = &self.records[at];
        let suspects = self.suspects.entry(record.saying.kind.clone()).or_default();
        suspects.push_front(at);
        suspects.truncate(MAX_NEIGHBOURS);
        if is_sure {
            self.made_up.learn(record, call);
            self.pass(at);
        } else if let Some(in_line) = self.in_line.get_mut(&record.saying.kind) {
            in_line.remove(&at);
        }
    }

    pub fn swaps_for(&self, call: &Candidate) -> Vec<Swap> {
        self.made_up.swaps_for(call)
    }

    /// The first write to this source that the run has yet to come to.
    pub fn write_ahead_to(&self, source: &str) -> Option<&Record> {
        let firsts = self.in_line.values().filter_map(BTreeSet::first);
        let firsts = firsts.map(|at| &self.records[*at]);
        let of_source = firsts.filter(|record| source_of(&record.call.capability) == source);
        of_source.min_by_key(|record| record.call.place)
    }

    /// What the chain's writes name, for telling which changes in a read are their own doing.
    pub fn named(&self) -> Named {
        let mut named = Named::default();
        for record in self.records.iter().filter(|record| record.is_write()) {
            for (leaf, name) in self.likeness.names_in(record) {
                named.add(&record.saying.kind, leaf, name);
            }
        }
        named
    }

    /// Whether a finished call with these very arguments is still unclaimed.
    pub fn has_finished(&self, fingerprint: &str) -> bool {
        let same = self.index.get(&trait_of(By::Arguments(fingerprint, None)));
        same.into_iter()
            .flatten()
            .any(|at| !self.is_claimed[*at] && self.records[*at].is_finished())
    }

    /// Whether a read is about one item that a write has changed since, so that any change in it is to be expected.
    pub fn is_about_a_written_item(&self, at: usize, named: &Named) -> bool {
        let read = &self.records[at];
        let mut leaves = read.saying.leaves.iter();
        self.has_written_item(read)
            || leaves.any(|leaf| is_name_of_an_id(leaf.name()) && named.is_the_item(leaf))
    }

    /// The ids of the reads for which that is so.
    pub fn reads_of_written_items(&self, named: &Named) -> HashSet<i64> {
        let records = self.records.iter().enumerate();
        let reads =
            records.filter(|(at, it)| !it.is_write() && self.is_about_a_written_item(*at, named));
        reads.map(|(_, record)| record.call.id).collect()
    }
}

fn place_of(record: &Record) -> Trait {
    trait_of((&record.saying.kind, record.call.identity.site))
}
