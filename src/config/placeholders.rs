//! `${project}`, and the placeholders of other clients. The rest wait for their server's start, in `credentials`.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::place::Place;
use crate::support::environment;
use crate::support::error::{Error, Result};
use crate::support::passwords::is_secret_name;
use crate::support::text::{command_line, one_line};

pub const PROJECT: &str = "${project}";
/// What VS Code, Cursor and Claude Code call the project.
const PROJECT_ALIASES: [&str; 3] = ["workspaceFolder", "workspaceRoot", "CLAUDE_PROJECT_DIR"];
/// Only the client that defines these knows their values.
const FOREIGN_STARTS: [&str; 9] = [
    "${input:",
    "${config:",
    "${command:",
    "${secret:",
    "${workspaceFolder:",
    "${user_config.",
    "${{ secrets.",
    "${{secrets.",
    "{file:",
];

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// Replaces each `start`, the text up to the next `}`, and that brace. `None` from `replacement` leaves one alone.
fn replace_each(text: &str, start: &str, replacement: impl Fn(&str) -> Option<String>) -> String {
    let mut replaced = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once(start) {
        replaced.push_str(before);
        let found = after
            .split_once('}')
            .and_then(|(inside, after)| Some((replacement(inside)?, after)));
        let (piece, after) = found.unwrap_or_else(|| (start.to_owned(), after));
        replaced.push_str(&piece);
        rest = after;
    }
    replaced + rest
}

/// The same text with our spelling of each placeholder that has one.
pub fn in_our_spelling(text: &str) -> String {
    let variable = |name: &str| {
        let bare = name.split_once(":-").map_or(name, |(bare, _)| bare);
        is_name(bare).then(|| format!("${{{name}}}"))
    };
    let text = replace_each(text, "${", |inside| {
        let name = inside.split_once(":-").map_or(inside, |(name, _)| name);
        match name {
            _ if PROJECT_ALIASES.contains(&name) => {
                Some(format!("${{project{}}}", &inside[name.len()..]))
            }
            "userHome" => Some(environment::home().display().to_string()),
            "pathSeparator" | "/" => Some(std::path::MAIN_SEPARATOR_STR.to_owned()),
            _ => variable(
                inside
                    .strip_prefix("env:")
                    .or(inside.strip_prefix("env."))?,
            ),
        }
    });
    replace_each(&text, "{env:", variable)
}

/// `$TOKEN` or `%TOKEN%` as a whole value, perhaps after a scheme such as `Bearer`, in our spelling.
fn bare_variable(value: &str) -> Option<String> {
    let start = match value.split_once(' ') {
        Some((scheme, _)) if scheme.chars().all(|c| c.is_ascii_alphabetic()) => scheme.len() + 1,
        _ => 0,
    };
    let word = &value[start..];
    let name = word
        .strip_prefix('$')
        .or_else(|| word.strip_prefix('%')?.strip_suffix('%'))?;
    // A password can start with a dollar sign too.
    let looks_like_one = is_name(name)
        && name.starts_with(|c: char| c.is_ascii_uppercase())
        && name == name.to_uppercase();
    let is_meant = name.contains('_') || is_secret_name(name) || std::env::var_os(name).is_some();
    (looks_like_one && is_meant).then(|| format!("{}${{{name}}}", &value[..start]))
}

/// The value of a variable, a header or a token, in our spelling.
pub fn value_in_our_spelling(value: &str) -> String {
    bare_variable(value).unwrap_or_else(|| in_our_spelling(value))
}

/// The error for a text that has a placeholder which only another client can fill.
pub fn foreign(text: &str) -> Option<Error> {
    let placeholder = FOREIGN_STARTS.iter().find_map(|start| {
        let rest = &text[text.find(start)?..];
        let end = rest.find('}')?;
        // In a shell script, `${input:-x}` is a default, and in JavaScript `{file: x}` is an object.
        let is_named =
            rest[start.len()..].starts_with(|c: char| c.is_alphabetic() || "_~./".contains(c));
        let is_path = *start != "{file:" || rest[start.len()..].starts_with(['~', '.', '/']);
        let braces = if rest[end..].starts_with("}}") && start.starts_with("${{") {
            2
        } else {
            1
        };
        (is_named && is_path).then(|| &rest[..end + braces])
    })?;
    let name = placeholder.trim_end_matches(['}', ' ']);
    let name = name.rsplit([':', '.', '/']).next().unwrap_or_default();
    let message = format!(
        "{} is another client's placeholder",
        one_line(placeholder, 100)
    );
    Some(Error::failed(message).with_users_step(
        &format!(
            "write ${{VAR}} for a variable, ${{project}} for the project, or ${{keyring://{name}}} after `{}`",
            command_line(["toolplane", "secret", "set", name])
        ),
        "",
    ))
}

