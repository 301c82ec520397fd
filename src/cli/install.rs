//! `install` and `uninstall`: the only commands that change a client's config.

use std::path::Path;
use std::process::{Command, Stdio};

use jsonc_parser::cst::{CstInputValue, CstRootNode};
use serde_json::{Value, json};

use super::args::Installable;
use super::settings::Settings;
use super::{Passed, careful, output};
use crate::config::clients::{self, Client};
use crate::config::paths;
use crate::support::error::{Context, Error, Result};
use crate::support::files::RealPath;
use crate::support::process::find_program;
use crate::support::{environment, files, text};

const NAME: &str = "toolplane";

struct Target {
    title: &'static str,
    file: std::path::PathBuf,
    table: &'static str,
    /// The client's own command, and the options that say where it keeps the entry.
    command: Option<(&'static str, &'static [&'static str])>,
}

impl Target {
    fn of(client: Installable) -> Self {
        match client {
            Installable::Claude => Self {
                title: "Claude Code",
                file: Client::Claude.user_file(),
                table: "mcpServers",
                command: Some(("claude", &["--scope", "user"])),
            },
            Installable::Codex => Self {
                title: "Codex",
                file: Client::Codex.user_file(),
                table: "mcp_servers",
                command: Some(("codex", &[])),
            },
            Installable::Cursor => Self {
                title: "Cursor",
                file: Client::Cursor.user_file(),
                table: "mcpServers",
                command: None,
            },
        }
    }

    fn text(&self) -> Result<String> {
        if self.file.exists() {
            files::read_text(&self.file).cannot(format!("read {}", self.file.display()))
        } else {
            Ok(String::new())
        }
    }

    fn entry(&self) -> Result<Option<Value>> {
        Ok(clients::parse(&self.text()?, &self.file)?[self.table]
            .get(NAME)
            .cloned())
    }

    /// `None` when the client has no command, or it is not installed.
    fn ask_client(&self, verb: &str, rest: &[String]) -> Option<Result<()>> {
        let (name, scope) = self.command?;
        let mut command = Command::new(find_program(name, None, Path::new(".")).ok()?);
        let ran = command
            .args(["mcp", verb])
            .args(scope)
            .arg(NAME)
            .args(rest)
            .stdin(Stdio::null())
            .output();
        Some(ran.cannot(format!("run {name}")).and_then(|ran| {
            let said = text::one_line(
                &String::from_utf8_lossy(&[ran.stderr, ran.stdout].concat()),
                500,
            );
            if ran.status.success() {
                Ok(())
            } else {
                Err(Error::failed(format!("`{name} mcp {verb}` failed: {said}")))
            }
        }))
    }

    /// Sets the entry's command line or removes the entry, and keeps everything else, comments included.
    fn edit(&self, words: Option<&[String]>) -> Result<()> {
        let edit = if self.table == "mcp_servers" {
            edit_toml
        } else {
            edit_json
        };
        self.rewrite(|text| edit(text, self.table, words))
    }

    fn rewrite(&self, edit: impl FnOnce(&str) -> Option<String>) -> Result<()> {
        let edited = edit(&self.text()?);
        let odd = || {
            Error::failed(format!(
                "{} is not laid out as {} writes it",
                self.file.display(),
                self.title
            ))
            .with_hint("Nothing was changed. Edit it by hand.")
        };
        files::write_atomically(&self.file, edited.ok_or_else(odd)?.as_bytes())
            .cannot(format!("write {}", self.file.display()))
    }
}

fn edit_json(text: &str, table: &str, words: Option<&[String]>) -> Option<String> {
    let root = CstRootNode::parse(text, &Default::default()).ok()?;
    let servers = root
        .object_value_or_create()?
        .object_value_or_create(table)?;
    let Some((program, args)) = words.and_then(<[String]>::split_first) else {
        servers.get(NAME)?.remove();
        return Some(root.to_string());
    };
    let entry = servers.object_value_or_set(NAME);
    for (key, value) in [
        ("command", program.as_str().into()),
        (
            "args",
            CstInputValue::Array(args.iter().map(|arg| arg.as_str().into()).collect()),
        ),
    ] {
        match entry.get(key) {
            Some(property) => property.set_value(value),
            None => drop(entry.append(key, value)),
        }
    }
    Some(root.to_string())
}

fn edit_toml(text: &str, table: &str, words: Option<&[String]>) -> Option<String> {
    let mut document: toml_edit::DocumentMut = text.parse().ok()?;
    let mut implicit = toml_edit::Table::new();
    implicit.set_implicit(true);
    let servers = document
        .entry(table)
        .or_insert(implicit.into())
        .as_table_like_mut()?;
    if let Some((program, args)) = words.and_then(<[String]>::split_first) {
        let entry = servers
            .entry(NAME)
            .or_insert(toml_edit::table())
            .as_table_like_mut()?;
        entry.insert("command", toml_edit::value(program));
        entry.insert("args", toml_edit::value(toml_edit::Array::from_iter(args)));
    } else {
        servers.remove(NAME);
    }
    Some(document.to_string())
}

/// Codex takes no word of a server's on this. It hides tools behind its search unless their entry says otherwise.
fn keep_in_sight(text: &str, always_load: bool) -> Option<String> {
    const HIDDEN: &str = "deferred";
    let mut document: toml_edit::DocumentMut = text.parse().ok()?;
    let entry = document
        .get_mut("mcp_servers")?
        .get_mut(NAME)?
        .as_table_like_mut()?;
    let key = entry
        .entry("omit_tools_from")
        .or_insert(toml_edit::value(toml_edit::Array::new()));
    let places = key.as_array_mut()?;
    if !always_load {
        places.retain(|place| place.as_str() != Some(HIDDEN));
    } else if places.iter().all(|place| place.as_str() != Some(HIDDEN)) {
        places.push(HIDDEN);
    }
    if places.is_empty() {
        entry.remove("omit_tools_from");
    }
    Some(document.to_string())
}

/// By its full path, since clients started from a desktop have a short PATH. A link on PATH outlives upgrades.
fn own_path() -> Result<String> {
    let real = std::env::current_exe()
        .and_then(|path| path.real())
        .cannot("find this executable")?;
    let on_path = find_program(NAME, None, Path::new("."))
        .ok()
        .filter(|path| path.real().is_ok_and(|path| path == real));
    Ok(on_path.unwrap_or(real).display().to_string())
}

pub fn install(settings: &Settings, client: Installable) -> Passed {
    let target = Target::of(client);
    let entry = target.entry()?;
    // Arguments that the user has added stay.
    let present = entry
        .as_ref()
        .and_then(|entry| serde_json::from_value::<Vec<String>>(entry["args"].clone()).ok())
        .unwrap_or_default();
    let at = present.windows(2).position(|pair| pair == ["serve", "mcp"]);
    let (before, after) = at.map_or((&[][..], &[][..]), |at| {
        (&present[..at], &present[at + 2..])
    });
    // What else stands ahead of `serve` belongs to a launcher, such as uvx.
    let pinned = before
        .iter()
        .position(|word| word.starts_with("--config"))
        .map_or(&[][..], |at| &before[at..]);
    let mut words = [&[own_path()?, "serve".into(), "mcp".into()], pinned, after].concat();
    // The entry is for all projects anyway, and pinning the user's file would hide theirs.
    if settings.locator.named.is_some() && !settings.is_users {
        // The full path that is written below would count as trust.
        if let Some(file) = settings.file()?.filter(|file| !settings.is_trusted(file)) {
            return Err(Error::usage(format!(
                "{} came with a clone, and a config can run commands",
                file.display()
            ))
            .with_hint("Read it, run `toolplane trust`, and install again."));
        }
        if let Some(at) = words.iter().position(|word| word.starts_with("--config")) {
            words.drain(at..(at + 1 + usize::from(words[at] == "--config")).min(words.len()));
        }
        words.extend(
            settings
                .config()?
                .origin
                .file
                .iter()
                .flat_map(|file| ["--config".to_owned(), file.display().to_string()]),
        );
    }
    // Cursor starts the servers of all projects in the home folder. Any config but the user's has its own project.
    let has = |option: &str| words.iter().any(|word| word.starts_with(option));
    let pins_users = words
        .iter()
        .any(|word| paths::is_user_file(Path::new(word)));
    if client == Installable::Cursor && !has("--project") && (!has("--config") || pins_users) {
        words.extend(["--project".into(), "${workspaceFolder}".into()]);
    }
    match entry {
        Some(entry) if entry["command"] == words[0] && entry["args"] == json!(words[1..]) => {}
        // The client's command would drop what the user has added to the entry.
        Some(_) => target.edit(Some(&words))?,
        None => target
            .ask_client("add", &[&["--".to_owned()], &words[..]].concat())
            .unwrap_or_else(|| target.edit(Some(&words)))?,
    }
    if client == Installable::Codex {
        // A broken config must not stop the installation.
        let always_load = settings
            .quiet_config()
            .map_or(true, |config| config.toolplane.always_load);
        target.rewrite(|text| keep_in_sight(text, always_load))?;
    }
    output::tell(format!(
        "{} will start `{}`. Restart it if it is running.",
        target.title,
        text::command_line(&words)
    ));
    if !words.iter().any(|word| word.starts_with("--config")) {
        let own = paths::user_file();
        output::hint(format!(
            "In each project it uses that project's toolplane.toml, or else {}. To pin one, pass --config.",
            own.display()
        ));
    }
    let config = settings.quiet_config().ok();
    if let Some(step) = config.as_ref().and_then(careful::step_against_unasked) {
        output::warn(format!(
            "once you allow execute_code, {}. {step}",
            careful::UNASKED
        ));
    }
    if client == Installable::Codex {
        let needed = if environment::var(environment::STORAGE_KEY).is_some() {
            environment::STORAGE_KEY
        } else {
            "DBUS_SESSION_BUS_ADDRESS"
        };
        output::hint(format!(
            "Codex passes few variables on. Name those that your config needs in its entry, as in env_vars = [\"{needed}\"]."
        ));
    }
    Ok(true)
}

pub fn uninstall(client: Installable) -> Passed {
    let target = Target::of(client);
    let was_there = target.entry()?.is_some();
    let removed = target.ask_client("remove", &[]);
    if was_there {
        removed.unwrap_or_else(|| target.edit(None))?;
    }
    output::tell(if was_there {
        format!("Removed toolplane from {}.", target.title)
    } else {
        format!("toolplane is not in {}.", target.file.display())
    });
    Ok(true)
}
