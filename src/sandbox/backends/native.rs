//! What the backends share that run the guest on native CPython.

use std::path::{Path, PathBuf};

use tokio::process::Command;

use crate::config::{Backend, Config, NativePython};
use crate::sandbox::files::workspace::{MOUNT, Workspace};
use crate::sandbox::guest;
use crate::sandbox::protocol::Order;
use crate::sandbox::worker::{Child, Death, Worker};
use crate::support::error::{Error, Result};
use crate::support::process::find_program;

pub const MAX_PROCESSES: u32 = 128;
/// Reads the guest's first program, which follows its length.
const BOOT: &str = "import sys; sys.version_info >= (3, 11) or sys.exit('Python 3.11 or later is needed, not ' + sys.version); \
                    r = sys.stdin.buffer; exec(r.read(int(r.readline())))";
const PYTHON_ARGUMENTS: [&str; 5] = ["-I", "-X", "utf8", "-c", BOOT];

/// A command that ends with the name of a Python, and the limits that the guest is to set itself. 0 sets none.
pub struct Launch {
    pub command: Command,
    pub child: Child,
    pub memory_mb: u32,
    pub processes: u32,
}

pub fn did_not_start(backend: Backend, why: impl std::fmt::Display, hint: &str) -> Error {
    let message = format!("the {} backend did not start: {why}", backend.name());
    Error::failed(message).with_hint(hint)
}

/// `hint` says what the backend needs.
pub async fn start(backend: Backend, launch: Result<Launch>, hint: &str) -> Result<Worker> {
    let mut launch = launch.map_err(|error| did_not_start(backend, error, hint))?;
    launch.command.args(PYTHON_ARGUMENTS);
    let spawned = Worker::spawn(launch.command, launch.child);
    let mut worker = spawned.map_err(|error| did_not_start(backend, error, hint))?;
    let order = Order::Start {
        backend,
        memory_mb: launch.memory_mb,
        processes: launch.processes,
        longest_silence: 0,
    };
    let started = run_guest(&mut worker, &order).await;
    started.map_err(|death| did_not_start(backend, death, hint))?;
    Ok(worker)
}

/// Sends the guest's first program after its length, and then what that reads.
pub async fn run_guest(worker: &mut Worker, start: &Order<'_>) -> Result<(), Death> {
    worker.send_raw([
        format!("{}\n", guest::BOOT.len()).into(),
        guest::BOOT.into(),
    ]);
    worker.send(start, guest::MODULES.as_str().into());
    worker.until_ready(&()).await
}

pub fn interpreter(config: &Config, backend: &NativePython) -> Result<PathBuf> {
    let name =
        backend
            .python
            .as_deref()
            .unwrap_or(if cfg!(windows) { "python" } else { "python3" });
    let in_environment = config.path(name).join(if cfg!(windows) {
        "Scripts/python.exe"
    } else {
        "bin/python"
    });
    if in_environment.exists() {
        Ok(in_environment)
    } else {
        find_program(name, None, &config.origin.folder)
    }
}

/// Where the workspace appears inside. Each place needs its own masks.
pub fn mount_points(workspace: &Workspace) -> impl Iterator<Item = &Path> {
    std::iter::once(Path::new(MOUNT)).chain(workspace.alias())
}
