//! When a server was last used, for `idle_seconds`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub struct Idling {
    last_use: Mutex<Instant>,
    has_stopped_it: AtomicBool,
    /// Whether the next caller has yet to be told that the server's state is gone.
    is_news: AtomicBool,
}

impl Idling {
    pub fn new() -> Self {
        Self {
            last_use: Mutex::new(Instant::now()),
            has_stopped_it: AtomicBool::new(false),
            is_news: AtomicBool::new(false),
        }
    }

    pub fn note_use(&self) {
        *self.last_use.lock() = Instant::now();
    }

    pub fn due_at(&self, limit: Duration) -> Instant {
        *self.last_use.lock() + limit
    }

    /// A server that nobody has called has no state to lose.
    pub fn note_stop(&self, was_called: bool) {
        self.has_stopped_it.store(true, Ordering::Relaxed);
        self.is_news.store(was_called, Ordering::Relaxed);
    }

    /// From then on only a call starts the server, and no search does.
    pub fn has_stopped_it(&self) -> bool {
        self.has_stopped_it.load(Ordering::Relaxed)
    }

    pub fn take_news(&self) -> bool {
        self.is_news.swap(false, Ordering::Relaxed)
    }
}
