//! The HTTP client under rmcp's streamable transport. It does two things that rmcp's own does not.
//!
//! It posts each message and reads its answer itself, since rmcp would round large integers in both, and reports some
//! refusals only as text. And it matches an error
//! that names no request to the POST that it answers. The TypeScript SDK sends those for every request that it turns
//! away; rmcp drops them, and the call would wait forever.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use http::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};
use reqwest::{RequestBuilder, Response};
use rmcp::model::{ClientJsonRpcMessage, ClientRequest, ProtocolVersion, ServerJsonRpcMessage};
use rmcp::transport::common::http_header::{HEADER_LAST_EVENT_ID, HEADER_SESSION_ID};
use rmcp::transport::streamable_http_client::{
    AuthRequiredError, HttpStatusError, InsufficientScopeError, StreamableHttpClient,
    StreamableHttpError, StreamableHttpPostResponse, StreamableHttpResponseLimits,
};

use super::events::{self, Events};
use super::message;
use super::setup::MAX_MESSAGE_BYTES;
use crate::support::offload;
use crate::support::rate_refusal::RateRefusal;
use crate::support::{exact, text};

type Headers = HashMap<HeaderName, HeaderValue>;
type Error = StreamableHttpError<reqwest::Error>;

/// What many servers say of an expired session, with a 400 where the protocol has a 404.
const UNKNOWN_SESSION: [&str; 2] = [
    "Bad Request: No valid session ID provided",
    "Bad Request: Server not initialized",
];

/// With these a server or its gateway says that it has not acted on a request. A gateway's error page can also end
/// in a 403, 404 or 405, after the server has acted.
const TURNED_AWAY: [u16; 7] = [400, 406, 411, 413, 414, 415, 431];
/// How often, and for how long each time, a message that is no call waits out a 429.
const MAX_WAITS: u32 = 8;
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TurnedAway(String);

#[derive(Clone)]
pub struct HttpClient(pub reqwest::Client);

fn header(response: &Response, name: impl http::header::AsHeaderName) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.to_owned())
}

fn unexpected(text: String) -> Error {
    Error::UnexpectedServerResponse(text.into())
}

/// A gateway that lost the server's answer may send its own page for a missing error page, which is a 404 too.
async fn not_found(response: Response) -> Error {
    let is_page = header(&response, CONTENT_TYPE)
        .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("text/html"));
    let body = if is_page {
        read_body(response).await.unwrap_or_default()
    } else {
        Vec::new()
    };
    let names_session = body.len() < 300
        && String::from_utf8_lossy(&body)
            .to_lowercase()
            .contains("session");
    if is_page && !names_session {
        HttpStatusError::new(StatusCode::NOT_FOUND.as_u16(), None).into()
    } else {
        Error::SessionExpired
    }
}

/// It fails for a response whose status and headers say it all.
pub async fn unless_refused(response: Response, has_session: bool) -> Result<Response, Error> {
    let status = response.status();
    // A gateway's error can look like the server's own, and says nothing of what the server has done.
    let is_gateways = status == StatusCode::REQUEST_TIMEOUT
        || status.is_server_error() && status != StatusCode::INTERNAL_SERVER_ERROR;
    Err(match (status, header(&response, WWW_AUTHENTICATE)) {
        (StatusCode::UNAUTHORIZED, challenge) => {
            Error::AuthRequired(AuthRequiredError::new(challenge.unwrap_or_default()))
        }
        (StatusCode::FORBIDDEN, Some(challenge)) => {
            Error::InsufficientScope(InsufficientScopeError::new(challenge, None))
        }
        (StatusCode::NOT_FOUND, _) if has_session => not_found(response).await,
        _ if is_gateways || status == StatusCode::TOO_MANY_REQUESTS => {
            HttpStatusError::new(status.as_u16(), header(&response, RETRY_AFTER)).into()
        }
        _ => return Ok(response),
    })
}

async fn read_body(mut response: Response) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_MESSAGE_BYTES {
            let limit = MAX_MESSAGE_BYTES >> 20;
            return Err(unexpected(format!(
                "it is larger than the limit of {limit} MB; ask for less at a time"
            )));
        }
    }
    Ok(body)
}