pub fn names_project(path: &Path) -> bool {
    path.to_string_lossy().contains(PROJECT)
}

/// Without a project, `${project}` stays, and whatever uses the value says why it cannot.
pub fn with_project(text: &str, project: Option<&Path>) -> String {
    // A folder's name must not be read as a further placeholder.
    let project = project.filter(|path| !path.to_string_lossy().contains("${"));
    replace_each(text, "${", |inside| match inside.split_once(":-") {
        Some(("project", default)) => {
            Some(project.map_or_else(|| default.to_owned(), |path| path.display().to_string()))
        }
        None if inside == "project" => Some(project?.display().to_string()),
        None if inside == "workspaceFolderBasename" => {
            Some(project?.file_name()?.display().to_string())
        }
        _ => None,
    })
}

/// A folder's name must stay text in a rule's condition.
fn inside_quotes(path: &Path) -> PathBuf {
    let escape = |character: char| match character {
        '\\' | '"' | '\'' | '\n' | '\r' => format!("\\x{:02x}", u32::from(character)),
        other => other.to_string(),
    };
    String::from_iter(path.to_string_lossy().chars().map(escape)).into()
}

fn expand(value: &mut Value, holds_variables: bool, project: Option<&Path>) {
    match value {
        Value::String(text) => {
            if let Some(ours) = bare_variable(text).filter(|_| holds_variables) {
                *text = ours;
            }
            *text = with_project(&in_our_spelling(text), project);
        }
        Value::Array(items) => {
            // Any other `$NAME` among a command's arguments may be meant for a shell.
            let mut is_secret = false;
            for item in items {
                expand(item, is_secret, project);
                is_secret = item
                    .as_str()
                    .is_some_and(|word| word.starts_with("--") && is_secret_name(word));
            }
        }
        Value::Table(table) => {
            for (key, item) in table {
                if let ("when", Value::String(condition)) = (key.as_str(), &mut *item) {
                    *condition = with_project(condition, project.map(inside_quotes).as_deref());
                    continue;
                }
                let starts = matches!(key.as_str(), "env" | "headers" | "auth");
                expand(item, holds_variables || starts, project);
            }
        }
        _ => {}
    }
}

/// A valid file's keys, with the project filled in and with all servers under `mcp.servers`.
pub fn expanded(place: &Place, project: Option<&Path>) -> Result<Table> {
    let mut table: Table = place.text.parse().map_err(|error| place.explain(&error))?;
    for (_, value) in &mut table {
        expand(value, false, project);
    }
    if let Some(Value::Table(short)) = table.remove("mcpServers") {
        let mcp = table.entry("mcp").or_insert(Table::new().into());
        let servers = mcp
            .as_table_mut()
            .map(|mcp| mcp.entry("servers").or_insert(Table::new().into()));
        if let Some(Value::Table(servers)) = servers {
            servers.extend(short);
        }
    }
    Ok(table)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_spellings_become_ours_and_scripts_stay() {
        for (theirs, ours) in [
            ("Bearer ${env:A_B}", "Bearer ${A_B}"),
            ("{env:A}/${env:B:-c}", "${A}/${B:-c}"),
            ("${workspaceFolder}/x", "${project}/x"),
            ("${CLAUDE_PROJECT_DIR:-.}", "${project:-.}"),
            (
                "f({env: x}); echo ${a:0:3} ${",
                "f({env: x}); echo ${a:0:3} ${",
            ),
        ] {
            assert_eq!(in_our_spelling(theirs), ours);
        }
    }

    #[test]
    fn a_bare_variable_is_told_from_a_password() {
        for (value, ours) in [
            ("$API_KEY", Some("${API_KEY}")),
            ("Bearer %GH_TOKEN%", Some("Bearer ${GH_TOKEN}")),
            ("$ecret_pass", None),
            ("$X9K2QZ", None),
            ("a b $API_KEY", None),
        ] {
            assert_eq!(bare_variable(value).as_deref(), ours, "{value}");
        }
    }

    #[test]
    fn only_another_clients_placeholder_is_foreign() {
        for text in ["${input:key}", "x ${{ secrets.A }}", "{file:~/.key}"] {
            assert!(foreign(text).is_some(), "{text}");
        }
        for text in ["${input:-a}", "f({file: x})", "f({file:x})", "${A}"] {
            assert!(foreign(text).is_none(), "{text}");
        }
    }

    #[test]
    fn a_projects_name_is_never_read_as_a_placeholder() {
        let fill = |project| with_project("${project}/a", Some(Path::new(project)));
        assert_eq!(fill("/p"), "/p/a");
        assert_eq!(fill("/${TOKEN}"), "${project}/a");
        assert_eq!(with_project("${project:-x}", None), "x");
    }
}
