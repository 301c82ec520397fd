//! Where the user logs in to a server or an API.

use crate::config::{ApiConfig, Config, ServerConfig};
use crate::credentials::oauth::Target;
use crate::sources::mcp::resolve_endpoint;
use crate::sources::openapi;
use crate::support::error::{Context, Error, Result};

/// With its references resolved, since a login belongs to one exact URL.
pub async fn url_of(name: &str, server: &ServerConfig) -> Result<String> {
    if server.url.is_none() {
        return Err(
            Error::usage(format!("`{name}` is a local command, which has no login"))
                .with_hint("Give it its token in `env`, as keyring://NAME."),
        );
    }
    let server = server.clone();
    let endpoint = tokio::task::spawn_blocking(move || resolve_endpoint(&server));
    Ok(endpoint.await.cannot("read the server's url")??.url)
}

/// It reads the API's description.
pub async fn target_of_api(name: &str, table: &ApiConfig, config: &Config) -> Result<Target> {
    openapi::login_of(name, table, config).await
}