/// From 2026-07-28 rmcp needs its own type of a tool list, to learn which arguments go into headers.
fn typed_list(json: &[u8], is_list: bool) -> Option<ServerJsonRpcMessage> {
    is_list.then(|| exact::from_slice(json).ok()).flatten()
}

/// rmcp parses each event strictly, so it is given only what our own parser has made of them.
fn read_by_us(response: Response, is_list: bool) -> Events {
    let rewrite = move |mut event: sse_stream::Sse| async move {
        let is_heavy = event
            .data
            .as_ref()
            .is_some_and(|data| data.len() > offload::HUGE_BYTES);
        let data = event.data.take();
        let rewritten = move || match typed_list(data.as_ref()?.as_bytes(), is_list) {
            Some(list) => serde_json::to_string(&list).ok(),
            None => message::for_rmcp(&data?),
        };
        event.data = offload::work(is_heavy, rewritten).await;
        Ok(event)
    };
    events::of_response(response).and_then(rewrite).boxed()
}

async fn read_answer(
    response: Response,
    sent: &ClientJsonRpcMessage,
    is_modern: bool,
) -> Result<StreamableHttpPostResponse, Error> {
    let status = response.status();
    let session = header(&response, HEADER_SESSION_ID);
    let media_type = header(&response, CONTENT_TYPE).unwrap_or_default();
    let is_list = is_modern
        && matches!(sent, ClientJsonRpcMessage::Request(asked) if matches!(asked.request, ClientRequest::ListToolsRequest(_)));
    if matches!(status, StatusCode::ACCEPTED | StatusCode::NO_CONTENT) {
        return Ok(StreamableHttpPostResponse::Accepted);
    }
    if status.is_success() && is_event_stream(&media_type) {
        return Ok(StreamableHttpPostResponse::Sse(
            read_by_us(response, is_list),
            session,
        ));
    }
    if !matches!(sent, ClientJsonRpcMessage::Request(_)) {
        // Nothing waits for an answer, and some servers say 200 where the protocol has 202.
        return if status.is_success() {
            Ok(StreamableHttpPostResponse::Accepted)
        } else {
            Err(unexpected(format!("HTTP {status}")))
        };
    }
    let body = read_body(response).await?;
    let typed = typed_list(&body, is_list);
    let is_servers_word = status != StatusCode::FORBIDDEN && !status.is_server_error();
    let said = || {
        format!(
            "HTTP {status}: {}",
            text::one_line(&String::from_utf8_lossy(&body), 400)
        )
    };
    let unparsed = body.clone();
    let parse = move || typed.or_else(|| message::parse(&unparsed));
    match offload::work(body.len() > offload::HUGE_BYTES, parse).await {
        Some(answer) if status.is_success() => {
            Ok(StreamableHttpPostResponse::Json(answer, session))
        }
        Some(error @ ServerJsonRpcMessage::Error(_)) if is_servers_word => {
            Ok(StreamableHttpPostResponse::Json(error, session))
        }
        _ if TURNED_AWAY.contains(&status.as_u16()) => {
            Err(Error::Io(std::io::Error::other(TurnedAway(said()))))
        }
        _ => Err(unexpected(said())),
    }
}

fn is_event_stream(media_type: &str) -> bool {
    media_type
        .to_ascii_lowercase()
        .starts_with("text/event-stream")
}

fn with_headers(
    request: RequestBuilder,
    session: Option<&str>,
    token: Option<String>,
    headers: &Headers,
) -> RequestBuilder {
    let mut request = request.header(ACCEPT, "text/event-stream, application/json");
    if let Some(token) = token {
        request = request.bearer_auth(token);
    }
    if let Some(session) = session {
        request = request.header(HEADER_SESSION_ID, session);
    }
    for (name, value) in headers {
        // A schema can ask for an argument to be repeated in a header.
        request = match value.to_str().ok().and_then(exact::digits) {
            Some(digits) => request.header(name, digits),
            None => request.header(name, value),
        };
    }
    request
}

