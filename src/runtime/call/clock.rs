//! A run's time, which stands still while a person is being asked.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use crate::support::client::{Answer, Client, Question};

/// For all the questions of one run.
const MAX_WAIT: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
struct State {
    /// When the clock would have read zero, had it never stopped.
    origin: Instant,
    stopped_at: Option<Instant>,
    pauses: usize,
    /// What it will read when the run is stopped.
    limit: Duration,
}

pub struct Clock(watch::Sender<State>);

pub struct Pause<'a>(&'a Clock);

impl Clock {
    pub fn start() -> Self {
        Self(watch::Sender::new(State {
            origin: Instant::now(),
            stopped_at: None,
            pauses: 0,
            limit: Duration::MAX,
        }))
    }

    pub fn elapsed(&self) -> Duration {
        let state = *self.0.borrow();
        state.stopped_at.unwrap_or_else(Instant::now) - state.origin
    }

    pub fn set_limit(&self, limit: Duration) {
        self.0.send_modify(|state| state.limit = limit);
    }

    pub fn time_left(&self) -> Duration {
        let limit = self.0.borrow().limit;
        limit.saturating_sub(self.elapsed())
    }

    pub fn pause(&self) -> Pause<'_> {
        self.0.send_modify(|state| {
            state.pauses += 1;
            state.stopped_at.get_or_insert_with(Instant::now);
        });
        Pause(self)
    }

    /// Until the clock reads `time`.
    pub async fn until(&self, time: Duration) {
        let mut changes = self.0.subscribe();
        loop {
            let state = *changes.borrow_and_update();
            tokio::select! {
                () = tokio::time::sleep_until(state.origin + time), if state.stopped_at.is_none() => return,
                _ = changes.changed() => {}
            }
        }
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.0.send_modify(|state| {
            state.pauses -= 1;
            if let Some(stopped_at) = state.stopped_at.take_if(|_| state.pauses == 0) {
                state.origin += stopped_at.elapsed();
            }
        });
    }
}

/// A client whose questions stop the run's clock.
pub struct Timed {
    pub client: Arc<dyn Client>,
    pub clock: Arc<Clock>,
    pub began: Instant,
}

#[async_trait::async_trait]
impl Client for Timed {
    async fn ask(&self, question: Question) -> Option<Answer> {
        let _pause = self.clock.pause();
        let waited = self.began.elapsed().saturating_sub(self.clock.elapsed());
        tokio::time::timeout(MAX_WAIT.saturating_sub(waited), self.client.ask(question))
            .await
            .unwrap_or(Some(Answer::Cancel))
    }

    fn progress(&self, message: &str) {
        self.client.progress(message);
    }

    fn time_left(&self) -> Duration {
        self.clock.time_left()
    }
}
