//! The HTTP client of a login, where rmcp's own will not do.
//!
//! That one sends requests for this machine through a proxy, and has no setting for the `resource` parameter, which some
//! providers refuse.

use std::time::Duration;

use reqwest::redirect::Policy;
use rmcp::transport::auth::{
    OAuthHttpClient, OAuthHttpClientFuture, OAuthHttpRedirectPolicy, OAuthHttpRequest,
};

use crate::support::net;

const MAX_BODY_BYTES: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct OAuthClient {
    pub resource: Option<String>,
}

pub fn with_resource(form: &[u8], resource: &str) -> String {
    let pairs = url::form_urlencoded::parse(form).filter(|(key, _)| key != "resource");
    let mut form = url::form_urlencoded::Serializer::new(String::new());
    form.extend_pairs(pairs)
        .extend_pairs(
            [("resource", resource)]
                .iter()
                .filter(|_| !resource.is_empty()),
        )
        .finish()
}

impl OAuthHttpClient for OAuthClient {
    fn execute(&self, mut asked: OAuthHttpRequest) -> OAuthHttpClientFuture<'_> {
        let body = asked.request.body_mut();
        if let Some(resource) = &self.resource
            && url::form_urlencoded::parse(body).any(|(key, _)| key == "grant_type")
        {
            *body = with_resource(body, resource).into_bytes();
        }
        let redirects = match asked.redirect_policy {
            OAuthHttpRedirectPolicy::Follow => Policy::default(),
            _ => Policy::none(),
        };
        let builder = reqwest::Client::builder()
            .redirect(redirects)
            .timeout(asked.timeout.unwrap_or(TIMEOUT));
        Box::pin(async move {
            let request = reqwest::Request::try_from(asked.request)?;
            let mut response = net::client_for(request.url().as_str(), builder)?
                .execute(request)
                .await?;
            let mut answer = http::Response::new(Vec::new());
            *answer.status_mut() = response.status();
            *answer.headers_mut() = response.headers().clone();
            while let Some(chunk) = response.chunk().await? {
                answer.body_mut().extend_from_slice(&chunk);
                if answer.body().len() > MAX_BODY_BYTES {
                    return Err("the provider's answer is larger than 1 MB".into());
                }
            }
            Ok(answer)
        })
    }
}
