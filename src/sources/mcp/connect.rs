//! Finding out how a server speaks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use rmcp::RoleClient;
use rmcp::model::ProtocolVersion;
use rmcp::service::{
    ClientCacheConfig, ClientInitializeError, ClientLifecycleMode, ClientServiceExt, RunningService,
};
use rmcp::transport::auth::AuthClient;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use rmcp::transport::{StreamableHttpClientTransport, Transport as McpTransport};
use secrecy::ExposeSecret;
use tokio_util::sync::CancellationToken;

use super::connection::{Connection, Failure, Route};
use super::handler::Handler;
use super::http::HttpClient;
use super::{MAX_CALLS_IN_FLIGHT, MAX_MESSAGE_BYTES, Server, sse, stdio};
use crate::config::{ServerConfig, Transport};
use crate::credentials::{oauth, references, vault};
use crate::support::error::{Context, Error, Result, with_causes};
use crate::support::process::Process;
use crate::support::{net, text};

/// For a server that neither answers nor refuses `server/discover`.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

impl Server {
    pub(super) fn refused(&self, challenge: &str) -> Failure {
        let has_token = self.config.bearer().is_some()
            || self
                .config
                .headers
                .keys()
                .any(|name| name.eq_ignore_ascii_case("authorization"));
        let error = if has_token {
            Error::failed("it refused the configured token")
                .with_users_step("replace the token in this server's config", "")
        } else {
            let lack = if challenge.contains("insufficient_scope") {
                "the login lacks a scope that it needs"
            } else {
                "it needs a login"
            };
            let command = text::command_line(["toolplane", "mcp", "login", &self.id.name]);
            Error::failed(lack).with_users_step(
                &format!("run `{command}`"),
                " in a terminal, then call again; no restart is needed",
            )
        };
        Failure {
            error,
            challenge: (!has_token).then(|| challenge.to_owned()),
        }
    }

    /// The `WWW-Authenticate` header with which it turned us away, if that is why it is down.
    pub fn challenge(&self) -> Option<String> {
        if let super::Link::Down { failure, .. } = &*self.link.borrow() {
            failure.challenge.clone()
        } else {
            None
        }
    }
}

/// Tells the connection when its transport has nothing more to give.
struct Watched<T>(T, CancellationToken);

impl<T: McpTransport<RoleClient>> McpTransport<RoleClient> for Watched<T> {
    type Error = T::Error;

    fn send(
        &mut self,
        item: rmcp::model::ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), T::Error>> + Send + 'static {
        self.0.send(item)
    }

    fn receive(
        &mut self,
    ) -> impl Future<Output = Option<rmcp::model::ServerJsonRpcMessage>> + Send {
        self.0.receive()
    }

    async fn close(&mut self) -> Result<(), T::Error> {
        let closed = self.0.close().await;
        self.1.cancel();
        closed
    }
}

async fn greet(
    server: &Server,
    transport: impl McpTransport<RoleClient> + 'static,
    route: Route,
) -> Result<RunningService<RoleClient, Handler>, Box<ClientInitializeError>> {
    let lifecycle = match route {
        Route::Discover => ClientLifecycleMode::Discover {
            preferred_versions: vec![ProtocolVersion::V_2026_07_28],
        },
        Route::Handshake | Route::Sse => ClientLifecycleMode::Initialize,
    };
    let handler = Handler::new(server);
    let transport = Watched(transport, handler.lost.clone());
    let service = handler.serve_with_lifecycle(transport, lifecycle).await?;
    service
        .set_response_cache_config(ClientCacheConfig::disabled())
        .await;
    Ok(service)
}

pub async fn connect(server: &Arc<Server>) -> Result<Connection, Failure> {
    server.listing();
    let remembered = *server.route.lock();
    let connection = match &server.config.url {
        None => start_process(server, remembered).await?,
        Some(_) => reach(server, remembered).await?,
    };
    *server.route.lock() = Some(connection.route);
    Ok(connection)
}

