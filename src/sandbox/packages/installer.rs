//! Packages from the user's own index, through their `uv` or `pip`. Wheels only, so that no set-up script runs on the host.

use std::process::Stdio;
use std::time::Duration;

use tokio::process::Command;

use super::cache::{self, Installed};
use super::wheel::{self, Requirement};
use crate::sandbox::pyodide::{ABI, PYTHON};
use crate::support::error::{Context, Error, Result};
use crate::support::process::find_program;
use crate::support::text;

const TIMEOUT: Duration = Duration::from_secs(300);

/// Each installer that is there, set for Pyodide's platform.
fn installers() -> Vec<Command> {
    let find = |name: &str| find_program(name, None, &std::env::temp_dir()).ok().map(Command::new);
    let uv = find("uv").map(|mut uv| {
        uv.args([
            "pip",
            "install",
            "--no-python-downloads",
            "--link-mode",
            "copy",
            "--python-platform",
            "wasm32-pyodide2024",
        ]);
        uv
    });
    let pip = find("pip3").or_else(|| find("pip")).map(|mut pip| {
        pip.args([
            "install",
            "--disable-pip-version-check",
            "--no-input",
            "--no-compile",
            "--no-user",
            "--platform",
            &format!("pyemscripten_{ABI}_wasm32"),
        ]);
        pip.env("PIP_REQUIRE_VIRTUALENV", "0");
        pip
    });
    uv.into_iter().chain(pip).collect()
}

pub async fn install(requirement: &Requirement, key: &str) -> Result<Installed> {
    let name = &requirement.name;
    let mut said = "neither `uv` nor `pip` is on PATH".to_owned();
    for mut installer in installers() {
        let staged = cache::staging()?;
        installer
            .args(["--quiet", "--no-deps", "--only-binary", ":all:", "--python-version", PYTHON, "--target"])
            .arg(staged.path());
        // Away from the project, whose files could name another index.
        installer.arg(&requirement.text).current_dir(staged.path()).stdin(Stdio::null()).kill_on_drop(true);
        let output = tokio::time::timeout(TIMEOUT, installer.output())
            .await
            .cannot(format!("fetch {name}"))?
            .cannot(format!("fetch {name}"))?;
        if !output.status.success() {
            said = text::one_line(&String::from_utf8_lossy(&output.stderr), 500);
            if ["matching platform tag", "no usable wheels"].iter().any(|phrase| said.contains(phrase)) {
                return Err(wheel::not_for_webassembly(name));
            }
        } else if cache::metadata(staged.path(), "WHEEL", "Tag").iter().any(|tag| wheel::is_compatible(tag)) {
            return cache::adopt(&staged, name, key, None);
        } else {
            return Err(wheel::not_for_webassembly(name));
        }
    }
    if said.contains("No matching distribution") && exists_for_this_machine(requirement).await {
        return Err(wheel::not_for_webassembly(name));
    }
    Err(Error::failed(format!("`{name}` is not to be had as a wheel: {said}")).with_users_step(
        "check its name in packages.allow and the package index, or put its wheel in a packages.find_links folder",
        "",
    ))
}

/// pip says the same of a package that does not exist and of one that is built only for other platforms.
async fn exists_for_this_machine(requirement: &Requirement) -> bool {
    let Ok(pip) = find_program("pip3", None, &std::env::temp_dir()) else { return false };
    let mut command = Command::new(pip);
    command.args(["index", "versions", "--no-input", &requirement.name]).stdin(Stdio::null()).kill_on_drop(true);
    requirement.text == requirement.name
        && matches!(tokio::time::timeout(TIMEOUT, command.output()).await, Ok(Ok(output)) if output.status.success())
}
