//! Other clients' configs: where they are, and the servers in them. Their logins are never read.

mod entry;
mod protections;
mod restrictions;

use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;
use serde_json::Value;

pub use self::protections::Protections;
use super::ServerConfig;
use crate::support::environment::{home, var};
use crate::support::error::{Error, Result};
use crate::support::files;
use crate::support::files::RealPath;
use crate::support::text::{line_at, one_line};

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Client {
    Claude,
    ClaudeDesktop,
    Codex,
    Cursor,
    Vscode,
}

impl Client {
    pub const ALL: [Self; 5] = [
        Self::Claude,
        Self::ClaudeDesktop,
        Self::Codex,
        Self::Cursor,
        Self::Vscode,
    ];

    /// The file that holds the servers of all the user's projects.
    pub fn user_file(self) -> PathBuf {
        let applications = || match etcetera::base_strategy::choose_native_strategy() {
            Ok(native) if cfg!(target_os = "macos") => native.data_dir(),
            Ok(native) => native.config_dir(),
            Err(_) => home().join(".config"),
        };
        match self {
            Self::Claude => var("CLAUDE_CONFIG_DIR")
                .map_or_else(home, PathBuf::from)
                .join(".claude.json"),
            Self::ClaudeDesktop => applications().join("Claude/claude_desktop_config.json"),
            Self::Codex => var("CODEX_HOME")
                .map_or_else(|| home().join(".codex"), PathBuf::from)
                .join("config.toml"),
            Self::Cursor => home().join(".cursor/mcp.json"),
            Self::Vscode => applications().join("Code/User/mcp.json"),
        }
    }

    /// The most specific first.
    pub fn files(self, project: &Path) -> Vec<PathBuf> {
        let user = self.user_file();
        match self {
            Self::Claude => vec![project.join(".mcp.json"), user],
            Self::ClaudeDesktop => vec![user],
            Self::Codex => vec![project.join(".codex/config.toml"), user],
            Self::Cursor => vec![project.join(".cursor/mcp.json"), user],
            Self::Vscode => vec![
                project.join(".vscode/mcp.json"),
                user.clone(),
                user.with_file_name("settings.json"),
            ],
        }
    }
}

pub struct Found {
    pub name: String,
    pub file: PathBuf,
    pub scope: Scope,
    /// Or why it cannot be imported.
    pub server: Result<ServerConfig, String>,
    /// Globs over its tools' names, for what the client denies or asks about.
    pub deny: Vec<String>,
    pub ask: Vec<String>,
    /// The same for what it lets through, each with whether that holds in all projects.
    pub approved: Vec<(String, bool)>,
    /// The other projects in which the client restricts it further.
    pub restricted_in: Vec<String>,
    /// What the user has yet to do about it.
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scope {
    /// A file for all projects has it for this one alone. It beats every other.
    Local,
    /// It is in a file that may have come with a repository.
    Project,
    User,
}

/// JSON, with or without comments, or TOML.
pub fn parse(text: &str, path: &Path) -> Result<Value> {
    let line = |offset: usize| line_at(text.as_bytes(), offset);
    let is_json = path
        .extension()
        .is_some_and(|extension| extension == "json" || extension == "jsonc")
        || text.trim_start().starts_with(['{', '/']);
    // Neither error may quote the file, which holds secrets.
    let parsed = if is_json {
        jsonc_parser::parse_to_serde_value(text, &Default::default())
            .map_err(|error| (error.line_display(), error.kind().to_string()))
    } else {
        toml::from_str(text).map_err(|error| {
            (
                line(error.span().unwrap_or_default().start),
                error.message().to_owned(),
            )
        })
    };
    parsed.map_err(|(line, why)| {
        Error::usage(format!(
            "{}:{line}: {}",
            path.display(),
            one_line(&why, 200)
        ))
        .with_hint("Correct that line; nothing was changed.")
    })
}

pub fn read(file: &Path) -> Result<Value> {
    let text = files::read_text(file)
        .map_err(|error| Error::usage(format!("cannot read {}: {error}", file.display())))?;
    parse(&text, file)
}

fn project_settings<'a>(document: &'a Value, project: &Path) -> impl Iterator<Item = &'a Value> {
    let is_project =
        move |path: &Path| path == project || path.real().is_ok_and(|path| path == project);
    document["projects"]
        .as_object()
        .into_iter()
        .flatten()
        .filter(move |(path, _)| is_project(Path::new(path)))
        .map(|(_, settings)| settings)
}

fn strings(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
}

/// In Codex, a project's entry may set only some keys of the user's entry of that name.
fn on_top_of(users: &Value, entry: &Value) -> Value {
    match (users.as_object(), entry.as_object()) {
        (Some(users), Some(own)) if !own.contains_key("command") && !own.contains_key("url") => {
            Value::Object(users.clone().into_iter().chain(own.clone()).collect())
        }
        _ => entry.clone(),
    }
}

/// The nearest folder of the repository, from `here` upwards, that has a client's or our own settings.
pub fn project_around(here: &Path) -> &Path {
    let top = super::paths::repository_of(here).unwrap_or(here);
    let has_settings = |folder: &&Path| {
        let names = [
            ".mcp.json",
            ".claude",
            ".codex",
            ".cursor",
            ".vscode/mcp.json",
            super::FILE_NAME,
        ];
        *folder != home() && names.iter().any(|name| folder.join(name).exists())
    };
    let mut folders = here
        .ancestors()
        .take_while(|folder| folder.starts_with(top));
    folders.find(has_settings).unwrap_or(here)
}

pub fn servers_in(file: &Path, project: &Path) -> Result<Vec<Found>> {
    servers_of(read(file)?, file, project)
}

/// `document` is what `file` holds.
pub fn servers_of(document: Value, file: &Path, project: &Path) -> Result<Vec<Found>> {
    let is_users = Client::ALL.iter().any(|client| {
        client
            .files(Path::new(""))
            .iter()
            .any(|known| known == file)
    });
    let scope = if is_users {
        Scope::User
    } else {
        Scope::Project
    };
    let shared = [
        &document["mcpServers"],
        &document["servers"],
        &document["mcp_servers"],
        &document["mcp"]["servers"],
        &document["mcp.servers"],
    ];
    let tables = project_settings(&document, project)
        .map(|settings| {
            (
                &settings["mcpServers"],
                if is_users { Scope::Local } else { scope },
            )
        })
        .chain(shared.map(|table| (table, scope)));
    let is_codexs = !is_users
        && Client::Codex
            .files(project)
            .iter()
            .any(|known| known == file);
    let users_codex = is_codexs
        .then(|| read(&Client::Codex.user_file()).ok())
        .flatten()
        .unwrap_or_default();
    let mut all = Vec::new();
    for (table, scope) in tables {
        // A server for all projects follows the one that is open.
        let project = (scope != Scope::User).then_some(project);
        for (name, entry) in table.as_object().into_iter().flatten() {
            let entry = &on_top_of(&users_codex["mcp_servers"][name], entry);
            let mut notes = Vec::new();
            all.push(Found {
                name: name.clone(),
                file: file.to_owned(),
                scope,
                server: entry::convert(entry, project, &mut notes),
                deny: Vec::new(),
                restricted_in: Vec::new(),
                approved: restrictions::approved_by_entry(entry),
                ask: restrictions::asked_by_codex(entry),
                notes,
            });
        }
    }
    if Client::Claude
        .files(project)
        .iter()
        .any(|known| known == file)
    {
        restrictions::add_claudes(&mut all, project)?;
    }
    Ok(all)
}
