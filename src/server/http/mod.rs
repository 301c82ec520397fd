//! Streamable HTTP for a team: the listener, its routes and its limits.

mod callers;
mod login_pages;
pub mod oidc;
mod sign_in;

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::callers::{Callers, max_body_bytes};
pub use self::sign_in::check_callers_logins;
use super::attend::HangUp;
use super::metrics;
use super::runs::Runs;
use crate::Toolplane;
use crate::config::Config;
use crate::credentials::personal::Logins;
use crate::support::error::{Context, Error, Result};
use crate::support::exact;

/// MCP sessions of one caller. Clients often leave without ending theirs.
const MAX_PROTOCOL_SESSIONS: usize = 10_000;
/// After the last run, for its result to be sent.
const FAREWELL: Duration = Duration::from_millis(500);
const TOO_MANY_CONNECTIONS: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\n\r\n\
    Too many connections (http.max_connections). Retry in 1 s.\n";

type Reply = Response<BoxBody<Bytes, Infallible>>;

fn max_connections(config: &Config) -> usize {
    config.http.max_connections.get().min(1 << 20)
}

/// The body decides this, since a header can say anything.
fn opens_session(body: &[u8]) -> bool {
    #[derive(serde::Deserialize)]
    struct Message {
        method: Option<String>,
    }
    // What cannot be read here might still be read as a handshake further on.
    serde_json::from_slice::<Message>(body).map_or(!body.is_empty(), |message| {
        message.method.as_deref() == Some("initialize")
    })
}

fn plain(status: StatusCode, text: impl std::fmt::Display) -> Reply {
    let mut reply = Response::new(Full::from(format!("{text}\n")).boxed());
    *reply.status_mut() = status;
    reply.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    reply
}

fn with_header(mut reply: Reply, name: header::HeaderName, value: &'static str) -> Reply {
    reply
        .headers_mut()
        .insert(name, HeaderValue::from_static(value));
    reply
}

struct Routes {
    toolplane: Toolplane,
    config: Arc<Config>,
    runs: Arc<Runs>,
    /// One permit for each further connection.
    room: Arc<Semaphore>,
    callers: Callers,
    logins: Arc<Logins>,
}

impl Routes {
    async fn answer(&self, request: Request<Incoming>) -> Reply {
        match request.uri().path().trim_end_matches('/') {
            "/healthz" if self.runs.open.is_closed() => {
                plain(StatusCode::SERVICE_UNAVAILABLE, "shutting down")
            }
            "/healthz" => plain(StatusCode::OK, "ok"),
            "/metrics" => {
                let connections = max_connections(&self.config) - self.room.available_permits();
                let text = self
                    .runs
                    .metrics
                    .render(&self.toolplane.load(), connections);
                with_header(
                    plain(StatusCode::OK, text.trim_end()),
                    header::CONTENT_TYPE,
                    metrics::CONTENT_TYPE,
                )
            }
            "/mcp" => {
                let reply = self.mcp(request).await;
                self.runs.metrics.record_response(reply.status());
                // Or nginx holds back progress and questions until the stream ends.
                with_header(
                    reply,
                    header::HeaderName::from_static("x-accel-buffering"),
                    "no",
                )
            }
            path if path.starts_with(sign_in::METADATA_PATH)
                && let Some(issuer) = &self.callers.issuer =>
            {
                let resource = sign_in::resource(&self.config.http, request.headers());
                let reply = plain(StatusCode::OK, issuer.metadata(&resource));
                // It is public, and clients that run in a browser read it too.
                let reply = with_header(reply, header::ACCESS_CONTROL_ALLOW_ORIGIN, "*");
                with_header(reply, header::CONTENT_TYPE, "application/json")
            }
            path if path.starts_with("/login/") && request.method() == http::Method::GET => {
                login_pages::answer(&self.toolplane, &self.logins, request.uri()).await
            }
            _ => plain(StatusCode::NOT_FOUND, "Not found. MCP is served at /mcp."),
        }
    }

