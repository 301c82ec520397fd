//! `mcp import`. The files that it reads are never changed.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use serde::Serialize;

use super::settings::Settings;
use super::{Passed, output, servers};
use crate::config::ServerConfig;
use crate::config::clients::{self, Client};
use crate::credentials::{references, vault};
use crate::support::error::{Context, Error, Result};
use crate::support::{files, text};

#[derive(Serialize)]
struct Row {
    name: String,
    from: String,
    imported: bool,
    /// What it runs, or why it was skipped.
    detail: String,
    notes: Vec<String>,
}

fn sources(from: Option<&str>, project: &Path) -> Result<Vec<PathBuf>> {
    let candidates: Vec<PathBuf> = match from.map(|from| (from, Client::from_str(from, true))) {
        None => Client::ALL
            .iter()
            .flat_map(|client| client.files(project))
            .collect(),
        Some((_, Ok(client))) => client.files(project),
        Some((file, Err(_))) => vec![files::resolve(project, file)],
    };
    let found: indexmap::IndexSet<PathBuf> = candidates
        .iter()
        .filter(|file| file.is_file())
        .cloned()
        .collect();
    if found.is_empty() {
        let places: Vec<String> = candidates
            .iter()
            .map(|file| file.display().to_string())
            .collect();
        return Err(Error::usage(format!(
            "there is no config to import at {}",
            places.join(", ")
        ))
        .with_hint("--from takes claude, claude-desktop, codex, cursor, vscode or a file."));
    }
    Ok(found.into_iter().collect())
}

fn is_toolplane(server: &ServerConfig) -> bool {
    let words: Vec<&String> = server.command.iter().chain(&server.args).collect();
    let names_us = |word: &&String| {
        word.rsplit(['/', '\\'])
            .next()
            .is_some_and(|name| name.starts_with("toolplane"))
    };
    words.iter().any(names_us) && words.windows(2).any(|pair| pair == ["serve", "mcp"])
}

/// A file from a repository must not choose which of the user's secrets goes to which server, as `${input:NAME}` could.
fn already_stored(server: &ServerConfig) -> Option<String> {
    references::stored_names_of(server)
        .into_iter()
        .find(|name| vault::secret(name).is_ok())
}

/// A name in the store that is free, or that holds this very value.
fn secret_name(taken: &BTreeMap<String, String>, server: &str, label: &str, value: &str) -> String {
    let words = format!("{server}-{label}").to_lowercase();
    let base = words
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-");
    let mut names =
        std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}-{number}")));
    names
        .find(|name| taken.get(name).is_none_or(|known| known == value))
        .unwrap_or_default()
}

pub fn import(settings: &Settings, from: Option<&str>, dry_run: bool, force: bool) -> Passed {
    let project = std::env::current_dir().cannot("find the working directory")?;
    let (mut editor, config_file) = settings.editor()?;
    let (mut rows, mut seen, mut is_complete) = (Vec::new(), HashSet::new(), true);
    // A store that cannot be opened matters only if there turns out to be a secret.
    let (mut secrets, mut new_secrets) = (
        vault::read()
            .map(|contents| contents.secrets)
            .unwrap_or_default(),
        Vec::new(),
    );
    let claude = Client::Claude.user_file();
    let claude = files::read_text(&claude)
        .ok()
        .and_then(|text| clients::parse(&text, &claude).ok());
    let switched_off = clients::switched_off(&claude.unwrap_or_default(), &project);
    for file in sources(from, &project)? {
        let text = files::read_text(&file)
            .map_err(|error| Error::usage(format!("cannot read {}: {error}", file.display())));
        let document = match text.and_then(|text| clients::parse(&text, &file)) {
            Ok(document) => document,
            Err(error) if from.is_none() => {
                output::warn(error.to_string());
                is_complete = false;
                continue;
            }
            Err(error) => return Err(error),
        };
        let in_repository = Client::ALL
            .iter()
            .all(|client| !client.files(Path::new("")).contains(&file));
        let is_claudes = Client::Claude.files(&project).contains(&file);
        for clients::Found {
            name,
            server,
            is_of_project,
            mut notes,
        } in clients::servers_in(&document, &project)
        {
            let server = server.and_then(|server| match () {
                () if is_toolplane(&server) => Err("it is toolplane itself".to_owned()),
                () if !seen.insert(name.clone()) => {
                    Err("a server of that name was found first".to_owned())
                }
                () if editor.config.mcp.servers.contains_key(&name) && !force => {
                    Err("the config has it already; --force replaces it".to_owned())
                }
                () if in_repository && let Some(stored) = already_stored(&server) => Err(format!(
                    "it asks for your stored secret `{stored}`; add it by hand if you trust it"
                )),
                () => Ok(server),
            });
            let detail = server.map(|mut server| {
                let moved = references::take_literal_secrets(&mut server, |label, value| {
                    let stored = secret_name(&secrets, &name, label, value);
                    secrets.insert(stored.clone(), value.to_owned());
                    stored
                });
                notes.extend(moved.iter().map(|(stored, _)| {
                    format!("a secret goes into the store as keyring://{stored}")
                }));
                new_secrets.extend(moved);
                if server.url.is_some() && server.bearer().is_none() && server.headers.is_empty() {
                    notes.push(format!(
                        "if it needs a login, run `{}`",
                        text::command_line(["toolplane", "mcp", "login", &name])
                    ));
                }
                if server.command.is_some()
                    && server.cwd.is_none()
                    && (is_of_project || file.starts_with(&project))
                    && editor.config.origin.folder != project
                {
                    server.cwd = Some(project.display().to_string());
                }
                if is_claudes && switched_off.contains(&name) {
                    server.enabled = Some(false);
                    notes.push("it is switched off in Claude Code, and so here".to_owned());
                }
                editor.add_server(&name, &server);
                servers::target(&server)
            });
            rows.push(Row {
                name,
                from: file.display().to_string(),
                imported: detail.is_ok(),
                detail: detail.unwrap_or_else(|why| why),
                notes,
            });
        }
    }
    let count = rows.iter().filter(|row| row.imported).count();
    if !dry_run && count > 0 {
        // The secrets first, so that the config never names one that is not there.
        if !new_secrets.is_empty() {
            vault::update(|contents| contents.secrets.extend(new_secrets))?;
        }
        editor.save()?;
    }
    report(&rows, settings.json, dry_run);
    output::tell(format!(
        "{} {} into {}.",
        if dry_run { "Would import" } else { "Imported" },
        text::count(count, "server", "servers"),
        config_file.display()
    ));
    if !dry_run && count > 0 {
        output::hint(
            "Check them with `toolplane mcp status`, then remove them from the client, so that their schemas leave its context.",
        );
    }
    Ok(is_complete)
}

fn report(rows: &[Row], json: bool, dry_run: bool) {
    if json {
        return output::json(&rows);
    }
    for group in rows.chunk_by(|a, b| a.from == b.from) {
        output::say(&group[0].from);
        for row in group {
            let verb = match (row.imported, dry_run) {
                (false, _) => "skipped",
                (true, true) => "would import",
                (true, false) => "imported",
            };
            output::say(format!(
                "  {verb} {}: {}",
                text::one_line(&row.name, 100),
                row.detail
            ));
            row.notes
                .iter()
                .filter(|_| row.imported)
                .for_each(|note| output::say(format!("      {note}")));
        }
    }
}
