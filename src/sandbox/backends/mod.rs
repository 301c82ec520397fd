//! The ways to start a worker, a folder each. Once it runs, all of them speak the same protocol.

mod bwrap;
mod docker;
mod local;
mod native;
pub mod pyodide;
pub mod remote;

use self::pyodide::Pyodide;
use super::files::workspace::Workspace;
use super::packages::Progress;
use super::worker::Worker;
use crate::config::{Backend, Config};
use crate::support::error::Result;

/// What a backend can do. Other code asks this, and not which backend it is.
#[derive(Clone, Copy)]
pub struct Abilities {
    /// Whether its code is kept away from the user's files and programs.
    pub is_confined: bool,
    /// Whether it runs on another machine, with that one's network.
    pub is_elsewhere: bool,
    /// Whether the host installs packages for it. Otherwise it has those of its own Python.
    pub gets_packages: bool,
    /// Whether a worker sees another workspace as soon as the config names one. Otherwise it must be replaced.
    pub follows_workspace: bool,
}

pub fn abilities(backend: Backend) -> Abilities {
    match backend {
        Backend::Pyodide => pyodide::ABILITIES,
        Backend::Bwrap => bwrap::ABILITIES,
        Backend::Docker => docker::ABILITIES,
        Backend::Remote => remote::ABILITIES,
        Backend::LocalUnsafe => local::ABILITIES,
    }
}

/// Whether its code can change something without asking the host, which a plan then cannot hold back.
pub fn has_own_effects(backend: Backend, config: &Config) -> bool {
    let own = abilities(backend);
    !own.is_confined || own.is_elsewhere || backend == Backend::Docker && docker::is_open(config)
}

/// A worker whose first snippet will be `code`.
pub(super) async fn start(
    backend: Backend,
    config: &Config,
    pyodide: &Pyodide,
    workspace: &Workspace,
    code: &str,
    progress: &Progress,
) -> Result<Worker> {
    match backend {
        Backend::Pyodide => pyodide.start(code, progress).await,
        Backend::Bwrap => bwrap::start(config, workspace).await,
        Backend::Docker => docker::start(config, workspace).await,
        Backend::Remote => remote::start(config).await,
        Backend::LocalUnsafe => local::start(config, workspace).await,
    }
}
