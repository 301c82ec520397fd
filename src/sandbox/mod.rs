//! Worker processes and what they may reach. Nothing here knows where a capability comes from.

pub mod backends;
pub mod files;
mod guest;
pub mod packages;
pub mod protocol;
pub mod worker;

use std::sync::Arc;
use std::time::Duration;

use self::backends::pyodide::Pyodide;
pub use self::files::workspace;
use self::packages::{Packages, Progress};
use self::worker::Worker;
use self::workspace::Workspace;
use crate::config::{Backend, Config};
use crate::support::error::{Error, Result};

/// Making the snapshot takes seconds, and an image may have to be pulled.
const START_TIMEOUT: Duration = Duration::from_secs(300);

pub struct Sandbox {
    config: Arc<Config>,
    pub packages: Arc<Packages>,
    pub pyodide: Pyodide,
}

impl Sandbox {
    pub fn new(config: Arc<Config>) -> Self {
        let packages = Arc::new(Packages::new(config.clone()));
        Self {
            pyodide: Pyodide::new(config.clone(), packages.clone()),
            config,
            packages,
        }
    }

    /// Gets a worker ready in the background for the next `start`, if that needs no workspace.
    pub fn keep_warm(&self, backend: Backend) {
        if backend == Backend::Pyodide {
            self.pyodide.keep_warm();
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
        let starting = backends::start(
            backend,
            &self.config,
            &self.pyodide,
            workspace,
            code,
            progress,
        );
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
}
