//! Native CPython with no isolation at all.

use std::path::Path;

use tokio::process::Command;

use super::Abilities;
use super::native::{self, Launch};
use crate::config::{Backend, Config};
use crate::sandbox::files::workspace::Workspace;
use crate::sandbox::worker::{Child, Worker};
use crate::support::error::Result;

pub const ABILITIES: Abilities = Abilities {
    is_confined: false,
    is_elsewhere: false,
    gets_packages: false,
    follows_workspace: false,
};
const HINT: &str = "Set [backends.local_unsafe] python to Python 3.11 or later.";

pub async fn start(config: &Config, workspace: &Workspace) -> Result<Worker> {
    let root = workspace.root()?;
    let python = native::interpreter(config, &config.backends.local_unsafe);
    let launch = python.map(|python| Launch {
        command: command(&python, root),
        child: Child::Itself,
        memory_mb: config.memory_mb(),
        processes: 0,
    });
    native::start(Backend::LocalUnsafe, launch, HINT).await
}

fn command(python: &Path, root: &Path) -> Command {
    let mut command = Command::new(python);
    let needed = std::env::vars_os().filter(|(name, _)| {
        ["PATH", "HOME", "SYSTEMROOT", "TEMP"]
            .iter()
            .any(|known| name.eq_ignore_ascii_case(known))
    });
    command.current_dir(root).env_clear().envs(needed);
    command
}
