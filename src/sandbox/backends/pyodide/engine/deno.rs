//! For builds without V8: a `deno` executable with no permissions. The other half is `js/engine-deno.js`.

use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::sandbox::worker::Worker;
use crate::support::error::{Context, Error, Result};
use crate::support::files::RealPath;
use crate::support::{environment, process};

pub const NAME: &str = "deno";
pub const IF_BROKEN: &str = "Check that `deno --version` runs and says 2.9, and set TOOLPLANE_DENO to such an executable. \
    Otherwise set toolplane.default_backend to bwrap or docker.";

/// The named one, else one beside this executable (where `make` puts the pinned version), else the one on PATH.
fn find() -> Result<PathBuf> {
    let beside = std::env::current_exe().ok().map(|program| {
        program.with_file_name(format!("toolplane-deno{}", std::env::consts::EXE_SUFFIX))
    });
    let name = environment::var(environment::DENO).or(beside
        .filter(|path| path.exists())
        .map(|path| path.display().to_string()));
    let found = process::find_program(
        name.as_deref().unwrap_or("deno"),
        None,
        &std::env::current_dir().unwrap_or_default(),
    );
    let hint = format!(
        "This build has no embedded engine. Install Deno 2.9 (`npm install -g deno`), or set {} to its executable.",
        environment::DENO
    );
    let path = found
        .map_err(|error| error.with_hint(hint))?
        .real()
        .cannot("find deno")?;
    // npm installs a script that starts the executable beside it.
    Ok(Some(path.with_file_name("deno"))
        .filter(|executable| path.ends_with("bin.cjs") && executable.exists())
        .unwrap_or(path))
}

pub fn spawn(mut command: tokio::process::Command) -> Result<Worker> {
    command.arg(find()?);
    let mut worker = super::spawn_worker(command)?;
    worker.send_script(super::SCRIPT);
    Ok(worker)
}

pub fn run(memory_mb: u32, deno: Option<PathBuf>) -> Result<()> {
    let deno = deno.ok_or_else(|| Error::failed("no deno was named"))?;
    #[cfg(unix)]
    super::limit(libc::RLIMIT_STACK as _, super::STACK_BYTES as u64);
    #[cfg(target_os = "linux")]
    super::confine::confine(memory_mb, Some(&deno))?;
    let mut command = std::process::Command::new(&deno);
    command.args([
        "run",
        "--quiet",
        "--no-prompt",
        "--no-config",
        "--no-lock",
        "--no-npm",
        "--no-remote",
        "--no-code-cache",
        "--deny-import",
    ]);
    command.arg(format!(
        "--v8-flags={}",
        super::v8_flags(memory_mb).join(",")
    ));
    command.arg(format!(
        "data:text/javascript;base64,{}",
        BASE64_STANDARD.encode(include_str!("../../../../../js/engine-deno.js"))
    ));
    command.env("DENO_NO_UPDATE_CHECK", "1").env(
        "DENO_DIR",
        std::env::temp_dir().join("toolplane-deno-unused"),
    );
    #[cfg(unix)]
    return Err(std::os::unix::process::CommandExt::exec(&mut command))
        .cannot(format!("run {}", deno.display()));
    #[cfg(not(unix))]
    command
        .status()
        .map(drop)
        .cannot(format!("run {}", deno.display()))
}
