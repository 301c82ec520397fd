//! OAuth logins, through rmcp. A login belongs to one exact URL and account, so a changed URL never receives its tokens.

use std::sync::Arc;

use rmcp::transport::auth::{
    AuthError, AuthorizationManager, AuthorizationMetadata, AuthorizationRequest,
    AuthorizationSession, CredentialRefreshGuard, CredentialStore, OAuthClientConfig,
    StoredCredentials, WWWAuthenticateParams,
};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::oauth_client::{OAuthClient, with_resource};
use super::{references, vault};
use crate::config::{OAuthConfig, ServerConfig};
use crate::support::error::{Context, Error, Result};
use crate::support::{environment, files, net, redact, text};

/// What the vault holds for a URL. `credentials` has the fields of rmcp's `StoredCredentials`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Login {
    credentials: Option<StoredCredentials>,
    /// From dynamic registration; refreshing needs it.
    client_secret: Option<String>,
    /// Every scope that was granted or demanded, for the next login to ask for.
    scopes: Vec<String>,
}

impl Login {
    fn remember_secrets(&self) {
        let tokens = json!(
            self.credentials
                .as_ref()
                .map(|stored| &stored.token_response)
        );
        let secrets = [
            tokens["access_token"].as_str(),
            tokens["refresh_token"].as_str(),
            self.client_secret.as_deref(),
        ];
        secrets.into_iter().flatten().for_each(redact::remember);
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .cannot("reach the credentials")?
}

#[derive(Clone)]
struct Store {
    name: String,
    /// During a login: the secret that belongs with the tokens about to be saved.
    new_secret: Option<Option<String>>,
}

impl Store {
    fn of(url: &str, server: &ServerConfig) -> Self {
        Self {
            name: server.login_name(url),
            new_secret: None,
        }
    }

    async fn read(&self) -> Result<Login> {
        let stored = blocking(vault::read).await?.logins.remove(&self.name);
        let login: Login = stored
            .and_then(|login| serde_json::from_value(login).ok())
            .unwrap_or_default();
        login.remember_secrets();
        Ok(login)
    }

    async fn change(&self, change: impl FnOnce(&mut Login) + Send + 'static) -> Result<()> {
        let name = self.name.clone();
        let apply = |contents: &mut vault::Contents| {
            let entry = contents.logins.entry(name).or_default();
            let mut login: Login = serde_json::from_value(entry.take()).unwrap_or_default();
            change(&mut login);
            login.remember_secrets();
            *entry = json!(login);
        };
        blocking(|| vault::update(apply)).await
    }
}

fn store_error(error: Error) -> AuthError {
    AuthError::CredentialStoreError(error.sentence())
}

#[async_trait::async_trait]
impl CredentialStore for Store {
    async fn load(&self) -> Result<Option<StoredCredentials>, AuthError> {
        Ok(self.read().await.map_err(store_error)?.credentials)
    }

    async fn save(&self, credentials: StoredCredentials) -> Result<(), AuthError> {
        let new_secret = self.new_secret.clone();
        let save = |login: &mut Login| {
            login.credentials = Some(credentials);
            login.client_secret = new_secret.unwrap_or(login.client_secret.take());
        };
        self.change(save).await.map_err(store_error)
    }

    async fn clear(&self) -> Result<(), AuthError> {
        self.change(|login| *login = Login::default())
            .await
            .map_err(store_error)
    }

