//! The public API: search, describe, execute. It knows neither MCP nor terminals.

mod approval;
mod audited;
mod backends;
mod builder;
mod call;
mod caller;
mod capture;
mod clock;
mod describe;
mod discovery;
mod drive;
mod ending;
mod execute;
mod fit;
mod function;
mod outcome;
mod overview;
mod permissions;
mod prepare;
mod registry;
mod replay;
mod requests;
mod resolve;
mod run;
mod sessions;
mod snippet;

use std::path::Path;
use std::sync::Arc;

pub use self::builder::{Builder, CallInfo};
pub(crate) use self::caller::{Caller, Connection};
pub use self::discovery::{Detail, Search};
pub use self::function::Function;
pub use self::outcome::{Image, Outcome, Status};
pub(crate) use self::registry::lineage;
pub use self::snippet::Execute;
use crate::config::Config;
use crate::embeddings::Embeddings;
use crate::policy::Policy;
use crate::sandbox::Sandbox;
use crate::store::artifacts::Artifacts;
use crate::store::audit::Audit;
use crate::store::history::History;
use crate::support::error::Error;

/// A workbench: sources, policy and sandboxed sessions. Clones share all of it, variables included.
///
/// It needs a Tokio runtime with I/O and time enabled, and a `main` that begins with [`run_worker_if_requested`].
///
/// [`run_worker_if_requested`]: crate::run_worker_if_requested
#[derive(Clone)]
pub struct Toolplane {
    pub(crate) shared: Arc<Shared>,
    pub(crate) connection: Arc<Connection>,
}

/// What all callers share.
pub(crate) struct Shared {
    pub config: Arc<Config>,
    pub registry: registry::Registry,
    pub sandbox: Sandbox,
    pub sessions: sessions::Sessions,
    pub artifacts: Artifacts,
    history: Option<Arc<History>>,
    audit: Option<Audit>,
    embeddings: Option<Arc<Embeddings>>,
    policy: Policy,
    hooks: builder::Hooks,
    secrets_learned: tokio::sync::OnceCell<()>,
    tidying: parking_lot::Mutex<Option<tokio_util::task::AbortOnDropHandle<()>>>,
}

impl Toolplane {
    /// Starts with no sources and the default limits.
    pub fn builder() -> Builder {
        Builder::new(Config::empty())
    }

    /// Reads a `toolplane.toml`. To add to it, use [`Builder::from_config`].
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self, Error> {
        Builder::from_config(path)?.build()
    }

    /// Ends the workers and the servers, and gives the servers a second to save their state.
    ///
    /// Dropping the last clone ends them too, without waiting.
    pub async fn shutdown(&self) {
        self.shared.sessions.end_all();
        self.shared.sandbox.shut_down();
        self.shared.registry.shut_down().await;
    }

    /// Starts the servers and a worker in the background, ahead of their first use.
    pub(crate) fn warm_up(&self) {
        let config = &self.shared.config;
        if config.toolplane.default_backend == crate::config::Backend::Pyodide {
            self.shared.sandbox.keep_warm();
            if !config.packages.preload.is_empty() {
                let (this, limit) = (self.clone(), config.limits.max_timeout_seconds.duration());
                tokio::spawn(async move {
                    this.execute(Execute {
                        is_recorded: false,
                        ..Execute::new("").timeout(limit)
                    })
                    .await
                });
            }
        }
        self.shared.registry.start_servers();
        if let Some(embeddings) = &self.shared.embeddings {
            embeddings.prepare(self.shared.registry.catalog());
        }
    }
}
