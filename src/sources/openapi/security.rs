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

/// A parameter's place and its name in lower case, such as `header x-key`.
fn label(place: &KeyPlace) -> String {
    match place {
        KeyPlace::Named(place, name) => format!("{place:?} {name}").to_lowercase(),
        _ => "header authorization".to_owned(),
    }
}

/// What the config gives of each request, and a snippet therefore need not.
pub struct Configured {
    /// The labels of the headers, and of the place that `auth` names.
    fixed: HashSet<String>,
    /// Whether `auth` is a bare token, which goes where the description says.
    follows_description: bool,
    /// With `auth`, the labels of all the places in which the description takes a credential.
    alternatives: HashSet<String>,
}

impl Configured {
    pub fn new(config: &ApiConfig, root: Node) -> Self {
        let header = |name: &String| KeyPlace::Named(KeyIn::Header, name.clone());
        let mut fixed: Vec<_> = config.headers.keys().map(header).collect();
        let mut alternatives = Vec::new();
        if let Some(auth) = &config.auth {
            fixed.push(KeyPlace::Bearer);
            if let ApiAuth::Table(ApiAuthTable::ApiKey { name, place, .. }) = auth {
                fixed.push(KeyPlace::Named(*place, name.clone()));
            }
            let schemes = security_schemes(root).members().into_values();
            alternatives.extend(schemes.map(|scheme| place_of(scheme.followed())));
        }
        let is_bare = |auth: &ApiAuth| matches!(auth, ApiAuth::Text(_)) && auth.oauth().is_none();
        Self {
            fixed: fixed.iter().map(label).collect(),
            follows_description: config.auth.as_ref().is_some_and(is_bare),
            alternatives: alternatives.iter().map(label).collect(),
        }
    }

    /// Where the description wants a token, given the schemes that an operation names. A bearer token is the likeliest.
    pub fn key_place(&self, root: Node, names: &[String]) -> KeyPlace {
        let mut schemes = security_schemes(root).members();
        if names.iter().any(|name| schemes.contains_key(name)) {
            schemes.retain(|name, _| names.contains(name));
        }
        // An API may want two values, such as an app's id and its key, of which `headers` has one.
        let is_taken = |place: &KeyPlace| {
            matches!(place, KeyPlace::Named(..)) && self.fixed.contains(&label(place))
        };
        let places = schemes.values().map(|scheme| place_of(scheme.followed()));
        let best = places
            .filter(|place| !is_taken(place))
            .min_by_key(|place| (*place != KeyPlace::Bearer, *place == KeyPlace::Basic));
        best.unwrap_or(KeyPlace::Bearer)
    }

    /// Whether this parameter is sent from the config, so that a snippet cannot give it.
    pub fn fills(&self, key_place: &KeyPlace, place: &str, name: &str) -> bool {
        let own = format!("{place} {}", name.to_lowercase());
        self.fixed.contains(&own) || self.follows_description && own == label(key_place)
    }

    /// Slack and others list the credential as a parameter too, and an agent must not go looking for it.
    pub fn may_stand_for(&self, place: &str, name: &str) -> bool {
        let has_token = self.fixed.contains(&label(&KeyPlace::Bearer));
        let own = format!("{place} {}", name.to_lowercase());
        has_token && matches!(name, "token" | "access_token") || self.alternatives.contains(&own)
    }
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
