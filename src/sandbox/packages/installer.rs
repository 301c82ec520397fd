//! Packages from the user's own index, through their `uv` or `pip`. Wheels only, so that no set-up script runs on the host.

use std::process::Stdio;
use std::time::Duration;

use tempfile::TempDir;
use tokio::process::Command;

use super::cache::{self, Installed, blocking};
use super::distribution::{ABI, PYTHON};
use super::requirement::Requirement;
use super::wheel;
use crate::support::error::{Context, Error, Result};
use crate::support::process::find_program;
use crate::support::text;

const TIMEOUT: Duration = Duration::from_secs(300);

/// The newest WebAssembly platform that an older uv knows. Pure wheels install under it all the same.
const OLD_UV_PLATFORM: &str = "wasm32-pyodide2024";

fn find(name: &str) -> Option<Command> {
    find_program(name, None, &std::env::temp_dir())
        .ok()
        .map(Command::new)
}

async fn uv() -> Option<Command> {
    let help = find("uv")?
        .args(["pip", "install", "--help"])
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .output()
        .await;
    let ours = format!("wasm32-pyemscripten_{ABI}");
    let platform = if String::from_utf8_lossy(&help.ok()?.stdout).contains(&ours) {
        &ours
    } else {
        OLD_UV_PLATFORM
    };
    let mut uv = find("uv")?;
    uv.args([
        "pip",
        "install",
        "--no-python-downloads",
        "--link-mode",
        "copy",
        "--python-platform",
        platform,
    ]);
    Some(uv)
}

fn pip() -> Option<Command> {
    let mut pip = find("pip3").or_else(|| find("pip"))?;
    pip.args([
        "install",
        "--disable-pip-version-check",
        "--no-input",
        "--no-compile",
        "--no-user",
    ]);
    for family in ["pyemscripten", "pyodide"] {
        pip.args(["--platform", &format!("{family}_{ABI}_wasm32")]);
    }
    pip.env("PIP_REQUIRE_VIRTUALENV", "0");
    Some(pip)
}

/// Caches the package under `key`. With `sha256`, only the wheel of that hash is taken.
pub async fn install(
    requirement: &Requirement,
    sha256: Option<&str>,
    key: &str,
) -> Result<Installed> {
    let name = &requirement.name;
    let mut said = "neither `uv` nor `pip` is on PATH".to_owned();
    let mut is_foreign = false;
    // Installers take a hash only from a file.
    let listed = blocking(cache::staging).await?;
    let list = listed.path().join("requirements.txt");
    let hash = sha256
        .map(|sha256| format!(" --hash=sha256:{sha256}"))
        .unwrap_or_default();
    tokio::fs::write(&list, format!("{requirement}{hash}\n"))
        .await
        .cannot(format!("fetch {name}"))?;
    for mut installer in uv().await.into_iter().chain(pip()) {
        let staged = blocking(cache::staging).await?;
        installer.args([
            "--quiet",
            "--no-deps",
            "--only-binary",
            ":all:",
            "--python-version",
            PYTHON,
        ]);
        installer
            .args(sha256.map(|_| "--require-hashes"))
            .arg("-r")
            .arg(&list)
            .arg("--target")
            .arg(staged.path());
        // Away from the project, whose files could name another index.
        installer
            .current_dir(staged.path())
            .stdin(Stdio::null())
            .kill_on_drop(true);
        let output = tokio::time::timeout(TIMEOUT, installer.output())
            .await
            .cannot(format!("fetch {name}"))?
            .cannot(format!("fetch {name}"))?;
        if !output.status.success() {
            said = text::one_line(&String::from_utf8_lossy(&output.stderr), 500);
            is_foreign |= ["matching platform tag", "no usable wheels"]
                .iter()
                .any(|phrase| said.contains(phrase));
            continue;
        }
        match adopt_if_compatible(staged, name.clone(), key.to_owned()).await? {
            Some(package) => return Ok(package),
            None => is_foreign = true,
        }
    }
    if is_foreign
        || said.contains("No matching distribution") && exists_for_this_machine(requirement).await
    {
        return Err(wheel::not_for_webassembly(name));
    }
    Err(Error::failed(format!("`{name}` is not to be had as a wheel: {said}")).with_users_step(
        "check its name in packages.allow and the package index, or put its wheel in a packages.find_links folder",
        "",
    ))
}

/// `None` if what the installer fetched is built for another platform.
async fn adopt_if_compatible(
    staged: TempDir,
    name: String,
    key: String,
) -> Result<Option<Installed>> {
    blocking(move || {
        let tags = cache::metadata(staged.path(), "WHEEL", "Tag");
        if !tags.iter().any(|tag| wheel::is_compatible(tag)) {
            return Ok(None);
        }
        cache::adopt(&staged, &name, &key, None).map(Some)
    })
    .await
}

/// pip says the same of a package that does not exist and of one that is built only for other platforms.
async fn exists_for_this_machine(requirement: &Requirement) -> bool {
    let Some(mut command) = find("pip3") else {
        return false;
    };
    command
        .args(["index", "versions", "--no-input", &requirement.name])
        .stdin(Stdio::null())
        .kill_on_drop(true);
    requirement.versions.is_empty()
        && matches!(tokio::time::timeout(TIMEOUT, command.output()).await, Ok(Ok(output)) if output.status.success())
}
