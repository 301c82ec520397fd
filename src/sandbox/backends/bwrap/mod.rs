//! Native CPython under bubblewrap, with the workspace mounted read-only.

use std::path::{Path, PathBuf};

use tokio::process::Command;

use super::Abilities;
use super::native::{self, Launch, MAX_PROCESSES, interpreter, mount_points};
use crate::config::{Backend, Config};
use crate::sandbox::files::Kind;
use crate::sandbox::files::workspace::{MOUNT, Workspace};
use crate::sandbox::worker::{Child, Worker};
use crate::support::error::{Context, Error, Result};
use crate::support::process::find_program;
use crate::support::text;

pub const ABILITIES: Abilities = Abilities {
    is_confined: true,
    is_elsewhere: false,
    gets_packages: false,
    follows_workspace: false,
};
const HINT: &str = "It needs Linux with unprivileged user namespaces, the package bubblewrap, and [backends.bwrap] python naming Python 3.11 or later.";

pub async fn start(config: &Config, workspace: &Workspace) -> Result<Worker> {
    let command = command(config, workspace, workspace.root()?).await;
    let launch = command.map(|command| Launch {
        command,
        child: Child::Ancestor,
        memory_mb: config.memory_mb(),
        processes: MAX_PROCESSES,
    });
    native::start(Backend::Bwrap, launch, HINT).await
}

/// The real executable behind a version manager's shim, then the folders that it needs.
async fn installation(python: &Path, folder: &Path) -> Result<Vec<PathBuf>> {
    const ASK: &str =
        "import json, sys; print(json.dumps([sys.executable, sys.prefix, sys.base_prefix]))";
    let output = Command::new(python)
        .args(["-I", "-c", ASK])
        .current_dir(folder)
        .stdin(std::process::Stdio::null())
        .kill_on_drop(true)
        .output()
        .await;
    let output = output.cannot(format!("run {}", python.display()))?;
    let said = || {
        Error::failed(format!(
            "{} said: {}",
            python.display(),
            text::one_line(&String::from_utf8_lossy(&output.stderr), 300)
        ))
    };
    serde_json::from_slice::<[PathBuf; 3]>(&output.stdout)
        .map(Vec::from)
        .map_err(|_| said())
}

/// It can from version 0.7 on. Ubuntu 22.04 has 0.6, where /tmp may grow to half of the machine's memory.
async fn limits_tmpfs(bwrap: &Path) -> bool {
    let help = Command::new(bwrap)
        .arg("--help")
        .kill_on_drop(true)
        .output()
        .await;
    help.is_ok_and(|help| String::from_utf8_lossy(&help.stdout).contains("--size"))
}

async fn command(config: &Config, workspace: &Workspace, root: &Path) -> Result<Command> {
    const SYSTEM: [&str; 10] = [
        "/usr",
        "/bin",
        "/sbin",
        "/lib",
        "/lib32",
        "/lib64",
        "/etc/ld.so.cache",
        "/etc/alternatives",
        "/etc/fonts",
        "/nix/store",
    ];
    let program = find_program("bwrap", None, &config.origin.folder)?;
    let mut command = Command::new(&program);
    let paths = installation(
        &interpreter(config, &config.backends.bwrap)?,
        &config.origin.folder,
    )
    .await?;
    command
        .env_clear()
        .env("PATH", "/usr/local/bin:/usr/bin:/bin")
        .env("HOME", "/tmp")
        .env("OPENBLAS_NUM_THREADS", "1");
    command.args([
        "--unshare-all",
        "--unshare-user",
        "--uid",
        "1000",
        "--gid",
        "1000",
        "--cap-drop",
        "ALL",
        "--die-with-parent",
        "--new-session",
    ]);
    command.args([
        "--proc",
        "/proc",
        "--dev",
        "/dev",
        "--remount-ro",
        "/dev",
        "--remount-ro",
        "/proc",
    ]);
    if limits_tmpfs(&program).await {
        command.args(["--size", &(u64::from(config.memory_mb()) << 20).to_string()]);
    }
    command.args(["--tmpfs", "/tmp"]);
    // A virtual environment's executable is a link, perhaps through other links, into its base installation.
    let links = std::iter::successors(Some(paths[0].clone()), |link| {
        Some(link.parent()?.join(link.read_link().ok()?))
    })
    .skip(1)
    .take(8);
    let mut mounted: Vec<PathBuf> = SYSTEM.iter().map(PathBuf::from).collect();
    for path in paths[1..].iter().cloned().chain(links) {
        if path != Path::new("/") && !mounted.iter().any(|known| path.starts_with(known)) {
            mounted.push(path);
        }
    }
    for path in &mounted {
        command.arg("--ro-bind-try").args([path, path]);
    }
    for place in mount_points(workspace) {
        command.arg("--ro-bind").args([root, place]);
        for mask in workspace.masks()? {
            let target = place.join(mask.path);
            match mask.kind {
                Kind::File => command.args(["--ro-bind", "/dev/null"]).arg(&target),
                Kind::Folder => command
                    .arg("--tmpfs")
                    .arg(&target)
                    .arg("--remount-ro")
                    .arg(&target),
            };
        }
    }
    command.args(["--chdir", MOUNT]);
    command.args(["--remount-ro", "/", "--"]).arg(&paths[0]);
    Ok(command)
}
