//! A bound on the bytes that one run makes the host hold. What does not fit waits its turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use tokio::sync::{Mutex, Notify};

pub struct Budget {
    pub limit: usize,
    held: AtomicUsize,
    /// Only the first in line watches for room, so that a release wakes one task and not thousands.
    line: Mutex<()>,
    released: Notify,
}

/// Its bytes count until it is dropped.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

struct Charged {
    body: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Charge {
    /// The same bytes, which count for as long as any part of them is kept.
    pub fn attach(self, body: Bytes) -> Bytes {
        Bytes::from_owner(Charged {
            body,
            _charge: self,
        })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.held.fetch_sub(self.bytes, Ordering::SeqCst);
        self.budget.released.notify_one();
    }
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            held: AtomicUsize::new(0),
            line: Mutex::default(),
            released: Notify::new(),
        })
    }

    /// What is larger than the whole budget fits when nothing else is held.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        let held = self.held.load(Ordering::SeqCst);
        held == 0 || held.saturating_add(bytes) <= self.limit
    }

    /// For bytes that are here already, whether they fit or not.
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        self.held.fetch_add(bytes, Ordering::SeqCst);
        Charge {
            budget: self.clone(),
            bytes,
        }
    }

    pub async fn reserve(self: &Arc<Self>, bytes: usize) -> Charge {
        let _first_in_line = self.line.lock().await;
        while !self.has_room_for(bytes) {
            self.released.notified().await;
        }
        self.charge(bytes)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn what_does_not_fit_waits_until_the_last_byte_is_dropped() {
        let budget = Budget::new(10);
        let body = budget
            .reserve(25)
            .now_or_never()
            .unwrap()
            .attach(Bytes::from_static(b"abc"));
        let rest = body.slice(1..);
        drop(body);
        let mut next = std::pin::pin!(budget.reserve(1));
        assert!(next.as_mut().now_or_never().is_none());
        drop(rest);
        assert!(next.now_or_never().is_some());
    }
}
