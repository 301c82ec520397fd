//! `init`, `config` and `trust`.

use serde_json::json;

use super::settings::Settings;
use super::{Passed, output};
use crate::config::{Config, FILE_NAME, trust};
use crate::support::error::{Context, Error};
use crate::support::{files, text};

pub fn init(settings: &Settings, force: bool) -> Passed {
    let file = if settings.named.is_some() {
        settings.file()?
    } else {
        None
    }
    .unwrap_or_else(|| FILE_NAME.into());
    if file.exists() && !force {
        return Err(Error::usage(format!("{} already exists", file.display()))
            .with_hint("Edit it, or replace it with `toolplane init --force`."));
    }
    files::write_atomically(&file, include_bytes!("starter.toml"))
        .cannot(format!("write {}", file.display()))?;
    trust::set(&file, true).unwrap_or_else(|error| output::warn(error.to_string()));
    output::tell(format!(
        "Wrote {}. Next:\n  toolplane mcp import          bring in the servers of your other clients\n  \
         toolplane mcp add NAME ...    or add one\n  toolplane cli allow git rg    let snippets run binaries\n  \
         toolplane install claude      or codex, or cursor",
        file.display()
    ));
    Ok(true)
}

pub fn summary(config: &Config) -> String {
    let Some(file) = &config.origin.file else {
        return "no toolplane.toml was found, so the defaults apply".into();
    };
    let counts = [
        text::count(config.mcp.servers.len(), "server", "servers"),
        text::count(
            config.cli.allow.len() + config.cli.ask.len(),
            "binary rule",
            "binary rules",
        ),
        text::count(config.python.len(), "helper", "helpers"),
    ];
    format!("{} ({})", file.display(), counts.join(", "))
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
    trust::set(&file, trusted)?;
    output::tell(format!(
        "`serve` will {} {what}. Restart it if it is running.",
        if trusted { "use" } else { "ignore" }
    ));
    Ok(true)
}
