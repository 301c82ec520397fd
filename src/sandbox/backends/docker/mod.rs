//! Native CPython in a container, with the workspace mounted read-only.

use std::path::{Path, PathBuf};

use tokio::process::Command;

use super::Abilities;
use super::native::{self, Launch, MAX_PROCESSES, mount_points};
use crate::config::{Backend, Config};
use crate::sandbox::files::Kind;
use crate::sandbox::files::workspace::{MOUNT, Workspace};
use crate::sandbox::worker::{Child, Container, Worker};
use crate::support::error::{Context, Error, Result};
use crate::support::process::find_program;
use crate::support::{environment, files, text};

pub const ABILITIES: Abilities = Abilities {
    is_confined: true,
    is_elsewhere: false,
    gets_packages: false,
    follows_workspace: false,
};
const HINT: &str = "It needs a running engine ([backends.docker] command) and an image with Python 3.11 or later ([backends.docker] image).";

pub async fn start(config: &Config, workspace: &Workspace) -> Result<Worker> {
    let prepared = container(config, workspace, workspace.root()?);
    // A container's limits are the engine's to enforce.
    let launch = prepared.map(|(command, container)| Launch {
        command,
        child: Child::ClientOf(container),
        memory_mb: 0,
        processes: 0,
    });
    native::start(Backend::Docker, launch, HINT).await
}

/// Whether the user has given it a network or a mount.
pub fn is_open(config: &Config) -> bool {
    let docker = &config.backends.docker;
    let opens = |word: &String| {
        ["--net", "-v", "--volume", "--mount"]
            .iter()
            .any(|it| word.starts_with(it))
    };
    docker.network != "none" || docker.args.iter().any(opens)
}

/// For a container to mount over a private folder. A tmpfs would not do: podman copies into it what it covers.
fn empty_folder() -> Result<PathBuf> {
    let folder = environment::state_dir().join("empty");
    files::create_private_dir(&folder).cannot(format!("create {}", folder.display()))?;
    Ok(folder)
}

fn empty_file() -> Result<PathBuf> {
    if cfg!(unix) {
        return Ok("/dev/null".into());
    }
    let file = environment::state_dir().join("empty-file");
    files::open_private(&file).cannot(format!("create {}", file.display()))?;
    Ok(file)
}

/// The option is one line of CSV. An engine takes no `\\?\C:\` path, and inside the container there are no backslashes.
fn bind_mount(source: &Path, target: &Path) -> String {
    let source = dunce::simplified(source).display().to_string();
    let target = target
        .display()
        .to_string()
        .replace(std::path::MAIN_SEPARATOR, "/");
    let field = |key: &str, path: &str| format!("\"{key}={}\"", path.replace('"', "\"\""));
    format!(
        "--mount=type=bind,{},{},readonly",
        field("source", &source),
        field("target", &target)
    )
}

fn container(config: &Config, workspace: &Workspace, root: &Path) -> Result<(Command, Container)> {
    let docker = &config.backends.docker;
    let words = docker.command.words();
    let (program, leading) = words
        .split_first()
        .ok_or_else(|| Error::failed("[backends.docker] command is empty"))?;
    let program = find_program(program, None, &config.origin.folder)?;
    let name = format!("toolplane-{}", text::random_hex::<8>());
    let memory = format!("{}m", config.memory_mb());
    let mut command = Command::new(&program);
    command.args(leading).args([
        "run",
        "--rm",
        "--interactive",
        "--name",
        &name,
        "--label",
        "toolplane",
        "--network",
        &docker.network,
    ]);
    command.args([
        "--read-only",
        "--cap-drop",
        "all",
        "--security-opt",
        "no-new-privileges",
        "--log-driver",
        "none",
    ]);
    command.args([
        "--memory",
        &memory,
        "--memory-swap",
        &memory,
        "--cpus",
        &docker.cpus.to_string(),
        "--pids-limit",
        &MAX_PROCESSES.to_string(),
    ]);
    command.args([
        "--ulimit",
        "nofile=1024:1024",
        "--tmpfs",
        &format!("/tmp:size={memory},mode=1777"),
    ]);
    command.args([
        "--env",
        "HOME=/tmp",
        "--env",
        "OPENBLAS_NUM_THREADS=1",
        "--workdir",
        MOUNT,
    ]);
    for place in mount_points(workspace) {
        command.arg(bind_mount(root, place));
        for mask in workspace.masks()? {
            let cover = match mask.kind {
                Kind::File => empty_file()?,
                Kind::Folder => empty_folder()?,
            };
            command.arg(bind_mount(&cover, &place.join(mask.path)));
        }
    }
    if program.file_stem().is_some_and(|stem| stem == "podman") {
        // podman hands the host's proxy variables on, and fails to raise the process limit where it may not.
        command.args(["--http-proxy=false", "--ulimit", "nproc=1024:1024"]);
    } else {
        // Without capabilities, the container's root could not read the user's private files.
        #[cfg(unix)]
        command.args(
            root.metadata()
                .ok()
                .map(|owner| format!("--user={}", std::os::unix::fs::MetadataExt::uid(&owner))),
        );
    }
    command
        .args(&docker.args)
        .args(["--entrypoint", &docker.python, "--", &docker.image]);
    let container = Container {
        program,
        leading_arguments: leading.to_vec(),
        name,
    };
    Ok((command, container))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_has_paths_that_an_engine_reads() {
        let (source, written) = if cfg!(windows) {
            (r"\\?\C:\a,b", r"C:\a,b")
        } else {
            (r#"/a,"b"#, r#"/a,""b"#)
        };
        assert_eq!(
            bind_mount(Path::new(source), &Path::new(MOUNT).join("state")),
            format!(r#"--mount=type=bind,"source={written}","target=/workspace/state",readonly"#)
        );
    }
}
