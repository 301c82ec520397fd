//! One call to a server. It is sent again only if it is known not to have arrived, or cannot do harm twice.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rmcp::model::{
    CallToolRequest, CallToolRequestParams, CancelledNotificationParam, ClientRequest,
    ProgressToken, RequestId, ServerResult,
};
use rmcp::service::PeerRequestOptions;
use rmcp::transport::streamable_http_client::StreamableHttpError;
use rmcp::{Peer, RoleClient, ServiceError};
use serde_json::{Map, Value, json};
use tokio::sync::SemaphorePermit;

use super::connect;
use super::connection::{Connection, Failure};
use super::handler::InFlight;
use super::listing::{Extra, all_pages};
use super::{Server, message, values};
use crate::catalog::Capability;
use crate::credentials::oauth;
use crate::sources::Payload;
use crate::support::client::Client;
use crate::support::error::Error;
use crate::support::fault::{Class, Fault};
use crate::support::{exact, text};

/// How often a server may come back for more input.
const MAX_ROUNDS: usize = 20;

pub struct Call<'a> {
    pub capability: &'a Capability,
    pub arguments: &'a Map<String, Value>,
    pub raw: bool,
    pub caller: &'a Arc<str>,
    pub client: &'a Arc<dyn Client>,
}

fn request(method: &str, params: Value) -> Result<ClientRequest, ServiceError> {
    let invalid = |error: serde_json::Error| {
        ServiceError::McpError(rmcp::ErrorData::invalid_params(error.to_string(), None))
    };
    if method == "tools/call" {
        // Spares the hot path a search through every kind of request.
        let params: CallToolRequestParams = serde_json::from_value(params).map_err(invalid)?;
        return Ok(ClientRequest::CallToolRequest(CallToolRequest::new(params)));
    }
    serde_json::from_value(json!({"method": method, "params": params})).map_err(invalid)
}

fn into_json(result: ServerResult) -> Value {
    if let ServerResult::CustomResult(custom) = result {
        custom.0
    } else {
        json!(result)
    }
}

pub async fn plain_request(
    connection: &Connection,
    method: &str,
    params: Value,
) -> Result<Value, ServiceError> {
    connection
        .service
        .send_request(request(method, params)?)
        .await
        .map(into_json)
}

/// Routes the server's progress and questions to a call, and tells the server if the call is abandoned.
struct Attending<'a> {
    connection: &'a Connection,
    token: ProgressToken,
    unanswered: Option<(Peer<RoleClient>, RequestId)>,
}

impl Drop for Attending<'_> {
    fn drop(&mut self) {
        self.connection
            .service
            .service()
            .in_flight
            .lock()
            .retain(|call| call.token != self.token);
        if let (Some((peer, id)), Ok(runtime)) = (
            self.unanswered.take(),
            tokio::runtime::Handle::try_current(),
        ) {
            let reason = "the run was cancelled or ran out of time".to_owned();
            runtime.spawn(async move {
                peer.notify_cancelled(CancelledNotificationParam::new(Some(id), Some(reason)))
                    .await
            });
        }
    }
}

