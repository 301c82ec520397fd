//! `mcp add|remove|list|status`.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::args::McpAdd;
use super::settings::{Settings, with_runtime};
use super::{Passed, output};
use crate::catalog::Kind;
use crate::config::{Auth, Config, ServerConfig};
use crate::credentials::references;
use crate::sources::{Source, State};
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

pub fn add(settings: &Settings, options: McpAdd) -> Passed {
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
        auth: options.auth.map(Auth::Text),
        ..ServerConfig::default()
    };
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
    let is_only_here =
        |word: &String| here.join(word).exists() && !editor.config.path(word).exists();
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
    editor.add_server(name, &server);
    editor.save()?;
    output::tell(format!("Added `{name}` to {}.", file.display()));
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
    let next = if server.oauth().is_some() {
        "login"
    } else {
        "status"
    };
    output::hint(format!(
        "Next: `{}`",
        text::command_line(["toolplane", "mcp", next, name])
    ));
    Ok(true)
}

pub fn remove(settings: &Settings, name: &str) -> Passed {
    let (mut editor, file) = settings.editor()?;
    let server = find(&editor.config, name)?;
    let login = server.oauth().and(server.url.clone());
    editor.remove_server(name);
    editor.save()?;
    output::tell(format!("Removed `{name}` from {}.", file.display()));
    if let Some(url) = login {
        let url = if references::embedded_secrets(&url).is_empty() {
            url
        } else {
            "ITS_URL".to_owned()
        };
        output::hint(format!(
            "Its login is kept. To delete that: `{}`",
            text::command_line(["toolplane", "mcp", "logout", &url])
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
    Ok(config)
}

/// The functions for a server's resources and prompts do not count.
pub fn tool_count(source: &dyn Source) -> usize {
    source
        .capabilities()
        .iter()
        .filter(|capability| !capability.is_protocol_extra)
        .count()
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
        toolplane.until_settled(timeout).await;
        let sources = toolplane.sources();
        let servers = sources
            .iter()
            .filter(|source| source.id().kind == Kind::MCP);
        let state = |server: &Arc<dyn Source>| {
            (
                server.id().name.clone(),
                server.status(&toolplane.caller().name),
                tool_count(&**server),
            )
        };
        Ok(servers.map(state).collect::<Vec<_>>())
    });
    let states = states.await?;
    if settings.json {
        let entries = states.iter().map(|(name, status, tools)| json!({"name": name, "state": status.state, "tools": tools, "protocol": status.protocol, "detail": status.detail, "hint": status.hint}));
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
        for (name, status, tools) in &states {
            let about = status.protocol.as_ref().map(|protocol| {
                format!(
                    ", {}, protocol {protocol}",
                    text::count(*tools, "tool", "tools")
                )
            });
            output::say(format!(
                "{name}: {}{}",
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
        .all(|(_, status, _)| status.state == State::Ready))
}
