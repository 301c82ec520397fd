//! Who a request is from. Each caller has an MCP service of its own, so that no session id crosses between two.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use super::oidc::{Issuer, Person, Refusal};
use super::sign_in::public_address;
use crate::Toolplane;
use crate::config::Config;
use crate::credentials::references;
use crate::runtime::Caller;
use crate::server::handler::{CallerState, Handler};
use crate::server::runs::Runs;
use crate::support::error::{Error, Result};

/// People whom a replica knows at once. Those who have gone make room.
const MAX_PEOPLE: usize = 10_000;

/// Digests have one length, so comparing them gives away nothing of a token's. `None` lets everyone in.
type TokenDigest = Option<[u8; 32]>;

pub struct CallerService {
    caller: Arc<Caller>,
    last_seen: Mutex<Instant>,
    pub service: StreamableHttpService<Handler, LocalSessionManager>,
    pub sessions: Arc<LocalSessionManager>,
}

/// What every caller's service is made from.
struct Services {
    toolplane: Toolplane,
    runs: Arc<Runs>,
    transport: StreamableHttpServerConfig,
    /// After this long without a request, a caller has no session and no run left.
    longest_silence: Duration,
}

pub struct Callers {
    services: Services,
    with_tokens: Vec<(TokenDigest, Arc<CallerService>)>,
    pub issuer: Option<Issuer>,
    people: Mutex<HashMap<String, Arc<CallerService>>>,
}

fn digests(config: &Config) -> Result<Vec<(&str, TokenDigest)>> {
    let mut found: Vec<(&str, TokenDigest)> = Vec::new();
    for (name, reference) in &config.http.tokens {
        let refuse = |why: String| Error::usage(format!("the token of the caller `{name}` {why}"));
        let token = references::resolve("token", reference)
            .map_err(|error| refuse(format!("cannot be read: {}", error.sentence())))?;
        let token = token.expose_secret().trim();
        if token.is_empty() {
            return Err(
                refuse("is empty".into()).with_hint("Make one with `openssl rand -hex 32`.")
            );
        }
        let digest = Some(Sha256::digest(token).into());
        if let Some((other, _)) = found.iter().find(|(_, known)| *known == digest) {
            return Err(refuse(format!("is also that of `{other}`"))
                .with_hint("Give each caller a token of its own."));
        }
        found.push((name, digest));
    }
    Ok(if found.is_empty() && config.http.oidc.is_none() {
        vec![("anonymous", None)]
    } else {
        found
    })
}

pub fn max_body_bytes(config: &Config) -> usize {
    config.http.max_body_mb.get().saturating_mul(1 << 20)
}

fn transport_config(
    config: &Config,
    address: SocketAddr,
    closing: &CancellationToken,
) -> StreamableHttpServerConfig {
    let http = &config.http;
    let own = ["localhost", "127.0.0.1", "::1", &address.ip().to_string()].map(String::from);
    let public = url::Url::parse(&public_address(http, address)).ok();
    let public = public.and_then(|url| url.host_str().map(String::from));
    let hosts = Vec::from_iter(
        own.into_iter()
            .chain(public)
            .chain(http.allowed_hosts.clone()),
    );
    let own_origins =
        ["localhost", "127.0.0.1", "[::1]"].map(|host| format!("http://{host}:{}", address.port()));
    // rmcp takes an origin without a port for one with any.
    let with_port = |origin: &String| {
        let url = url::Url::parse(origin).ok();
        let explicit = url.and_then(|url| {
            Some(format!(
                "{}://{}:{}",
                url.scheme(),
                url.host_str()?,
                url.port_or_known_default()?
            ))
        });
        explicit.unwrap_or_else(|| origin.clone())
    };
    StreamableHttpServerConfig::default()
        .with_allowed_hosts(if hosts.iter().any(|host| host == "*") {
            Vec::new()
        } else {
            hosts
        })
        .with_allowed_origins(
            own_origins
                .into_iter()
                .chain(http.allowed_origins.iter().map(with_port)),
        )
        .enforce_origin_validation()
        .with_max_request_body_bytes(max_body_bytes(config))
        .with_cancellation_token(closing.child_token())
}

