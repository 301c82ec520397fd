//! Finding out how a server speaks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rmcp::RoleClient;
use rmcp::model::{ProtocolVersion, ServerJsonRpcMessage, TASKS_EXTENSION_ID};
use rmcp::service::{
    ClientCacheConfig, ClientInitializeError, ClientLifecycleMode, ClientServiceExt, RunningService,
};
use rmcp::transport::auth::{AuthClient, AuthorizationManager};
use rmcp::transport::common::client_side_sse::ExponentialBackoff;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use rmcp::transport::{StreamableHttpClientTransport, Transport as McpTransport};
use tokio_util::sync::CancellationToken;

use super::connection::{Connection, Route};
use super::endpoint::{Endpoint, resolve_endpoint};
use super::handler::{Calls, Handler};
use super::http::HttpClient;
use super::setup::{Failure, MAX_MESSAGE_BYTES, START_TIMEOUT, Setup};
use super::{sse, stdio};
use crate::config::Transport;
use crate::credentials::oauth;
use crate::support::error::{Context, Error, Result, with_causes};
use crate::support::process::Process;
use crate::support::{net, offload, text};

/// For a server that neither answers nor refuses `server/discover`.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

const KEYCHAIN_PATIENCE: Duration = Duration::from_secs(5);

/// Tells the connection when its transport has nothing more to give, and when the server answers a call.
struct Watched<T> {
    transport: T,
    lost: CancellationToken,
    calls: Arc<parking_lot::Mutex<Calls>>,
}

impl<T: McpTransport<RoleClient>> McpTransport<RoleClient> for Watched<T> {
    type Error = T::Error;

    fn send(
        &mut self,
        item: rmcp::model::ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), T::Error>> + Send + 'static {
        self.transport.send(item)
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        let message = self.transport.receive().await?;
        // rmcp drops the answer to a call that was abandoned. An error may only confirm the cancellation.
        if let ServerJsonRpcMessage::Response(response) = &message {
            self.calls.lock().note_answer(&response.id);
        }
        Some(message)
    }

    async fn close(&mut self) -> Result<(), T::Error> {
        let closed = self.transport.close().await;
        self.lost.cancel();
        closed
    }
}

async fn greet(
    server: &Setup,
    transport: impl McpTransport<RoleClient> + 'static,
    route: Route,
) -> Result<RunningService<RoleClient, Handler>, Box<ClientInitializeError>> {
    let lifecycle = match route {
        Route::Discover => ClientLifecycleMode::Discover {
            preferred_versions: vec![ProtocolVersion::V_2026_07_28],
        },
        Route::Handshake | Route::Sse => ClientLifecycleMode::Initialize,
    };
    let handler = Handler::new(server, route == Route::Discover);
    let transport = Watched {
        transport,
        lost: handler.lost.clone(),
        calls: handler.calls.clone(),
    };
    let service = handler.serve_with_lifecycle(transport, lifecycle).await?;
    service
        .set_response_cache_config(ClientCacheConfig::disabled())
        .await;
    Ok(service)
}

/// `remembered` is the route that worked last time.
pub async fn connect(
    server: &Arc<Setup>,
    remembered: Option<Route>,
) -> Result<Connection, Failure> {
    match &server.config.url {
        None => start_process(server, remembered).await,
        Some(_) => reach(server, remembered).await,
    }
}

fn has_newer_tasks(service: &RunningService<RoleClient, Handler>) -> bool {
    let extensions = service
        .peer_info()
        .and_then(|info| info.capabilities.extensions.clone());
    extensions.is_some_and(|extensions| extensions.contains_key(TASKS_EXTENSION_ID))
}

/// The handshake comes first: every server that is old or speaks both eras answers it at once, whereas the probe of
/// the new era kills some old servers and is ignored by others.
async fn start_process(
    server: &Arc<Setup>,
    remembered: Option<Route>,
) -> Result<Connection, Failure> {
    let mut routes = VecDeque::from(if remembered == Some(Route::Discover) {
        [Route::Discover, Route::Handshake]
    } else {
        [Route::Handshake, Route::Discover]
    });
    let mut first_failure = None;
    while let Some(route) = routes.pop_front() {
        let resolving = server.clone();
        let command = tokio::task::spawn_blocking(move || stdio::command(&resolving))
            .await
            .cannot("start it")??;
        let (mut process, pipes) = offload::start(|| Process::spawn(command))
            .await
            .cannot("start it")?;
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
            // Such a server answers the handshake, and runs its tasks only in the new era.
            Ok(service) if routes.back() == Some(&Route::Discover) && has_newer_tasks(&service) => {
                routes.push_back(Route::Handshake);
                continue;
            }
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

async fn reach(server: &Arc<Setup>, remembered: Option<Route>) -> Result<Connection, Failure> {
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
    let login = stored_login(server, &endpoint).await?;
    let is_optional = login.is_some() && server.config.oauth().is_none();
    match try_routes(server, &endpoint, &routes, login).await {
        // A login that has run out must not hide what the server offers to anyone.
        Err(refused) if is_optional && refused.challenge.is_some() => {
            try_routes(server, &endpoint, &routes, None)
                .await
                .map_err(|_| refused)
        }
        outcome => outcome,
    }
}

/// The user may have logged in to a server whose table says nothing of OAuth, and which asks for it only on a call.
async fn stored_login(server: &Setup, endpoint: &Endpoint) -> Result<Option<AuthorizationManager>> {
    let reading = oauth::authorizer(&endpoint.url, &server.config, None, &server.owner);
    if server.config.oauth().is_some() {
        return reading.await;
    }
    if server.config.has_token() || !server.owner.may_have_logins() {
        return Ok(None);
    }
    // Most such servers need no login, so a keychain that is locked must not keep them down.
    let late = |_| Err(Error::failed("the keychain did not answer"));
    let read = tokio::time::timeout(KEYCHAIN_PATIENCE, reading)
        .await
        .unwrap_or_else(late);
    *server.login_problem.lock() = read.as_ref().err().cloned();
    Ok(read.unwrap_or_default())
}

async fn try_routes(
    server: &Setup,
    endpoint: &Endpoint,
    routes: &[Route],
    login: Option<AuthorizationManager>,
) -> Result<Connection, Failure> {
    let client = net::server_client(&endpoint.url)?;
    let authorizer = login.map(|manager| AuthClient::new(HttpClient(client.clone()), manager));
    let streamable = || {
        let mut config = StreamableHttpClientTransportConfig::with_uri(endpoint.url.as_str())
            .custom_headers(endpoint.headers.clone())
            .max_concurrent_requests(server.max_in_flight() + 4)
            .max_json_response_size(MAX_MESSAGE_BYTES)
            .max_sse_event_size(MAX_MESSAGE_BYTES)
            // We connect again ourselves, which also lists the tools again.
            .reinit_on_expired_session(false);
        // By default a stream that was cut is tried again without end, and its call waits with it.
        let mut retries = ExponentialBackoff::default();
        retries.base_duration = Duration::from_millis(250);
        retries.max_times = Some(7);
        config.retry_config = Arc::new(retries);
        config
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
                START_TIMEOUT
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
        if error.is_authorization_required() || error.auth_challenge().is_some() {
            let challenge = error.auth_challenge().unwrap_or_default();
            if authorizer.is_some() {
                oauth::note_challenge(&endpoint.url, &server.config, challenge, &server.owner)
                    .await;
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
        "cannot connect to {place}{}: {}",
        net::through_proxy(&endpoint.url),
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
