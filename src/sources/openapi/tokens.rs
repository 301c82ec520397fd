//! An API's OAuth tokens, by client credentials or from the user's login.

use std::sync::OnceLock;
use std::time::Duration;

use rmcp::transport::auth::{AuthError, AuthorizationManager};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use super::document::Node;
use super::security::{http_url, resolved, security_schemes};
use super::styles::escape;
use crate::config::{ApiAuth, ApiOAuth, ServerConfig};
use crate::credentials::login_store::Owner;
use crate::credentials::oauth::{self, Endpoints, Start, Target};
use crate::support::error::{Context, Error, Result};
use crate::support::{net, redact, text};

const TIMEOUT: Duration = Duration::from_secs(30);
/// A token is replaced when this share of its life has passed.
const USABLE_SHARE: f64 = 0.9;

/// What a login is stored under, and where it is made.
#[derive(Clone)]
pub struct Login {
    pub url: String,
    pub server: ServerConfig,
    /// Without them, they are discovered from the URL as a server's are.
    pub endpoints: Option<Endpoints>,
}

impl Login {
    pub fn target(&self) -> Target {
        Target {
            url: self.url.clone(),
            server: self.server.clone(),
            start: self
                .endpoints
                .clone()
                .map_or(Start::Challenge(None), Start::Endpoints),
        }
    }
}

enum Held {
    Granted { token: SecretString, until: Instant },
    LoggedIn(Box<AuthorizationManager>),
}

pub struct Tokens {
    api: String,
    owner: Owner,
    settings: ApiOAuth,
    is_login: bool,
    client_id: String,
    client_secret: SecretString,
    /// Both come from the description, unless the config has them.
    token_url: OnceLock<Url>,
    login: OnceLock<Login>,
    held: Mutex<Option<Held>>,
}

/// An address of a flow, in the words of OpenAPI 3 or of Swagger 2.0.
fn described_url(root: Node, flow: &str, old_flow: &str, key: &str) -> Option<String> {
    let of_scheme = |scheme: Node| {
        let own = if scheme.get("flow").text() == old_flow {
            scheme
        } else {
            scheme.get("flows").get(flow)
        };
        Some(own.get(key).text()).filter(|url| !url.is_empty())
    };
    security_schemes(root)
        .members()
        .into_values()
        .map(Node::followed)
        .find_map(of_scheme)
}

async fn token_of(
    manager: &AuthorizationManager,
    refused: Option<&str>,
) -> Result<String, AuthError> {
    let token = manager.get_access_token().await?;
    if refused != Some(&token) {
        return Ok(token);
    }
    manager.refresh_token().await?;
    manager.get_access_token().await
}

fn is_lost(error: &AuthError) -> bool {
    matches!(
        error,
        AuthError::AuthorizationRequired | AuthError::TokenRefreshRejected(_)
    )
}

impl Tokens {
    /// Blocks on the keychain.
    pub fn new(api: &str, auth: &ApiAuth, secret: Option<String>) -> Result<Self> {
        let settings = auth.oauth().unwrap_or_default();
        let is_login = auth.is_login();
        let token_url = OnceLock::new();
        if let Some(url) = &settings.token_url {
            let _ = token_url.set(http_url(&resolved("", url)?, "token_url")?);
        }
        Ok(Self {
            api: api.to_owned(),
            owner: Owner::User,
            is_login,
            client_id: resolved("", settings.client_id.as_deref().unwrap_or_default())?,
            client_secret: secret.unwrap_or_default().into(),
            token_url,
            login: OnceLock::new(),
            held: Mutex::default(),
            settings,
        })
    }

    /// The same settings, for the tokens of another's login.
    pub fn for_owner(&self, owner: Owner) -> Self {
        Self {
            api: self.api.clone(),
            owner,
            settings: self.settings.clone(),
            is_login: self.is_login,
            client_id: self.client_id.clone(),
            client_secret: self.client_secret.clone(),
            token_url: self.token_url.clone(),
            login: self.login.clone(),
            held: Mutex::default(),
        }
    }

    /// Takes what the config leaves open from the description. `base` is the API's address.
    pub fn learn(&self, root: Node, base: &Url) {
        let (flow, old_flow) = if self.is_login {
            ("authorizationCode", "accessCode")
        } else {
            ("clientCredentials", "application")
        };
        let address = |own: &Option<String>, key| {
            base.join(
                &own.clone()
                    .or_else(|| described_url(root, flow, old_flow, key))?,
            )
            .ok()
        };
        if let Some(url) = address(&None, "tokenUrl") {
            let _ = self.token_url.set(url);
        }
        let both =
            address(&self.settings.authorization_url, "authorizationUrl").zip(self.token_url.get());
        let endpoints = both.map(|(authorization, token)| Endpoints {
            authorization: authorization.into(),
            token: token.to_string(),
        });
        let _ = self.login.set(Login {
            url: base.to_string(),
            server: self.settings.as_server(base.as_str()),
            endpoints,
        });
    }