/// The handshake comes first: every server that is old or speaks both eras answers it at once, whereas the probe of
/// the new era kills some old servers and is ignored by others.
async fn start_process(
    server: &Arc<Server>,
    remembered: Option<Route>,
) -> Result<Connection, Failure> {
    let routes = if remembered == Some(Route::Discover) {
        [Route::Discover, Route::Handshake]
    } else {
        [Route::Handshake, Route::Discover]
    };
    let mut first_failure = None;
    for route in routes {
        let resolving = server.clone();
        let command = tokio::task::spawn_blocking(move || stdio::command(&resolving))
            .await
            .cannot("start it")??;
        let (mut process, pipes) = Process::spawn(command).cannot("start it")?;
        let tail = crate::support::process::Tail::default();
        *server.stderr.lock() = tail.clone();
        let stderr = tail.follow(pipes.stderr);
        let error = match greet(
            server,
            stdio::Lines::new(pipes.stdout, pipes.stdin, tail),
            route,
        )
        .await
        {
            Ok(service) => return Ok(Connection::new(service, route, None, Some(process))),
            Err(error) => error,
        };
        let died = matches!(
            *error,
            ClientInitializeError::ConnectionClosed(_)
                | ClientInitializeError::TransportError { .. }
        );
        let status = if died {
            process.exit_status().await
        } else {
            None
        };
        drop(process);
        let _ = tokio::time::timeout(Duration::from_millis(200), stderr).await;
        let why = status.map_or_else(
            || describe(&error),
            |status| format!("it ended while starting ({status})"),
        );
        first_failure.get_or_insert(server.with_stderr(why));
        // A server of the new era refuses the handshake with an answer. One that dies of it is just broken.
        if died && route == Route::Handshake {
            break;
        }
    }
    Err(first_failure.unwrap_or_else(|| Error::failed("it did not start").into()))
}

pub struct Endpoint {
    pub url: String,
    pub headers: HashMap<HeaderName, HeaderValue>,
}

/// Blocks on the keychain.
pub fn resolve_endpoint(config: &ServerConfig) -> Result<Endpoint> {
    let url = references::resolve("", config.url.as_deref().unwrap_or_default())?
        .expose_secret()
        .to_owned();
    if !url::Url::parse(&url).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
        return Err(Error::failed(format!(
            "its url {} is no http(s) URL",
            net::display_url(&url)
        ))
        .with_hint("Correct it in the config."));
    }
    let mut values = config
        .headers
        .iter()
        .map(|(name, value)| Ok((name.as_str(), references::resolve(name, value)?)))
        .collect::<Result<Vec<_>>>()?;
    if let Some(token) = config.bearer() {
        let token = references::resolve("token", &token)?;
        let token = token.expose_secret().trim();
        values.push((
            "authorization",
            format!("Bearer {}", references::bare_token(token)).into(),
        ));
    }
    let mut headers = HashMap::new();
    for (name, value) in values {
        let invalid = || {
            Error::failed(format!(
                "its header {name:?} has a character that HTTP does not allow"
            ))
            .with_hint("Look for a line break in the value.")
        };
        let mut value =
            HeaderValue::from_str(value.expose_secret().trim()).map_err(|_| invalid())?;
        value.set_sensitive(true);
        headers.insert(HeaderName::try_from(name).map_err(|_| invalid())?, value);
    }
    Ok(Endpoint { url, headers })
}

async fn reach(server: &Arc<Server>, remembered: Option<Route>) -> Result<Connection, Failure> {
    let config = server.config.clone();
    let endpoint = tokio::task::spawn_blocking(move || resolve_endpoint(&config))
        .await
        .cannot("connect")??;
    let looks_like_sse = net::display_url(&endpoint.url)
        .trim_end_matches('/')
        .ends_with("/sse");
    let mut routes = match server.config.transport {
        Some(Transport::Sse) => vec![Route::Sse],
        None if looks_like_sse => vec![Route::Sse, Route::Discover, Route::Handshake],
        _ => vec![Route::Discover, Route::Handshake, Route::Sse],
    };
    routes.sort_by_key(|route| Some(*route) != remembered);
    let configured = server.config.oauth();
    match try_routes(server, &endpoint, &routes, configured.as_ref()).await {
        // The user may have logged in to a server whose table says nothing of OAuth.
        Err(Failure {
            challenge: Some(_), ..
        }) if configured.is_none() && vault::exists() => {
            try_routes(server, &endpoint, &routes, Some(&Default::default())).await
        }
        outcome => outcome,
    }
}

