//! `mcp login|logout`.

use std::time::Duration;

use super::redirects::Redirects;
use super::settings::{PATIENCE, Settings, with_runtime};
use super::{Passed, output, servers};
use crate::config::{ServerConfig, running};
use crate::credentials::login_store::Owner;
use crate::credentials::oauth::{PendingLogin, Start, Target};
use crate::runtime::admin::Admin;
use crate::runtime::admin::logins::url_of;
use crate::support::error::{Error, Result};

pub async fn login(
    settings: &Settings,
    name: &str,
    open_browser: bool,
    timeout: Duration,
) -> Passed {
    let mut config = servers::only(settings.config()?, &[name.to_owned()])?;
    config
        .mcp
        .servers
        .values_mut()
        .for_each(|server| server.enabled = None);
    let server = servers::find(&config, name)?.clone();
    let url = url_of(name, &server).await?;
    if server.bearer().is_some() {
        return Err(
            Error::usage(format!("`{name}` has a bearer token, so it needs no login"))
                .with_hint("To use OAuth instead, set auth = \"oauth\"."),
        );
    }
    // The server's refusal says where its OAuth settings are, and which scopes it wants.
    let challenge = with_runtime(config, async |toolplane| {
        let _spinner = output::spinner("asking the server how to log in");
        let admin = Admin::of(toolplane);
        admin.until_settled(PATIENCE).await;
        let mut sources = admin.sources().into_iter();
        let challenge = sources.find_map(|source| source.status.challenge);
        Ok(challenge.filter(|challenge| !challenge.is_empty()))
    });
    let start = Start::Challenge(challenge.await?);
    log_in_at(name, Target { url, server, start }, open_browser, timeout).await
}

pub async fn log_in_at(
    name: &str,
    target: Target,
    open_browser: bool,
    timeout: Duration,
) -> Passed {
    let server = &target.server.clone();
    let redirects = Redirects::listen(&server.oauth().unwrap_or_default()).await?;
    let pending = PendingLogin::start(target, &redirects.uri, &Owner::User).await?;

    output::tell(format!("To log in to `{name}`, open:"));
    output::raw(&format!("{}\n", pending.url));
    output::tell(
        "If the browser is on another machine, its last page will not load: paste that page's address here.",
    );
    if open_browser {
        let page = pending.url.clone();
        std::thread::spawn(move || {
            webbrowser::open(&page).unwrap_or_else(|_| {
                output::tell("No browser could be opened; use the address above.")
            })
        });
    }
    let late = || {
        Error::failed(format!(
            "nobody logged in within {} s",
            timeout.as_secs_f64()
        ))
        .with_hint("Run the command again; over SSH, with --no-browser.")
    };
    let redirect = tokio::time::timeout(timeout, redirects.first_answer(pending.url.clone())).await;
    pending
        .finish(&redirect.ok().flatten().ok_or_else(late)?)
        .await?;
    tell_running_servers(server)?;
    output::tell(format!(
        "Logged in to `{name}`. A running server picks this up by itself."
    ));
    Ok(true)
}

fn tell_running_servers(server: &ServerConfig) -> Result<()> {
    server
        .written_login_name()
        .map_or(Ok(()), |name| running::renew(&name))
}

pub async fn logout(settings: &Settings, name: &str, account: Option<String>) -> Passed {
    let mut server = if name.contains("://") {
        ServerConfig {
            url: Some(name.to_owned()),
            ..ServerConfig::default()
        }
    } else {
        servers::find(&settings.config()?, name)?.clone()
    };
    server.account = account.or(server.account);
    let had_login = Owner::User
        .log_out(&url_of(name, &server).await?, &server)
        .await?;
    tell_running_servers(&server)?;
    output::tell(if had_login {
        format!("Logged out of `{name}`.")
    } else {
        format!(
            "There was no login for `{name}`. One with an `account` needs --account, or its server's name."
        )
    });
    Ok(true)
}
