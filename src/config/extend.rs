//! `extends = "user"`: a project's config on top of the user's.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use toml::{Table, Value};

use super::{Cli, CliMode, EffectsConfig, Origin, PolicyConfig, Reader, ServerConfig};
use crate::support::error::Result;
use crate::support::files;

/// What a config has from the user's file, and must treat as that file's.
#[derive(Debug, Clone, Default)]
pub struct Inherited {
    pub file: PathBuf,
    /// These start in that file's folder.
    pub servers: HashSet<String>,
    pub apis: HashSet<String>,
    pub helpers: HashSet<String>,
    pub binaries: HashSet<String>,
    /// Its rules for binaries, which are also in the merged lists.
    pub cli: Cli,
    /// Its policies are not merged. A call must pass both its and the project's.
    pub policy: PolicyConfig,
    pub effects: EffectsConfig,
    /// The folder that its `hide` was written for.
    pub workspace: Option<PathBuf>,
    pub callers_policies: IndexMap<String, PolicyConfig>,
}

/// The lists to which a project adds. Any other list of a project's replaces the user's.
const JOINED: [[&str; 2]; 8] = [
    ["workspace", "hide"],
    ["cli", "allow"],
    ["cli", "deny"],
    ["cli", "ask"],
    ["cli", "allow_options"],
    ["packages", "allow"],
    ["packages", "preload"],
    ["packages", "find_links"],
];

/// `None` if the user has no config. A project's file is shared with people who may have none.
pub(super) fn users_text(file: &Path, read: Reader) -> Result<Option<String>> {
    match read(file) {
        Err(error) if error.is_missing_file() => Ok(None),
        other => other.map(Some),
    }
}

fn at<'a>(table: &'a mut Table, keys: &[&str]) -> Option<&'a mut Value> {
    let (first, rest) = keys.split_first()?;
    let mut rest = rest.iter();
    rest.try_fold(table.get_mut(*first)?, |value, key| value.get_mut(key))
}

fn take(table: &mut Table, parent: &[&str], key: &str) -> Option<Value> {
    match parent {
        [] => table.remove(key),
        _ => at(table, parent)?.as_table_mut()?.remove(key),
    }
}

/// The file has been checked, so each of its tables has the type that it should.
fn typed<T: serde::de::DeserializeOwned + Default>(value: Option<Value>) -> T {
    value
        .and_then(|value| value.try_into().ok())
        .unwrap_or_default()
}

/// Makes the user's relative paths absolute, since they would otherwise start at the project's file.
fn anchor_paths(base: &mut Table, folder: &Path) {
    let anchor = |value: &mut Value, is_path: &dyn Fn(&str) -> bool| {
        if let Value::String(text) = value
            && !text.starts_with("${")
            && !text.contains("://")
            && is_path(text)
        {
            *text = files::resolve(folder, &*text).display().to_string();
        }
    };
    let paths = [
        ["workspace", "path"],
        ["scripts", "path"],
        ["packages", "mirror"],
        ["search", "model"],
        ["audit", "path"],
        ["store", "url"],
    ];
    for keys in paths {
        at(base, &keys)
            .into_iter()
            .for_each(|value| anchor(value, &|_| true));
    }
    if let Some(Value::Array(folders)) = at(base, &["packages", "find_links"]) {
        folders
            .iter_mut()
            .for_each(|value| anchor(value, &|_| true));
    }
    if let Some(Value::Table(helpers)) = base.get_mut("python") {
        let files = helpers
            .iter_mut()
            .filter_map(|(_, helper)| helper.get_mut("path"));
        files.for_each(|value| anchor(value, &|_| true));
    }
    // A bare name is looked for on PATH.
    let is_program = |text: &str| text.contains(['/', '\\']) || folder.join(text).is_dir();
    for backend in ["bwrap", "local_unsafe"] {
        if let Some(value) = at(base, &["backends", backend, "python"]) {
            anchor(value, &is_program);
        }
    }
}

/// Takes the sources that the project declares too out of `base`, and returns the names of the rest.
fn own_sources(table: &mut Table, base: &mut Table, keys: &[&str]) -> HashSet<String> {
    let Some(Value::Table(sources)) = at(base, keys) else {
        return HashSet::new();
    };
    if let Some(Value::Table(winners)) = at(table, keys) {
        sources.retain(|name, _| !winners.contains_key(name));
    }
    sources.keys().cloned().collect()
}

/// A tool that the user has switched off stays off in a project's server of the same name.
fn keep_tools_off(table: &mut Table, base: &mut Table) {
    let Some(Value::Table(servers)) = at(table, &["mcp", "servers"]) else {
        return;
    };
    for (name, server) in servers {
        let users: ServerConfig = typed(at(base, &["mcp", "servers", name]).cloned());
        let mut narrowed: ServerConfig = typed(Some(server.clone()));
        narrowed.narrow_to(&users);
        if let Some(server) = server.as_table_mut() {
            server.insert("disabled_tools".into(), narrowed.disabled_tools.into());
            server.extend(
                narrowed
                    .enabled_tools
                    .map(|tools| ("enabled_tools".into(), tools.into())),
            );
        }
    }
}

/// Likewise for the operations that the user's API of the same name excludes.
fn keep_operations_off(table: &mut Table, base: &mut Table) {
    let Some(Value::Table(apis)) = table.get_mut("openapi") else {
        return;
    };
    for (name, api) in apis {
        let mut excluded: Vec<String> = typed(at(base, &["openapi", name, "exclude"]).cloned());
        excluded.extend(typed::<Vec<String>>(api.get("exclude").cloned()));
        if let Some(api) = api.as_table_mut() {
            api.insert("exclude".into(), excluded.into());
        }
    }
}