async fn try_routes(
    server: &Server,
    endpoint: &Endpoint,
    routes: &[Route],
    login: Option<&crate::config::OAuthConfig>,
) -> Result<Connection, Failure> {
    let client = net::server_client()?;
    let authorizer = match login {
        Some(config) => oauth::authorizer(&endpoint.url, config)
            .await?
            .map(|manager| AuthClient::new(HttpClient(client.clone()), manager)),
        None => None,
    };
    let streamable = || {
        StreamableHttpClientTransportConfig::with_uri(endpoint.url.as_str())
            .custom_headers(endpoint.headers.clone())
            .max_concurrent_requests(MAX_CALLS_IN_FLIGHT + 4)
            .max_json_response_size(MAX_MESSAGE_BYTES)
            .max_sse_event_size(MAX_MESSAGE_BYTES)
            // We connect again ourselves, which also lists the tools again.
            .reinit_on_expired_session(false)
    };
    let (mut pending, mut errors) = (Vec::from(routes), Vec::new());
    while !pending.is_empty() {
        let route = pending.remove(0);
        let attempt = async {
            match (route, authorizer.clone()) {
                (Route::Sse, authorizer) => {
                    greet(
                        server,
                        sse::Sse::new(client.clone(), endpoint, authorizer),
                        route,
                    )
                    .await
                }
                (_, Some(authorizer)) => {
                    greet(
                        server,
                        StreamableHttpClientTransport::with_client(authorizer, streamable()),
                        route,
                    )
                    .await
                }
                (_, None) => {
                    greet(
                        server,
                        StreamableHttpClientTransport::with_client(
                            HttpClient(client.clone()),
                            streamable(),
                        ),
                        route,
                    )
                    .await
                }
            }
        };
        let is_probe = route == Route::Discover && pending.contains(&Route::Handshake);
        let error = match tokio::time::timeout(
            if is_probe {
                PROBE_TIMEOUT
            } else {
                super::START_TIMEOUT
            },
            attempt,
        )
        .await
        {
            Ok(Ok(service)) => {
                return Ok(Connection::new(
                    service,
                    route,
                    Some(endpoint.url.clone()),
                    None,
                ));
            }
            Ok(Err(error)) => error,
            Err(_) => {
                // It may only be slow.
                pending.extend(is_probe.then_some(route));
                continue;
            }
        };
        if error.is_authorization_required()
            || error.auth_challenge().is_some()
            || describe(&error).contains("HTTP 401")
        {
            let challenge = error.auth_challenge().unwrap_or_default();
            if authorizer.is_some() {
                oauth::note_challenge(&endpoint.url, challenge).await;
            }
            return Err(server.refused(challenge));
        }
        errors.push((route, describe(&error)));
    }
    // The handshake's error says most: a probe or a fallback is expected to fail.
    let why = errors
        .iter()
        .find(|(route, _)| *route == Route::Handshake)
        .or(errors.first())
        .map_or("no answer", |(_, why)| why);
    let place = net::display_url(&endpoint.url);
    Err(Error::failed(format!(
        "cannot connect to {place}: {}",
        why.replace(&endpoint.url, &place)
    ))
    .into())
}

fn describe(error: &ClientInitializeError) -> String {
    match error {
        ClientInitializeError::TransportError { error, .. } => describe_transport(&*error.error),
        other => text::one_line(&with_causes(other), 400),
    }
}

pub fn http_error<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a reqwest::Error> {
    use rmcp::transport::streamable_http_client::StreamableHttpError;
    std::iter::successors(Some(error), |error| error.source()).find_map(|error| {
        match error.downcast_ref() {
            Some(StreamableHttpError::<reqwest::Error>::Client(inner)) => Some(inner),
            _ => error.downcast_ref(),
        }
    })
}

pub fn describe_transport(error: &(dyn std::error::Error + 'static)) -> String {
    let cause = http_error(error)
        .and_then(std::error::Error::source)
        .unwrap_or(error);
    text::one_line(&with_causes(cause), 400)
}
