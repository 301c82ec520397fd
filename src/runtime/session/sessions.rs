//! The pool in real time: runs wait here, and idle workers are paused and ended.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::pool::{Name, Pool, Queue, Ticket, Wanted};
use crate::config::Config;
use crate::sandbox::worker::Worker;

/// A worker that has been idle this long is paused, so that code which was left running in it uses no CPU.
const PAUSE_AFTER: Duration = Duration::from_millis(300);
/// How often the pool's rules are looked at while any of them may come due.
const TICK: Duration = Duration::from_millis(150);

struct State {
    pool: Pool<Worker>,
    idle: Duration,
    wakers: HashMap<Ticket, oneshot::Sender<()>>,
    finished_runs: u64,
    finished_time: Duration,
}

impl State {
    fn admit(&mut self) {
        for ticket in self.pool.admit(Instant::now()) {
            if let Some(waker) = self.wakers.remove(&ticket) {
                let _ = waker.send(());
            }
        }
    }

    /// Does what has come due, and says when to look again.
    fn tend(&mut self) -> Duration {
        let now = Instant::now();
        self.pool.expire(self.idle, now);
        self.admit();
        let is_active = self.pool.running_count() + self.pool.waiting_count() > 0;
        let mut next = if is_active { TICK } else { self.idle };
        for (worker, last_used) in self.pool.idle_workers() {
            let idle_for = now.saturating_duration_since(last_used);
            if idle_for < PAUSE_AFTER {
                next = next.min(TICK);
            } else {
                worker.pause();
                next = next.min(self.idle.saturating_sub(idle_for));
            }
        }
        next
    }
}

pub struct Load {
    pub workers: usize,
    pub running: usize,
    pub waiting: usize,
    /// About how long a run that arrived now would wait, in whole seconds.
    pub retry_seconds: u64,
}

pub struct Sessions {
    state: Mutex<State>,
    arrived: Arc<Notify>,
    keeper: OnceLock<AbortOnDropHandle<()>>,
}

/// One run's place in line, and then its use of a session. Dropping it gives up either.
pub struct Lease {
    /// Whatever is here when the lease is dropped goes back to the session.
    pub worker: Option<Worker>,
    /// Why the session's variables are gone. The next run is told whatever is left here.
    pub lost: Option<&'static str>,
    pub wanted: Wanted,
    ticket: Ticket,
    admitted: oneshot::Receiver<()>,
    began: Option<Instant>,
    sessions: Arc<Sessions>,
}

impl Lease {
    pub async fn until_admitted(&mut self) {
        let _ = (&mut self.admitted).await;
        self.began = Some(Instant::now());
        (self.worker, self.lost) = self.sessions.state.lock().pool.claim(self.ticket);
        if self.worker.take_if(Worker::has_ended).is_some() && !self.is_anonymous() {
            self.lost = Some("its worker ended");
        }
    }

    pub fn is_anonymous(&self) -> bool {
        self.wanted.name == Name::Anonymous
    }

    /// Whether it waits for an earlier run in its own session, and not for a worker.
    pub fn is_session_busy(&self) -> bool {
        self.sessions.state.lock().pool.is_busy(&self.wanted)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut state = self.sessions.state.lock();
        if let Some(began) = self.began {
            state.finished_runs += 1;
            state.finished_time += began.elapsed();
        }
        state.wakers.remove(&self.ticket);
        state
            .pool
            .leave(self.ticket, self.worker.take(), self.lost, Instant::now());
        state.admit();
    }
}

impl Sessions {
    pub fn new(config: &Config) -> Arc<Self> {
        let state = State {
            pool: Pool::new(config.limits.max_sessions.get()),
            idle: config.session.idle_seconds.duration(),
            wakers: HashMap::new(),
            finished_runs: 0,
            finished_time: Duration::ZERO,
        };
        Arc::new(Self {
            state: Mutex::new(state),
            arrived: Arc::default(),
            keeper: OnceLock::new(),
        })
    }

    pub fn configure(&self, config: &Config) {
        let mut state = self.state.lock();
        state.pool.capacity = config.limits.max_sessions.get();
        state.idle = config.session.idle_seconds.duration();
        self.arrived.notify_one();
    }

    /// Puts a run in line. It is `None` if the run would have to wait and its caller's queue is full.
    pub fn join(self: &Arc<Self>, wanted: Wanted, queue: Option<Queue>) -> Option<Lease> {
        self.keeper.get_or_init(|| {
            AbortOnDropHandle::new(tokio::spawn(keep(
                Arc::downgrade(self),
                self.arrived.clone(),
            )))
        });
        let mut state = self.state.lock();
        self.arrived.notify_one();
        let ticket = state.pool.arrive(wanted.clone(), queue, Instant::now());
        let (waker, admitted) = oneshot::channel();
        state.wakers.insert(ticket, waker);
        state.admit();
        let must_wait = state.wakers.contains_key(&ticket);
        if must_wait && queue.is_some_and(|queue| state.pool.is_overfull(&wanted.caller, queue)) {
            state.wakers.remove(&ticket);
            state.pool.leave(ticket, None, None, Instant::now());
            return None;
        }
        Some(Lease {
            worker: None,
            lost: None,
            wanted,
            ticket,
            admitted,
            began: None,
            sessions: self.clone(),
        })
    }

    pub fn load(&self) -> Load {
        let state = self.state.lock();
        let mean_seconds = state.finished_time.as_secs_f64() / state.finished_runs.max(1) as f64;
        let rounds = state.pool.waiting_count() / state.pool.capacity + 1;
        Load {
            workers: state.pool.session_count(),
            running: state.pool.running_count(),
            waiting: state.pool.waiting_count(),
            retry_seconds: (mean_seconds * rounds as f64).ceil().clamp(1.0, 60.0) as u64,
        }
    }

    pub fn end_connection(&self, id: &str) {
        let mut state = self.state.lock();
        state
            .pool
            .forget(|name| matches!(name, Name::Connection(own) if own == id));
        state.admit();
    }

    pub fn end_all(&self) {
        self.state.lock().pool.forget(|_| true);
    }
}

async fn keep(sessions: Weak<Sessions>, arrived: Arc<Notify>) {
    while let Some(next) = sessions
        .upgrade()
        .map(|sessions| sessions.state.lock().tend())
    {
        // An arrival within the first tick need not wake this task, which would cost each quick run some time.
        tokio::time::sleep(next.min(TICK)).await;
        if next > TICK {
            let _ = tokio::time::timeout(next - TICK, arrived.notified()).await;
        }
    }
}
