//! Where a description wants credentials, and reading the config's values for them.

use std::collections::HashSet;

use secrecy::ExposeSecret;
use url::Url;

use super::document::Node;
use crate::config::{ApiAuth, ApiAuthTable, ApiConfig, KeyIn};
use crate::credentials::references;
use crate::support::error::{Error, Result};
use crate::support::net;

#[derive(Clone, PartialEq)]
pub enum KeyPlace {
    Bearer,
    Basic,
    Named(KeyIn, String),
}

pub fn security_schemes(root: Node) -> Node {
    root.get("components")
        .get("securitySchemes")
        .or(root.get("securityDefinitions"))
}

fn place_of(scheme: Node) -> KeyPlace {
    let (kind, name) = (scheme.get("type").text(), scheme.get("name").text());
    match (kind.as_str(), scheme.get("in").text().as_str()) {
        ("apiKey", "query") => KeyPlace::Named(KeyIn::Query, name),
        ("apiKey", "cookie") => KeyPlace::Named(KeyIn::Cookie, name),
        ("apiKey", _) if !name.eq_ignore_ascii_case("authorization") => {
            KeyPlace::Named(KeyIn::Header, name)
        }
        _ if kind == "basic" || scheme.get("scheme").text().eq_ignore_ascii_case("basic") => {
            KeyPlace::Basic
        }
        _ => KeyPlace::Bearer,
    }
}

/// Where the description wants a token, given the schemes that an operation names. A bearer token is the likeliest.
pub fn described_place(root: Node, names: &[String]) -> KeyPlace {
    let mut schemes = security_schemes(root).members();
    if names.iter().any(|name| schemes.contains_key(name)) {
        schemes.retain(|name, _| names.contains(name));
    }
    let places = schemes.values().map(|scheme| place_of(scheme.followed()));
    let best = places.min_by_key(|place| (*place != KeyPlace::Bearer, *place == KeyPlace::Basic));
    best.unwrap_or(KeyPlace::Bearer)
}

/// The parameters that the config gives, and a snippet therefore cannot: each as its place and its name in lower case.
pub fn filled_parameters(config: &ApiConfig, root: Node) -> HashSet<String> {
    let mut places: Vec<_> = config
        .headers
        .keys()
        .map(|name| KeyPlace::Named(KeyIn::Header, name.clone()))
        .collect();
    if let Some(auth) = &config.auth {
        places.push(KeyPlace::Bearer);
        places.extend(
            security_schemes(root)
                .members()
                .values()
                .map(|scheme| place_of(scheme.followed())),
        );
        if let ApiAuth::Table(ApiAuthTable::ApiKey { name, place, .. }) = auth {
            places.push(KeyPlace::Named(*place, name.clone()));
        }
    }
    let label = |place| match place {
        KeyPlace::Named(place, name) => format!("{place:?} {name}").to_lowercase(),
        _ => "header authorization".to_owned(),
    };
    places.into_iter().map(label).collect()
}

pub fn resolved(name: &str, value: &str) -> Result<String> {
    Ok(references::resolve(name, value)?
        .expose_secret()
        .trim()
        .to_owned())
}

pub fn http_url(text: &str, key: &str) -> Result<Url> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| {
        Error::failed(format!(
            "its {key} {:?} is no http(s) URL",
            net::display_url(text)
        ))
        .with_users_step(&format!("set `{key}` in its table of the config"), "")
    })
}
