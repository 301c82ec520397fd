//! Who gets a worker next, and which idle session ends to make room. It has no clock and does no I/O.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;

use crate::config::Backend;

/// How many ended sessions are remembered, to say on their next use that their variables were lost.
const MAX_LOST: usize = 1000;
/// A session that was used this recently keeps its variables, as long as runs without any can make do otherwise.
const IN_USE: Duration = Duration::from_secs(60);
/// How long a run waits for such a run's worker before it ends a session that is in use after all.
const PATIENCE: Duration = Duration::from_secs(3);
const EVICTED: &str = "it was ended to make room for another (limits.max_sessions)";
const EXPIRED: &str = "it expired after being idle (session.idle_seconds)";

/// It stands for one run, from its arrival until it leaves.
pub type Ticket = u64;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Name {
    Given(String),
    /// The default session of the connection with this id.
    Connection(String),
    /// For a run that keeps no variables. Its worker is used again, for the same caller alone.
    Anonymous,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Wanted {
    pub caller: Arc<str>,
    pub backend: Backend,
    pub name: Name,
}

/// The limits on one caller among several.
#[derive(Debug, Clone, Copy)]
pub struct Queue {
    pub max_running: usize,
    pub max_waiting: usize,
}

/// It takes one of the pool's places, whether a run holds it or its worker is idle.
struct Session<W> {
    of: Wanted,
    holder: Option<Ticket>,
    /// A run takes it along, and a new session has none yet.
    worker: Option<W>,
    last_used: Instant,
}

impl<W> Session<W> {
    fn is_anonymous(&self) -> bool {
        self.of.name == Name::Anonymous
    }

    fn is_idle_beyond(&self, time: Duration, now: Instant) -> bool {
        self.holder.is_none() && now.saturating_duration_since(self.last_used) > time
    }
}

struct Waiter {
    ticket: Ticket,
    wanted: Wanted,
    max_running: usize,
    since: Instant,
}

/// The numbers are places in the pool's list of sessions.
enum Place {
    Own(usize),
    Free,
    InsteadOf(usize),
}

pub struct Pool<W> {
    pub capacity: usize,
    sessions: Vec<Session<W>>,
    /// In the order of arrival. A run that waits holds nothing.
    waiting: Vec<Waiter>,
    /// Why a session's variables are gone, until a run has been told.
    lost: IndexMap<Wanted, &'static str>,
    /// For each caller, the number of its latest turn.
    turns: HashMap<Arc<str>, u64>,
    counter: u64,
}

impl<W> Pool<W> {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            sessions: Vec::new(),
            waiting: Vec::new(),
            lost: IndexMap::new(),
            turns: HashMap::new(),
            counter: 0,
        }
    }

    pub fn arrive(&mut self, wanted: Wanted, queue: Option<Queue>, now: Instant) -> Ticket {
        self.counter += 1;
        let max_running = queue.map_or(usize::MAX, |queue| queue.max_running);
        self.waiting.push(Waiter {
            ticket: self.counter,
            wanted,
            max_running,
            since: now,
        });
        self.counter
    }

    /// Gives a session to each run that can have one now. Callers take turns, and each one's runs go in order.
    pub fn admit(&mut self, now: Instant) -> Vec<Ticket> {
        let mut admitted = Vec::new();
        while let Some((at, place)) = self.next_in_turn(now) {
            let Waiter { ticket, wanted, .. } = self.waiting.remove(at);
            self.counter += 1;
            self.turns.insert(wanted.caller.clone(), self.counter);
            if let Place::InsteadOf(victim) = place {
                self.end(victim, EVICTED);
            }
            match place {
                Place::Own(own) => self.sessions[own].holder = Some(ticket),
                _ => self.sessions.push(Session {
                    of: wanted,
                    holder: Some(ticket),
                    worker: None,
                    last_used: now,
                }),
            }
            admitted.push(ticket);
        }
        admitted
    }

    fn next_in_turn(&self, now: Instant) -> Option<(usize, Place)> {
        let waiters = self.waiting.iter().enumerate();
        let able = waiters.filter_map(|(at, waiter)| Some((at, self.place_for(waiter, now)?)));
        able.min_by_key(|(at, _)| self.turns.get(&self.waiting[*at].wanted.caller))
    }

    fn place_for(&self, waiter: &Waiter, now: Instant) -> Option<Place> {
        let wanted = &waiter.wanted;
        if self.running_of(&wanted.caller) >= waiter.max_running {
            return None;
        }
        if let Some(own) = self
            .sessions
            .iter()
            .position(|session| session.of == *wanted && session.holder.is_none())
        {
            return Some(Place::Own(own));
        }
        let has_busy_one = self.sessions.iter().any(|session| session.of == *wanted);
        if has_busy_one && wanted.name != Name::Anonymous {
            return None;
        }
        if self.sessions.len() < self.capacity {
            return Some(Place::Free);
        }
        // A run without variables ends soon, and its worker can then be had at no loss.
        let expects_place = now.saturating_duration_since(waiter.since) < PATIENCE
            && self
                .sessions
                .iter()
                .any(|session| session.is_anonymous() && session.holder.is_some());
        let may_end = |session: &Session<W>| match (has_busy_one, session.is_anonymous()) {
            // To wait for one's own worker costs less than to start another that is soon taken back.
            (true, true) => session.is_idle_beyond(PATIENCE, now),
            (true, false) => session.is_idle_beyond(IN_USE, now),
            (false, true) => true,
            (false, false) => !expects_place || session.is_idle_beyond(IN_USE, now),
        };
        self.victim(may_end).map(Place::InsteadOf)
    }

    /// First a worker without variables, then from the caller who has most, the one that has been idle longest.
    fn victim(&self, may_end: impl Fn(&Session<W>) -> bool) -> Option<usize> {
        let candidates = || {
            self.sessions
                .iter()
                .enumerate()
                .filter(|(_, session)| session.holder.is_none() && may_end(session))
        };
        let rank = |(_, session): &(usize, &Session<W>)| {
            let callers_count = candidates()
                .filter(|(_, other)| other.of.caller == session.of.caller)
                .count();
            (
                !session.is_anonymous(),
                Reverse(callers_count),
                session.last_used,
            )
        };
        candidates().min_by_key(rank).map(|(at, _)| at)
    }

    fn end(&mut self, at: usize, why: &'static str) {
        let session = self.sessions.remove(at);
        if !session.is_anonymous() {
            self.lost.insert(session.of, why);
        }
        if self.lost.len() > MAX_LOST {
            self.lost.shift_remove_index(0);
        }
    }

    fn held_by(&self, ticket: Ticket) -> Option<usize> {
        self.sessions
            .iter()
            .position(|session| session.holder == Some(ticket))
    }

    /// For a run that was admitted: its session's worker, or else why that session's variables are gone.
    pub fn claim(&mut self, ticket: Ticket) -> (Option<W>, Option<&'static str>) {
        let Some(at) = self.held_by(ticket) else {
            return (None, None);
        };
        let session = &mut self.sessions[at];
        (session.worker.take(), self.lost.shift_remove(&session.of))
    }

    /// For a run that gives up waiting, or has ended. Its session lasts if there is a worker for it.
    pub fn leave(
        &mut self,
        ticket: Ticket,
        worker: Option<W>,
        lost: Option<&'static str>,
        now: Instant,
    ) {
        self.waiting.retain(|waiter| waiter.ticket != ticket);
        let Some(at) = self.held_by(ticket) else {
            return;
        };
        let session = &mut self.sessions[at];
        session.holder = None;
        session.last_used = now;
        session.worker = worker.or(session.worker.take());
        match (&session.worker, lost) {
            (Some(_), _) => {}
            (None, Some(why)) => self.end(at, why),
            (None, None) => drop(self.sessions.remove(at)),
        }
    }

    pub fn expire(&mut self, idle: Duration, now: Instant) {
        while let Some(at) = self
            .sessions
            .iter()
            .position(|session| session.is_idle_beyond(idle, now))
        {
            self.end(at, EXPIRED);
        }
    }

    pub fn forget(&mut self, is_gone: impl Fn(&Name) -> bool) {
        self.sessions.retain(|session| !is_gone(&session.of.name));
        self.lost.retain(|wanted, _| !is_gone(&wanted.name));
    }

    /// With the time at which each was last used.
    pub fn idle_workers(&mut self) -> impl Iterator<Item = (&mut W, Instant)> {
        let idle = self
            .sessions
            .iter_mut()
            .filter(|session| session.holder.is_none());
        idle.filter_map(|session| Some((session.worker.as_mut()?, session.last_used)))
    }

    fn running(&self) -> impl Iterator<Item = &Wanted> {
        self.sessions
            .iter()
            .filter(|session| session.holder.is_some())
            .map(|session| &session.of)
    }

    fn running_of(&self, caller: &str) -> usize {
        self.running()
            .filter(|wanted| *wanted.caller == *caller)
            .count()
    }

    pub fn is_busy(&self, wanted: &Wanted) -> bool {
        wanted.name != Name::Anonymous && self.running().any(|running| running == wanted)
    }

    pub fn is_overfull(&self, caller: &str, queue: Queue) -> bool {
        let waiting = self
            .waiting
            .iter()
            .filter(|waiter| *waiter.wanted.caller == *caller)
            .count();
        self.running_of(caller) + waiting > queue.max_running.saturating_add(queue.max_waiting)
    }

    pub fn session_count(&self) -> usize {
        self.sessions.len()
    }

    pub fn running_count(&self) -> usize {
        self.running().count()
    }

    pub fn waiting_count(&self) -> usize {
        self.waiting.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `ann.a` arrives for a session, and `ann` for none. `-2` ends the second run, and `+61` lets seconds pass.
    /// The result is the runs in the order of admission, and the sessions that were lost.
    fn play(capacity: usize, max_running: usize, script: &str) -> (Vec<usize>, String) {
        let mut pool = Pool::<()>::new(capacity);
        let mut now = Instant::now();
        let mut tickets = Vec::new();
        let mut order = Vec::new();
        for step in script.split(' ') {
            if let Some(run) = step.strip_prefix('-') {
                pool.leave(
                    tickets[run.parse::<usize>().unwrap() - 1],
                    Some(()),
                    None,
                    now,
                );
            } else if let Some(seconds) = step.strip_prefix('+') {
                now += Duration::from_secs(seconds.parse().unwrap());
            } else {
                let (caller, name) = step
                    .split_once('.')
                    .map_or((step, Name::Anonymous), |(caller, name)| {
                        (caller, Name::Given(name.into()))
                    });
                let wanted = Wanted {
                    caller: caller.into(),
                    backend: Backend::Pyodide,
                    name,
                };
                tickets.push(pool.arrive(
                    wanted,
                    Some(Queue {
                        max_running,
                        max_waiting: 9,
                    }),
                    now,
                ));
            }
            pool.expire(Duration::from_secs(1800), now);
            order.extend(
                pool.admit(now)
                    .iter()
                    .map(|ticket| 1 + tickets.iter().position(|known| known == ticket).unwrap()),
            );
            assert!(pool.session_count() <= capacity);
        }
        let name = |wanted: &Wanted| {
            if let Name::Given(name) = &wanted.name {
                name.clone()
            } else {
                "?".into()
            }
        };
        (order, pool.lost.keys().map(name).collect())
    }

    #[test]
    fn runs_are_admitted_and_sessions_ended_by_the_rules() {
        // Each case is a rule, the capacity, a caller's share, a script, and what `play` must give.
        #[rustfmt::skip]
let cases: [(_, _, _, _, &[usize], _); 13] = [
            ("waiting holds no worker", 2, 9, "ann.a ann.a ann.a ann.a ann.b", &[1, 5], ""),
            ("one session's runs go in order", 4, 9, "ann.a ann.a ann.a -1 -2", &[1, 2, 3], ""),
            ("a run that gives up is passed over", 4, 9, "ann.a ann.a ann.a -2 -1", &[1, 3], ""),
            ("a caller has a share", 3, 2, "ann ann ann bob", &[1, 2, 4], ""),
            ("callers take turns", 1, 1, "ann ann ann bob -1 -4", &[1, 4, 2], ""),
            ("the longest idle ends", 2, 9, "ann.a -1 +1 ann.b -2 ann.c", &[1, 2, 3], "a"),
            ("a worker without variables ends first", 2, 9, "ann.a -1 +1 ann -2 ann.c", &[1, 2, 3], ""),
            ("who has most loses one", 3, 9, "bob.a -1 +1 ann.b -2 +1 ann.c -3 eve.d", &[1, 2, 3, 4], "b"),
            ("a session in use is spared for a while", 2, 9, "ann.a -1 bob eve +2", &[1, 2], ""),
            ("but not for long", 2, 9, "ann.a -1 bob eve +4", &[1, 2, 3], "a"),
            ("a run waits for its caller's own worker", 2, 9, "ann.a -1 bob bob +30 -2", &[1, 2, 3], ""),
            ("unless a session is out of use", 2, 9, "ann.a -1 bob bob +61", &[1, 2, 3], "a"),
            ("only idle sessions expire", 2, 9, "ann.a ann.b -2 +1801", &[1, 2], "b"),
        ];
        for (rule, capacity, max_running, script, order, lost) in cases {
            assert_eq!(
                play(capacity, max_running, script),
                (order.to_vec(), lost.to_owned()),
                "{rule}"
            );
        }
    }
}
