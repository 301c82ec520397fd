//! What rmcp's HTTP client leaves to us: an error that answers a POST without naming its request.
//!
//! The TypeScript SDK sends those for every request that it turns away. rmcp drops them, and the call would wait forever.

use std::collections::HashMap;
use std::sync::Arc;

use futures::stream::BoxStream;
use http::{HeaderName, HeaderValue};
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::streamable_http_client::{
    SseError, StreamableHttpClient, StreamableHttpError, StreamableHttpPostResponse, StreamableHttpResponseLimits,
};

type Headers = HashMap<HeaderName, HeaderValue>;
type Answer<T, C> = Result<T, StreamableHttpError<<C as StreamableHttpClient>::Error>>;
type Events = BoxStream<'static, Result<sse_stream::Sse, SseError>>;

/// What many servers say of an expired session, with a 400 where the protocol has a 404.
const UNKNOWN_SESSION: [&str; 2] = ["Bad Request: No valid session ID provided", "Bad Request: Server not initialized"];

#[derive(Clone)]
pub struct Correlating<C>(pub C);

impl<C: StreamableHttpClient + Sync> StreamableHttpClient for Correlating<C> {
    type Error = C::Error;

    async fn post_message_with_response_limits(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
        limits: StreamableHttpResponseLimits,
    ) -> Answer<StreamableHttpPostResponse, C> {
        let asked = if let ClientJsonRpcMessage::Request(request) = &message { Some(request.id.clone()) } else { None };
        let has_session = session.is_some();
        let mut response =
            self.0.post_message_with_response_limits(uri, message, session, token, headers, limits).await?;
        if let StreamableHttpPostResponse::Json(ServerJsonRpcMessage::Error(refusal), _) = &mut response {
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
    ) -> Answer<StreamableHttpPostResponse, C> {
        self.post_message_with_response_limits(uri, message, session, token, headers, Default::default()).await
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Answer<(), C> {
        self.0.delete_session(uri, session, token, headers).await
    }

    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> Answer<Events, C> {
        self.get_stream_with_max_sse_event_size(uri, session, last_event, token, headers, super::MAX_MESSAGE_BYTES)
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
    ) -> Answer<Events, C> {
        self.0.get_stream_with_max_sse_event_size(uri, session, last_event, token, headers, max_bytes).await
    }
}
