//! `api add|list|remove|login|logout`.

use serde_json::json;

use super::args::{Api, ApiAdd};
use super::settings::Settings;
use super::{Passed, login, output, reload};
use crate::config::{ApiConfig, Auth, Config, placeholders};
use crate::credentials::login_store::Owner;
use crate::credentials::references;
use crate::runtime::admin::logins;
use crate::support::error::{Error, Result};
use crate::support::files::RealPath;
use crate::support::{net, text};

pub async fn api(settings: &Settings, command: Api) -> Passed {
    match command {
        Api::Add(options) => add(settings, *options),
        Api::List => list(settings),
        Api::Remove { name } => remove(settings, &name),
        Api::Login {
            name,
            no_browser,
            timeout,
        } => {
            let config = settings.config()?;
            let target = logins::target_of_api(&name, find(&config, &name)?, &config).await?;
            login::log_in_at(&name, target, !no_browser, timeout).await
        }
        Api::Logout { name } => {
            let config = settings.config()?;
            let place = logins::target_of_api(&name, find(&config, &name)?, &config).await?;
            output::tell(if Owner::User.log_out(&place.url, &place.server).await? {
                format!("Logged out of `{name}`.")
            } else {
                format!("There was no login for `{name}`.")
            });
            Ok(true)
        }
    }
}

fn find<'a>(config: &'a Config, name: &str) -> Result<&'a ApiConfig> {
    config.openapi.get(name).ok_or_else(|| {
        let hint = match text::nearest(name, config.openapi.keys(), 1).first() {
            Some(near) => format!("Did you mean `{near}`?"),
            None => "`toolplane api list` shows them; pass --user for one in your own config."
                .to_owned(),
        };
        Error::usage(format!("the config has no API `{name}`")).with_hint(hint)
    })
}

/// The path was typed here, and one in a config starts at that file.
fn spec_for(config: &Config, typed: String) -> Result<String> {
    if typed.contains("://") || typed.contains("${") {
        return Ok(typed);
    }
    let path = std::path::Path::new(&typed)
        .real()
        .ok()
        .filter(|path| path.is_file());
    let path = path.ok_or_else(|| {
        Error::usage(format!("there is no file {typed}"))
            .with_hint("Give the description's path, or its URL with https://.")
    })?;
    Ok(path
        .strip_prefix(&config.origin.folder)
        .unwrap_or(&path)
        .display()
        .to_string())
}

fn add(settings: &Settings, options: ApiAdd) -> Passed {
    let name = &options.name;
    let (mut editor, file) = settings.editor()?;
    if name.trim().is_empty() {
        return Err(Error::usage("the API's name is empty")
            .with_hint("Choose one such as `github`; snippets will call it by that."));
    }
    if editor.config.openapi.contains_key(name) && !options.force {
        let twice = Error::usage(format!("{} already has an API `{name}`", file.display()));
        return Err(twice.with_hint("Choose another name, or pass --force to replace it."));
    }
    let ours = |value: String| placeholders::value_in_our_spelling(&value);
    let api = ApiConfig {
        spec: spec_for(&editor.config, options.spec)?,
        base_url: options.base_url,
        auth: options.auth.map(|auth| Auth::Text(ours(auth))),
        headers: options
            .headers
            .into_iter()
            .map(|(name, value)| (name, ours(value)))
            .collect(),
        include: options.include,
        exclude: options.exclude,
        ..ApiConfig::default()
    };
    if let Some(problem) = api.problem() {
        return Err(Error::usage(format!("the API `{name}` {problem}")));
    }
    editor.add_api(name, &api);
    reload::save(editor)?;
    output::tell(format!("Added `{name}` to {}.", file.display()));
    let secret = api.auth.as_ref().and_then(|auth| auth.secret());
    if secret.is_some_and(|secret| references::is_literal(&secret)) {
        output::warn(
            "a secret is now in the file as plain text; store it with `toolplane secret set NAME`, and write keyring://NAME in its place",
        );
    }
    let needs_login = api.auth.is_some_and(|auth| auth.oauth().is_some());
    let next = if needs_login {
        ["api", "login", name]
    } else {
        ["search", "--tag", name]
    };
    let words = ["toolplane"]
        .into_iter()
        .chain(next)
        .chain(settings.is_users.then_some("--user"));
    output::hint(format!("Next: `{}`", text::command_line(words)));
    Ok(true)
}

fn remove(settings: &Settings, name: &str) -> Passed {
    let (mut editor, file) = settings.editor()?;
    find(&editor.config, name)?;
    editor.remove_api(name);
    reload::save(editor)?;
    output::tell(format!("Removed `{name}` from {}.", file.display()));
    Ok(true)
}

fn list(settings: &Settings) -> Passed {
    let config = settings.config()?;
    // An address may hold a secret.
    let shown = |address: &String| {
        if address.contains("://") {
            net::display_url(address)
        } else {
            address.clone()
        }
    };
    let apis = config.openapi.iter();
    if settings.json {
        let entry = |(name, api): (&String, &ApiConfig)| json!({"name": name, "spec": shown(&api.spec), "base_url": api.base_url.as_ref().map(shown), "enabled": api.is_enabled()});
        output::json(&Vec::from_iter(apis.map(entry)));
    } else if config.openapi.is_empty() {
        output::tell("No APIs yet. Add one with `toolplane api add NAME --spec FILE_OR_URL`.");
    } else {
        let row = |(name, api): (&String, &ApiConfig)| {
            let remark = if api.is_enabled() {
                api.base_url.as_ref().map(shown)
            } else {
                Some("disabled".to_owned())
            };
            [name.clone(), shown(&api.spec), remark.unwrap_or_default()]
        };
        output::table(&Vec::from_iter(apis.map(row)));
    }
    Ok(true)
}
