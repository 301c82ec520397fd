//! One call to a server. It is sent again only if it is known not to have arrived, or cannot do harm twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rmcp::model::{CallToolRequest, CallToolRequestParams, ClientRequest};
use serde_json::{Map, Value, json};

use super::connection::Route;
use super::exchange::exchange;
use super::failure::{Fate, MAY_HAVE_HAPPENED, Trouble};
use super::listing::{Extra, all_pages};
use super::round::Attempt;
use super::server::Server;
use super::{message, values};
use crate::catalog::Capability;
use crate::sources::payload::Payload;
use crate::sources::source::{Origin, Reply, Sender};
use crate::sources::streak::Streak;
use crate::store::history::CallState;
use crate::support::error::Error;
use crate::support::fault::{Class, Fault};
use crate::support::{exact, net, offload};

pub struct ServerCall {
    pub server: Arc<Server>,
    pub capability: Arc<Capability>,
    pub raw: bool,
}

impl ServerCall {
    async fn call_tool(
        &self,
        attempt: &Attempt<'_>,
        arguments: &Map<String, Value>,
        needs_task: bool,
    ) -> Result<Value, Trouble> {
        const METHOD: &str = "tools/call";
        let name = &self.capability.name;
        if needs_task {
            let params = || json!({"name": name, "arguments": arguments, "task": {}});
            return exchange(attempt, METHOD, message::untyped(METHOD, params()), params).await;
        }
        // Building the request directly spares large arguments two passes through serde.
        let params = CallToolRequestParams::new(name.clone()).with_arguments(arguments.clone());
        let first = ClientRequest::CallToolRequest(CallToolRequest::new(params));
        exchange(
            attempt,
            METHOD,
            first,
            || json!({"name": name, "arguments": arguments}),
        )
        .await
    }

    async fn ask(attempt: &Attempt<'_>, method: &str, params: Value) -> Result<Value, Trouble> {
        exchange(
            attempt,
            method,
            message::request(method, params.clone())?,
            || params.clone(),
        )
        .await
    }

    async fn perform(
        &self,
        attempt: &Attempt<'_>,
        arguments: &Map<String, Value>,
    ) -> Result<Result<Reply, Fault>, Trouble> {
        let Self {
            server,
            capability,
            raw,
        } = self;
        let connection = attempt.connection;
        let listing = server.listing();
        let extra = listing
            .as_ref()
            .and_then(|listing| listing.extras.get(&capability.name).copied());
        let needs_task = connection.route != Route::Discover
            && listing.is_some_and(|listing| listing.task_tools.contains(&capability.name));
        let done = |payload| {
            Ok(Ok(Reply {
                payload,
                state: CallState::Done,
            }))
        };
        let value = match extra {
            None => {
                let result = self.call_tool(attempt, arguments, needs_task).await?;
                let is_heavy = offload::is_huge(&result);
                let id = capability.id.clone();
                let raw = *raw;
                return Ok(offload::work(is_heavy, move || {
                    values::of_tool_result(&id, result, raw)
                })
                .await);
            }
            Some(Extra::ReadResource) => {
                let result = Self::ask(attempt, "resources/read", json!(arguments)).await?;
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
                Self::ask(
                    attempt,
                    "prompts/get",
                    json!({"name": arguments["name"], "arguments": texts}),
                )
                .await?
            }
        };
        done(Payload::json(&value))
    }
}

#[async_trait::async_trait]
impl Sender for ServerCall {
    fn streak(&self) -> Option<&Streak> {
        let server = &self.server;
        server.setup.config.stateful.then_some(&server.streak)
    }

    async fn send(&self, arguments: &Value, origin: Origin<'_>) -> Result<Reply, Fault> {
        let server = &self.server;
        let id = &self.capability.id;
        let no_arguments = Map::new();
        let arguments = arguments.as_object().unwrap_or(&no_arguments);
        let may_be_repeated = origin.safety.may_be_repeated();
        let mut may_retry = true;
        // Whatever ends the call after that, nobody knows what it has done.
        let mut may_have_arrived = false;
        let marked = |fault: Fault, may_have_arrived| Fault {
            outcome_unknown: fault.outcome_unknown || may_have_arrived,
            ..fault
        };
        loop {
            let connection = server
                .connection(origin.caller)
                .await
                .map_err(|fault| marked(fault, may_have_arrived))?;
            server.setup.callers.lock().insert(origin.caller.clone());
            let attempt = Attempt {
                id,
                connection: &connection,
                origin,
                has_begun: AtomicBool::new(false),
            };
            let performing = self.perform(&attempt, arguments);
            let trouble = match connection.in_flight.track_future(performing).await {
                Ok(outcome) => {
                    server.note_answer();
                    return outcome;
                }
                Err(trouble) => trouble,
            };
            let has_begun = attempt.has_begun.load(Ordering::Relaxed);
            if let Trouble::Service(error) = &trouble
                && let Some(refusal) = connection.refusal(&server.setup, error).await
            {
                // The next try connects again. The user may have logged in since this connection was made.
                connection.give_up(refusal.clone());
                if refusal.challenge.is_some()
                    && !has_begun
                    && server.setup.owner.may_have_logins()
                    && std::mem::take(&mut may_retry)
                {
                    continue;
                }
                let fault =
                    server.unavailable(&refusal, tokio::time::Instant::now(), origin.caller);
                return Err(marked(fault, may_have_arrived || has_begun));
            }
            let why = match trouble.fate(id) {
                Fate::Known(fault) => return Err(marked(fault, may_have_arrived)),
                Fate::Unsent(why) => {
                    may_have_arrived |= has_begun;
                    match connection.url {
                        Some(_) => connection.give_up(Error::failed(&why).into()),
                        None => connection.service.service().lost.cancel(),
                    }
                    why
                }
                Fate::Doubtful(why) => {
                    may_have_arrived = true;
                    connection.give_up(Error::failed(&why).into());
                    why
                }
                Fate::Unknown(why) => {
                    may_have_arrived = true;
                    why
                }
            };
            let is_safe = may_be_repeated || !may_have_arrived;
            if is_safe && std::mem::take(&mut may_retry) {
                continue;
            }
            let why = server
                .why_lost(&connection, origin.caller)
                .await
                .unwrap_or(why);
            let proxy = connection
                .url
                .as_deref()
                .map(net::through_proxy)
                .unwrap_or_default();
            let hint = match is_safe {
                true => "It is safe to call again; the server is restarted if need be.",
                false => MAY_HAVE_HAPPENED,
            };
            let fault = Fault::new(Class::Tool, format!("{id} got no answer: {why}{proxy}"));
            return Err(marked(fault.with_hint(hint), may_have_arrived));
        }
    }
}
