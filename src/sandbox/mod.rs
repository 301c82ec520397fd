//! Worker processes and what they may reach. Nothing here knows where a capability comes from.

mod bytecode;
mod changes;
mod container;
mod death;
mod distribution;
pub mod engine;
pub mod frame;
mod guest;
mod locks;
pub mod messages;
mod mounts;
mod native;
mod open_files;
pub mod packages;
mod pause;
mod preload;
mod private;
mod pyodide;
mod quota;
mod read_ahead;
pub mod remote;
mod snapshot;
pub mod timezone;
mod worker;
pub mod workspace;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

pub use self::death::{Cause, Death};
pub use self::locks::Locks;
pub use self::mounts::FileReply;
pub use self::open_files::OpenFiles;
use self::packages::Progress;
use self::preload::Preload;
use self::pyodide::{Purpose, Pyodide};
#[cfg(fuzzing)]
pub use self::worker::event_of;
pub use self::worker::{Event, Stream, Worker};
use self::workspace::Workspace;
use crate::config::{Backend, Config};
use crate::support::error::{Error, Result};

/// Making the snapshot takes seconds, and an image may have to be pulled.
const START_TIMEOUT: Duration = Duration::from_secs(300);

const PREPARING: &str = "preparing Python, which is needed once on a machine";
/// A short-lived process would otherwise never get to finish its snapshot of imports.
const TIME_TO_FINISH: Duration = Duration::from_secs(4);

pub struct Sandbox {
    config: Arc<Config>,
    pyodide: Arc<Pyodide>,
    pub packages: Arc<packages::Packages>,
    pub bytecode: Arc<bytecode::Bytecode>,
    pub preload: Arc<Preload>,
    spare: Mutex<Option<AbortOnDropHandle<Result<Worker>>>>,
}

async fn start_pyodide(pyodide: Arc<Pyodide>, preload: Arc<Preload>) -> Result<Worker> {
    match preload.start().await {
        Some(worker) => Ok(worker),
        None => pyodide.start(Purpose::Run).await,
    }
}

impl Sandbox {
    pub fn new(config: Arc<Config>) -> Self {
        let pyodide = Arc::new(Pyodide::new(config.memory_mb()));
        let bytecode = Arc::new(bytecode::Bytecode::new(pyodide.clone()));
        let packages = Arc::new(packages::Packages::new(config.clone()));
        let preload = Preload::new(
            config.clone(),
            pyodide.clone(),
            packages.clone(),
            bytecode.clone(),
        );
        Self {
            config,
            pyodide,
            packages,
            bytecode,
            preload: Arc::new(preload),
            spare: Mutex::default(),
        }
    }

    /// Gets a Pyodide worker ready in the background, for the next `start`.
    pub fn keep_warm(&self) {
        self.spare.lock().get_or_insert_with(|| {
            let starting = start_pyodide(self.pyodide.clone(), self.preload.clone());
            AbortOnDropHandle::new(tokio::spawn(starting))
        });
    }

    /// Does now what would slow down the first snippet, and the first import of pandas.
    pub async fn prepare(&self, progress: &Progress) -> Result<()> {
        if !self.pyodide.is_prepared() {
            progress(PREPARING);
            self.pyodide.start(Purpose::Run).await?;
        }
        self.preload.prepare(progress).await
    }

    async fn pyodide_for(&self, code: &str, progress: &Progress) -> Result<Worker> {
        if !self.pyodide.is_prepared() {
            progress(PREPARING);
        }
        let spare = self.spare.lock().take();
        let mut spare = match spare {
            Some(starting) => starting.await.ok().and_then(Result::ok),
            None => None,
        };
        spare.take_if(Worker::has_ended);
        // pandas decides as it loads whether it has pyarrow, and guest/imports.py fetches that for these words.
        if ["parquet", "feather", "arrow"]
            .iter()
            .any(|word| code.contains(word))
        {
            return match spare.filter(|worker| !worker.has_preloaded) {
                Some(worker) => Ok(worker),
                None => self.pyodide.start(Purpose::Run).await,
            };
        }
        match spare {
            Some(worker) => Ok(worker),
            None => start_pyodide(self.pyodide.clone(), self.preload.clone()).await,
        }
    }

    /// A worker whose first snippet will be `code`. It never falls back to another backend.
    pub async fn start(
        &self,
        backend: Backend,
        workspace: &Workspace,
        code: &str,
        progress: &Progress,
    ) -> Result<Worker> {
        let starting = async {
            match backend {
                Backend::Pyodide => self.pyodide_for(code, progress).await,
                Backend::Remote => remote::start(&self.config).await,
                native => native::start(native, &self.config, workspace).await,
            }
        };
        let late = || {
            Error::failed(format!(
                "the {} backend did not start within {} s",
                backend.name(),
                START_TIMEOUT.as_secs()
            ))
        };
        tokio::time::timeout(START_TIMEOUT, starting)
            .await
            .map_err(|_| late().with_hint("`toolplane doctor` checks it."))?
    }

    pub async fn shut_down(&self) {
        self.spare.lock().take();
        self.preload.finish(TIME_TO_FINISH).await;
    }
}
