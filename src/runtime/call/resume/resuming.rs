//! One resumed run: what becomes of each of its calls, and what it has reused that may no longer hold.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::Value;

use super::calls::{Candidate, Record, source_of};
use super::changes::Named;
use super::ledger::{Doubt, Ledger, Verdict};
use super::made_up::Swap;
use super::words;
use crate::catalog::Safety;
use crate::policy::leaves_transaction_open;
use crate::runtime::call::prepare::Spelt;
use crate::sources::Streak;
use crate::store::history::{OthersWrite, Resumed};
use crate::support::exact;
use crate::support::fault::Fault;
use crate::support::text;

/// A reused read that is older than this is read again ahead of the next new write.
const FRESH: Duration = Duration::from_secs(60);
/// A call that is like a record waits while other calls keep coming, since one of them may claim that record.
const QUIET: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// After this many have waited in vain, no more do.
const MAX_WAITS_IN_VAIN: usize = 3;

pub enum Decision {
    /// Perhaps in place of the earlier call with this id.
    Send { replaces: Option<i64> },
    /// The id of the earlier call whose result to use.
    Reuse(i64),
}

/// A reused read that is to be made again.
#[derive(Clone)]
pub struct Reread {
    pub spelt: Spelt,
    /// The id of the call whose result was reused.
    pub original: i64,
    record: usize,
}

/// A value that this run made up where a replayed write had sent another.
#[derive(Clone)]
pub struct Redrawn {
    pub text: String,
    pub is_time: bool,
}

/// What this run has done with one source.
#[derive(Default)]
struct Dealings {
    has_replayed: bool,
    has_written: bool,
    /// Such a write is about no one item, so it may bear on any.
    has_written_outside_loops: bool,
    /// Whether a replayed call has begun an SQL transaction that none has ended.
    is_amid_transaction: bool,
}

#[derive(Default)]
struct State {
    ledger: Ledger,
    /// What the chain's writes name. It is worked out for the first read that is made again.
    named: Option<Arc<Named>>,
    dealings: HashMap<String, Dealings>,
    /// Each record with its age when it was reused.
    reused_reads: Vec<(usize, Duration)>,
    /// Those that no new write has followed yet.
    unchecked: Vec<Reread>,
    /// Those that are being made again.
    in_check: Vec<Reread>,
    redrawn: Vec<Redrawn>,
    /// Why no more calls are made.
    stop: Option<Fault>,
    /// Each is said once, of the first call that it is true of.
    notes: IndexMap<String, String>,
    /// How many calls have been judged, and how many wait for a record to be claimed.
    judged: usize,
    waiting: usize,
    waits_in_vain: usize,
}

pub struct Resuming {
    pub seed: String,
    others_writes: Vec<OthersWrite>,
    state: Mutex<State>,
}

/// A call's place among those that wait, until this is dropped.
struct Waiting<'a>(&'a Resuming);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.state.lock().waiting -= 1;
    }
}

fn age_of(record: &Record) -> Duration {
    let millis = text::unix_millis(SystemTime::now()) - record.call.sent_at_ms();
    Duration::from_millis(millis.try_into().unwrap_or_default())
}

impl State {
    fn note(&mut self, topic: String, note: impl FnOnce(&Ledger) -> String) {
        self.notes
            .entry(topic)
            .or_insert_with(|| note(&self.ledger));
    }

    fn stop_with(&mut self, fault: Fault) -> Fault {
        self.stop.get_or_insert(fault).clone()
    }

    fn dealings_with(&mut self, call: &Candidate) -> &mut Dealings {
        let source = source_of(&call.capability).to_owned();
        self.dealings.entry(source).or_default()
    }

    /// A stateful server is where all its recorded calls have left it, so a run can go on only from the last of them.
    fn check_state(
        &mut self,
        call: &Candidate,
        streak: &Streak,
        reused: Option<usize>,
    ) -> Result<(), Fault> {
        let Dealings {
            has_replayed,
            has_written,
            ..
        } = *self.dealings_with(call);
        let fault = match reused.map(|at| self.ledger.record(at)) {
            Some(record) if has_written && record.is_write() => {
                Some(words::out_of_order(call, record))
            }
            Some(record) => {
                let name = record.call.identity.streak.as_deref();
                let is_intact = name.is_some_and(|name| streak.is_named(name));
                (!is_intact).then(|| words::state_is_lost(record))
            }
            None if has_replayed && call.safety != Safety::Reads => {
                let ahead = self.ledger.write_ahead_to(source_of(&call.capability));
                ahead.map(|record| words::out_of_order(call, record))
            }
            None => None,
        };
        fault.map_or(Ok(()), |fault| Err(self.stop_with(fault)))
    }

