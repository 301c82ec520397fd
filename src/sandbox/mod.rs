//! Worker processes and what they may reach. Nothing here knows where a capability comes from.

mod bytecode;
mod container;
mod death;
mod distribution;
pub mod engine;
pub mod frame;
mod guest;
pub mod messages;
mod mounts;
mod native;
pub mod packages;
mod pause;
mod private;
mod pyodide;
mod quota;
pub mod timezone;
mod worker;
pub mod workspace;

use std::sync::Arc;
use std::time::Duration;

pub use self::death::{Cause, Death};
pub use self::mounts::FileReply;
#[cfg(fuzzing)]
pub use self::worker::event_of;
pub use self::worker::{Event, Stream, Worker};
use self::workspace::Workspace;
use crate::config::{Backend, Config};
use crate::support::error::{Error, Result};

/// Making the snapshot takes seconds, and an image may have to be pulled.
const START_TIMEOUT: Duration = Duration::from_secs(300);

pub struct Sandbox {
    config: Arc<Config>,
    pyodide: Arc<pyodide::Pyodide>,
    pub packages: Arc<packages::Packages>,
    pub bytecode: Arc<bytecode::Bytecode>,
}

impl Sandbox {
    pub fn new(config: Arc<Config>) -> Self {
        let pyodide = Arc::new(pyodide::Pyodide::new(config.memory_mb()));
        let bytecode = Arc::new(bytecode::Bytecode::new(pyodide.clone()));
        Self {
            packages: Arc::new(packages::Packages::new(config.clone())),
            config,
            pyodide,
            bytecode,
        }
    }

    /// Gets a Pyodide worker ready in the background, for the next `start`.
    pub fn keep_warm(&self) {
        self.pyodide.keep_spare();
    }

    /// Never falls back to another backend.
    pub async fn start(&self, backend: Backend, workspace: &Workspace) -> Result<Worker> {
        let starting = async {
            match backend {
                Backend::Pyodide => self.pyodide.spare_or_new().await,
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

    pub fn shut_down(&self) {
        self.pyodide.drop_spare();
    }
}
