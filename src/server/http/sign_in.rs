//! Our own address, and the answers that tell a client how to sign in.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::oidc::Refusal;
use super::{Reply, plain, with_header};
use crate::config::{Config, Http, StoreConfig};
use crate::credentials::sealed;
use crate::support::error::{Error, Result};

pub const METADATA_PATH: &str = "/.well-known/oauth-protected-resource";

/// The URL that clients are given, if the config says it.
fn configured_url(http: &Http) -> Option<&str> {
    let audience = http.oidc.as_ref().map(|oidc| oidc.audience.as_str());
    let is_url = |url: &&str| url.starts_with("https://") || url.starts_with("http://");
    http.public_url.as_deref().or(audience.filter(is_url))
}

fn without_endpoint(url: &str) -> &str {
    url.trim_end_matches('/').trim_end_matches("/mcp")
}

/// Where a browser reaches this server, without a final slash.
pub fn public_address(http: &Http, bound: SocketAddr) -> String {
    let url = configured_url(http).map(without_endpoint);
    url.map_or_else(|| format!("http://{bound}"), Into::into)
}

fn has_callers_logins(config: &Config) -> bool {
    let mut servers = config.mcp.servers.values();
    let mut apis = config.openapi.values();
    servers.any(|server| server.per_caller && server.is_enabled() && server.url.is_some())
        || apis.any(|api| api.per_caller && api.is_enabled())
}

/// At the start and for each reload. The logins stay in the store that the server began with.
pub fn check_callers_logins(config: &Config, host: &str, first_store: &StoreConfig) -> Result<()> {
    if !has_callers_logins(config) {
        return Ok(());
    }
    sealed::passphrase()?;
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    if configured_url(&config.http).is_none() && address.is_ok_and(|ip| ip.is_unspecified()) {
        return Err(Error::usage(
            "a source has `per_caller`, and its login links need this server's address",
        )
        .with_hint("Set http.public_url to the URL that clients are given."));
    }
    if (&config.store.url, &config.store.options) != (&first_store.url, &first_store.options) {
        return Err(
            Error::usage("[store] has changed, and it holds the callers' logins")
                .with_hint("Restart the server."),
        );
    }
    Ok(())
}

/// What tokens are asked for. Clients compare it with the URL that they were given.
pub fn resource(http: &Http, headers: &HeaderMap) -> String {
    if let Some(public) = &http.public_url {
        return format!("{}/mcp", without_endpoint(public));
    }
    let value = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    let host = value("host").and_then(|host| host.parse::<http::uri::Authority>().ok());
    let scheme = value("x-forwarded-proto").filter(|scheme| *scheme == "https");
    let as_asked = || {
        format!(
            "{}://{}/mcp",
            scheme.unwrap_or("http"),
            host.as_ref().map_or("localhost", |host| host.as_str())
        )
    };
    configured_url(http).map_or_else(as_asked, Into::into)
}

fn challenge(http: &Http, headers: &HeaderMap, error: Option<(&str, &str)>) -> String {
    let mut fields = vec![("realm", "toolplane".to_owned())];
    if let Some((error, description)) = error {
        fields.extend([
            ("error", error.to_owned()),
            ("error_description", description.to_owned()),
        ]);
    }
    if let Some((oidc, url)) = http
        .oidc
        .as_ref()
        .zip(url::Url::parse(&resource(http, headers)).ok())
    {
        let origin = url.origin().ascii_serialization();
        fields.push((
            "resource_metadata",
            format!(
                "{origin}{METADATA_PATH}{}",
                url.path().trim_end_matches('/')
            ),
        ));
        fields.extend((!oidc.scopes.is_empty()).then(|| ("scope", oidc.scopes.join(" "))));
    }
    let field =
        |(name, value): &(&str, String)| format!("{name}=\"{}\"", value.replace(['"', '\\'], ""));
    format!(
        "Bearer {}",
        Vec::from_iter(fields.iter().map(field)).join(", ")
    )
}

pub fn refuse(http: &Http, headers: &HeaderMap, refusal: &Refusal) -> Reply {
    let (mut reply, error) = match (refusal, &http.oidc) {
        (Refusal::Unknown, None) => {
            let text =
                "Send `Authorization: Bearer TOKEN` with a token of this server's [http] tokens.";
            (plain(StatusCode::UNAUTHORIZED, text), None)
        }
        (Refusal::Unknown, Some(oidc)) => {
            let text = format!(
                "Sign in at {}, and send its token as `Authorization: Bearer TOKEN`.",
                oidc.issuer
            );
            (plain(StatusCode::UNAUTHORIZED, text), None)
        }
        (Refusal::Invalid(why), _) => {
            let text = format!(
                "The token is refused: {why}. Sign in again. If that does not help, show this to the server's operator."
            );
            (
                plain(StatusCode::UNAUTHORIZED, text),
                Some(("invalid_token", why.as_str())),
            )
        }
        (Refusal::LacksScope, oidc) => {
            let scopes = oidc
                .as_ref()
                .map(|oidc| oidc.scopes.join(" "))
                .unwrap_or_default();
            let text = format!("The token lacks a scope. Sign in again, and ask for: {scopes}");
            (
                plain(StatusCode::FORBIDDEN, text),
                Some(("insufficient_scope", "it lacks a scope")),
            )
        }
        (Refusal::NotAllowed, _) => {
            return plain(
                StatusCode::FORBIDDEN,
                "Your token names none of http.oidc.allowed_groups in http.oidc.groups_claim. Ask this server's operator.",
            );
        }
        (Refusal::Unavailable(why), _) => {
            let reply = plain(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("Nobody can sign in now: {why}. Retry in 5 s."),
            );
            return with_header(reply, header::RETRY_AFTER, "5");
        }
    };
    let value = HeaderValue::try_from(challenge(http, headers, error));
    let value = value.unwrap_or(HeaderValue::from_static("Bearer"));
    reply.headers_mut().insert(header::WWW_AUTHENTICATE, value);
    reply
}