    fn hold(&mut self, call: &Candidate, doubt: Doubt) -> Fault {
        match doubt {
            Doubt::Unknown(at) => words::unknown_outcome(self.ledger.record(at)),
            Doubt::Value(value) => words::doubtful_value(call, &value),
            Doubt::UndoneNow(at) => words::undone_now(self.ledger.record(at)),
            Doubt::RestsOnUndone(done, undoer) => {
                let ledger = &self.ledger;
                self.stop_with(words::rests_on_undone(
                    ledger.record(done),
                    ledger.record(undoer),
                ))
            }
            Doubt::Alike { record, is_sure } => {
                self.ledger.note_held(record, call, is_sure);
                words::probable_duplicate(self.ledger.record(record), call)
            }
        }
    }
}

impl Resuming {
    /// Its work grows with the chain's calls.
    pub fn new(chain: Resumed) -> Self {
        let mut first_calls = HashMap::new();
        for call in &chain.calls {
            let source = source_of(&call.capability);
            first_calls.entry(source).or_insert(call.sent_at_ms());
        }
        let mut others_writes = chain.others_writes;
        others_writes.retain(|write| {
            let first = first_calls.get(source_of(&write.capability));
            first.is_some_and(|first| write.sent_at_ms >= *first)
        });
        let state = State {
            ledger: Ledger::new(chain.calls),
            ..State::default()
        };
        Self {
            seed: chain.seed,
            others_writes,
            state: state.into(),
        }
    }

    pub fn redrawn(&self) -> Vec<Redrawn> {
        self.state.lock().redrawn.clone()
    }

    pub fn has_finished(&self, fingerprint: &str) -> bool {
        self.state.lock().ledger.has_finished(fingerprint)
    }

    /// The recorded values that the call is to have in place of those that this run made up.
    pub fn swaps_for(&self, call: &Candidate) -> Vec<Swap> {
        let mut state = self.state.lock();
        let swaps = state.ledger.swaps_for(call);
        if let Some(Swap { drawn, recorded }) = swaps.first() {
            state.note("swaps".into(), |_| words::swapped(drawn, recorded));
        }
        swaps
    }

    /// `open_calls` tells how many of the run's calls have begun and not ended.
    async fn verdict(&self, call: &Candidate, open_calls: impl Fn() -> usize) -> Verdict {
        let may_clear_up =
            |it: &Verdict| matches!(it, Verdict::Hold(Doubt::Alike { is_sure: false, .. }));
        let mut judged = {
            let mut state = self.state.lock();
            state.judged += 1;
            let verdict = state.ledger.judge(call);
            if !may_clear_up(&verdict) || state.waits_in_vain >= MAX_WAITS_IN_VAIN {
                return verdict;
            }
            state.waiting += 1;
            state.judged
        };
        let _waiting = Waiting(self);
        let began = Instant::now();
        loop {
            tokio::time::sleep(QUIET).await;
            let mut state = self.state.lock();
            let verdict = state.ledger.judge(call);
            if !may_clear_up(&verdict) {
                return verdict;
            }
            let is_quiet = state.judged == judged && open_calls() <= state.waiting;
            if is_quiet || began.elapsed() >= LONGEST_WAIT {
                state.waits_in_vain += 1;
                return verdict;
            }
            judged = state.judged;
        }
    }

    /// `streak` is that of a stateful server.
    pub async fn decide(
        &self,
        call: &Candidate,
        spelt: &Spelt,
        streak: Option<&Streak>,
        open_calls: impl Fn() -> usize,
    ) -> Result<Decision, Fault> {
        self.check_stop()?;
        let verdict = self.verdict(call, open_calls).await;
        let mut state = self.state.lock();
        let (reused, replaces) = match verdict {
            Verdict::Hold(doubt) => return Err(state.hold(call, doubt)),
            Verdict::Send { replaces } => (None, replaces),
            Verdict::Reuse(at) if streak.is_some() && call.again => {
                (None, Some(state.ledger.record(at).call.id))
            }
            Verdict::Reuse(at) => (Some(at), None),
        };
        if let Some(streak) = streak.filter(|_| !call.again) {
            state.check_state(call, streak, reused)?;
        }
        let arguments = || exact::from_slice(&call.arguments).unwrap_or_default();
        let dealings = state.dealings_with(call);
        if call.safety != Safety::Reads && streak.is_none() {
            match (reused, dealings.is_amid_transaction) {
                (Some(_), was) => {
                    dealings.is_amid_transaction =
                        leaves_transaction_open(&arguments(), call.takes_sql).unwrap_or(was);
                }
                (None, true) if !call.again => {
                    let fault = words::amid_transaction(source_of(&call.capability));
                    return Err(state.stop_with(fault));
                }
                (None, _) => dealings.is_amid_transaction = false,
            }
        }
        let Some(at) = reused else {
            let is_write = call.safety != Safety::Reads;
            let dealings = state.dealings_with(call);
            dealings.has_written |= is_write;
            dealings.has_written_outside_loops |= is_write && call.identity.item.is_empty();
            return Ok(Decision::Send { replaces });
        };
        self.note_reuse(&mut state, call, at);
        let original = state.ledger.record(at).call.id;
        // What a stateful server shows depends on the calls since, so reading it again would tell nothing.
        if call.safety == Safety::Reads && streak.is_none() {
            state.unchecked.push(Reread {
                spelt: spelt.clone(),
                original,
                record: at,
            });
        }
        Ok(Decision::Reuse(original))
    }