impl Call<'_> {
    async fn round(
        &self,
        connection: &Connection,
        method: &str,
        params: Value,
    ) -> Result<Value, ServiceError> {
        let handle = connection
            .service
            .send_cancellable_request(request(method, params)?, PeerRequestOptions::no_options())
            .await?;
        let token = handle.progress_token.clone();
        let call = InFlight {
            token: token.clone(),
            caller: self.caller.clone(),
            client: self.client.clone(),
        };
        connection.service.service().in_flight.lock().push(call);
        let mut attending = Attending {
            connection,
            token,
            unanswered: Some((handle.peer.clone(), handle.id.clone())),
        };
        let result = handle.await_response().await;
        attending.unanswered = None;
        result.map(into_json)
    }

    /// On 2026-07-28 a server that needs input returns its questions, and is called again with the answers.
    async fn exchange(
        &self,
        connection: &Connection,
        method: &str,
        params: impl Fn() -> Value,
    ) -> Result<Value, ServiceError> {
        let unmet =
            |why: String| ServiceError::McpError(rmcp::ErrorData::internal_error(why, None));
        let mut next = params();
        for _ in 0..MAX_ROUNDS {
            let result = self.round(connection, method, next).await?;
            if result["resultType"] != "input_required" {
                return Ok(result);
            }
            next = params();
            for (key, asked) in result["inputRequests"].as_object().into_iter().flatten() {
                next["inputResponses"][key] = connection
                    .service
                    .service()
                    .answer(asked, Some(&**self.client))
                    .await
                    .map_err(unmet)?;
            }
            if let Some(state) = result.get("requestState") {
                next["requestState"] = state.clone();
            }
        }
        Err(unmet(format!(
            "it still required input after {MAX_ROUNDS} rounds"
        )))
    }

    async fn perform(
        &self,
        connection: &Connection,
        extra: Option<Extra>,
    ) -> Result<Result<Payload, Fault>, ServiceError> {
        let arguments = self.arguments;
        let value = match extra {
            None => {
                let result = self
                    .exchange(
                        connection,
                        "tools/call",
                        || json!({"name": self.capability.name, "arguments": arguments}),
                    )
                    .await?;
                return Ok(values::of_tool_result(self.capability, result, self.raw));
            }
            Some(Extra::ReadResource) => {
                let result = self
                    .exchange(connection, "resources/read", || json!(arguments))
                    .await?;
                return Ok(Ok(if self.raw {
                    Payload::json(&result)
                } else {
                    values::of_resource(result)
                }));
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
                self.exchange(
                    connection,
                    "prompts/get",
                    || json!({"name": arguments["name"], "arguments": texts}),
                )
                .await?
            }
        };
        Ok(Ok(Payload::json(&value)))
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

impl Server {
    /// A place among the calls in flight, to be held until the call has ended.
    pub async fn slot(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.acquire().await.ok()
    }

    pub(super) async fn refusal(
        &self,
        connection: &Connection,
        error: &ServiceError,
    ) -> Option<Failure> {
        let challenge = error
            .auth_challenge()
            .or(error.is_authorization_required().then_some(""))?;
        if crate::credentials::vault::exists() {
            oauth::note_challenge(connection.url.as_deref()?, challenge).await;
        }
        Some(self.refused(challenge))
    }

    pub async fn call(self: &Arc<Self>, call: Call<'_>) -> Result<Payload, Fault> {
        let extra = self
            .listing()
            .and_then(|listing| listing.extras.get(&call.capability.name).copied());
        let mut retried = false;
        loop {
            let connection = self.connection().await?;
            let error = match call.perform(&connection, extra).await {
                Ok(outcome) => {
                    self.failures.store(0, Ordering::Relaxed);
                    return outcome;
                }
                Err(error) => error,
            };
            if let Some(refusal) = self.refusal(&connection, &error).await {
                // The next call connects again, with whatever login there is by then.
                connection.give_up(refusal.clone());
                return Err(self.unavailable(&refusal, tokio::time::Instant::now()));
            }
            let (why, unsent) = match &error {
                ServiceError::McpError(error) => {
                    return Err(protocol_fault(call.capability, error));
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
            if !retried && (unsent || call.capability.is_repeatable()) {
                retried = true;
                continue;
            }
            return Err(self
                .lost_call(&connection, call.capability, why, unsent)
                .await);
        }
    }

    async fn lost_call(
        &self,
        connection: &Arc<Connection>,
        capability: &Capability,
        mut why: String,
        unsent: bool,
    ) -> Fault {
        if connection.is_lost() {
            let mut link = self.link.subscribe();
            let _ = link
                .wait_for(|link| !matches!(link, super::Link::Up(current) if Arc::ptr_eq(current, connection)))
                .await;
            why = Some(self.status())
                .filter(|status| status.state == crate::sources::State::Failed)
                .map_or(why, |status| status.detail);
        }
        let fault = Fault::new(
            Class::Tool,
            format!("{} got no answer: {why}", capability.id),
        );
        if unsent || capability.is_repeatable() {
            return fault
                .with_hint("It is safe to call again; the server is restarted if need be.");
        }
        let hint = "The call was sent and may have taken effect, so it was not repeated. Check before you call again; the server is restarted if need be.";
        fault.with_hint(hint).with_unknown_outcome()
    }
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
