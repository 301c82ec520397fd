//! Keeping an idle worker off the CPU. A snippet can leave a loop, a thread or a child running after its run has ended.

#[cfg(target_os = "linux")]
mod descendants;

use std::process::Stdio;

use tokio::process::Command;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::container::Container;
use crate::support::process::Process;

/// The way to pause one worker. No method waits for the worker to stop or to go on.
pub enum Pauser {
    Never,
    /// Signals the worker's process group. Windows has no such signal, so there the worker keeps running.
    Group,
    /// For the ways that take time. A task follows `is_wanted`, so that a resume never overtakes its pause.
    Background {
        is_wanted: watch::Sender<bool>,
        _task: AbortOnDropHandle<()>,
    },
}

impl Pauser {
    /// For a container, whose processes belong to its engine.
    pub fn of_container(container: Container) -> Self {
        Self::in_background(Target::Container(container))
    }

    /// For bubblewrap, below which processes can be in any group or session. They all die with it, stopped or not.
    pub fn of_descendants(process: &Process) -> Self {
        match process.id() {
            #[cfg(target_os = "linux")]
            Some(root) => Self::in_background(Target::Descendants(root)),
            _ => Self::Group,
        }
    }

    fn in_background(target: Target) -> Self {
        let (is_wanted, mut wishes) = watch::channel(false);
        let follow = async move {
            while wishes.wait_for(|is_wanted| *is_wanted).await.is_ok() {
                target.set_paused(true).await;
                if wishes.wait_for(|is_wanted| !is_wanted).await.is_ok() {
                    target.set_paused(false).await;
                }
            }
        };
        Self::Background {
            is_wanted,
            _task: AbortOnDropHandle::new(tokio::spawn(follow)),
        }
    }

    pub fn set_paused(&self, process: &Process, is_paused: bool) {
        match self {
            Self::Never => {}
            Self::Group => signal_group(process, is_paused),
            Self::Background { is_wanted, .. } => {
                is_wanted.send_replace(is_paused);
            }
        }
    }
}

#[cfg(unix)]
fn signal_group(process: &Process, is_paused: bool) {
    process.signal(if is_paused {
        libc::SIGSTOP
    } else {
        libc::SIGCONT
    });
}

#[cfg(not(unix))]
fn signal_group(_process: &Process, _is_paused: bool) {}

enum Target {
    Container(Container),
    /// Everything below the process with this id.
    #[cfg(target_os = "linux")]
    Descendants(u32),
}

impl Target {
    async fn set_paused(&self, is_paused: bool) {
        match self {
            Self::Container(container) => {
                let verb = if is_paused { "pause" } else { "unpause" };
                tell_engine(container, verb).await;
            }
            #[cfg(target_os = "linux")]
            &Self::Descendants(root) => {
                let change = if is_paused {
                    descendants::stop
                } else {
                    descendants::resume
                };
                let _ = tokio::task::spawn_blocking(move || change(root)).await;
            }
        }
    }
}

/// Some engines cannot pause, such as a rootless one on cgroups v1. Their containers work all the same.
async fn tell_engine(container: &Container, verb: &str) {
    let mut command = Command::new(&container.program);
    command.args(&container.leading_arguments);
    command.args([verb, &container.name]);
    command.stdin(Stdio::null());
    let problem = match command.output().await {
        Ok(output) if output.status.success() => return,
        Ok(output) => String::from_utf8_lossy(&output.stderr).into_owned(),
        Err(error) => error.to_string(),
    };
    tracing::debug!("cannot {verb} {}: {}", container.name, problem.trim());
}
