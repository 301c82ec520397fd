//! HTTP clients that honour proxy variables and the system's certificates.

use std::time::Duration;

use futures::StreamExt;

use super::error::{Context, Error, Result};

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but aws-lc adds minutes and tools to every build"
)]
pub fn install_tls() {
    // It fails only when one is installed already.
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// Follows no redirect to another origin, where configured headers would go along.
pub fn server_client() -> Result<reqwest::Client> {
    let same_origin = reqwest::redirect::Policy::custom(|attempt| {
        let stays = attempt
            .previous()
            .first()
            .is_some_and(|first| first.origin() == attempt.url().origin());
        if stays && attempt.previous().len() < 5 {
            attempt.follow()
        } else {
            attempt.stop()
        }
    });
    build(reqwest::Client::builder().redirect(same_origin))
}

fn build(builder: reqwest::ClientBuilder) -> Result<reqwest::Client> {
    install_tls();
    let agent = concat!("toolplane/", env!("CARGO_PKG_VERSION"));
    builder
        .user_agent(agent)
        .connect_timeout(Duration::from_secs(15))
        .build()
        .cannot("set up HTTP")
}

/// `None` when the server has no such file.
pub async fn download(url: &str, max_bytes: usize) -> Result<Option<Vec<u8>>> {
    let doing = format!("download {}", display_url(url));
    let client = build(reqwest::Client::builder().read_timeout(Duration::from_secs(120)))?;
    let response = client
        .get(url)
        .send()
        .await
        .map_err(reqwest::Error::without_url)
        .cannot(&doing)?;
    if response.status() == reqwest::StatusCode::NOT_FOUND {
        return Ok(None);
    }
    let mut chunks = response
        .error_for_status()
        .map_err(reqwest::Error::without_url)
        .cannot(&doing)?
        .bytes_stream();
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.next().await {
        bytes.extend_from_slice(&chunk.map_err(reqwest::Error::without_url).cannot(&doing)?);
        if bytes.len() > max_bytes {
            return Err(Error::failed(format!(
                "cannot {doing}: it is larger than {} MB",
                max_bytes >> 20
            )));
        }
    }
    Ok(Some(bytes))
}

/// Without the parts that can hold a password.
pub fn display_url(url: &str) -> String {
    match url::Url::parse(url) {
        Ok(url) => format!("{}{}", url.origin().ascii_serialization(), url.path()),
        Err(_) => url.split('?').next().unwrap_or_default().to_owned(),
    }
}
