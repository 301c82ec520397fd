//! What other clients deny, ask about or have switched off. An import must not widen what can be called.

use std::path::{Path, PathBuf};

use indexmap::IndexSet;
use serde_json::Value;

use super::{Client, Found, Scope, project_settings, read, strings};
use crate::support::environment::{home, var};
use crate::support::error::Result;

/// Globs for the tools that Codex puts to the user first.
pub fn asked_by_codex(entry: &Value) -> Vec<String> {
    // Any mode but these two asks about some calls at least.
    let asks = |mode: &Value| {
        mode.as_str()
            .is_some_and(|mode| !matches!(mode, "auto" | "approve"))
    };
    if asks(&entry["default_tools_approval_mode"]) {
        return vec!["*".to_owned()];
    }
    let tools = entry["tools"].as_object().into_iter().flatten();
    let asked = tools.filter(|(_, tool)| asks(&tool["approval_mode"]));
    asked.map(|(name, _)| globset::escape(name)).collect()
}

/// Globs for the tools that a server's own entry lets through without a question, in Codex, Cline, Roo Code or Gemini CLI.
pub fn approved_by_entry(entry: &Value) -> Vec<(String, bool)> {
    let tools = entry["tools"].as_object().into_iter().flatten();
    let by_mode = tools
        .clone()
        .filter(|(_, tool)| tool["approval_mode"] == "approve");
    let listed = strings(&entry["autoApprove"]).chain(strings(&entry["alwaysAllow"]));
    let names = listed.chain(by_mode.map(|(name, _)| name.as_str()));
    let has_exception = tools
        .clone()
        .any(|(_, tool)| tool["approval_mode"] == "auto");
    let takes_all = entry["trust"] == true
        || entry["default_tools_approval_mode"] == "approve" && !has_exception;
    let globs = names
        .map(globset::escape)
        .chain(takes_all.then(|| "*".to_owned()));
    globs.map(|glob| (glob, true)).collect()
}

/// The glob over this server's tools that a rule such as `mcp__server__tool` stands for.
fn tools_of_rule(rule: &str, server: &str) -> Option<String> {
    let as_glob = |pattern: &str| Vec::from_iter(pattern.split('*').map(globset::escape)).join("*");
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '-';
    let spelt: String = server
        .chars()
        .map(|c| if is_plain(c) { c } else { '_' })
        .collect();
    let rest = rule.strip_prefix("mcp__")?;
    let (named, tools) = match rest.strip_prefix(&format!("{spelt}__")) {
        Some(tools) => (spelt.as_str(), tools),
        None => rest.split_once("__").unwrap_or((rest, "*")),
    };
    let is_meant = globset::Glob::new(&as_glob(named))
        .ok()?
        .compile_matcher()
        .is_match(&spelt);
    is_meant.then(|| as_glob(tools))
}

/// Claude Code's settings for one project, from wherever it keeps them. `state` is its file for all projects.
fn settings_of_project(state: &Value, project: &Path) -> Result<Vec<Value>> {
    let mut all = Vec::from_iter(project_settings(state, project).cloned());
    for name in ["settings.json", "settings.local.json"] {
        all.push(read_if_there(&project.join(".claude").join(name))?);
    }
    Ok(all)
}

/// The project's and the user's, each with whether it is for all projects.
pub fn all_settings(project: &Path) -> Result<Vec<(Value, bool)>> {
    let own_folder = var("CLAUDE_CONFIG_DIR").map_or_else(|| home().join(".claude"), PathBuf::from);
    let state = read_if_there(&Client::Claude.user_file())?;
    let projects = settings_of_project(&state, project)?.into_iter();
    let mut all = Vec::from_iter(projects.map(|settings| (settings, false)));
    all.push((read_if_there(&own_folder.join("settings.json"))?, true));
    Ok(all)
}

fn read_if_there(file: &Path) -> Result<Value> {
    if file.is_file() {
        read(file)
    } else {
        Ok(Value::Null)
    }
}

