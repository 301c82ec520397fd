//! The HTTP client under rmcp's streamable transport. It does two things that rmcp's own does not.
//!
//! It posts each message and reads its answer itself, since rmcp would round large integers in both, and reports some
//! refusals only as text. And it matches an error
//! that names no request to the POST that it answers. The TypeScript SDK sends those for every request that it turns
//! away; rmcp drops them, and the call would wait forever.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use http::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};
use reqwest::Response;
use rmcp::model::{ClientJsonRpcMessage, ClientRequest, ServerJsonRpcMessage};
use rmcp::transport::common::http_header::HEADER_SESSION_ID;
use rmcp::transport::streamable_http_client::{
    AuthRequiredError, HttpStatusError, InsufficientScopeError, StreamableHttpClient,
    StreamableHttpError, StreamableHttpPostResponse, StreamableHttpResponseLimits,
};

use super::events::{self, Events};
use super::message;
use super::setup::MAX_MESSAGE_BYTES;
use crate::support::offload;
use crate::support::{exact, text};

type Headers = HashMap<HeaderName, HeaderValue>;
type Error = StreamableHttpError<reqwest::Error>;

/// What many servers say of an expired session, with a 400 where the protocol has a 404.
const UNKNOWN_SESSION: [&str; 2] = [
    "Bad Request: No valid session ID provided",
    "Bad Request: Server not initialized",
];

#[derive(Clone)]
pub struct HttpClient(pub reqwest::Client);

fn header(response: &Response, name: impl http::header::AsHeaderName) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.to_owned())
}

fn unexpected(text: String) -> Error {
    Error::UnexpectedServerResponse(text.into())
}

/// The error of a response whose status and headers say it all.
fn refusal(response: &Response, has_session: bool) -> Option<Error> {
    let challenge = header(response, WWW_AUTHENTICATE);
    match (response.status(), challenge) {
        (StatusCode::UNAUTHORIZED, challenge) => Some(Error::AuthRequired(AuthRequiredError::new(
            challenge.unwrap_or_default(),
        ))),
        (StatusCode::FORBIDDEN, Some(challenge)) => Some(Error::InsufficientScope(
            InsufficientScopeError::new(challenge, None),
        )),
        (StatusCode::NOT_FOUND, _) if has_session => Some(Error::SessionExpired),
        (status @ StatusCode::TOO_MANY_REQUESTS, _) => {
            Some(HttpStatusError::new(status.as_u16(), header(response, RETRY_AFTER)).into())
        }
        _ => None,
    }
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

/// rmcp parses each event, and would round what no stand-in protects.
fn with_stand_ins(events: Events) -> Events {
    let protect = |mut event: sse_stream::Sse| {
        if let Some(data) = &mut event.data
            && let std::borrow::Cow::Owned(changed) = exact::with_stand_ins(data.as_bytes())
        {
            *data = String::from_utf8_lossy(&changed).into_owned();
        }
        event
    };
    events.map_ok(protect).boxed()
}

async fn read_answer(
    response: Response,
    sent: &ClientJsonRpcMessage,
) -> Result<StreamableHttpPostResponse, Error> {
    let status = response.status();
    let session = header(&response, HEADER_SESSION_ID);
    let media_type = header(&response, CONTENT_TYPE)
        .unwrap_or_default()
        .to_ascii_lowercase();
    if matches!(status, StatusCode::ACCEPTED | StatusCode::NO_CONTENT) {
        return Ok(StreamableHttpPostResponse::Accepted);
    }
    if status.is_success() && media_type.starts_with("text/event-stream") {
        return Ok(StreamableHttpPostResponse::Sse(
            with_stand_ins(events::of_response(response)),
            session,
        ));
    }
    let ClientJsonRpcMessage::Request(asked) = sent else {
        // Nothing waits for an answer, and some servers say 200 where the protocol has 202.
        return if status.is_success() {
            Ok(StreamableHttpPostResponse::Accepted)
        } else {
            Err(unexpected(format!("HTTP {status}")))
        };
    };
    let body = read_body(response).await?;
    // rmcp needs its own type of a tool list, to learn which arguments go into headers.
    let is_list = matches!(asked.request, ClientRequest::ListToolsRequest(_));
    let typed = is_list.then(|| exact::from_slice(&body).ok()).flatten();
    let is_refused = status == StatusCode::FORBIDDEN;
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
        Some(error @ ServerJsonRpcMessage::Error(_)) if !is_refused => {
            Ok(StreamableHttpPostResponse::Json(error, session))
        }
        _ => Err(unexpected(said())),
    }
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
        let mut request = self
            .0
            .post(uri)
            .header(ACCEPT, "text/event-stream, application/json");
        if !headers.contains_key(&CONTENT_TYPE) {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        if let Some(session) = session {
            request = request.header(HEADER_SESSION_ID, session);
        }
        for (name, value) in &headers {
            // A schema can ask for an argument to be repeated in a header.
            request = match value.to_str().ok().and_then(exact::digits) {
                Some(digits) => request.header(name, digits),
                None => request.header(name, value),
            };
        }
        let response = request.body(exact::to_vec(message)?).send().await?;
        match refusal(&response, session.is_some()) {
            Some(error) => Err(error),
            None => read_answer(response, message).await,
        }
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
        max_bytes: usize,
    ) -> Result<Events, Error> {
        let events = self.0.get_stream_with_max_sse_event_size(
            uri, session, last_event, token, headers, max_bytes,
        );
        events.await.map(with_stand_ins)
    }
}
