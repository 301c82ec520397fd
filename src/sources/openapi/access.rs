//! An API's addresses and credentials, with their references resolved, and where a request carries them.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::request::Outgoing;
use super::security::{KeyPlace, http_url, resolved};
use super::styles::escape;
use super::tokens::Tokens;
use crate::config::{ApiAuth, ApiAuthTable, ApiConfig, KeyIn};
use crate::credentials::login_store::Owner;
use crate::credentials::references::NamedValue;
use crate::support::error::{Error, Result};
use crate::support::{net, redact};

enum Credential {
    None,
    /// Without a place, it goes where the description says.
    Key(SecretString, Option<KeyPlace>),
    Tokens(Box<Tokens>),
}

pub struct Access {
    pub base_url: Option<Url>,
    /// One that may use a proxy, and one for this machine. Neither follows a redirect.
    clients: Arc<[OnceLock<reqwest::Client>; 2]>,
    headers: HeaderMap,
    credential: Credential,
    /// With `per_caller`, the same for each caller's own login.
    of_callers: Mutex<HashMap<Arc<str>, Arc<Access>>>,
}

pub fn named_values(config: &ApiConfig) -> Vec<NamedValue> {
    let addresses = config
        .base_url
        .iter()
        .chain([&config.spec])
        .map(|url| (String::new(), url.clone()));
    let secret = config.auth.as_ref().and_then(ApiAuth::secret);
    let headers = config.headers.clone().into_iter();
    headers
        .chain(addresses)
        .chain(secret.map(|secret| ("token".to_owned(), secret)))
        .collect()
}

fn header(name: &str, value: &str) -> Result<(HeaderName, HeaderValue)> {
    let invalid = || {
        Error::failed(format!(
            "its header {name:?} has a character that HTTP does not allow"
        ))
        .with_users_step("look for a line break in that value of the config", "")
    };
    let mut value = HeaderValue::from_str(value).map_err(|_| invalid())?;
    value.set_sensitive(true);
    Ok((HeaderName::try_from(name).map_err(|_| invalid())?, value))
}

fn set_header(request: &mut Outgoing, name: &str, value: &str) -> Result<()> {
    let (name, value) = header(name, value)?;
    request.headers.insert(name, value);
    Ok(())
}

fn without_pair(url: &Url, name: &str) -> Vec<String> {
    let is_other = |pair: &&str| {
        url::form_urlencoded::parse(pair.as_bytes())
            .next()
            .is_some_and(|(own, _)| own != name)
    };
    url.query()
        .unwrap_or_default()
        .split('&')
        .filter(is_other)
        .map(Into::into)
        .collect()
}

fn credential(name: &str, config: &ApiConfig) -> Result<Credential> {
    let Some(auth) = &config.auth else {
        return Ok(Credential::None);
    };
    let secret = auth
        .secret()
        .map(|secret| resolved("token", &secret))
        .transpose()?;
    let key = |text: String, place| Ok(Credential::Key(text.into(), place));
    match (auth, secret) {
        (ApiAuth::Table(ApiAuthTable::Bearer { .. }), Some(token)) => {
            key(token, Some(KeyPlace::Bearer))
        }
        (ApiAuth::Table(ApiAuthTable::Basic { username, .. }), password) => {
            let pair = format!(
                "{}:{}",
                resolved("", username)?,
                password.unwrap_or_default()
            );
            key(pair, Some(KeyPlace::Basic))
        }
        (ApiAuth::Table(ApiAuthTable::ApiKey { name, place, .. }), Some(value)) => {
            key(value, Some(KeyPlace::Named(*place, name.clone())))
        }
        (ApiAuth::Text(_), Some(token)) => key(token, None),
        (_, secret) => Ok(Credential::Tokens(Tokens::new(name, auth, secret)?.into())),
    }
}

