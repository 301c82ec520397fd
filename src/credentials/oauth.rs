//! OAuth logins, through rmcp.

use std::sync::Arc;

use rmcp::transport::auth::{
    AuthError, AuthorizationManager, AuthorizationMetadata, AuthorizationRequest,
    AuthorizationSession, CredentialStore, InMemoryCredentialStore, InMemoryStateStore,
    OAuthClientConfig, StateStore, StoredAuthorizationState, WWWAuthenticateParams,
};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::login_store::{Login, Owner, Store};
use super::oauth_client::{OAuthClient, with_resource};
use super::{references, vault};
use crate::config::{OAuthConfig, ServerConfig};
use crate::support::error::{Context, Error, Result};
use crate::support::{net, offload, text};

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
    offload::work(true, move || {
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

/// What a login is for.
pub struct Target {
    pub url: String,
    pub server: ServerConfig,
    pub start: Start,
}

/// What supplies and refreshes the tokens of a server's login, if it has one.
pub async fn authorizer(
    url: &str,
    server: &ServerConfig,
    endpoints: Option<&Endpoints>,
    owner: &Owner,
) -> Result<Option<AuthorizationManager>> {
    let config = &server.oauth().unwrap_or_default();
    let mut store = Store::of(url, server, owner);
    let login = store.read().await?;
    store.login_id = login.id;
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

/// For any failure to get a token but the provider's refusal, which calls for a new login.
pub fn not_renewed(error: &AuthError) -> Error {
    let why = text::redact_and_shorten(&error.to_string(), 300);
    Error::failed(format!("its login could not be renewed: {why}"))
        .with_hint("The call did nothing, and the login is kept. Call again in a moment; if this lasts, tell the user.")
}

/// Keeps the scopes that a refusal demands, so that the next login steps up to them.
pub async fn note_challenge(url: &str, server: &ServerConfig, challenge: &str, owner: &Owner) {
    let demanded = url::Url::parse(url)
        .ok()
        .map(|base| WWWAuthenticateParams::parse(challenge, &base));
    let store = Store::of(url, server, owner);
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

pub struct PendingLogin {
    store: Store,
    states: InMemoryStateStore,
    client: Client,
    /// Where the user must go.
    pub url: String,
}

/// How we are known to a provider during one login.
#[derive(Clone, Serialize, Deserialize)]
struct Client {
    server_url: String,
    metadata: AuthorizationMetadata,
    id: String,
    secret: Option<String>,
    /// Whether the secret is from dynamic registration, and so has to be kept with the login.
    is_registered: bool,
    redirect: String,
    /// As the provider's page was given it.
    resource: String,
}

/// All that is needed to finish a login, in this process or in another.
#[derive(Serialize, Deserialize)]
pub(super) struct Suspended {
    client: Client,
    state: StoredAuthorizationState,
}

fn how_to_register(owner: &Owner, redirect: &str) -> String {
    let app = r#"auth = { type = "oauth", client_id = "...", client_secret = "keyring://NAME""#;
    if matches!(owner, Owner::User) {
        format!(
            "Create an OAuth app with the provider and configure it: {app}, \
             redirect_uri = \"http://127.0.0.1:8765/callback\" }}, with the redirect that the app has."
        )
    } else {
        format!(
            "Whoever runs this server must create an OAuth app with the provider, with the redirect {redirect}, \
             and configure it: {app} }}."
        )
    }
}

impl PendingLogin {
    pub async fn start(target: Target, redirect: &str, owner: &Owner) -> Result<Self> {
        let Target { url, server, start } = target;
        let url = url.as_str();
        let config = &server.oauth().unwrap_or_default();
        let store = Store::of(url, &server, owner);
        // Better to learn that tokens cannot be saved before the user has logged in.
        if matches!(owner, Owner::User) {
            offload::work(true, vault::check).await?;
        }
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
        let accepts_url = supports(&metadata, "client_id_metadata_document_supported");
        manager.set_metadata(metadata.clone());

        let mut scopes = [config.scopes.clone(), store.read().await?.scopes].concat();
        if scopes.is_empty() {
            scopes = manager.select_initial_scopes(&[]).await;
        }
        scopes.sort();
        scopes.dedup();
        let mut request = AuthorizationRequest::new(redirect)
            .with_scopes(&scopes)
            .with_initial_scope_selection();
        request.client_id = configured("client_id", &config.client_id).await?;
        request.client_secret = configured("client_secret", &config.client_secret).await?;
        request.client_metadata_url = config.client_metadata_url.clone().filter(|_| accepts_url);
        let is_registered = request.client_id.is_none() && request.client_metadata_url.is_none();
        if is_registered {
            let scopes: Vec<&str> = scopes.iter().map(String::as_str).collect();
            let client = manager
                .register_client("toolplane", redirect, &scopes)
                .await
                .cannot("register with the server");
            let client =
                client.map_err(|error| error.with_hint(how_to_register(owner, redirect)))?;
            request.client_id = Some(client.client_id);
            request.client_secret = client.client_secret;
        }
        let secret = request.client_secret.clone();
        let states = InMemoryStateStore::default();
        manager.set_state_store(states.clone());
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
        let client = Client {
            server_url: url.to_owned(),
            metadata,
            id: query_value(page.as_str(), "client_id").unwrap_or_default(),
            secret,
            is_registered,
            redirect: redirect.to_owned(),
            resource: query_value(page.as_str(), "resource").unwrap_or_default(),
        };
        Ok(Self {
            store,
            states,
            client,
            url: page.into(),
        })
    }

    pub(super) async fn suspend(&self) -> Result<Suspended> {
        let name = query_value(&self.url, "state").unwrap_or_default();
        let state = self.states.load(&name).await.cannot("start the login")?;
        Ok(Suspended {
            client: self.client.clone(),
            state: state.ok_or_else(|| Error::failed("cannot start the login: it has no state"))?,
        })
    }

    pub async fn finish(self, redirect: &str) -> Result<()> {
        let new = self.suspend().await?.finish(redirect).await?;
        let replace = |login: &mut Login| {
            login.credentials = new.credentials;
            login.client_secret = new.client_secret;
        };
        self.store.change(replace).await
    }
}

fn supports(metadata: &AuthorizationMetadata, key: &str) -> bool {
    metadata.additional_fields.get(key) == Some(&json!(true))
}

/// An API's description names its provider's addresses but no issuer, and rmcp refuses any `iss` that it cannot compare.
/// One with the origin of the login page can only be that provider's.
fn without_own_issuer(redirect: &str, metadata: &AuthorizationMetadata) -> String {
    let origin = |url: &str| url::Url::parse(url).ok().map(|url| url.origin());
    let named = query_value(redirect, "iss").filter(|_| metadata.issuer.is_none());
    let is_own =
        named.is_some_and(|named| origin(&named) == origin(&metadata.authorization_endpoint));
    let Some(mut url) = url::Url::parse(redirect).ok().filter(|_| is_own) else {
        return redirect.to_owned();
    };
    let others = Vec::from_iter(
        url.query_pairs()
            .into_owned()
            .filter(|(key, _)| key != "iss"),
    );
    url.query_pairs_mut().clear().extend_pairs(others);
    url.into()
}

/// The provider's refusal, if the redirect carries one.
fn refusal_in(redirect: &str, metadata: &AuthorizationMetadata) -> Option<Error> {
    let error = query_value(redirect, "error")?;
    // rmcp checks this for a success only. Another party's words must not pass for the provider's.
    let is_providers = match query_value(redirect, "iss") {
        None => !supports(metadata, "authorization_response_iss_parameter_supported"),
        named => named == metadata.issuer,
    };
    if !is_providers {
        let error = Error::failed(
            "the login ended in an error whose `iss` is not the provider's issuer, so its text is not shown",
        );
        return Some(
            error.with_hint("Run the command again. If it recurs, check the server's url."),
        );
    }
    let detail = query_value(redirect, "error_description").unwrap_or_default();
    let said = text::one_line(&format!("{error} {detail}"), 300);
    let error = Error::failed(format!("the provider refused the login: {said}"));
    Some(error.with_hint("Run the command again and approve the request."))
}

impl Suspended {
    /// Trades the redirect's code for tokens, which it does not store.
    pub async fn finish(self, redirect: &str) -> Result<Login> {
        let Self { client, state } = self;
        let redirect = &without_own_issuer(redirect, &client.metadata);
        if let Some(refusal) = refusal_in(redirect, &client.metadata) {
            return Err(refusal);
        }
        let credentials = InMemoryCredentialStore::default();
        let exchange = async {
            let config = OAuthConfig {
                resource: Some(client.resource),
                ..OAuthConfig::default()
            };
            let mut manager = new_manager(&client.server_url, &config).await?;
            let states = InMemoryStateStore::default();
            states.save(&state.csrf_token.clone(), state).await?;
            manager.set_state_store(states);
            manager.set_credential_store(credentials.clone());
            manager.set_metadata(client.metadata);
            let mut own = OAuthClientConfig::new(client.id, &client.redirect);
            own.client_secret = client.secret.clone();
            manager.configure_client(own)?;
            let session =
                AuthorizationSession::for_scope_upgrade(manager, String::new(), &client.redirect);
            session.handle_callback_url(redirect).await?;
            credentials.load().await
        };
        Ok(Login {
            id: text::random_hex::<8>(),
            credentials: exchange.await.cannot("finish the login")?,
            client_secret: client.secret.filter(|_| client.is_registered),
            scopes: Vec::new(),
        })
    }
}

/// Whether a redirect answers the login that began at `page`, and no other.
pub fn answers(redirect: &str, page: &str) -> bool {
    query_value(redirect, "state").is_some_and(|state| Some(state) == query_value(page, "state"))
}

pub(super) fn query_value(url: &str, name: &str) -> Option<String> {
    url::Url::parse(url)
        .ok()?
        .query_pairs()
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
}
