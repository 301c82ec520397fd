//! Keeps a served workbench's config in step with its files and with the client's roots.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Toolplane;
use crate::config::Config;
use crate::config::watch::Watcher;
use crate::support::error::Result;

const POLL_EVERY: Duration = Duration::from_millis(500);
/// A request looks at the files too, unless that was done this recently.
const FRESH_FOR: Duration = Duration::from_millis(50);

type Check = Box<dyn Fn(&Config) -> Result<()> + Send + Sync>;

pub struct Reloader {
    watcher: Mutex<Watcher>,
    toolplane: Toolplane,
    /// It refuses a config that this server must not use.
    check: Check,
    last_poll: Mutex<Instant>,
    /// Whether the client's roots could change the project.
    pub wants_roots: bool,
}

async fn keep_polling(reloader: Weak<Reloader>) {
    loop {
        tokio::time::sleep(POLL_EVERY).await;
        match reloader.upgrade() {
            Some(reloader) => reloader.catch_up().await,
            None => return,
        }
    }
}

impl Reloader {
    /// It watches until it is dropped.
    pub fn start(
        watcher: Watcher,
        toolplane: Toolplane,
        check: impl Fn(&Config) -> Result<()> + Send + Sync + 'static,
    ) -> Arc<Self> {
        let reloader = Arc::new(Self {
            wants_roots: watcher.wants_roots(),
            watcher: Mutex::new(watcher),
            toolplane,
            check: Box::new(check),
            last_poll: Mutex::new(Instant::now()),
        });
        tokio::spawn(keep_polling(Arc::downgrade(&reloader)));
        reloader
    }

    fn apply(&self, config: Config) -> Result<()> {
        (self.check)(&config)?;
        self.toolplane.use_config(config)
    }

    /// Reading files and asking git about trust both block.
    async fn with_watcher(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &mut Watcher) + Send + 'static,
    ) {
        let this = self.clone();
        let working = tokio::task::spawn_blocking(move || {
            let mut watcher = this.watcher.lock();
            let before = watcher.notice();
            work(&this, &mut watcher);
            if watcher.notice() != before {
                watcher
                    .notice()
                    .inspect(|notice| tracing::warn!("{notice}"));
                this.toolplane.set_notice(watcher.notice());
            }
            *this.last_poll.lock() = Instant::now();
        });
        // A file system that hangs must not hold up requests, which go on under the config in force.
        let _ = tokio::time::timeout(Duration::from_secs(2), working).await;
    }

    /// Takes up whatever a command has changed.
    pub async fn catch_up(self: &Arc<Self>) {
        let is_fresh = self.last_poll.lock().elapsed() < FRESH_FOR;
        if !is_fresh && !self.watcher.is_locked() {
            self.with_watcher(|this, watcher| watcher.poll(|config| this.apply(config)))
                .await;
        }
    }

    pub async fn set_roots(self: &Arc<Self>, roots: Vec<PathBuf>) {
        self.with_watcher(|this, watcher| watcher.set_roots(roots, |config| this.apply(config)))
            .await;
    }
}
