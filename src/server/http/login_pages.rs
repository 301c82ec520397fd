//! What a browser sees while a caller logs in to a server or an API. `credentials/login_steps.rs` has the steps.

use std::sync::Arc;

use http::{HeaderValue, StatusCode, Uri, header};

use super::{Reply, plain, with_header};
use crate::Toolplane;
use crate::credentials::login_steps;
use crate::credentials::personal::Logins;
use crate::support::error::{Context, Result};
use crate::support::redact;

async fn to_provider(toolplane: &Toolplane, logins: &Arc<Logins>, ticket: &str) -> Result<Reply> {
    let ticket = logins.read_link(ticket).await?;
    let target = toolplane
        .login_target(&ticket.source, &ticket.caller)
        .await?;
    let page = login_steps::begin(logins, &ticket, target).await?;
    let mut reply = plain(StatusCode::SEE_OTHER, format!("Log in at {page}"));
    let page = HeaderValue::try_from(page).cannot("use the provider's page")?;
    reply.headers_mut().insert(header::LOCATION, page);
    Ok(reply)
}

async fn from_provider(logins: &Logins, query: &str) -> Result<Reply> {
    let (code, ticket) = login_steps::receive(logins, query).await?;
    let after_kind = |name: &str| name.split_once(':').unwrap_or_default().1.to_owned();
    let source = after_kind(&ticket.source);
    let caller = after_kind(&ticket.caller);
    let text = format!(
        "One more step. Give this code to your agent, within 15 minutes:\n\n    {code}\n\n\
        It lets the toolplane caller \"{caller}\" use your account at \"{source}\".\n\
        If that is not you, or if somebody sent you the link, close this page and give the code to nobody."
    );
    Ok(plain(StatusCode::OK, text))
}

/// The pages are plain text, so nothing in them can be taken for markup.
pub async fn answer(toolplane: &Toolplane, logins: &Arc<Logins>, uri: &Uri) -> Reply {
    let outcome = match uri.path().trim_start_matches("/login/") {
        "callback" => from_provider(logins, uri.query().unwrap_or_default()).await,
        ticket => to_provider(toolplane, logins, ticket).await,
    };
    let reply = outcome.unwrap_or_else(|error| {
        let status = if error.is_usage() {
            StatusCode::BAD_REQUEST
        } else {
            StatusCode::BAD_GATEWAY
        };
        plain(
            status,
            redact::redact(&format!("You are not logged in: {}", error.sentence())),
        )
    });
    let reply = with_header(reply, header::CACHE_CONTROL, "no-store");
    let reply = with_header(reply, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    with_header(reply, header::REFERRER_POLICY, "no-referrer")
}