/// Posts a message. The pipeline paces calls; a greeting, a list or a poll waits out a 429 here.
pub async fn send(
    request: RequestBuilder,
    message: &ClientJsonRpcMessage,
) -> Result<Response, Error> {
    let request = request.body(exact::to_vec(message)?);
    let is_call = matches!(message, ClientJsonRpcMessage::Request(asked) if ["tools/call", "resources/read", "prompts/get"].contains(&asked.request.method()));
    for waits in 0..MAX_WAITS {
        let Some(copy) = request.try_clone().filter(|_| !is_call) else {
            break;
        };
        let response = copy.send().await?;
        let asked = RateRefusal::of_status(header(&response, RETRY_AFTER).as_deref()).retry_after;
        let wait = asked
            .unwrap_or_default()
            .max(Duration::from_millis(100 << waits));
        if response.status() != StatusCode::TOO_MANY_REQUESTS || wait > LONGEST_WAIT {
            return Ok(response);
        }
        tokio::time::sleep(wait).await;
    }
    Ok(request.send().await?)
}

impl HttpClient {
    async fn post(
        &self,
        uri: &str,
        message: &ClientJsonRpcMessage,
        session: Option<&str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Error> {
        let mut request = with_headers(self.0.post(uri), session, token, &headers);
        if !headers.contains_key(&CONTENT_TYPE) {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        let response = send(request, message).await?;
        let version = headers.get(&HeaderName::from_static("mcp-protocol-version"));
        let is_modern = version.is_some_and(|version| {
            version.as_bytes() >= ProtocolVersion::V_2026_07_28.as_str().as_bytes()
        });
        read_answer(
            unless_refused(response, session.is_some()).await?,
            message,
            is_modern,
        )
        .await
    }
}

impl StreamableHttpClient for HttpClient {
    type Error = reqwest::Error;

    async fn post_message_with_response_limits(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
        _: StreamableHttpResponseLimits,
    ) -> Result<StreamableHttpPostResponse, Error> {
        let asked = if let ClientJsonRpcMessage::Request(request) = &message {
            Some(request.id.clone())
        } else {
            None
        };
        let has_session = session.is_some();
        let mut response = self
            .post(&uri, &message, session.as_deref(), token, headers)
            .await?;
        if let StreamableHttpPostResponse::Json(ServerJsonRpcMessage::Error(refusal), _) =
            &mut response
        {
            if has_session && UNKNOWN_SESSION.contains(&&*refusal.error.message) {
                return Err(StreamableHttpError::SessionExpired);
            }
            refusal.id = asked.or(refusal.id.take());
        }
        Ok(response)
    }

    async fn post_message(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Error> {
        self.post_message_with_response_limits(
            uri,
            message,
            session,
            token,
            headers,
            Default::default(),
        )
        .await
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<(), Error> {
        self.0.delete_session(uri, session, token, headers).await
    }

    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<Events, Error> {
        self.get_stream_with_max_sse_event_size(
            uri,
            session,
            last_event,
            token,
            headers,
            MAX_MESSAGE_BYTES,
        )
        .await
    }

    async fn get_stream_with_max_sse_event_size(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
        _: usize,
    ) -> Result<Events, Error> {
        let mut request = with_headers(self.0.get(&*uri), session.as_deref(), token, &headers);
        if let Some(last_event) = last_event {
            request = request.header(HEADER_LAST_EVENT_ID, last_event);
        }
        let response = request.send().await?;
        if response.status() == StatusCode::NOT_FOUND && session.is_some() {
            return Err(Error::SessionExpired);
        }
        let response = unless_refused(response, false).await?;
        if response.status() == StatusCode::METHOD_NOT_ALLOWED {
            return Err(Error::ServerDoesNotSupportSse);
        }
        let response = response.error_for_status()?;
        match header(&response, CONTENT_TYPE) {
            Some(media_type) if is_event_stream(&media_type) => Ok(read_by_us(response, false)),
            other => Err(Error::UnexpectedContentType(other)),
        }
    }
}