    fn note_reuse(&self, state: &mut State, call: &Candidate, at: usize) {
        let source = source_of(&call.capability);
        let dealings = state.dealings_with(call);
        let is_first = !std::mem::replace(&mut dealings.has_replayed, true);
        let is_overtaken = dealings.has_written_outside_loops
            || dealings.has_written && call.identity.item.is_empty();
        if is_first {
            let writes = self.others_writes.iter();
            let writes = Vec::from_iter(writes.filter(|it| source_of(&it.capability) == source));
            if !writes.is_empty() {
                state.note(format!("{source} written"), |_| {
                    words::written_in_between(&writes)
                });
            }
        }
        if is_overtaken {
            state.note(format!("{source} overtaken"), |it| {
                words::overtaken(it.record(at))
            });
        }
        let record = state.ledger.record(at);
        let says_otherwise = call.key.is_some() && record.saying.outline != call.saying.outline;
        let (earlier, now) = (&record.call.identity.item, &call.identity.item);
        let is_for_another_item = record.is_write()
            && record.call.identity.key.is_none()
            && earlier != now
            && earlier.len() == now.len();
        let blanks = record.saying.blanks.iter().zip(&call.saying.blanks);
        let others = Vec::from_iter(
            blanks.filter(|(earlier, now)| earlier.text != now.text && !says_otherwise),
        );
        let redrawn = others.iter().map(|(_, now)| Redrawn {
            text: now.text.clone(),
            is_time: now.time.is_some(),
        });
        let redrawn = Vec::from_iter(redrawn);
        let other_value = others.iter().find(|(_, now)| now.time.is_none());
        let other_value =
            other_value.map(|(earlier, now)| words::swapped(&now.text, &earlier.text));
        let is_write = record.is_write();
        if !is_write {
            state.reused_reads.push((at, age_of(record)));
        }
        if is_write {
            state.redrawn.extend(redrawn);
        }
        if let Some(note) = other_value.filter(|_| is_write) {
            state.note("swaps".into(), |_| note);
        }
        if is_for_another_item {
            let topic = format!("{} for another item", call.capability);
            state.note(topic, |it| words::for_another_item(it.record(at), call));
        }
        if says_otherwise {
            let topic = format!("{} keyed", call.capability);
            state.note(topic, |it| words::matched_by_key(it.record(at), call));
        }
    }

    /// Ahead of a new write: the reused reads that have to be made again first.
    pub fn old_reads(&self) -> Vec<Reread> {
        let state = &mut *self.state.lock();
        let mut reads = std::mem::take(&mut state.unchecked);
        reads.retain(|read| age_of(state.ledger.record(read.record)) > FRESH);
        if reads.is_empty() {
            return state.in_check.clone();
        }
        let named = state
            .named
            .get_or_insert_with(|| state.ledger.named().into());
        reads.retain(|read| !state.ledger.is_about_a_written_item(read.record, named));
        let mut seen = HashSet::new();
        // Of the same read made twice, as in waiting for something, the code went on from the last.
        reads.reverse();
        reads.retain(|read| seen.insert(&state.ledger.record(read.record).call.fingerprint));
        state.in_check.extend(reads);
        state.in_check.clone()
    }

    pub fn end_checks(&self) {
        self.state.lock().in_check.clear();
    }

    /// Stops the run if the result is no longer the same. Its work grows with the results.
    pub fn compare(&self, read: &Reread, before: &Value, now: &Value) {
        let named = self.state.lock().named.clone().unwrap_or_default();
        if let Some(change) = named.change(before, now) {
            self.stop_at(read, &format!("that has changed since: {change}"));
        }
    }

    pub fn stop_at(&self, read: &Reread, finding: &str) {
        let mut state = self.state.lock();
        let record = state.ledger.record(read.record);
        let fault = words::stale_read(record, age_of(record), finding);
        state.stop_with(fault);
    }

    /// Once the run has been stopped, every call gets the reason.
    pub fn check_stop(&self) -> Result<(), Fault> {
        self.state.lock().stop.clone().map_or(Ok(()), Err)
    }

    /// A run that failed has not come to all that it would have.
    pub fn notes(&self, has_failed: bool) -> Vec<String> {
        let state = self.state.lock();
        let reads = state.reused_reads.iter();
        let reads = reads.map(|(at, age)| (state.ledger.record(*at), *age));
        let mut notes = Vec::from_iter(words::reused_reads(reads));
        notes.extend(state.notes.values().cloned());
        if !has_failed {
            notes.extend(words::not_reached(&state.ledger.not_reached()));
        }
        notes
    }
}