fn rules<'a>(
    settings: &'a Value,
    list: &str,
    server: &'a str,
) -> impl Iterator<Item = String> + use<'a> {
    strings(&settings["permissions"][list]).filter_map(move |rule| tools_of_rule(rule, server))
}

fn switches_off(settings: &Value, server: &str) -> bool {
    let denied = settings["deniedMcpServers"]
        .as_array()
        .into_iter()
        .flatten();
    let mut names = strings(&settings["disabledMcpServers"])
        .chain(strings(&settings["disabledMcpjsonServers"]))
        .chain(denied.filter_map(|entry| entry["serverName"].as_str()));
    names.any(|name| name == server)
}

/// Whether the user has picked some servers of a project's file, and not this one.
fn is_passed_over(all: &[Value], server: &str) -> bool {
    let picked = Vec::from_iter(
        all.iter()
            .flat_map(|settings| strings(&settings["enabledMcpjsonServers"])),
    );
    let takes_all = all
        .iter()
        .any(|settings| settings["enableAllProjectMcpServers"] == true);
    !takes_all && !picked.is_empty() && !picked.contains(&server)
}

/// Claude Code keeps these apart from the servers, whichever file defines those.
pub fn add_claudes(servers: &mut [Found], project: &Path) -> Result<()> {
    let state = read_if_there(&Client::Claude.user_file())?;
    let (all, are_for_all): (Vec<Value>, Vec<bool>) = all_settings(project)?.into_iter().unzip();
    let folders = state["projects"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(folder, _)| Path::new(folder));
    let others =
        folders.filter(|folder| *folder != project && *folder != home() && folder.is_dir());
    let others = Vec::from_iter(others.map(|folder| {
        (
            folder,
            settings_of_project(&state, folder).unwrap_or_default(),
        )
    }));
    for found in servers {
        let name = &found.name;
        for (list, globs) in [("deny", &mut found.deny), ("ask", &mut found.ask)] {
            let tools: IndexSet<String> = all
                .iter()
                .flat_map(|settings| rules(settings, list, name))
                .collect();
            globs.extend(tools);
        }
        for (settings, is_for_all) in all.iter().zip(&are_for_all) {
            let allowed = strings(&settings["permissions"]["allow"])
                .chain(strings(&settings["allowedTools"]));
            // A wildcard in the server's place allows nothing there.
            let names_server =
                |rule: &&str| !rule.split("__").take(2).any(|part| part.contains('*'));
            let tools = allowed
                .filter(names_server)
                .filter_map(|rule| tools_of_rule(rule, name));
            found
                .approved
                .extend(tools.map(|tools| (tools, *is_for_all)));
        }
        let is_off = all.iter().any(|settings| switches_off(settings, name))
            || found.scope == Scope::Project && is_passed_over(&all, name);
        if let Some(server) = found.server.as_mut().ok().filter(|_| is_off) {
            server.enabled = Some(false);
            found
                .notes
                .push("it is switched off in Claude Code, and so here".to_owned());
        }
        let restricts = |settings: &Value| {
            switches_off(settings, name)
                || rules(settings, "deny", name)
                    .chain(rules(settings, "ask", name))
                    .next()
                    .is_some()
        };
        let elsewhere = others
            .iter()
            .filter(|(_, all)| found.scope == Scope::User && all.iter().any(restricts));
        found.restricted_in = elsewhere
            .map(|(folder, _)| folder.display().to_string())
            .collect();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_of_claudes_names_a_server_and_perhaps_tools() {
        for (rule, server, expected) in [
            ("mcp__db__drop", "db", Some("drop")),
            ("mcp__db", "db", Some("*")),
            ("mcp__my_db__de*", "my.db", Some("de*")),
            ("mcp__a__b__c", "a__b", Some("c")),
            ("mcp__*", "db", Some("*")),
            ("mcp__db2__drop", "db", None),
            ("Bash(rm:*)", "db", None),
        ] {
            assert_eq!(tools_of_rule(rule, server).as_deref(), expected, "{rule}");
        }
    }
}
