//! Sessions: each a worker with its variables, used by one run at a time, and bounded in number and idle time.

use std::sync::{Arc, Weak};
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::config::{Backend, Config};
use crate::sandbox::Worker;

/// How many ended sessions are remembered, to say on their next use that their variables were lost.
const MAX_ENDED: usize = 1000;
/// A session that was used this recently keeps its variables, as long as runs without any can make do otherwise.
const IN_USE: Duration = Duration::from_secs(60);
/// How long a run waits for such a run's worker before it ends a session that is in use after all.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Name {
    Given(String),
    /// The default session of the connection with this id.
    Connection(String),
    /// For a run that keeps no variables. Its worker is used again, for the same caller alone.
    Anonymous(u64),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub caller: Arc<str>,
    pub backend: Backend,
    pub name: Name,
}

pub struct Live {
    pub worker: Worker,
    pub _place: OwnedSemaphorePermit,
}

pub struct Slot {
    pub live: Option<Live>,
    /// Why its variables are gone, until a run has been told.
    pub lost: Option<&'static str>,
    last_used: Instant,
}

type Slots = IndexMap<Key, Arc<tokio::sync::Mutex<Slot>>>;

pub struct Sessions {
    slots: Arc<Mutex<Slots>>,
    places: Arc<Semaphore>,
    capacity: usize,
    /// Has a further owner for each run that waits for a place.
    wanted: Arc<()>,
    released: Arc<Notify>,
    idle: Duration,
    reaper: Mutex<Option<AbortOnDropHandle<()>>>,
}

/// The use of a session, by one run.
pub struct Lease {
    pub slot: OwnedMutexGuard<Slot>,
    pub is_anonymous: bool,
    released: Arc<Notify>,
    wanted: Weak<()>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.is_anonymous && self.wanted.strong_count() > 1 {
            self.slot.live = None;
        }
        self.slot.last_used = Instant::now();
        self.slot.lost = self.slot.lost.filter(|_| !self.is_anonymous);
        self.released.notify_waiters();
        let slot = Arc::downgrade(OwnedMutexGuard::mutex(&self.slot));
        tokio::spawn(async move {
            let idle = Duration::from_millis(400);
            tokio::time::sleep(idle).await;
            if let Some(slot) = slot.upgrade()
                && let Ok(mut slot) = slot.try_lock()
                && slot.last_used.elapsed() >= idle
                && let Some(live) = &mut slot.live
            {
                live.worker.pause();
            }
        });
    }
}

impl Sessions {
    pub fn new(config: &Config) -> Self {
        let capacity = config.limits.max_sessions.get().min(Semaphore::MAX_PERMITS);
        let (places, idle) = (
            Arc::new(Semaphore::new(capacity)),
            config.session.idle_seconds.duration(),
        );
        Self {
            slots: Arc::default(),
            places,
            capacity,
            wanted: Arc::default(),
            released: Arc::default(),
            idle,
            reaper: Mutex::default(),
        }
    }

    pub fn live_count(&self) -> usize {
        self.capacity - self.places.available_permits()
    }

    /// Runs get a session in the order in which they ask. Without a name, any idle anonymous one of the caller's will do.
    pub async fn lease(&self, caller: &Arc<str>, backend: Backend, name: Option<Name>) -> Lease {
        self.reaper.lock().get_or_insert_with(|| {
            AbortOnDropHandle::new(tokio::spawn(end_idle(self.slots.clone(), self.idle)))
        });
        let is_anonymous = name.is_none();
        let slot = loop {
            match self.slot(Key {
                caller: caller.clone(),
                backend,
                name: name.clone().unwrap_or(Name::Anonymous(0)),
            }) {
                Some(slot) => break slot,
                None => self.until_released().await,
            }
        };
        Lease {
            slot: slot.lock_owned().await,
            is_anonymous,
            released: self.released.clone(),
            wanted: Arc::downgrade(&self.wanted),
        }
    }

    fn slot(&self, key: Key) -> Option<Arc<tokio::sync::Mutex<Slot>>> {
        let mut slots = self.slots.lock();
        let key = if matches!(key.name, Name::Anonymous(_)) {
            self.anonymous(&slots, &key)?
        } else {
            key
        };
        if slots.len() > self.capacity + MAX_ENDED {
            let ended = slots.values().position(|slot| {
                Arc::strong_count(slot) == 1
                    && slot.try_lock().is_ok_and(|slot| slot.live.is_none())
            });
            ended.and_then(|at| slots.shift_remove_index(at));
        }
        Some(
            slots
                .entry(key)
                .or_insert_with(|| {
                    Arc::new(
                        Slot {
                            live: None,
                            lost: None,
                            last_used: Instant::now(),
                        }
                        .into(),
                    )
                })
                .clone(),
        )
    }

