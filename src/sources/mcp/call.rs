//! One call to a server. It is sent again only if it is known not to have arrived, or cannot do harm twice.

use std::sync::Arc;

use rmcp::model::{
    CallToolRequest, CallToolRequestParams, CancelledNotificationParam, ClientRequest, RequestId,
};
use rmcp::service::PeerRequestOptions;
use rmcp::transport::streamable_http_client::StreamableHttpError;
use rmcp::{Peer, RoleClient, ServiceError};
use serde_json::{Map, Value, json};

use super::connection::Connection;
use super::listing::{Extra, all_pages};
use super::server::Server;
use super::{connect, message, values};
use crate::catalog::Capability;
use crate::credentials::vault;
use crate::sources::payload::Payload;
use crate::sources::source::{Origin, Reply, Sender};
use crate::store::history::CallState;
use crate::support::error::Error;
use crate::support::fault::{Class, Fault};
use crate::support::offload;
use crate::support::{exact, net, text};

/// How often a server may come back for more input.
const MAX_ROUNDS: usize = 20;

pub struct ServerCall {
    pub server: Arc<Server>,
    pub capability: Arc<Capability>,
    pub raw: bool,
}

/// One try at a call, on one connection.
struct Attempt<'a> {
    call: &'a ServerCall,
    connection: &'a Connection,
    arguments: &'a Map<String, Value>,
    origin: Origin<'a>,
}

/// Routes the server's progress and questions to a call, and tells the server if the call is abandoned.
struct Attending<'a> {
    connection: &'a Connection,
    id: RequestId,
    /// It is set until the answer has come.
    unanswered: Option<Peer<RoleClient>>,
}

impl Drop for Attending<'_> {
    fn drop(&mut self) {
        self.connection
            .service
            .service()
            .calls
            .lock()
            .end(&self.id, self.unanswered.is_some());
        if let (Some(peer), Ok(runtime)) = (
            self.unanswered.take(),
            tokio::runtime::Handle::try_current(),
        ) {
            let reason = "the run was cancelled or ran out of time".to_owned();
            let notice = CancelledNotificationParam::new(Some(self.id.clone()), Some(reason));
            runtime.spawn(async move { peer.notify_cancelled(notice).await });
        }
    }
}

impl Attempt<'_> {
    async fn round(&self, request: ClientRequest) -> Result<Value, ServiceError> {
        let service = &self.connection.service;
        let handle = service
            .send_cancellable_request(request, PeerRequestOptions::no_options())
            .await?;
        service.service().calls.lock().begin(
            handle.id.clone(),
            handle.progress_token.clone(),
            self.origin,
        );
        let mut attending = Attending {
            connection: self.connection,
            id: handle.id.clone(),
            unanswered: Some(handle.peer.clone()),
        };
        let result = handle.await_response().await;
        attending.unanswered = None;
        result.map(message::into_json)
    }

    /// On 2026-07-28 a server that needs input returns its questions, and is called again with the answers.
    async fn exchange(
        &self,
        method: &str,
        first: ClientRequest,
        params: impl Fn() -> Value,
    ) -> Result<Value, ServiceError> {
        let unmet =
            |why: String| ServiceError::McpError(rmcp::ErrorData::internal_error(why, None));
        let mut request = first;
        for _ in 0..MAX_ROUNDS {
            let result = self.round(request).await?;
            if result["resultType"] != "input_required" {
                return Ok(result);
            }
            let mut next = params();
            for (key, asked) in result["inputRequests"].as_object().into_iter().flatten() {
                let answer = self
                    .connection
                    .service
                    .service()
                    .answer(asked, Some(&**self.origin.client))
                    .await;
                next["inputResponses"][key] = answer.map_err(unmet)?;
            }
            if let Some(state) = result.get("requestState") {
                next["requestState"] = state.clone();
            }
            request = message::request(method, next)?;
        }
        Err(unmet(format!(
            "it still required input after {MAX_ROUNDS} rounds"
        )))
    }

    async fn ask(&self, method: &str, params: Value) -> Result<Value, ServiceError> {
        self.exchange(method, message::request(method, params.clone())?, || {
            params.clone()
        })
        .await
    }

    async fn perform(&self, extra: Option<Extra>) -> Result<Result<Reply, Fault>, ServiceError> {
        let ServerCall {
            capability, raw, ..
        } = self.call;
        let arguments = self.arguments;
        let connection = self.connection;
        let done = |payload| {
            Ok(Ok(Reply {
                payload,
                state: CallState::Done,
            }))
        };
        let value = match extra {
            None => {
                // Building the request directly spares large arguments two passes through serde.
                let params = CallToolRequestParams::new(capability.name.clone())
                    .with_arguments(arguments.clone());
                let first = ClientRequest::CallToolRequest(CallToolRequest::new(params));
                let again = || json!({"name": capability.name, "arguments": arguments});
                let result = self.exchange("tools/call", first, again).await?;
                let is_heavy = offload::is_huge(&result);
                let id = capability.id.clone();
                let raw = *raw;
                return Ok(offload::work(is_heavy, move || {
                    values::of_tool_result(&id, result, raw)
                })
                .await);
            }
            Some(Extra::ReadResource) => {
                let result = self.ask("resources/read", json!(arguments)).await?;
                return done(if *raw {
                    Payload::json(&result)
                } else {
                    values::of_resource(result)
                });
            }
            Some(Extra::ListResources) => {
                let (mut resources, _) =
                    all_pages(connection, "resources/list", "resources").await?;
                resources.extend(
                    all_pages(connection, "resources/templates/list", "resourceTemplates")
                        .await
                        .unwrap_or_default()
                        .0,
                );
                resources.into()
            }
            Some(Extra::ListPrompts) => all_pages(connection, "prompts/list", "prompts")
                .await?
                .0
                .into(),
            Some(Extra::GetPrompt) => {
                // A prompt's own argument called `name` goes in `arguments={...}`.
                let nested = arguments.get("arguments").and_then(Value::as_object);
                let own = arguments.iter().filter(|(key, value)| {
                    *key != "name" && !(*key == "arguments" && value.is_object())
                });
                let as_text =
                    |(key, value): (&String, &Value)| (key.clone(), exact::to_word(value).into());
                let texts: Map<String, Value> = own
                    .chain(nested.into_iter().flatten())
                    .map(as_text)
                    .collect();
                self.ask(
                    "prompts/get",
                    json!({"name": arguments["name"], "arguments": texts}),
                )
                .await?
            }
        };
        done(Payload::json(&value))
    }
}

