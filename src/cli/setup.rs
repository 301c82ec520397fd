//! `init`, `config` and `trust`.

use std::time::Duration;

use serde_json::json;

use super::settings::{Settings, with_runtime};
use super::{Passed, careful, output, reload};
use crate::Toolplane;
use crate::config::running::{self, Digest};
use crate::config::{Backend, Config, locate, paths, placeholders, trust};
use crate::runtime::admin::packages;
use crate::support::error::{Context, Error};
use crate::support::{files, text};

const PREPARING_TIMEOUT: Duration = Duration::from_secs(120);

const EXTENDS: &str = r#"
[toolplane]
# Your own config's servers, binaries and rules apply here too.
extends = "user"
"#;

/// These would override the user's, so a config that extends it goes without them.
const OWN_SETTINGS: &str = r#"
[session]
# What `datetime.now()` means in a snippet: "local", "UTC", or a name such as "Europe/Paris".
timezone = "local"

[cli]
# Binaries that snippets may run: `toolplane cli allow git rg "gh pr list"`.
mode = "disabled"
"#;

fn starter(workspace: Option<&str>, extends: bool) -> String {
    let mut text = include_str!("starter.toml").to_owned();
    if let Some(path) = workspace {
        text += &format!(
            "\n[workspace]\n# Snippets see the project as /workspace. \"write\" lets them change it.\npath = \"{path}\"\naccess = \"read\"\n"
        );
    }
    text + if extends { EXTENDS } else { OWN_SETTINGS }
}

/// Gets Python and pandas ready, so that no agent waits for them. It gives what could not be done, and why.
pub async fn prepare(toolplane: &Toolplane) -> Option<Error> {
    if toolplane.config().toolplane.default_backend != Backend::Pyodide {
        return None;
    }
    let progress = |message: &str| output::tell(format!("  {message}"));
    let preparing = packages::prepare(toolplane, progress);
    let prepared = tokio::time::timeout(PREPARING_TIMEOUT, preparing).await;
    prepared
        .unwrap_or_else(|_| Err(Error::failed("it took too long")))
        .err()
}

pub async fn init(settings: &Settings, force: bool, is_careful: bool) -> Passed {
    let file = settings.new_file();
    let is_users = paths::is_user_file(&file);
    let flag = if is_users { " --user" } else { "" };
    if file.exists() && !force {
        return Err(
            Error::usage(format!("{} already exists", file.display())).with_hint(format!(
                "Edit it, or replace it with `toolplane init{flag} --force`."
            )),
        );
    }
    let is_project = locate::as_project(files::folder_of(&paths::full_path(&file))).is_some();
    let workspace = if is_users {
        Some(placeholders::PROJECT)
    } else {
        is_project.then_some(".")
    };
    let extends = !is_users && paths::user_file().is_file();
    let is_careful = is_careful || careful::offer();
    let mut text = starter(workspace, extends);
    if is_careful {
        text = careful::into_starter(&text, workspace.is_some());
    }
    files::write_atomically(&file, text.as_bytes()).cannot(format!("write {}", file.display()))?;
    trust::set(&file, true).unwrap_or_else(|error| output::warn(error.to_string()));
    // All of the file is this command's, so it passes nobody's edit along.
    running::approve(&[(file.clone(), Digest::of(Some(&text)))])?;

    output::tell(format!("Wrote {}.", file.display()));
    if extends {
        output::tell(format!("It builds on {}.", paths::user_file().display()));
    }
    match workspace {
        Some(_) => output::tell("Snippets can read the project's files, and cannot change them."),
        None => output::warn(
            "this folder is no project, so snippets get no files; `toolplane init --user` writes one config for all projects",
        ),
    }
    if is_careful {
        output::tell(careful::PROMISE);
    }
    if let Ok(config) = Config::load(&file)
        && let Ok(Some(error)) =
            with_runtime(config, async |toolplane| Ok(prepare(toolplane).await)).await
    {
        output::tell(format!(
            "pandas is not ready yet, so its first import will try again: {error}"
        ));
    }
    output::tell("Next:");
    for (command, purpose) in [
        (
            format!("mcp import{flag}"),
            "bring in the servers of your other clients",
        ),
        (format!("mcp add{flag} NAME ..."), "or add one"),
        (
            format!("cli allow{flag} git rg"),
            "let snippets run binaries",
        ),
        ("install claude".to_owned(), "or codex, or cursor"),
    ] {
        output::tell(format!("  toolplane {command:26}{purpose}"));
    }
    Ok(true)
}

pub fn summary(config: &Config) -> String {
    let Some(file) = &config.origin.file else {
        return "no toolplane.toml was found, so the defaults apply".into();
    };
    let counts = [
        text::count(config.mcp.servers.len(), "server", "servers"),
        text::count(config.openapi.len(), "API", "APIs"),
        text::count(
            config.cli.allow.len() + config.cli.ask.len(),
            "binary rule",
            "binary rules",
        ),
        text::count(config.python.len(), "helper", "helpers"),
    ];
    let base = config.origin.inherited.as_ref();
    let base = base.map(|base| format!(" on top of {}", base.file.display()));
    format!(
        "{}{} ({})",
        file.display(),
        base.unwrap_or_default(),
        counts.join(", ")
    )
}

pub fn check(settings: &Settings) -> Passed {
    if !settings.json {
        output::say(format!("ok: {}", summary(&settings.config()?)));
        return Ok(true);
    }
    let config = settings.quiet_config().inspect_err(|error| {
        output::json(&json!({"ok": false, "error": error.to_string(), "hint": error.hint()}))
    })?;
    output::json(
        &json!({"ok": true, "file": config.origin.file.map(|file| file.display().to_string()), "warnings": config.origin.warnings}),
    );
    Ok(true)
}

pub fn schema() -> bool {
    output::json(&schemars::schema_for!(Config));
    true
}

pub fn trust(settings: &Settings, trusted: bool) -> Passed {
    let missing = || {
        Error::usage("there is no toolplane.toml here")
            .with_hint("Run this in its folder, or name it with --config.")
    };
    let file = settings
        .file()?
        .filter(|file| file.is_file())
        .ok_or_else(missing)?;
    let what = if trusted {
        summary(&Config::load(&file)?)
    } else {
        file.display().to_string()
    };
    let was_trusted = trust::is_trusted(&file);
    trust::set(&file, trusted)?;
    // Trusting a file a second time must not pass along what was edited in between.
    if trusted && !was_trusted {
        let told = running::approve(&[(file.clone(), Digest::of_file(&file)?)])?;
        if !told.unseen.is_empty() {
            output::tell(format!(
                "Changed since a running server read it: {}",
                reload::changed_keys(&told)
            ));
        }
    }
    running::nudge()?;
    output::tell(format!(
        "`serve` will {} {what}.",
        if trusted { "use" } else { "ignore" }
    ));
    Ok(true)
}