    /// rmcp reads the tokens again once it has this, so two processes never spend one rotating refresh token.
    async fn acquire_refresh_guard(&self) -> Result<Option<CredentialRefreshGuard>, AuthError> {
        let path = environment::state_dir()
            .join("locks")
            .join(text::fingerprint(&self.name));
        let lock = blocking(move || files::lock(&path).cannot("lock the login"))
            .await
            .map_err(store_error)?;
        Ok(Some(CredentialRefreshGuard::new(lock)))
    }
}

async fn new_manager(url: &str, config: &OAuthConfig) -> Result<AuthorizationManager, AuthError> {
    net::install_tls();
    if config.resource.is_none() && !net::would_be_misrouted(url) {
        return AuthorizationManager::new(url).await;
    }
    let client = OAuthClient {
        resource: config.resource.clone(),
    };
    AuthorizationManager::new_with_oauth_http_client(url, Arc::new(client)).await
}

async fn configured(name: &'static str, value: &Option<String>) -> Result<Option<String>> {
    let value = value.clone();
    blocking(move || {
        value
            .map(|value| {
                Ok(references::resolve(name, &value)?
                    .expose_secret()
                    .to_owned())
            })
            .transpose()
    })
    .await
}

/// A provider's addresses, where they are known and need not be discovered.
#[derive(Clone)]
pub struct Endpoints {
    pub authorization: String,
    pub token: String,
}

impl Endpoints {
    fn metadata(&self) -> AuthorizationMetadata {
        let mut metadata = AuthorizationMetadata::default();
        metadata.authorization_endpoint = self.authorization.clone();
        metadata.token_endpoint = self.token.clone();
        metadata.code_challenge_methods_supported = Some(vec!["S256".to_owned()]);
        metadata
    }
}

/// How a login finds its provider.
pub enum Start {
    /// By the `WWW-Authenticate` header with which the server refused us, or else by its URL.
    Challenge(Option<String>),
    Endpoints(Endpoints),
}

/// What supplies and refreshes the tokens of a server's login, if it has one.
pub async fn authorizer(
    url: &str,
    server: &ServerConfig,
    endpoints: Option<&Endpoints>,
) -> Result<Option<AuthorizationManager>> {
    let config = &server.oauth().unwrap_or_default();
    let store = Store::of(url, server);
    let login = store.read().await?;
    let Some(credentials) = login.credentials else {
        return Ok(None);
    };
    let mut manager = new_manager(url, config).await.cannot("use the login")?;
    if let Some(endpoints) = endpoints {
        manager.set_metadata(endpoints.metadata());
    }
    manager.set_credential_store(store);
    if !manager
        .initialize_from_store()
        .await
        .cannot("use the login")?
    {
        return Ok(None);
    }
    if let Some(secret) = configured("client_secret", &config.client_secret)
        .await?
        .or(login.client_secret)
    {
        let client = OAuthClientConfig::new(credentials.client_id, url).with_client_secret(secret);
        manager.configure_client(client).cannot("use the login")?;
    }
    Ok(Some(manager))
}

/// Keeps the scopes that a refusal demands, so that the next login steps up to them.
pub async fn note_challenge(url: &str, server: &ServerConfig, challenge: &str) {
    let demanded = url::Url::parse(url)
        .ok()
        .map(|base| WWWAuthenticateParams::parse(challenge, &base));
    let store = Store::of(url, server);
    let Some(demanded) = demanded.and_then(|params| params.scope) else {
        return;
    };
    if store
        .read()
        .await
        .is_ok_and(|login| login.credentials.is_some())
    {
        let add = move |login: &mut Login| {
            let granted = login
                .credentials
                .iter()
                .flat_map(|stored| stored.granted_scopes.clone());
            login.scopes.extend(
                granted
                    .chain(demanded.split_whitespace().map(Into::into))
                    .collect::<Vec<_>>(),
            );
            login.scopes.sort();
            login.scopes.dedup();
        };
        if let Err(error) = store.change(add).await {
            tracing::warn!("{error}");
        }
    }
}

/// Whether there was one.
pub async fn log_out(url: &str, server: &ServerConfig) -> Result<bool> {
    let name = server.login_name(url);
    blocking(move || {
        Ok(vault::exists() && vault::update(|contents| contents.logins.remove(&name).is_some())?)
    })
    .await
}

pub struct PendingLogin {
    session: AuthorizationSession,
    issuer: Option<String>,
    /// Whether the provider has promised an `iss` in each redirect.
    names_itself: bool,
    /// Where the user must go.
    pub url: String,
}

impl PendingLogin {
    pub async fn start(
        url: &str,
        server: &ServerConfig,
        start: Start,
        redirect: &str,
    ) -> Result<Self> {
        let config = &server.oauth().unwrap_or_default();
        // Better to learn that tokens cannot be saved before the user has logged in.
        blocking(vault::check).await?;
        let mut manager = new_manager(url, config).await.cannot("start the login")?;
        let metadata = match start {
            Start::Endpoints(endpoints) => endpoints.metadata(),
            Start::Challenge(challenge) => {
                let found = manager.resolve_metadata_from_challenge(challenge.as_deref());
                let doing = format!(
                    "find the server's OAuth settings{}",
                    net::through_proxy(url)
                );
                found.await.cannot(doing)?.metadata
            }
        };
        let supports = |key: &str| metadata.additional_fields.get(key) == Some(&json!(true));
        let accepts_url = supports("client_id_metadata_document_supported");
        let names_itself = supports("authorization_response_iss_parameter_supported");
        let issuer = metadata.issuer.clone();
        manager.set_metadata(metadata);

        let mut scopes = [
            config.scopes.clone(),
            Store::of(url, server).read().await?.scopes,
        ]
        .concat();
        if scopes.is_empty() {
            scopes = manager.select_initial_scopes(&[]).await;
        }
        scopes.sort();
        scopes.dedup();
        let mut request = AuthorizationRequest::new(redirect)
            .with_scopes(&scopes)
            .with_initial_scope_selection();
        let mut registered_secret = None;
        request.client_id = configured("client_id", &config.client_id).await?;
        request.client_secret = configured("client_secret", &config.client_secret).await?;
        request.client_metadata_url = config.client_metadata_url.clone().filter(|_| accepts_url);
        if request.client_id.is_none() && request.client_metadata_url.is_none() {
            let scopes: Vec<&str> = scopes.iter().map(String::as_str).collect();
            let client = manager
                .register_client("toolplane", redirect, &scopes)
                .await
                .cannot("register with the server");
            let client = client.map_err(|error| error.with_hint(
                "Create an OAuth app with the provider and configure it: auth = { type = \"oauth\", client_id = \"...\", \
                 client_secret = \"keyring://NAME\", redirect_uri = \"http://127.0.0.1:8765/callback\" }, with the redirect that the app has."
            ))?;
            (request.client_id, request.client_secret) =
                (Some(client.client_id), client.client_secret.clone());
            registered_secret = client.client_secret;
        }
        manager.set_credential_store(Store {
            new_secret: Some(registered_secret),
            ..Store::of(url, server)
        });
        let session = AuthorizationSession::new(manager, request)
            .await
            .map_err(|(_, error)| error)
            .cannot("start the login")?;
        let mut page =
            url::Url::parse(session.get_authorization_url()).cannot("start the login")?;
        if !matches!(page.scheme(), "https" | "http") {
            return Err(Error::failed(format!(
                "the server's login page is a {}: URL, which is no web page",
                page.scheme()
            )));
        }
        if let Some(resource) = &config.resource {
            page.set_query(Some(&with_resource(
                page.query().unwrap_or_default().as_bytes(),
                resource,
            )));
        }
        Ok(Self {
            session,
            issuer,
            names_itself,
            url: page.into(),
        })
    }