fn never_arrived(error: &(dyn std::error::Error + 'static)) -> bool {
    // Only a pipe gives a bare I/O error, and a line that was cut short is no request.
    error.is::<std::io::Error>()
        || matches!(
            error.downcast_ref(),
            Some(StreamableHttpError::<reqwest::Error>::SessionExpired)
        )
        || connect::http_error(error).is_some_and(reqwest::Error::is_connect)
}

#[async_trait::async_trait]
impl Sender for ServerCall {
    async fn send(&self, arguments: &Value, origin: Origin<'_>) -> Result<Reply, Fault> {
        let server = &self.server;
        let no_arguments = Map::new();
        let arguments = arguments.as_object().unwrap_or(&no_arguments);
        let extra = server
            .listing()
            .and_then(|listing| listing.extras.get(&self.capability.name).copied());
        let may_be_repeated = self.capability.effect().may_be_repeated();
        let mut retried = false;
        loop {
            let connection = server.connection(origin.caller).await?;
            server.setup.callers.lock().insert(origin.caller.clone());
            let attempt = Attempt {
                call: self,
                connection: &connection,
                arguments,
                origin,
            };
            let error = match attempt.perform(extra).await {
                Ok(outcome) => {
                    server.note_answer();
                    return outcome;
                }
                Err(error) => error,
            };
            if let Some(refusal) = connection.refusal(&server.setup, &error).await {
                // The next call connects again, with whatever login there is by then.
                connection.give_up(refusal.clone());
                // A refused call did nothing, and the user may have logged in since this connection was made.
                if !retried && refusal.challenge.is_some() && vault::exists() {
                    retried = true;
                    continue;
                }
                return Err(server.unavailable(
                    &refusal,
                    tokio::time::Instant::now(),
                    origin.caller,
                ));
            }
            let (why, unsent) = match &error {
                ServiceError::McpError(error) => {
                    return Err(protocol_fault(&self.capability, error));
                }
                ServiceError::TransportSend(error) => (
                    connect::describe_transport(&*error.error),
                    never_arrived(&*error.error),
                ),
                other => (other.to_string(), false),
            };
            if unsent && connection.url.is_some() {
                connection.give_up(Error::failed(&why).into());
            } else if unsent {
                connection.service.service().lost.cancel();
            }
            if !retried && (unsent || may_be_repeated) {
                retried = true;
                continue;
            }
            let why = server
                .why_lost(&connection, origin.caller)
                .await
                .unwrap_or(why);
            let why = why
                + &connection
                    .url
                    .as_deref()
                    .map(net::through_proxy)
                    .unwrap_or_default();
            return Err(no_answer(&self.capability, &why, unsent || may_be_repeated));
        }
    }
}

fn no_answer(capability: &Capability, why: &str, is_safe_to_repeat: bool) -> Fault {
    let fault = Fault::new(
        Class::Tool,
        format!("{} got no answer: {why}", capability.id),
    );
    if is_safe_to_repeat {
        return fault.with_hint("It is safe to call again; the server is restarted if need be.");
    }
    let hint = "The call was sent and may have taken effect, so it was not repeated. Check before you call again; the server is restarted if need be.";
    fault.with_hint(hint).with_unknown_outcome()
}

fn protocol_fault(capability: &Capability, error: &rmcp::ErrorData) -> Fault {
    let fault = Fault::new(
        Class::Tool,
        format!(
            "{} failed: {}",
            capability.id,
            text::redact_and_shorten(&error.message, values::MAX_ERROR_CHARS)
        ),
    );
    let fault = fault.with_detail(json!(error));
    if error.code == message::UNREADABLE_REPLY {
        fault.with_unknown_outcome()
    } else {
        fault
    }
}
