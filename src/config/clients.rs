//! Other clients' configs: where they are, and the servers in them. Their logins are never read.

use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;
use serde_json::{Map, Value, json};

use super::ServerConfig;
use crate::support::environment::{home, var};
use crate::support::error::{Error, Result};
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
    /// Or why it cannot be imported.
    pub server: Result<ServerConfig, String>,
    /// Whether a file for all projects has it for this one alone.
    pub is_of_project: bool,
    /// What the user has yet to do about it.
    pub notes: Vec<String>,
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

fn project_settings<'a>(document: &'a Value, project: &Path) -> impl Iterator<Item = &'a Value> {
    let is_project =
        move |path: &Path| path == project || path.canonicalize().is_ok_and(|path| path == project);
    document["projects"]
        .as_object()
        .into_iter()
        .flatten()
        .filter(move |(path, _)| is_project(Path::new(path)))
        .map(|(_, settings)| settings)
}

pub fn servers_in(document: &Value, project: &Path) -> Vec<Found> {
    let shared = [
        &document["mcpServers"],
        &document["servers"],
        &document["mcp_servers"],
        &document["mcp"]["servers"],
        &document["mcp.servers"],
    ];
    let tables = project_settings(document, project)
        .map(|settings| (&settings["mcpServers"], true))
        .chain(shared.map(|table| (table, false)));
    let mut found = Vec::new();
    for (table, is_of_project) in tables {
        for (name, entry) in table.as_object().into_iter().flatten() {
            let mut notes = Vec::new();
            found.push(Found {
                name: name.clone(),
                server: convert(entry, project, &mut notes),
                is_of_project,
                notes,
            });
        }
    }
    found
}

/// The servers that Claude Code has switched off for this project, whichever file defines them.
pub fn switched_off(document: &Value, project: &Path) -> Vec<String> {
    let lists = project_settings(document, project).flat_map(|settings| {
        [
            &settings["disabledMcpServers"],
            &settings["disabledMcpjsonServers"],
        ]
    });
    lists
        .filter_map(Value::as_array)
        .flatten()
        .filter_map(Value::as_str)
        .map(Into::into)
        .collect()
}

fn convert(entry: &Value, project: &Path, notes: &mut Vec<String>) -> Result<ServerConfig, String> {
    if ["keyring://", "env://"]
        .iter()
        .any(|reference| entry.to_string().contains(reference))
    {
        return Err("it refers to toolplane's own secrets; add it by hand if you trust it".into());
    }
    let mut table = Map::new();
    let keys = "command args env cwd url headers description enabled include_tags exclude_tags serverUrl=url httpUrl=url http_headers=headers type=transport transport";
    for (theirs, ours) in keys
        .split(' ')
        .map(|key| key.split_once('=').unwrap_or((key, key)))
    {
        table.extend(
            entry
                .get(theirs)
                .filter(|value| !value.is_null())
                .map(|value| (ours.to_owned(), value.clone())),
        );
    }
    let mut table = Value::Object(table);
    if entry["disabled"] == true {
        table["enabled"] = false.into();
    }
    if let Some(seconds) = entry["tool_timeout_sec"].as_f64() {
        table["timeout"] = ((seconds * 1000.0) as u32).max(1).into();
    }
    if let Some(auth) = auth_of(entry) {
        table["auth"] = auth;
    }
    translate(&mut table, project, notes);
    let mut server: ServerConfig = serde_json::from_value(table)
        .map_err(|_| "one of its keys has a value of the wrong kind".to_owned())?;
    let passed = entry["env_vars"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|item| item.as_str().or(item["name"].as_str()));
    server
        .env
        .extend(passed.map(|name| (name.to_owned(), format!("${{{name}:-}}"))));
    let from_variables = entry["env_http_headers"].as_object().into_iter().flatten();
    server.headers.extend(
        from_variables.filter_map(|(header, name)| {
            Some((header.clone(), format!("${{{}}}", name.as_str()?)))
        }),
    );
    server
        .transport
        .take_if(|transport| *transport != super::Transport::Sse);
    for (key, advice) in [
        ("envFile", "put its variables in `env`"),
        ("headersHelper", "use `headers` or `auth`"),
        ("enabled_tools", "use [policy]"),
        ("disabled_tools", "use [policy] deny"),
        ("disabledTools", "use [policy] deny"),
        ("includeTools", "use [policy]"),
        ("excludeTools", "use [policy] deny"),
        (
            "timeout",
            "clients differ in its unit; here it is milliseconds",
        ),
    ] {
        notes.extend(
            entry
                .get(key)
                .map(|_| format!("`{key}` was not imported: {advice}")),
        );
    }
    server
        .problem()
        .map_or(Ok(()), |problem| Err(format!("it {problem}")))
        .map(|()| server)
}

fn auth_of(entry: &Value) -> Option<Value> {
    if let Some(variable) = entry["bearer_token_env_var"].as_str() {
        return Some(json!({"type": "bearer", "env": variable}));
    }
    if entry["auth"].is_string() || entry["auth"]["type"] == "bearer" {
        return Some(entry["auth"].clone());
    }
    let client = [&entry["oauth"], &entry["auth"]]
        .into_iter()
        .find(|table| table.is_object())?;
    let field = |names: [&str; 3]| names.into_iter().find_map(|name| client.get(name));
    Some(json!({
        "type": "oauth",
        "client_id": field(["clientId", "CLIENT_ID", "client_id"]),
        "client_secret": field(["clientSecret", "CLIENT_SECRET", "client_secret"]),
        "callback_port": client.get("callbackPort").or(client.get("callback_port")),
        "scopes": client["scopes"].as_str().map_or_else(|| client["scopes"].as_array().cloned().unwrap_or_default(), |line| line.split_whitespace().map(Into::into).collect()),
    }))
}

/// The variables of Cursor and VS Code, as ours.
fn translate(value: &mut Value, project: &Path, notes: &mut Vec<String>) {
    match value {
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| translate(item, project, notes)),
        Value::Object(fields) => fields
            .values_mut()
            .for_each(|item| translate(item, project, notes)),
        Value::String(text) => {
            for (name, _) in text
                .split("${input:")
                .skip(1)
                .filter_map(|rest| rest.split_once('}'))
            {
                notes.push(format!(
                    "it asked for an input: run `{}`",
                    crate::support::text::command_line(["toolplane", "secret", "set", name])
                ));
            }
            let replacements = [
                ("${env:", "${".to_owned()),
                ("${input:", "${keyring://".to_owned()),
                ("${workspaceFolder}", project.display().to_string()),
                (
                    "${workspaceFolderBasename}",
                    project
                        .file_name()
                        .unwrap_or_default()
                        .display()
                        .to_string(),
                ),
                ("${userHome}", home().display().to_string()),
                ("${pathSeparator}", std::path::MAIN_SEPARATOR_STR.to_owned()),
                ("${/}", std::path::MAIN_SEPARATOR_STR.to_owned()),
            ];
            *text = replacements
                .iter()
                .fold(std::mem::take(text), |text, (theirs, ours)| {
                    text.replace(theirs, ours)
                });
        }
        _ => {}
    }
}