    pub async fn finish(self, redirect: &str) -> Result<()> {
        if let Some(error) = query_value(redirect, "error") {
            // rmcp checks this for a success only. Another party's words must not pass for the provider's.
            let is_providers = match query_value(redirect, "iss") {
                None => !self.names_itself,
                named => named == self.issuer,
            };
            if !is_providers {
                return Err(Error::failed("the login ended in an error whose `iss` is not the provider's issuer, so its text is not shown")
                    .with_hint("Run the command again. If it recurs, check the server's url."));
            }
            let detail = query_value(redirect, "error_description").unwrap_or_default();
            let refused = format!(
                "the provider refused the login: {}",
                text::one_line(&format!("{error} {detail}"), 300)
            );
            return Err(
                Error::failed(refused).with_hint("Run the command again and approve the request.")
            );
        }
        self.session
            .handle_callback_url(redirect)
            .await
            .map(drop)
            .cannot("finish the login")
    }
}

/// Whether a redirect answers the login that began at `page`, and no other.
pub fn answers(redirect: &str, page: &str) -> bool {
    query_value(redirect, "state").is_some_and(|state| Some(state) == query_value(page, "state"))
}

fn query_value(url: &str, name: &str) -> Option<String> {
    url::Url::parse(url)
        .ok()?
        .query_pairs()
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
}
