//! The address and headers of a server over HTTP, with their references resolved.

use std::collections::HashMap;

use http::{HeaderName, HeaderValue};
use secrecy::ExposeSecret;

use crate::config::ServerConfig;
use crate::credentials::references;
use crate::support::error::{Error, Result};
use crate::support::net;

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
