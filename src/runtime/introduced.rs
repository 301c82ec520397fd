//! The sources whose own instructions an agent has been given.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::catalog::SourceId;

/// Without a connection, nothing tells one conversation from the next, so instructions come again after this long.
const STATELESS_MEMORY: Duration = Duration::from_secs(900);

pub struct Introduced {
    since: Mutex<HashMap<SourceId, Instant>>,
    lasts: Duration,
}

impl Introduced {
    pub fn new(is_lasting: bool) -> Self {
        Self {
            since: Mutex::default(),
            lasts: if is_lasting {
                Duration::MAX
            } else {
                STATELESS_MEMORY
            },
        }
    }

    pub fn has(&self, source: &SourceId) -> bool {
        self.since
            .lock()
            .get(source)
            .is_some_and(|since| since.elapsed() < self.lasts)
    }

    pub fn add(&self, source: &SourceId) {
        self.since.lock().insert(source.clone(), Instant::now());
    }
}