impl Services {
    fn new_for(&self, caller: Arc<Caller>) -> Arc<CallerService> {
        let state = Arc::new(CallerState {
            toolplane: self.toolplane.connect(caller.clone(), false),
            runs: Some(self.runs.clone()),
            roots: None,
            stateless_definitions: Default::default(),
            jobs: Default::default(),
            parked: Default::default(),
        });
        let mut sessions = LocalSessionManager::default();
        sessions.session_config.keep_alive = Some(self.longest_silence);
        let sessions = Arc::new(sessions);
        let handler = move || Ok(Handler::new(state.clone()));
        Arc::new(CallerService {
            caller,
            last_seen: Mutex::new(Instant::now()),
            service: StreamableHttpService::new(handler, sessions.clone(), self.transport.clone()),
            sessions,
        })
    }
}

impl Callers {
    pub fn new(
        toolplane: &Toolplane,
        runs: &Arc<Runs>,
        address: SocketAddr,
        closing: &CancellationToken,
    ) -> Result<Self> {
        let config = &toolplane.config();
        let idle = config.session.idle_seconds.duration();
        let services = Services {
            toolplane: toolplane.clone(),
            runs: runs.clone(),
            transport: transport_config(config, address, closing),
            longest_silence: idle.max(config.limits.max_timeout_seconds.duration()),
        };
        if toolplane.has_callers_logins()
            && config.http.tokens.is_empty()
            && config.http.oidc.is_none()
        {
            tracing::warn!(
                "per_caller separates nobody, since all are one caller. Set http.tokens or [http.oidc]."
            );
        }
        let with_token = |(name, digest)| (digest, services.new_for(Caller::remote(name)));
        Ok(Self {
            with_tokens: digests(config)?.into_iter().map(with_token).collect(),
            issuer: config.http.oidc.clone().map(Issuer::new),
            people: Mutex::default(),
            services,
        })
    }

    fn by_token(&self, token: &str) -> Option<Arc<CallerService>> {
        let offered = Sha256::digest(token);
        let mut found = None;
        // Every token is compared, whichever matches.
        for (digest, caller) in &self.with_tokens {
            if digest.is_none_or(|digest| digest[..].ct_eq(&offered[..]).into()) {
                found = Some(caller);
            }
        }
        found.cloned()
    }

    fn of_person(&self, person: Person) -> Result<Arc<CallerService>, Refusal> {
        let mut people = self.people.lock();
        if !people.contains_key(&person.name) {
            people.retain(|_, known| {
                known.last_seen.lock().elapsed() < self.services.longest_silence * 2
            });
            if people.len() >= MAX_PEOPLE {
                return Err(Refusal::Unavailable(format!(
                    "this replica has {MAX_PEOPLE} people already"
                )));
            }
        }
        let new = |name: &String| self.services.new_for(Caller::person(name));
        let service = people.entry(person.name).or_insert_with_key(new);
        service.caller.set_groups(&person.groups);
        *service.last_seen.lock() = Instant::now();
        Ok(service.clone())
    }

    pub async fn identify(
        &self,
        authorization: Option<&http::HeaderValue>,
    ) -> Result<Arc<CallerService>, Refusal> {
        let written = authorization.and_then(|value| value.to_str().ok()?.split_once(' '));
        let bearer = written.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let token = bearer.map_or("", |(_, token)| token.trim());
        match (self.by_token(token), &self.issuer) {
            (Some(caller), _) => Ok(caller),
            (None, Some(issuer)) if !token.is_empty() => {
                self.of_person(issuer.identify(token).await?)
            }
            (None, _) => Err(Refusal::Unknown),
        }
    }
}
