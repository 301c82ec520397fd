//! The same guest on another machine, through the stdin and stdout of a command such as `ssh box python3`.

use tokio::process::Command;

use super::{Abilities, native};
use crate::config::{Backend, Config};
use crate::sandbox::protocol::Order;
use crate::sandbox::worker::{Child, Worker};
use crate::support::error::{Error, Result};
use crate::support::process::find_program;

pub const ABILITIES: Abilities = Abilities {
    is_confined: true,
    is_elsewhere: true,
    gets_packages: false,
    follows_workspace: true,
};

/// ssh hands its arguments to a shell and kubectl does not, so none of ours may need quotes. With `-i`, Python runs each
/// line of its input as it arrives. With `-P`, no file in somebody's home can stand in for the standard library.
const PYTHON_ARGUMENTS: [&str; 5] = ["-X", "utf8", "-P", "-q", "-i"];
/// What `remote_boot.py` says once it runs.
const GREETING: &[u8] = b"THE GUEST OF TOOLPLANE STARTS HERE";
/// That option came with Python 3.11.
const IF_TOO_OLD: &str = "Unknown option: -P";
const HINT: &str = "Run [backends.remote] command by hand: it must start Python 3.11 or later on Linux or macOS, \
    ask for no password, and use no terminal (no -t).";

/// The one line that the interactive Python gets. It never returns to the prompt.
fn first_line() -> String {
    let program = include_str!("../../guest/native/remote_boot.py");
    // A JSON string is a Python string too.
    format!("exec({})\n", serde_json::Value::from(program))
}

/// In seconds. By then no session of ours can be waiting or running.
pub fn longest_silence(config: &Config) -> u64 {
    let idle = config.session.idle_seconds.duration();
    (idle + config.limits.max_timeout_seconds.duration()).as_secs() + 60
}

pub async fn start(config: &Config) -> Result<Worker> {
    let fail = |why: String| native::did_not_start(Backend::Remote, why, HINT);
    let words = config.backends.remote.command.words();
    let Some((program, arguments)) = words.split_first() else {
        let error = Error::failed("the remote backend has no command");
        return Err(error.with_users_step(
            r#"write command = ["ssh", "HOST", "python3"] under [backends.remote]"#,
            "",
        ));
    };
    let program = find_program(program, None, &config.origin.folder)
        .map_err(|error| fail(error.to_string()))?;
    let mut command = Command::new(program);
    command
        .args(arguments)
        .args(PYTHON_ARGUMENTS)
        .current_dir(&config.origin.folder);
    let mut worker =
        Worker::spawn(command, Child::Connection).map_err(|error| fail(error.to_string()))?;

    worker.send_raw([first_line().into()]);
    let greeted = worker.skip_past(GREETING).await;
    greeted.map_err(|death| match death.to_string() {
        said if said.contains(IF_TOO_OLD) => fail("its Python is older than 3.11".to_owned()),
        said => fail(said),
    })?;

    // A machine is often chosen for its memory, so only a limit that somebody has written applies there.
    let written = config.limits.memory_mb.or(config.session.max_memory_mb);
    let memory_mb = config
        .backends
        .remote
        .memory_mb
        .or(written.map(Into::into))
        .unwrap_or(0);
    let order = Order::Start {
        backend: Backend::Remote,
        memory_mb,
        processes: 0,
        longest_silence: longest_silence(config),
    };
    let started = native::run_guest(&mut worker, &order).await;
    started.map_err(|death| fail(death.to_string()))?;
    Ok(worker)
}
