//! `mcp add|remove|list|status`.

use std::time::Duration;

use serde_json::json;

use super::args::McpAdd;
use super::settings::{Settings, with_runtime};
use super::{Passed, careful, output, reload};
use crate::catalog::Kind;
use crate::config::{Auth, Config, ServerConfig, paths, placeholders};
use crate::credentials::references;
use crate::runtime::admin::{Admin, SourceReport, State};
use crate::support::error::{Error, Result};
use crate::support::{net, text};

pub fn find<'a>(config: &'a Config, name: &str) -> Result<&'a ServerConfig> {
    config.mcp.servers.get(name).ok_or_else(|| {
        let names = Vec::from_iter(config.mcp.servers.keys());
        let hint = match text::nearest(name, &names, 1).first() {
            Some(near) => format!("Did you mean `{near}`?"),
            None if names.is_empty() => {
                "There are none; add one with `toolplane mcp add`.".to_owned()
            }
            None => format!("The servers are: {}.", text::list_within(&names, 300)),
        };
        Error::usage(format!("the config has no server `{name}`")).with_hint(hint)
    })
}

/// Another server of the config that would use the same stored login.
pub fn with_same_login<'a>(
    config: &'a Config,
    name: &str,
    server: &ServerConfig,
) -> Option<&'a String> {
    let login = server.written_login_name()?;
    let mut others = config
        .mcp
        .servers
        .iter()
        .filter(|(other, _)| *other != name);
    let twin = others.find(|(_, other)| other.written_login_name().as_ref() == Some(&login));
    twin.map(|(other, _)| other)
}

/// A server that takes longer is looked at by `doctor`.
const LISTING_PATIENCE: Duration = Duration::from_secs(15);

/// Starts a new server to see its tools. A failure is left for `mcp status` to report.
async fn suggest_sql(settings: &Settings, name: &str) -> Result<()> {
    let mut config = settings.quiet_config()?;
    if !config.files().iter().all(|file| settings.is_trusted(file)) {
        return Ok(());
    }
    config.mcp.servers.retain(|own, _| own == name);
    config.openapi.clear();
    config.python.clear();
    config.cli = Default::default();
    let suggestions = with_runtime(config, async |toolplane| {
        let _spinner = output::spinner("listing its tools");
        Admin::of(toolplane).gather(LISTING_PATIENCE).await;
        Ok(careful::sql_suggestions(Admin::of(toolplane)))
    });
    for (detail, fix) in suggestions.await? {
        output::hint(format!("{detail}. {fix}"));
    }
    Ok(())
}

pub async fn add(settings: &Settings, options: McpAdd) -> Passed {
    let (name, mut words) = (
        &options.name,
        options
            .command
            .into_iter()
            .chain(options.args)
            .chain(options.words),
    );
    let mut server = ServerConfig {
        command: words.next(),
        args: words.collect(),
        env: options.env.into_iter().collect(),
        url: options.url,
        headers: options.headers.into_iter().collect(),
        auth: options
            .auth
            .map(|auth| Auth::Text(placeholders::value_in_our_spelling(&auth))),
        account: options.account,
        lazy: true,
        ..ServerConfig::default()
    };
    for value in server.env.values_mut().chain(server.headers.values_mut()) {
        *value = placeholders::value_in_our_spelling(value);
    }
    server.stateful = server.is_known_as_stateful();
    let values = references::named_values(&server);
    if let Some(foreign) = values
        .iter()
        .find_map(|(_, value)| placeholders::foreign(value))
    {
        return Err(foreign);
    }
    let (mut editor, file) = settings.editor()?;
    if name.trim().is_empty() {
        return Err(Error::usage("the server's name is empty")
            .with_hint("Choose one such as `linear`; snippets will call it by that."));
    }
    if editor.config.mcp.servers.contains_key(name) && !options.force {
        return Err(
            Error::usage(format!("{} already has a server `{name}`", file.display()))
                .with_hint("Choose another name, or pass --force to replace it."),
        );
    }
    // Its paths were typed here, and servers start in the config's folder.
    let here = std::env::current_dir().unwrap_or_default();
    let is_elsewhere = here != editor.config.origin.folder;
    let is_only_here = |word: &String| {
        let is_anywhere = [".", "./", "..", "../"].contains(&word.as_str());
        is_anywhere && is_elsewhere
            || here.join(word).exists() && !editor.config.path(word).exists()
    };
    if server
        .args
        .iter()
        .chain(
            server
                .command
                .iter()
                .filter(|command| command.contains('/')),
        )
        .any(is_only_here)
    {
        server.cwd = Some(
            here.strip_prefix(&editor.config.origin.folder)
                .unwrap_or(&here)
                .display()
                .to_string(),
        );
    }
    let twin = with_same_login(&editor.config, name, &server).cloned();
    editor.add_server(name, &server);
    reload::save(editor)?;
    output::tell(format!("Added `{name}` to {}.", file.display()));
    if server.cwd.is_some() && paths::is_user_file(&file) {
        output::warn(format!(
            "its relative paths start at {} in every project; to follow the project that is open, write '${{project}}' instead",
            here.display()
        ));
    }
    if let Some(twin) = twin {
        output::warn(format!(
            "`{twin}` has the same URL, so the two share one login; to keep them apart, add it again with --account NAME --force"
        ));
    }
    if !references::take_literal_secrets(&mut server, |label, _| label.to_owned()).is_empty() {
        output::warn(
            "a secret is now in the file as plain text; store it with `toolplane secret set NAME`, and write keyring://NAME in its place",
        );
    }
    if server
        .command
        .as_ref()
        .is_some_and(|command| command.contains(' ') && !std::path::Path::new(command).exists())
    {
        output::warn(
            "the command has a space in it, and no shell will split it; give it as `-- PROGRAM ARG...`, with --force",
        );
    }
    if server.oauth().is_none() {
        let _ = suggest_sql(settings, name).await;
    }
    let next = if server.oauth().is_some() {
        "login"
    } else {
        "status"
    };
    let words = ["toolplane", "mcp", next, name].into_iter();
    output::hint(format!(
        "Next: `{}`",
        text::command_line(words.chain(settings.is_users.then_some("--user")))
    ));
    Ok(true)
}

