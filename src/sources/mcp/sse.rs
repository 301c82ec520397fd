//! The HTTP+SSE transport of protocol 2024-11-05, which rmcp lacks: one long GET for messages, and a POST for each of ours.

use std::sync::Arc;

use futures::StreamExt;
use http::HeaderMap;
use http::header::{ACCEPT, CONTENT_TYPE, LOCATION};
use reqwest::{RequestBuilder, Response};
use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;
use rmcp::transport::auth::AuthClient;
use rmcp::transport::streamable_http_client::StreamableHttpError;
use tokio::sync::{OnceCell, mpsc};
use url::Url;

use super::endpoint::Endpoint;
use super::http::HttpClient;

/// rmcp recognises a need to log in by this type.
type Error = StreamableHttpError<reqwest::Error>;

struct Shared {
    client: reqwest::Client,
    url: String,
    headers: HeaderMap,
    authorizer: Option<AuthClient<HttpClient>>,
    /// Where to POST, which the stream's first event names.
    post_url: OnceCell<Url>,
    /// Taken by the stream once it is open, so that its end is the transport's.
    sender: parking_lot::Mutex<Option<mpsc::Sender<ServerJsonRpcMessage>>>,
}

pub struct Sse {
    shared: Arc<Shared>,
    messages: mpsc::Receiver<ServerJsonRpcMessage>,
}

fn unexpected(text: impl Into<String>) -> Error {
    Error::UnexpectedServerResponse(text.into().into())
}

fn successful(response: Response) -> Result<Response, Error> {
    match response.status() {
        status if status.is_success() => Ok(response),
        status => Err(unexpected(format!("HTTP {status}"))),
    }
}

impl Shared {
    /// With no `message`, it opens the stream.
    async fn send(
        &self,
        request: RequestBuilder,
        message: Option<&ClientJsonRpcMessage>,
    ) -> Result<Response, Error> {
        let mut request = request.headers(self.headers.clone());
        if let Some(authorizer) = &self.authorizer {
            request = request.bearer_auth(authorizer.get_access_token().await?);
        }
        let response = match message {
            Some(message) => super::http::send(request, message).await?,
            None => request.send().await?,
        };
        super::http::unless_refused(response, self.post_url.initialized()).await
    }

    async fn open(&self) -> Result<Url, Error> {
        let mut url = self.url.clone();
        let mut redirects = 0..5;
        let response = loop {
            let response = self
                .send(
                    self.client.get(&url).header(ACCEPT, "text/event-stream"),
                    None,
                )
                .await?;
            // The client follows only those redirects that keep a POST a POST.
            let location = response
                .headers()
                .get(LOCATION)
                .and_then(|value| response.url().join(value.to_str().ok()?).ok());
            match location.filter(|next| {
                response.status().is_redirection() && next.origin() == response.url().origin()
            }) {
                Some(next) if redirects.next().is_some() => url = next.into(),
                _ => break successful(response)?,
            }
        };
        let base = response.url().clone();
        let mut events = super::events::of_response(response);
        let post_url = loop {
            let event = events
                .next()
                .await
                .ok_or_else(|| unexpected("the stream ended before its `endpoint` event"))??;
            if event.event.as_deref() == Some("endpoint") {
                break base
                    .join(event.data.unwrap_or_default().trim())
                    .ok()
                    .filter(|url| url.origin() == base.origin());
            }
        };
        let post_url = post_url.ok_or_else(|| {
            unexpected(
                "its `endpoint` event names another origin, which must not get our credentials",
            )
        })?;
        let sender = self
            .sender
            .lock()
            .take()
            .ok_or(Error::TransportChannelClosed)?;
        tokio::spawn(async move {
            while let Some(Ok(event)) =
                tokio::select! { event = events.next() => event, () = sender.closed() => None }
            {
                if let Some(message) = event
                    .data
                    .and_then(|data| super::message::parse(data.as_bytes()))
                {
                    let _ = sender.send(message).await;
                }
            }
        });
        Ok(post_url)
    }
}

impl Sse {
    pub fn new(
        client: reqwest::Client,
        endpoint: &Endpoint,
        authorizer: Option<AuthClient<HttpClient>>,
    ) -> Self {
        let (sender, messages) = mpsc::channel(64);
        let headers = endpoint.headers.clone().into_iter().collect();
        let shared = Shared {
            client,
            url: endpoint.url.clone(),
            headers,
            authorizer,
            post_url: OnceCell::new(),
            sender: Some(sender).into(),
        };
        Self {
            shared: Arc::new(shared),
            messages,
        }
    }
}

impl Transport<RoleClient> for Sse {
    type Error = Error;

    fn send(
        &mut self,
        item: ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static {
        let shared = self.shared.clone();
        async move {
            let url = shared.post_url.get_or_try_init(|| shared.open()).await?;
            let request = shared
                .client
                .post(url.clone())
                .header(CONTENT_TYPE, "application/json");
            shared
                .send(request, Some(&item))
                .await
                .and_then(successful)
                .map(drop)
        }
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        self.messages.recv().await
    }

    async fn close(&mut self) -> Result<(), Error> {
        self.messages.close();
        Ok(())
    }
}
