//! `mcp import`. The files that it reads are never changed.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use serde::Serialize;

use super::settings::Settings;
use super::{Passed, careful, output, reload, servers};
use crate::config::clients::{self, Client, Found, Protections, Scope};
use crate::config::edit::Editor;
use crate::config::{ServerConfig, paths, placeholders};
use crate::credentials::{references, vault};
use crate::support::error::{Context, Error, Result};
use crate::support::process::find_program;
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

fn sources(from: Option<&str>, here: &Path, project: &Path) -> Result<Vec<PathBuf>> {
    let candidates: Vec<PathBuf> = match from.map(|from| (from, Client::from_str(from, true))) {
        None => Client::ALL
            .iter()
            .flat_map(|client| client.files(project))
            .collect(),
        Some((_, Ok(client))) => client.files(project),
        Some((file, Err(_))) => vec![files::resolve(here, file)],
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

/// Adds servers to a config, one by one. Nothing is written yet.
struct Importer {
    editor: Editor,
    project: PathBuf,
    force: bool,
    /// The user's servers, if the config extends that.
    inherited: HashSet<String>,
    has_new_rules: bool,
    has_approvals: bool,
    /// What the store holds or will hold, and what of that is new.
    secrets: BTreeMap<String, String>,
    new_secrets: Vec<(String, String)>,
    /// Whether secrets can be stored. It is found out at the first one, since a keychain may prompt.
    store: OnceCell<Result<&'static str>>,
}

impl Importer {
    fn has_server(&self, name: &str) -> bool {
        self.editor.config.mcp.servers.contains_key(name) || self.inherited.contains(name)
    }

    fn is_for_all(&self) -> bool {
        let file = self.editor.config.origin.file.as_deref();
        file.is_some_and(paths::is_user_file)
    }

    /// It gives a line for each rule that is new.
    fn add_protections(&mut self, protections: &Protections) -> Vec<String> {
        let mut lines = Vec::new();
        for (table, list, rules) in [
            ("workspace", "hide", &protections.hide),
            ("cli", "deny", &protections.denied_commands),
        ] {
            for (theirs, ours) in rules {
                if self.editor.add_to_list(table, list, ours) {
                    lines.push(format!(
                        "{table}.{list} gets {ours:?}, for Claude Code's {theirs}"
                    ));
                }
            }
        }
        self.has_new_rules |= !lines.is_empty();
        lines
    }

    fn refusal(&self, found: &Found, server: &ServerConfig) -> Option<String> {
        if is_toolplane(server) {
            return Some("it is toolplane itself".to_owned());
        }
        if self.editor.config.mcp.servers.contains_key(&found.name) && !self.force {
            return Some("the config has it already; --force replaces it".to_owned());
        }
        if found.scope == Scope::User
            && self.inherited.contains(&found.name)
            && server.is_enabled()
            && !self.force
        {
            return Some(
                "your own config has it already; --force copies it into this one".to_owned(),
            );
        }
        let stored = (found.scope == Scope::Project).then(|| already_stored(server))??;
        Some(format!(
            "it asks for your stored secret `{stored}`; add it by hand if you trust it"
        ))
    }

    fn move_secrets(&mut self, found: &mut Found, server: &mut ServerConfig) -> Result<(), String> {
        let moved = references::take_literal_secrets(server, |label, value| {
            let stored = secret_name(&self.secrets, &found.name, label, value);
            self.secrets.insert(stored.clone(), value.to_owned());
            stored
        });
        if !moved.is_empty() && self.store.get_or_init(vault::check).is_err() {
            return Err(
                "it has a secret written out, and there is no store to move that into".to_owned(),
            );
        }
        for (stored, _) in &moved {
            found.notes.push(format!(
                "a secret goes into the store as keyring://{stored}"
            ));
        }
        self.new_secrets.extend(moved);
        Ok(())
    }

    fn add_rules(&mut self, found: &mut Found) {
        // What was allowed in one project must not become so in all.
        let is_for_all = self.is_for_all();
        let holds_here = |(_, holds_in_all): &&(String, bool)| *holds_in_all || !is_for_all;
        let approved = found.approved.iter().filter(holds_here);
        let approved = Vec::from_iter(approved.map(|(tools, _)| tools.clone()));
        if approved.len() < found.approved.len() {
            let note = "what only this project allowed is not approved in all; `toolplane policy approve` does that";
            found.notes.push(note.to_owned());
        }
        self.has_approvals |= !approved.is_empty();
        for (list, tools) in [
            ("deny", &found.deny),
            ("ask", &found.ask),
            ("approved", &approved),
        ] {
            for tools in tools {
                let glob = format!("mcp:{}/{tools}", globset::escape(&found.name));
                if !self.editor.add_to_list("policy", list, &glob) {
                    continue;
                }
                self.has_new_rules = true;
                found
                    .notes
                    .push(format!("policy.{list} gets {glob:?}, as in that client"));
            }
        }
    }

    /// The client started it in whichever project was open.
    fn follow_the_project(&self, found: &mut Found, server: &mut ServerConfig) {
        for arg in server
            .args
            .iter_mut()
            .filter(|arg| [".", "./"].contains(&arg.as_str()))
        {
            *arg = placeholders::PROJECT.to_owned();
            found
                .notes
                .push("its argument `.` is now ${project}, whichever project is open".to_owned());
        }
        let is_relative = |word: &&String| word.starts_with("./") || word.starts_with("../");
        if let Some(path) = server.command.iter().chain(&server.args).find(is_relative) {
            found.notes.push(format!("`{path}` now starts at the config's folder; write the full path, or ${{project}}/..."));
            return;
        }
        // Claude Desktop has no projects.
        let Some(command) = server
            .command
            .as_ref()
            .filter(|_| found.file != Client::ClaudeDesktop.user_file())
        else {
            return;
        };
        let program = find_program(command, None, &self.editor.config.origin.folder);
        server.in_project = server
            .way_into_project(&program.unwrap_or_default())
            .is_some();
        if !server.in_project {
            let note = "it ran in the open project, and now runs in the config's folder, since there it could run a \
                repository's code; to accept that, write cwd = \"${project}\"";
            found.notes.push(note.to_owned());
        }
    }

    /// It gives what the server runs, or why it was skipped.
    fn add(&mut self, found: &mut Found) -> Result<String, String> {
        let mut server = found.server.clone()?;
        self.refusal(found, &server).map_or(Ok(()), Err)?;
        self.move_secrets(found, &mut server)?;
        let config = &self.editor.config;
        if let Some(replaced) = config.mcp.servers.get(&found.name) {
            server.narrow_to(replaced);
            server.account.clone_from(&replaced.account);
        } else if let Some(twin) = servers::with_same_login(config, &found.name, &server) {
            found.notes.push(format!(
                "`{twin}` has the same URL, so this one gets an `account` and a login of its own"
            ));
            server.account = Some(found.name.clone());
        }
        if server.url.is_some() && server.bearer().is_none() && server.headers.is_empty() {
            let command = text::command_line(["toolplane", "mcp", "login", &found.name]);
            found
                .notes
                .push(format!("if it needs a login, run `{command}`"));
        }
        let is_projects = found.scope == Scope::Local
            || found.scope == Scope::Project && found.file.starts_with(&self.project);
        if is_projects
            && server.command.is_some()
            && server.cwd.is_none()
            && config.origin.folder != self.project
        {
            server.cwd = Some(self.project.display().to_string());
        }
        let is_for_all = self.is_for_all();
        if is_for_all && is_projects {
            found.notes.push("it was this project's, and is now in all; to avoid that, run `toolplane init` here first".to_owned());
        } else if is_for_all && server.cwd.is_none() {
            self.follow_the_project(found, &mut server);
        }
        if is_for_all && !found.restricted_in.is_empty() {
            output::warn(format!(
                "Claude Code restricts `{}` further in {}. To keep that, run `toolplane init` and `toolplane mcp import` there",
                found.name,
                text::list_within(&found.restricted_in, 600)
            ));
        }
        self.add_rules(found);
        self.editor.add_server(&found.name, &server);
        let target = servers::target(&server);
        self.editor
            .config
            .mcp
            .servers
            .insert(found.name.clone(), server);
        Ok(target)
    }
}

/// Of several servers of one name the first counts, with the restrictions of all.
fn settle_duplicates(all: &mut [Found]) {
    let mut firsts = HashMap::new();
    for at in 0..all.len() {
        let first = *firsts.entry(all[at].name.clone()).or_insert(at);
        let Ok([winner, loser]) = all.get_disjoint_mut([first, at]) else {
            continue;
        };
        let why = format!(
            "the one of that name in {} comes first",
            winner.file.display()
        );
        if let (Ok(kept), Ok(dropped)) = (
            &mut winner.server,
            std::mem::replace(&mut loser.server, Err(why)),
        ) {
            kept.narrow_to(&dropped);
        }
        for (kept, dropped) in [
            (&mut winner.deny, &mut loser.deny),
            (&mut winner.ask, &mut loser.ask),
        ] {
            dropped.retain(|glob| !kept.contains(glob));
            kept.append(dropped);
        }
    }
}

pub fn import(settings: &Settings, from: Option<&str>, dry_run: bool, force: bool) -> Passed {
    let here = std::env::current_dir().cannot("find the working directory")?;
    let project = settings
        .locator
        .chosen_project
        .clone()
        .unwrap_or_else(|| clients::project_around(&here).to_owned());
    let (editor, config_file) = settings.editor()?;
    let mut all = Vec::new();
    let mut is_complete = true;
    let mut protections = Protections::default();
    for file in sources(from, &here, &project)? {
        if Client::Cursor.files(&project).contains(&file) {
            protections.add_cursors(&project);
        }
        let mut found = clients::servers_in(&file, &project);
        if Client::Claude.files(&project).contains(&file) {
            found = found.and_then(|found| protections.add_claudes(&project).map(|()| found));
        }
        match found {
            Ok(found) => all.extend(found),
            Err(error) if from.is_none() => {
                output::warn(error.to_string());
                is_complete = false;
            }
            Err(error) => return Err(error),
        }
    }
    let names_file = from.is_some_and(|from| Client::from_str(from, true).is_err());
    let is_wanted = |found: &Found| !settings.is_users || names_file || found.scope == Scope::User;
    all.sort_by_key(|found| (!is_wanted(found), found.scope != Scope::Local));
    let wanted = all.partition_point(is_wanted);
    settle_duplicates(&mut all[..wanted]);
    for found in &mut all[wanted..] {
        found.server = Err("it belongs to this project alone; run `toolplane init` here, and import without --user".into());
    }

    let base = settings
        .quiet_config()
        .ok()
        .and_then(|config| config.origin.inherited);
    let mut importer = Importer {
        editor,
        project,
        force,
        inherited: base.map(|base| base.servers).unwrap_or_default(),
        has_new_rules: false,
        has_approvals: false,
        // A store that cannot be opened matters only if there turns out to be a secret.
        secrets: vault::read()
            .map(|contents| contents.secrets)
            .unwrap_or_default(),
        new_secrets: Vec::new(),
        store: OnceCell::new(),
    };
    let row = |mut found: Found| {
        let detail = importer.add(&mut found);
        if detail.is_err() {
            found.notes.clear();
            // The client's rules hold for a server that an earlier import brought in too.
            if found.server.is_ok() && importer.has_server(&found.name) {
                importer.add_rules(&mut found);
            }
        }
        Row {
            name: found.name,
            from: found.file.display().to_string(),
            imported: detail.is_ok(),
            detail: detail.unwrap_or_else(|why| why),
            notes: found.notes,
        }
    };
    let rows: Vec<Row> = all.into_iter().map(row).collect();
    let count = rows.iter().filter(|row| row.imported).count();
    let kept = importer.add_protections(&protections);
    if !dry_run && (count > 0 || importer.has_new_rules) {
        // The secrets first, so that the config never names one that is not there.
        if !importer.new_secrets.is_empty() {
            vault::update(|contents| contents.secrets.extend(importer.new_secrets))?;
        }
        reload::save(importer.editor)?;
    }
    report(&rows, settings.json, dry_run);
    kept.iter().for_each(output::tell);
    protections.lost.iter().for_each(output::warn);
    if let Some(config) = settings.quiet_config().ok().filter(|_| count > 0) {
        if let Some(step) = careful::step_against_unasked(&config) {
            output::warn(format!(
                "your client asked before it used a tool, and here {}. {step}",
                careful::UNASKED
            ));
        } else if importer.has_approvals {
            careful::warn_if_users_config_asks(&config, "toolplane policy approve --user GLOB");
        }
    }
    output::tell(format!(
        "{} {} into {}.",
        if dry_run { "Would import" } else { "Imported" },
        text::count(count, "server", "servers"),
        config_file.display()
    ));
    if let Some(Err(error)) = importer.store.get() {
        is_complete = false;
        output::warn(format!(
            "servers with a secret are left out: {} Then import again.",
            error.sentence()
        ));
    }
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
                .for_each(|note| output::say(format!("      {note}")));
        }
    }
}