pub fn remove(settings: &Settings, name: &str) -> Passed {
    let (mut editor, file) = settings.editor()?;
    let inherited = settings
        .quiet_config()
        .ok()
        .and_then(|config| config.origin.inherited);
    if let Some(inherited) = inherited.filter(|inherited| inherited.servers.contains(name)) {
        let key = toml_edit::Key::new(name);
        return Err(Error::usage(format!("`{name}` comes from {}", inherited.file.display())).with_hint(format!(
            "Pass --user to remove it for all projects. For this one alone, write `enabled = false` under [mcp.servers.{key}]."
        )));
    }
    let server = find(&editor.config, name)?;
    let login = server.oauth().and(server.url.clone());
    let account = server.account.clone();
    editor.remove_server(name);
    reload::save(editor)?;
    output::tell(format!("Removed `{name}` from {}.", file.display()));
    if let Some(url) = login {
        let url = if references::embedded_secrets(&url).is_empty() {
            url
        } else {
            "ITS_URL".to_owned()
        };
        let account = account.iter().flat_map(|account| ["--account", account]);
        output::hint(format!(
            "Its login is kept. To delete that: `{}`",
            text::command_line(
                ["toolplane", "mcp", "logout", &url]
                    .into_iter()
                    .chain(account)
            )
        ));
    }
    Ok(true)
}

/// Without what may be a secret.
pub fn target(server: &ServerConfig) -> String {
    let mut server = server.clone();
    references::take_literal_secrets(&mut server, |_, _| "...".to_owned());
    server.url.as_deref().map_or_else(
        || text::command_line(server.command.iter().chain(&server.args)),
        net::display_url,
    )
}

pub fn list(settings: &Settings) -> Passed {
    let config = settings.config()?;
    let auth = |server: &ServerConfig| {
        server
            .oauth()
            .map(|_| "oauth")
            .or(server.bearer().map(|_| "bearer"))
    };
    let servers = config.mcp.servers.iter();
    if settings.json {
        let entry = |(name, server): (&String, &ServerConfig)| json!({"name": name, "target": target(server), "auth": auth(server), "enabled": server.is_enabled()});
        output::json(&servers.map(entry).collect::<Vec<_>>());
    } else if config.mcp.servers.is_empty() {
        output::tell("No servers yet. Add one with `toolplane mcp add` or `toolplane mcp import`.");
    } else {
        let remark = |server: &ServerConfig| {
            if server.is_enabled() {
                auth(server).unwrap_or_default()
            } else {
                "disabled"
            }
            .to_owned()
        };
        output::table(
            &servers
                .map(|(name, server)| [name.clone(), target(server), remark(server)])
                .collect::<Vec<_>>(),
        );
    }
    Ok(true)
}

/// The config with only these servers, or all if none is named, each of which starts at once.
pub fn only(mut config: Config, names: &[String]) -> Result<Config> {
    names
        .iter()
        .try_for_each(|name| find(&config, name).map(drop))?;
    config
        .mcp
        .servers
        .retain(|name, _| names.is_empty() || names.contains(name));
    config
        .mcp
        .servers
        .values_mut()
        .for_each(|server| server.lazy = false);
    config.python.clear();
    config.openapi.clear();
    Ok(config)
}

pub async fn status(settings: &Settings, names: &[String], timeout: Duration) -> Passed {
    let config = only(settings.config()?, names)?;
    let disabled: Vec<String> = config
        .mcp
        .servers
        .iter()
        .filter(|(_, server)| !server.is_enabled())
        .map(|(name, _)| name.clone())
        .collect();
    let states = with_runtime(config, async |toolplane| {
        let _spinner = output::spinner("connecting");
        let admin = Admin::of(toolplane);
        admin.until_settled(timeout).await;
        let mut servers = admin.sources();
        servers.retain(|source| source.id.kind == Kind::MCP);
        Ok(servers)
    });
    let states = states.await?;
    if settings.json {
        let entries = states.iter().map(|SourceReport { id, status, tools, .. }| json!({"name": id.name, "state": status.state, "tools": tools, "protocol": status.protocol, "detail": status.detail, "hint": status.hint}));
        output::json(
            &entries
                .chain(
                    disabled
                        .iter()
                        .map(|name| json!({"name": name, "state": "disabled"})),
                )
                .collect::<Vec<_>>(),
        );
    } else {
        for SourceReport {
            id, status, tools, ..
        } in &states
        {
            let about = status.protocol.as_ref().map(|protocol| {
                format!(
                    ", {}, protocol {protocol}",
                    text::count(*tools, "tool", "tools")
                )
            });
            output::say(format!(
                "{}: {}{}",
                id.name,
                status.word(),
                about.unwrap_or_default()
            ));
            status
                .detail
                .lines()
                .chain(status.users_hint.as_deref())
                .for_each(|line| output::say(format!("    {line}")));
        }
        disabled
            .iter()
            .for_each(|name| output::say(format!("{name}: disabled")));
        if states.is_empty() && disabled.is_empty() {
            output::tell(
                "No servers yet. Add one with `toolplane mcp add` or `toolplane mcp import`.",
            );
        }
    }
    Ok(states
        .iter()
        .all(|server| server.status.state == State::Ready))
}
