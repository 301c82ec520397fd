//! What other clients deny, ask about or have switched off. An import must not widen what can be called.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{Client, Found, project_settings, read, strings};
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

/// Claude Code keeps these apart from the servers, whichever file defines those.
pub fn add_claudes(servers: &mut [Found], project: &Path) -> Result<()> {
    let own_folder = var("CLAUDE_CONFIG_DIR").map_or_else(|| home().join(".claude"), PathBuf::from);
    let files = [
        Client::Claude.user_file(),
        own_folder.join("settings.json"),
        project.join(".claude/settings.json"),
        project.join(".claude/settings.local.json"),
    ];
    for file in files.iter().filter(|file| file.is_file()) {
        let document = read(file)?;
        for settings in project_settings(&document, project).chain([&document]) {
            servers.iter_mut().for_each(|found| apply(settings, found));
        }
    }
    Ok(())
}

fn apply(settings: &Value, found: &mut Found) {
    let name = &found.name;
    let rules = |list: &str| {
        Vec::from_iter(
            strings(&settings["permissions"][list]).filter_map(|rule| tools_of_rule(rule, name)),
        )
    };
    found.deny.extend(rules("deny"));
    found.ask.extend(rules("ask"));
    let mut switched_off = strings(&settings["disabledMcpServers"])
        .chain(strings(&settings["disabledMcpjsonServers"]));
    if switched_off.any(|off| off == name)
        && let Ok(server) = &mut found.server
        && server.enabled.replace(false) != Some(false)
    {
        found
            .notes
            .push("it is switched off in Claude Code, and so here".to_owned());
    }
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
