//! What one run knows of earlier ones. `replay.rs` is the pipeline's step that uses it.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::resume::Redrawn;
use super::resume::{Held, Repeats, Resuming};
use crate::sources::Payload;
use crate::store::history::{Failures, Resumed};
use crate::support::fault::Fault;
use crate::support::{offload, text};

pub enum Replay {
    /// Perhaps in place of the earlier call with this id.
    Send {
        replaces: Option<i64>,
    },
    Done(Payload),
}

pub struct Replays {
    pub(super) began_ms: i64,
    own_seed: String,
    pub(super) resuming: OnceLock<Arc<Resuming>>,
    pub(super) repeats: OnceLock<Repeats>,
    pub(super) held: Mutex<Held>,
    /// Each call that has begun and not ended holds a copy.
    open_calls: Arc<()>,
    pub(super) reading: tokio::sync::Mutex<()>,
    pub(super) checking: tokio::sync::Mutex<()>,
}

impl Replays {
    pub fn new(own_seed: String) -> Self {
        Self {
            began_ms: text::unix_millis(SystemTime::now()),
            own_seed,
            resuming: OnceLock::new(),
            repeats: OnceLock::new(),
            held: Mutex::default(),
            open_calls: Arc::default(),
            reading: Default::default(),
            checking: Default::default(),
        }
    }

    pub async fn resume(&self, chain: Resumed) {
        let resuming = offload::work(true, || Resuming::new(chain)).await;
        self.resuming.get_or_init(|| resuming.into());
    }

    pub fn beware_of(&self, failures: Failures) {
        self.repeats.get_or_init(|| Repeats::new(failures));
    }

    /// For `random` and its like. All the runs of a chain have the same.
    pub fn seed(&self) -> &str {
        let resuming = self.resuming.get();
        resuming.map_or(&self.own_seed, |resuming| &resuming.seed)
    }

    pub(super) fn open_call(&self) -> Arc<()> {
        self.open_calls.clone()
    }

    /// How many calls have begun and not ended.
    pub(super) fn count_open_calls(&self) -> usize {
        Arc::strong_count(&self.open_calls) - 1
    }

    /// Whether a call with these very arguments would be replayed.
    pub(super) fn has_finished(&self, fingerprint: &str) -> bool {
        self.resuming
            .get()
            .is_some_and(|it| it.has_finished(fingerprint))
    }

    /// Why the run was stopped, if it was. It has then failed, whatever its code has caught.
    pub fn stop(&self) -> Option<Fault> {
        self.resuming.get()?.check_stop().err()
    }

    pub fn redrawn(&self) -> Vec<Redrawn> {
        let resuming = self.resuming.get();
        resuming.map(|it| it.redrawn()).unwrap_or_default()
    }
}