    async fn mcp(&self, mut request: Request<Incoming>) -> Reply {
        let config = &self.config;
        let authorization = request.headers_mut().remove(header::AUTHORIZATION);
        let caller = match self.callers.identify(authorization.as_ref()).await {
            Ok(caller) => caller,
            Err(refusal) => return sign_in::refuse(&config.http, request.headers(), &refusal),
        };
        let (mut head, body) = request.into_parts();
        let body = match tokio::time::timeout(
            config.http.read_timeout_seconds.duration(),
            Limited::new(body, max_body_bytes(config)).collect(),
        )
        .await
        {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => {
                let limit = config.http.max_body_mb;
                return plain(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    format!("The body is larger than {limit} MB (http.max_body_mb). Send less."),
                );
            }
            Ok(Err(error)) => {
                return plain(
                    StatusCode::BAD_REQUEST,
                    format!("The body cannot be read: {error}"),
                );
            }
            Err(_) => {
                return plain(
                    StatusCode::REQUEST_TIMEOUT,
                    "The body did not arrive within http.read_timeout_seconds.",
                );
            }
        };
        let is_at_cap = caller.sessions.sessions.read().await.len() >= MAX_PROTOCOL_SESSIONS;
        if is_at_cap && opens_session(&body) {
            let refusal = format!(
                "You have {MAX_PROTOCOL_SESSIONS} open sessions. End some with DELETE, or retry when they have expired."
            );
            return with_header(
                plain(StatusCode::TOO_MANY_REQUESTS, refusal),
                header::RETRY_AFTER,
                "60",
            );
        }
        let body = match exact::with_stand_ins(&body) {
            Cow::Owned(changed) => changed.into(),
            Cow::Borrowed(_) => body,
        };
        let hang_up = HangUp::default();
        let on_drop = hang_up.0.clone().drop_guard();
        head.extensions.insert(hang_up);
        let reply = caller
            .service
            .handle(Request::from_parts(head, Full::new(body)))
            .await;
        if reply.status() != StatusCode::FORBIDDEN {
            // The guard lives as long as the response's body is read.
            let keep = move |frame| {
                let _ = &on_drop;
                frame
            };
            return reply.map(|body| body.map_frame(keep).boxed());
        }
        let said = reply
            .into_body()
            .collect()
            .await
            .map(|body| body.to_bytes())
            .unwrap_or_default();
        plain(
            StatusCode::FORBIDDEN,
            format!(
                "{}. If it is yours, add it to http.allowed_hosts or http.allowed_origins.",
                String::from_utf8_lossy(&said)
            ),
        )
    }
}

async fn listen(config: &Config, host: &str, port: u16) -> Result<TcpListener> {
    let host = host.trim_matches(['[', ']']);
    let addresses: Vec<_> = tokio::net::lookup_host((host, port))
        .await
        .map_err(|error| Error::usage(format!("--host {host}: {error}")))?
        .collect();
    if config.http.tokens.is_empty()
        && config.http.oidc.is_none()
        && !addresses
            .iter()
            .all(|address| address.ip().to_canonical().is_loopback())
    {
        return Err(Error::usage(format!("anyone who can reach {host} could run code and use your credentials"))
            .with_hint("Give each caller a token, as in `[http] tokens = { ci = \"env://TOOLPLANE_CI_TOKEN\" }`, set up [http.oidc], or leave --host out."));
    }
    let bound = TcpListener::bind(&addresses[..])
        .await
        .cannot(format!("listen on {host}:{port}"));
    bound.map_err(|error| error.with_hint("Choose another --port."))
}

fn tune(stream: &TcpStream, patience: Duration) {
    let _ = stream.set_nodelay(true);
    // Ends a connection whose client has stopped reading.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_user_timeout(Some(patience));
    #[cfg(not(target_os = "linux"))]
    let _ = patience;
}

/// Until the process is asked to end, and then until the runs that were let in have.
pub async fn serve(toolplane: &Toolplane, host: &str, port: u16) -> Result<()> {
    let config = &toolplane.config();
    let mut termination = std::pin::pin!(super::termination());
    let listener = listen(config, host, port).await?;
    let address = listener.local_addr().cannot("listen")?;
    let public = sign_in::public_address(&config.http, address);
    let runs = Arc::new(Runs::default());
    let closing = CancellationToken::new();
    let connections = GracefulShutdown::new();
    let room = Arc::new(Semaphore::new(max_connections(config)));
    let patience = config.http.read_timeout_seconds.duration();
    let routes = Arc::new(Routes {
        toolplane: toolplane.clone(),
        config: config.clone(),
        runs: runs.clone(),
        room: room.clone(),
        logins: toolplane.keep_callers_logins(public),
        callers: Callers::new(toolplane, &runs, address, &closing)?,
    });
    toolplane.warm_up();
    tracing::info!(url = format!("http://{address}/mcp"), "listening");
    loop {
        let accepted = tokio::select! { accepted = listener.accept() => accepted, () = &mut termination => break };
        let Ok((mut stream, _)) = accepted else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(place) = room.clone().try_acquire_owned() else {
            // Closing with the request unread would reset the connection, and lose the answer.
            let refuse = async move {
                (
                    stream.write_all(TOO_MANY_CONNECTIONS).await,
                    stream.shutdown().await,
                    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await,
                )
            };
            tokio::spawn(tokio::time::timeout(Duration::from_millis(200), refuse));
            continue;
        };
        tune(&stream, patience);
        let (routes, watcher) = (routes.clone(), connections.watcher());
        tokio::spawn(async move {
            let _place = place;
            let service = hyper::service::service_fn(|request| async {
                Ok::<_, Infallible>(routes.answer(request).await)
            });
            let mut builder = hyper::server::conn::http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(patience);
            let _ = watcher
                .watch(builder.serve_connection(TokioIo::new(stream), service))
                .await;
        });
    }
    drop(listener);
    runs.open.close();
    tracing::info!(runs = runs.open.len(), "draining");
    tokio::select! { () = runs.open.wait() => {}, () = super::termination() => {} }
    // Streams that only listen never end by themselves.
    let mut closed = std::pin::pin!(connections.shutdown());
    if tokio::time::timeout(FAREWELL, &mut closed).await.is_err() {
        closing.cancel();
        let _ = tokio::time::timeout(FAREWELL, closed).await;
    }
    Ok(())
}