impl Access {
    /// Blocks on the keychain.
    pub fn new(name: &str, config: &ApiConfig) -> Result<Self> {
        let base_url = config
            .base_url
            .as_ref()
            .map(|url| http_url(&resolved("", url)?, "base_url"));
        let headers = config
            .headers
            .iter()
            .map(|(name, value)| header(name, &resolved(name, value)?));
        Ok(Self {
            base_url: base_url.transpose()?,
            clients: Default::default(),
            headers: headers.collect::<Result<_>>()?,
            credential: credential(name, config)?,
            of_callers: Mutex::default(),
        })
    }

    /// A caller never gets any credential but their own login.
    pub fn for_owner(self: &Arc<Self>, owner: Owner) -> Arc<Self> {
        let Owner::Caller(_, caller) = &owner else {
            return self.clone();
        };
        let mut known = self.of_callers.lock();
        let access = known.entry(caller.clone()).or_insert_with(|| {
            let tokens = self.tokens().map(|tokens| tokens.for_owner(owner).into());
            Arc::new(Self {
                base_url: self.base_url.clone(),
                clients: self.clients.clone(),
                headers: self.headers.clone(),
                credential: tokens.map_or(Credential::None, Credential::Tokens),
                of_callers: Mutex::default(),
            })
        });
        access.clone()
    }

    pub fn client(&self, url: &Url) -> Result<&reqwest::Client> {
        let slot = &self.clients[usize::from(net::is_loopback(url))];
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        let client = net::client_for(url.as_str(), builder)?;
        Ok(slot.get_or_init(|| client))
    }

    pub fn tokens(&self) -> Option<&Tokens> {
        match &self.credential {
            Credential::Tokens(tokens) => Some(tokens),
            _ => None,
        }
    }

    pub fn has_credential(&self) -> bool {
        !matches!(self.credential, Credential::None) || self.headers.contains_key(AUTHORIZATION)
    }

    /// The request as it is sent. `token` is from [`Self::tokens`]. Only the API's own origin gets credentials.
    pub fn sign(
        &self,
        request: &Outgoing,
        is_own_origin: bool,
        token: Option<&str>,
    ) -> Result<Outgoing> {
        let mut signed = request.clone();
        let (key, place) = match &self.credential {
            Credential::Key(key, place) => (
                Some(key.expose_secret()),
                place.as_ref().unwrap_or(&request.key_place),
            ),
            _ => (token, &KeyPlace::Bearer),
        };
        let key = key.filter(|_| is_own_origin);
        if is_own_origin {
            signed.headers.extend(self.headers.clone());
        }
        match (key, place) {
            // A server may repeat the key in a redirect or a next page, so it is taken out of every address first.
            (_, KeyPlace::Named(KeyIn::Query, name)) if self.has_credential() => {
                let mut pairs = without_pair(&request.url, name);
                pairs.extend(key.map(|key| format!("{}={}", escape(name), escape(key))));
                signed
                    .url
                    .set_query(Some(pairs.join("&").as_str()).filter(|query| !query.is_empty()));
            }
            (Some(key), KeyPlace::Named(KeyIn::Cookie, name)) => {
                signed.cookies.insert(0, format!("{name}={key}"))
            }
            (Some(key), KeyPlace::Named(_, name)) => set_header(&mut signed, name, key)?,
            (Some(pair), KeyPlace::Basic) if pair.contains(':') => {
                let encoded = STANDARD.encode(pair);
                redact::remember(&encoded);
                set_header(&mut signed, "authorization", &format!("Basic {encoded}"))?;
            }
            // A value such as "Token abc" names its own scheme.
            (Some(whole), _) if whole.contains(' ') => {
                set_header(&mut signed, "authorization", whole)?
            }
            (Some(token), _) => {
                set_header(&mut signed, "authorization", &format!("Bearer {token}"))?
            }
            (None, _) => {}
        }
        if !signed.cookies.is_empty() {
            let configured = signed
                .headers
                .get(COOKIE)
                .and_then(|value| value.to_str().ok());
            let all = Vec::from_iter(
                configured
                    .into_iter()
                    .chain(signed.cookies.iter().map(String::as_str)),
            )
            .join("; ");
            set_header(&mut signed, "cookie", &all)?;
        }
        Ok(signed)
    }
}
