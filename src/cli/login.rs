//! `mcp login|logout`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use super::settings::{PATIENCE, Settings, with_runtime};
use super::{Passed, output, servers};
use crate::config::ServerConfig;
use crate::credentials::oauth::{self, PendingLogin};
use crate::sources::mcp::resolve_endpoint;
use crate::support::error::{Context, Error, Result};

async fn url_of(name: &str, server: &ServerConfig) -> Result<String> {
    if server.url.is_none() {
        return Err(
            Error::usage(format!("`{name}` is a local command, which has no login"))
                .with_hint("Give it its token in `env`, as keyring://NAME."),
        );
    }
    let server = server.clone();
    Ok(
        tokio::task::spawn_blocking(move || resolve_endpoint(&server))
            .await
            .cannot("read the server's url")??
            .url,
    )
}

/// Passes on each redirect that answers `is_ours`. Anything else that finds the port is turned away.
async fn receive_redirects(
    listener: TcpListener,
    origin: String,
    is_ours: Arc<impl Fn(&str) -> bool + Send + Sync + 'static>,
    found: mpsc::Sender<String>,
) {
    while let Ok((stream, _)) = listener.accept().await {
        let (origin, is_ours, found) = (origin.clone(), is_ours.clone(), found.clone());
        tokio::spawn(async move {
            let redirect = parking_lot::Mutex::new(None);
            let service = hyper::service::service_fn(|request: http::Request<_>| {
                let url = Some(format!("{origin}{}", request.uri())).filter(|url| is_ours(url));
                let text = if url.is_some() {
                    "toolplane has the answer. You can close this tab and return to the terminal."
                } else {
                    "This is not the login that toolplane waits for."
                };
                let mut response = http::Response::new(Full::<bytes::Bytes>::from(text));
                *response.status_mut() = if url.is_some() {
                    http::StatusCode::OK
                } else {
                    http::StatusCode::BAD_REQUEST
                };
                *redirect.lock() = url;
                std::future::ready(Ok::<_, Infallible>(response))
            });
            let _ = hyper::server::conn::http1::Builder::new()
                .keep_alive(false)
                .serve_connection(hyper_util::rt::TokioIo::new(stream), service)
                .await;
            redirect.into_inner().map(|url| found.try_send(url));
        });
    }
}

fn receive_pasted(is_ours: &impl Fn(&str) -> bool, found: &mpsc::Sender<String>) {
    for line in std::io::stdin()
        .lines()
        .map_while(Result::ok)
        .map(|line| line.trim().to_owned())
        .filter(|line| !line.is_empty())
    {
        if is_ours(&line) {
            return drop(found.try_send(line));
        }
        output::tell(
            "That is not this login's redirect. Paste the whole address, with its `code` and `state`:",
        );
    }
}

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
    let (url, oauth) = (
        url_of(name, &server).await?,
        server.oauth().unwrap_or_default(),
    );
    if server.bearer().is_some() {
        return Err(
            Error::usage(format!("`{name}` has a bearer token, so it needs no login"))
                .with_hint("To use OAuth instead, set auth = \"oauth\"."),
        );
    }
    // The server's refusal says where its OAuth settings are, and which scopes it wants.
    let challenge = with_runtime(config, async |toolplane| {
        let _spinner = output::spinner("asking the server how to log in");
        toolplane.until_settled(PATIENCE).await;
        let challenge = toolplane
            .sources()
            .iter()
            .find_map(|source| source.status(&toolplane.caller().name).challenge);
        Ok(challenge.filter(|challenge| !challenge.is_empty()))
    });
    let challenge = challenge.await?;
    let listener = TcpListener::bind(("127.0.0.1", oauth.callback_port.unwrap_or(0)))
        .await
        .cannot("listen for the redirect");
    let listener = listener
        .map_err(|error| error.with_hint("Close what uses that port, or change callback_port."))?;
    let origin = format!(
        "http://{}",
        listener.local_addr().cannot("listen for the redirect")?
    );
    let pending = PendingLogin::start(
        &url,
        &oauth,
        challenge.as_deref(),
        &format!("{origin}/callback"),
    )
    .await?;

    let (page, (found, mut redirects)) = (pending.url.clone(), mpsc::channel(1));
    let is_ours = Arc::new(move |redirect: &str| oauth::answers(redirect, &page));
    tokio::spawn(receive_redirects(
        listener,
        origin,
        is_ours.clone(),
        found.clone(),
    ));
    output::tell(format!("To log in to `{name}`, open:"));
    output::raw(&format!("{}\n", pending.url));
    output::tell(
        "If the browser is on another machine, its last page will not load: paste that page's address here.",
    );
    std::thread::spawn(move || receive_pasted(&*is_ours, &found));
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
    pending
        .finish(
            &tokio::time::timeout(timeout, redirects.recv())
                .await
                .ok()
                .flatten()
                .ok_or_else(late)?,
        )
        .await?;
    output::tell(format!(
        "Logged in to `{name}`. A running server picks this up by itself."
    ));
    Ok(true)
}

pub async fn logout(settings: &Settings, name: &str) -> Passed {
    let (config, by_url) = (
        settings.config()?,
        ServerConfig {
            url: Some(name.to_owned()),
            ..ServerConfig::default()
        },
    );
    let url = url_of(
        name,
        if name.contains("://") {
            &by_url
        } else {
            servers::find(&config, name)?
        },
    )
    .await?;
    output::tell(if oauth::log_out(&url).await? {
        format!("Logged out of `{name}`.")
    } else {
        format!("There was no login for `{name}`.")
    });
    Ok(true)
}
