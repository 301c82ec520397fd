//! Holding a source's calls to its limits, both those in the config and those that its refusals show.

mod pace;

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use self::pace::Pace;
use crate::config::Rate;

/// All callers and runs of one source share it.
pub struct Pacer {
    pace: Mutex<Pace>,
    /// Calls leave in the order in which they came.
    line: tokio::sync::Mutex<()>,
    concurrency: Option<Semaphore>,
}

impl Pacer {
    pub fn new(limit: Option<Rate>, max_concurrency: Option<NonZeroU16>) -> Arc<Self> {
        Arc::new(Self {
            pace: Mutex::new(Pace::new(limit)),
            line: Default::default(),
            concurrency: max_concurrency.map(|most| Semaphore::new(most.get().into())),
        })
    }

    /// A call holds this while it is in flight.
    pub async fn place(&self) -> Option<SemaphorePermit<'_>> {
        self.concurrency.as_ref()?.acquire().await.ok()
    }

    /// How long the next call has to wait.
    pub fn wait(&self) -> Duration {
        let now = Instant::now();
        self.pace
            .lock()
            .due_after(now)
            .map_or(Duration::ZERO, |due| due - now)
    }

    /// Until a call may leave, which it gives the time of. It fails with the wait if `can_wait` declines that.
    pub async fn turn(&self, can_wait: impl Fn(Duration) -> bool) -> Result<Instant, Duration> {
        // The call ahead may have more time than this one.
        let wait = self.wait();
        if !wait.is_zero() && !can_wait(wait) {
            return Err(wait);
        }
        let _line = self.line.lock().await;
        loop {
            let wait = self.wait();
            if wait.is_zero() {
                let now = Instant::now();
                self.pace.lock().note_sent(now);
                return Ok(now);
            }
            if !can_wait(wait) {
                return Err(wait);
            }
            tokio::time::sleep(wait).await;
        }
    }

    pub fn note_answer(&self, sent: Instant) {
        self.pace.lock().note_answer(sent);
    }

    pub fn note_refusal(&self, sent: Instant, retry_after: Option<Duration>) {
        self.pace
            .lock()
            .note_refusal(sent, Instant::now(), retry_after);
    }
}
