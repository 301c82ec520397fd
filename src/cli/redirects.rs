//! Where the browser comes back to at the end of a login: a port of ours, or the user's paste.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use http_body_util::Full;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use url::{Host, Url};

use super::output;
use crate::config::OAuthConfig;
use crate::credentials::oauth;
use crate::support::error::{Context, Error, Result};
use crate::support::net;

pub struct Redirects {
    /// What the provider is told.
    pub uri: String,
    /// There are none for an address that is not this machine's.
    listeners: Vec<TcpListener>,
}

fn cannot_listen(error: &std::io::Error) -> Error {
    Error::failed(format!("cannot listen for the redirect: {error}"))
        .with_hint("Close what uses that port, or change callback_port or redirect_uri.")
}

impl Redirects {
    pub async fn listen(config: &OAuthConfig) -> Result<Self> {
        let written = config
            .redirect_uri
            .as_deref()
            .unwrap_or("http://127.0.0.1/callback");
        let mut url = Url::parse(written).cannot("use the redirect_uri")?;
        let mut redirects = Self {
            uri: written.to_owned(),
            listeners: Vec::new(),
        };
        if url.scheme() != "http" || !net::is_loopback(&url) {
            return Ok(redirects);
        }
        let address: IpAddr = match url.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            _ => Ipv4Addr::LOCALHOST.into(),
        };
        let wanted = url.port().or(config.callback_port).unwrap_or(0);
        let listener = TcpListener::bind((address, wanted))
            .await
            .map_err(|error| cannot_listen(&error))?;
        let port = listener
            .local_addr()
            .map_err(|error| cannot_listen(&error))?
            .port();
        redirects.listeners.push(listener);
        // A browser may take `localhost` for either address, and not every machine has the second.
        if url.domain().is_some() {
            match TcpListener::bind((Ipv6Addr::LOCALHOST, port)).await {
                Ok(listener) => redirects.listeners.push(listener),
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    return Err(cannot_listen(&error));
                }
                Err(_) => {}
            }
        }
        if url.port().is_none() && url.set_port(Some(port)).is_ok() {
            redirects.uri = url.into();
        }
        Ok(redirects)
    }

    /// The first redirect that answers the login which began at `page`.
    pub async fn first_answer(self, page: String) -> Option<String> {
        let origin = Url::parse(&self.uri).ok()?.origin().ascii_serialization();
        let (found, mut redirects) = mpsc::channel(1);
        let is_ours = Arc::new(move |redirect: &str| oauth::answers(redirect, &page));
        for listener in self.listeners {
            tokio::spawn(receive_redirects(
                listener,
                origin.clone(),
                is_ours.clone(),
                found.clone(),
            ));
        }
        std::thread::spawn(move || receive_pasted(&*is_ours, &found));
        redirects.recv().await
    }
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
