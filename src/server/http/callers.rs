//! Who a request is from. Each caller has an MCP service of its own, so that no session id crosses between two.

use std::net::SocketAddr;
use std::sync::Arc;

use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use super::runs::Runs;
use crate::Toolplane;
use crate::config::Config;
use crate::credentials::references;
use crate::runtime::Caller;
use crate::server::handler::{CallerState, Handler};
use crate::support::error::{Error, Result};

/// Digests have one length, so comparing them gives away nothing of a token's. `None` lets everyone in.
type TokenDigest = Option<[u8; 32]>;

pub struct CallerService {
    digest: TokenDigest,
    pub service: StreamableHttpService<Handler, LocalSessionManager>,
    pub sessions: Arc<LocalSessionManager>,
}

pub struct Callers(Vec<CallerService>);

fn digests(config: &Config) -> Result<Vec<(&str, TokenDigest)>> {
    let mut found: Vec<(&str, TokenDigest)> = Vec::new();
    for (name, reference) in &config.http.tokens {
        let refuse = |why: String| Error::usage(format!("the token of the caller `{name}` {why}"));
        let token = references::resolve("token", reference)
            .map_err(|error| refuse(format!("is not to be had: {}", error.sentence())))?;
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
    Ok(if found.is_empty() {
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
    let hosts: Vec<String> = own.into_iter().chain(http.allowed_hosts.clone()).collect();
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

impl Callers {
    pub fn new(
        toolplane: &Toolplane,
        runs: &Arc<Runs>,
        address: SocketAddr,
        closing: &CancellationToken,
    ) -> Result<Self> {
        let config = &toolplane.config();
        let caller = |(name, digest)| {
            let state = Arc::new(CallerState {
                toolplane: toolplane.connect(Caller::remote(name), false),
                runs: Some(runs.clone()),
                roots: None,
                stateless_definitions: Default::default(),
                jobs: Default::default(),
                parked: Default::default(),
            });
            let mut sessions = LocalSessionManager::default();
            let longest_silence = config
                .session
                .idle_seconds
                .duration()
                .max(config.limits.max_timeout_seconds.duration());
            sessions.session_config.keep_alive = Some(longest_silence);
            let (sessions, handler) = (Arc::new(sessions), move || Ok(Handler::new(state.clone())));
            CallerService {
                digest,
                service: StreamableHttpService::new(
                    handler,
                    sessions.clone(),
                    transport_config(config, address, closing),
                ),
                sessions,
            }
        };
        Ok(Self(digests(config)?.into_iter().map(caller).collect()))
    }

    pub fn identify(&self, authorization: Option<&http::HeaderValue>) -> Option<&CallerService> {
        let (scheme, token) = authorization
            .and_then(|value| value.to_str().ok()?.split_once(' '))
            .unwrap_or_default();
        let offered = Sha256::digest(if scheme.eq_ignore_ascii_case("bearer") {
            token.trim()
        } else {
            ""
        });
        let matches = |caller: &CallerService| {
            caller
                .digest
                .is_none_or(|digest| digest[..].ct_eq(&offered[..]).into())
        };
        // Every token is compared, whichever matches.
        self.0.iter().fold(
            None,
            |found, caller| if matches(caller) { Some(caller) } else { found },
        )
    }
}