    /// An idle worker of the caller's, or else a new one. `None` when it is better to wait for one of its busy ones.
    fn anonymous(&self, slots: &Slots, like: &Key) -> Option<Key> {
        let key = |number| Key {
            name: Name::Anonymous(number),
            ..like.clone()
        };
        let is_own =
            |known: &Key| matches!(known.name, Name::Anonymous(number) if *known == key(number));
        let (free, busy): (Vec<_>, Vec<_>) = slots
            .iter()
            .filter(|(known, _)| is_own(known))
            .partition(|(_, slot)| Arc::strong_count(slot) == 1);
        if let Some((warm, _)) = free
            .iter()
            .find(|(_, slot)| slot.try_lock().is_ok_and(|slot| slot.live.is_some()))
        {
            return Some((*warm).clone());
        }
        let is_spare = |(key, slot): (&Key, &Arc<tokio::sync::Mutex<Slot>>)| {
            let unused_for = if matches!(key.name, Name::Anonymous(_)) {
                PATIENCE
            } else {
                IN_USE
            };
            slot.try_lock()
                .is_ok_and(|slot| slot.live.is_some() && slot.last_used.elapsed() > unused_for)
        };
        let has_room = Arc::strong_count(&self.wanted) == 1
            && (self.places.available_permits() > 0 || slots.iter().any(is_spare));
        (0..)
            .map(key)
            .find(|key| busy.iter().all(|(taken, _)| *taken != key))
            .filter(|_| has_room || busy.is_empty())
    }

    async fn until_released(&self) {
        // The guard of a lease that was just dropped may not have been released yet.
        let _ = tokio::time::timeout(Duration::from_millis(50), self.released.notified()).await;
    }

    /// Room for one more worker. If there is none, an idle session ends; if all are busy, this waits.
    pub async fn place(&self) -> OwnedSemaphorePermit {
        let (began, mut wanting) = (Instant::now(), None);
        loop {
            if let Ok(place) = self.places.clone().try_acquire_owned() {
                return place;
            }
            if !self.evict(began.elapsed() < PATIENCE) {
                wanting.get_or_insert_with(|| self.wanted.clone());
                self.until_released().await;
            }
        }
    }

    /// First a worker without variables, then from the caller who has most, the one that has been idle longest.
    fn evict(&self, is_patient: bool) -> bool {
        let slots = self.slots.lock();
        let is_anonymous = |key: &Key| matches!(key.name, Name::Anonymous(_));
        let may_wait = is_patient
            && slots
                .iter()
                .any(|(key, slot)| is_anonymous(key) && Arc::strong_count(slot) > 1);
        let mut idle: Vec<_> = slots
            .iter()
            .filter_map(|(key, slot)| {
                Some((
                    key,
                    slot.try_lock().ok().filter(|slot| slot.live.is_some())?,
                ))
            })
            .collect();
        idle.retain(|(key, slot)| {
            !may_wait || is_anonymous(key) || slot.last_used.elapsed() > IN_USE
        });
        let rank = |at: &usize| {
            let (key, slot) = &idle[*at];
            let held = idle
                .iter()
                .filter(|(other, _)| other.caller == key.caller)
                .count();
            (!is_anonymous(key), std::cmp::Reverse(held), slot.last_used)
        };
        let chosen = (0..idle.len()).min_by_key(rank);
        let Some((_, mut slot)) = chosen.and_then(|at| idle.into_iter().nth(at)) else {
            return false;
        };
        (slot.live, slot.lost) = (
            None,
            Some("it was ended to make room for another (limits.max_sessions)"),
        );
        true
    }

    pub fn end_connection(&self, id: &str) {
        self.slots
            .lock()
            .retain(|key, _| !matches!(&key.name, Name::Connection(own) if own == id));
    }

    pub fn end_all(&self) {
        self.slots.lock().clear();
    }
}

async fn end_idle(slots: Arc<Mutex<Slots>>, idle: Duration) {
    loop {
        let mut next = Instant::now() + idle;
        for mut slot in slots
            .lock()
            .values()
            .filter_map(|slot| slot.try_lock().ok())
            .filter(|slot| slot.live.is_some())
        {
            if slot.last_used.elapsed() >= idle {
                (slot.live, slot.lost) = (
                    None,
                    Some("it expired after being idle (session.idle_seconds)"),
                );
            } else {
                next = next.min(slot.last_used + idle);
            }
        }
        tokio::time::sleep_until(next).await;
    }
}