    pub fn login(&self) -> Option<&Login> {
        self.login.get().filter(|_| self.is_login)
    }

    pub fn refusal(&self) -> Error {
        if !self.is_login {
            return Error::failed("it refused the token of the configured client")
                .with_users_step("check `auth` and its scopes in the config", "");
        }
        let command = ["toolplane", "api", "login", &self.api];
        self.owner
            .how_to_log_in("it needs a login", &format!("api:{}", self.api), command)
    }

    /// `refused` is a token that the API has just turned down. It is `None` while the description is still being fetched.
    pub async fn token(&self, refused: Option<&str>) -> Result<Option<String>> {
        let mut held = self.held.lock().await;
        if self.login.get().is_none() && (self.is_login || self.token_url.get().is_none()) {
            return Ok(None);
        }
        if let Some(login) = self.login() {
            return self.of_login(&mut held, login, refused).await.map(Some);
        }
        if let Some(Held::Granted { token, until }) = &*held
            && Instant::now() < *until
            && refused != Some(token.expose_secret())
        {
            return Ok(Some(token.expose_secret().to_owned()));
        }
        let (token, life) = self.ask_for_token().await?;
        *held = Some(Held::Granted {
            token: token.clone().into(),
            until: Instant::now() + life.mul_f64(USABLE_SHARE),
        });
        Ok(Some(token))
    }

    async fn of_login(
        &self,
        held: &mut Option<Held>,
        login: &Login,
        refused: Option<&str>,
    ) -> Result<String> {
        if let Some(Held::LoggedIn(manager)) = held.take() {
            match token_of(&manager, refused).await {
                Ok(token) => {
                    *held = Some(Held::LoggedIn(manager));
                    return Ok(token);
                }
                // Another process may have replaced that login with a new one.
                Err(error) if is_lost(&error) => {}
                Err(error) => return Err(oauth::not_renewed(&error)),
            }
        }
        let endpoints = login.endpoints.as_ref();
        let found = oauth::authorizer(&login.url, &login.server, endpoints, &self.owner).await?;
        let manager = found.ok_or_else(|| self.refusal())?;
        let token = match token_of(&manager, refused).await {
            Ok(token) => token,
            Err(error) if is_lost(&error) => return Err(self.refusal()),
            Err(error) => return Err(oauth::not_renewed(&error)),
        };
        *held = Some(Held::LoggedIn(manager.into()));
        Ok(token)
    }

    async fn ask_for_token(&self) -> Result<(String, Duration)> {
        let url = self.token_url.get().ok_or_else(|| {
            Error::failed("its spec names no address for client credentials")
                .with_users_step("add `token_url` to its `auth`", "")
        })?;
        let (id, secret) = (
            escape(&self.client_id),
            escape(self.client_secret.expose_secret()),
        );
        let mut form = "grant_type=client_credentials".to_owned();
        if !self.settings.scopes.is_empty() {
            form += &format!("&scope={}", escape(&self.settings.scopes.join(" ")));
        }
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        let client = net::client_for(url.as_str(), builder.timeout(TIMEOUT))?;
        let post = || {
            let request = client
                .post(url.clone())
                .header("accept", "application/json");
            request.header("content-type", "application/x-www-form-urlencoded")
        };
        // The standard requires providers to take the first form, and some take only the second.
        let attempts = [
            post().basic_auth(&id, Some(&secret)).body(form.clone()),
            post().body(format!("{form}&client_id={id}&client_secret={secret}")),
        ];
        let doing = format!("get a token from {}", net::display_url(url.as_str()));
        let mut problem = String::new();
        for attempt in attempts {
            let response = attempt
                .send()
                .await
                .map_err(reqwest::Error::without_url)
                .cannot(&doing)?;
            let status = response.status();
            let granted: Value = response.json().await.unwrap_or_default();
            if let Some(token) = granted["access_token"].as_str() {
                redact::remember(token);
                let seconds = granted["expires_in"].as_u64().unwrap_or(3600).min(86_400);
                return Ok((token.to_owned(), Duration::from_secs(seconds)));
            }
            problem = format!(
                "HTTP {status} {}",
                text::one_line(granted["error"].as_str().unwrap_or_default(), 100)
            );
        }
        Err(
            Error::failed(format!("cannot {doing}: {}", problem.trim_end()))
                .with_users_step("check the client's id, secret and scopes in the config", ""),
        )
    }
}