/// The project's entry for a package replaces the user's, which may name another version.
fn drop_replaced_packages(table: &mut Table, base: &mut Table) {
    let name_of = |entry: &str| super::package_name(entry).ok();
    let entries: Vec<String> = typed(at(table, &["packages", "allow"]).cloned());
    let names: HashSet<String> = entries.iter().filter_map(|entry| name_of(entry)).collect();
    if let Some(Value::Array(users)) = at(base, &["packages", "allow"]) {
        users.retain(|entry| {
            entry
                .as_str()
                .and_then(name_of)
                .is_none_or(|name| !names.contains(&name))
        });
    }
}

fn binaries_of(cli: &Cli) -> HashSet<String> {
    let rules = cli.allow.iter().chain(&cli.ask);
    rules
        .filter_map(|rule| rule.split_whitespace().next())
        .map(Into::into)
        .collect()
}

/// Adds to `table` whatever it lacks, at any depth.
fn fill_in(table: &mut Table, base: Table) {
    for (key, value) in base {
        match (table.get_mut(&key), value) {
            (None, value) => drop(table.insert(key, value)),
            (Some(Value::Table(own)), Value::Table(value)) => fill_in(own, value),
            _ => {}
        }
    }
}

/// Merges the user's keys into the project's. `users` is where they came from.
pub(super) fn merge(table: &mut Table, mut base: Table, users: &Origin) -> Inherited {
    anchor_paths(&mut base, &users.folder);
    keep_tools_off(table, &mut base);
    keep_operations_off(table, &mut base);
    drop_replaced_packages(table, &mut base);
    // Access that the user gave to one folder says nothing of another.
    if at(table, &["workspace", "path"]).is_some() {
        take(&mut base, &["workspace"], "access");
        take(&mut base, &["workspace"], "writable");
    }
    // A project that is only to be read stays so. One that may be written keeps the user's bounds.
    if at(table, &["workspace", "access"]).is_some_and(|access| access.as_str() == Some("read")) {
        take(&mut base, &["workspace"], "writable");
    }
    if at(table, &["scripts", "path"]).is_some() {
        take(&mut base, &["scripts"], "writable");
    }
    let mut cli: Cli = typed(base.get("cli").cloned());
    // Rules that the user has switched off must not come on with the project's mode.
    if cli.mode == CliMode::Disabled {
        take(&mut base, &["cli"], "allow");
        cli.allow.clear();
    }
    let projects_binaries = binaries_of(&typed(table.get("cli").cloned()));
    let inherited = Inherited {
        file: users.file.clone().unwrap_or_default(),
        servers: own_sources(table, &mut base, &["mcp", "servers"]),
        apis: own_sources(table, &mut base, &["openapi"]),
        helpers: own_sources(table, &mut base, &["python"]),
        binaries: &binaries_of(&cli) - &projects_binaries,
        cli,
        policy: typed(take(&mut base, &[], "policy")),
        workspace: typed(at(&mut base, &["workspace", "path"]).cloned()),
        effects: typed(take(&mut base, &[], "effects")),
        callers_policies: typed(take(&mut base, &["http"], "policy")),
    };
    for keys in JOINED {
        if let (Some(Value::Array(own)), Some(Value::Array(users))) =
            (at(table, &keys), at(&mut base, &keys))
        {
            users.retain(|entry| !own.contains(entry));
            own.append(users);
        }
    }
    fill_in(table, base);
    inherited
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn the_project_wins_but_for_what_restricts() {
        let cases = [
            (
                "mcp.servers = { a = { url = 'u', disabled_tools = ['t'] }, b.url = 'u' }",
                "mcp.servers.a.command = 'c'",
                "mcp.servers = { a = { command = 'c', disabled_tools = ['t'] }, b.url = 'u' }",
            ),
            (
                "cli = { mode = 'allowlist', allow = ['git', 'rg'], deny = ['git push'] }",
                "cli.allow = ['git', 'jq']",
                "cli = { mode = 'allowlist', allow = ['git', 'jq', 'rg'], deny = ['git push'] }",
            ),
            (
                "cli.allow = ['sh']",
                "cli = { mode = 'allowlist', allow = ['jq'] }",
                "cli = { mode = 'allowlist', allow = ['jq'] }",
            ),
            (
                "workspace = { path = 'a', access = 'write' }\naudit.path = 'log'",
                "workspace.path = '.'",
                "workspace.path = '.'\naudit.path = '/user/log'",
            ),
            (
                "workspace.writable = ['out/**']",
                "workspace.access = 'write'",
                "workspace = { access = 'write', writable = ['out/**'] }",
            ),
            (
                "workspace.writable = ['out/**']",
                "workspace.access = 'read'",
                "workspace.access = 'read'",
            ),
            (
                "packages.allow = ['A<2', 'b']\nlimits = { memory_mb = 99, max_sessions = 2 }",
                "packages.allow = ['a>2']\nlimits.memory_mb = 77",
                "packages.allow = ['a>2', 'b']\nlimits = { memory_mb = 77, max_sessions = 2 }",
            ),
        ];
        let users = Origin {
            folder: "/user".into(),
            ..Origin::default()
        };
        for (base, project, expected) in cases {
            let mut table: Table = project.parse().unwrap();
            merge(&mut table, base.parse().unwrap(), &users);
            assert_eq!(table, expected.parse().unwrap(), "{project}");
        }
    }
}
