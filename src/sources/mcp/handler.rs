//! What a server can ask of us, or tell us, while a call is in flight.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmcp::model::{
    ClientConfig, ClientResult, ErrorCode, Implementation, ProgressToken, ProtocolVersion,
    RequestId, ServerNotification, ServerRequest, TASKS_EXTENSION_ID,
};
use rmcp::service::{NotificationContext, RequestContext};
use rmcp::{ErrorData, RoleClient, Service};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::setup::Setup;
use crate::sources::source::Origin;
use crate::support::client::{Answer, Client, Question, QuestionForm};
use crate::support::{files, redact, text};

/// How long a server may still be working on a call that was abandoned, and so may still ask about it.
const ABANDONED_CALLS_LAST: Duration = Duration::from_secs(3600);
const MAX_ABANDONED: usize = 10_000;

struct InFlight {
    id: RequestId,
    token: ProgressToken,
    caller: Arc<str>,
    client: Arc<dyn Client>,
}

/// The calls that a server may be working on.
#[derive(Default)]
pub struct Calls {
    in_flight: Vec<InFlight>,
    /// Nobody waits for these any more, but the server has not answered them.
    abandoned: Vec<(RequestId, Arc<str>, Instant)>,
}

impl Calls {
    pub fn begin(&mut self, id: RequestId, token: ProgressToken, origin: Origin) {
        self.in_flight.push(InFlight {
            id,
            token,
            caller: origin.caller.clone(),
            client: origin.client.clone(),
        });
    }

    pub fn end(&mut self, id: &RequestId, is_abandoned: bool) {
        let Some(at) = self.in_flight.iter().position(|call| call.id == *id) else {
            return;
        };
        let call = self.in_flight.remove(at);
        if is_abandoned {
            self.abandoned
                .retain(|(.., since)| since.elapsed() < ABANDONED_CALLS_LAST);
            if self.abandoned.len() >= MAX_ABANDONED {
                self.abandoned
                    .retain(|(_, caller, _)| *caller != call.caller);
            }
            self.abandoned.push((call.id, call.caller, Instant::now()));
        }
    }

    pub fn note_answer(&mut self, answered: &RequestId) {
        self.abandoned.retain(|(id, ..)| id != answered);
    }

    /// In the older era a question does not say which call it is about. It goes to nobody rather than to the wrong caller.
    fn questioned_client(&self) -> Option<Arc<dyn Client>> {
        let latest = self.in_flight.last()?;
        let abandoned = self
            .abandoned
            .iter()
            .filter(|(.., since)| since.elapsed() < ABANDONED_CALLS_LAST);
        let mut callers = self
            .in_flight
            .iter()
            .map(|call| &call.caller)
            .chain(abandoned.map(|(_, caller, _)| caller));
        callers
            .all(|caller| *caller == latest.caller)
            .then(|| latest.client.clone())
    }
}

pub struct Handler {
    name: String,
    roots: Option<Vec<Value>>,
    is_modern: bool,
    pub calls: Arc<Mutex<Calls>>,
    /// How often the server has said that its tools changed.
    pub changes: watch::Sender<u64>,
    pub lost: CancellationToken,
}

impl Handler {
    pub fn new(server: &Setup, is_modern: bool) -> Self {
        let uri = |root: &String| {
            url::Url::from_file_path(files::resolve(&server.folder, root)).map(String::from)
        };
        let root = |root: &String| json!({"uri": if root.contains("://") { root.clone() } else { uri(root).unwrap_or_default() }});
        let roots = server
            .config
            .roots
            .as_ref()
            .map(|roots| roots.iter().map(root).collect());
        Self {
            name: server.id.name.clone(),
            roots,
            is_modern,
            calls: Arc::default(),
            changes: watch::Sender::new(0),
            lost: CancellationToken::new(),
        }
    }

    /// The same in both eras: as a request of the server's, or as part of a result that requires input.
    pub async fn answer(
        &self,
        request: &Value,
        client: Option<&dyn Client>,
    ) -> Result<Value, String> {
        match (request["method"].as_str().unwrap_or_default(), &self.roots) {
            ("ping", _) => Ok(json!({})),
            ("roots/list", Some(roots)) => Ok(json!({"roots": roots})),
            ("elicitation/create", _) => Ok(self.pass_on(&request["params"], client).await),
            (method, _) => Err(format!(
                "it asked for {}, which toolplane does not offer",
                text::one_line(method, 80)
            )),
        }
    }

    async fn pass_on(&self, params: &Value, client: Option<&dyn Client>) -> Value {
        let field = |key: &str| params[key].as_str().unwrap_or_default().to_owned();
        let form = match params.get("url") {
            Some(_) => QuestionForm::Page {
                url: field("url"),
                id: field("elicitationId"),
            },
            None => QuestionForm::Fields(params["requestedSchema"].clone()),
        };
        let message = format!(
            "{} asks: {}",
            self.name,
            redact::redact(&text::redact_and_shorten(&field("message"), 8000))
        );
        let answer = match client {
            Some(client) => client.ask(Question { message, form }).await,
            None => None,
        };
        match answer {
            Some(Answer::Accept(_)) if params.get("url").is_some() => json!({"action": "accept"}),
            Some(Answer::Accept(content)) => {
                let mut content = if content.is_object() {
                    content
                } else {
                    json!({})
                };
                for (name, schema) in params["requestedSchema"]["properties"]
                    .as_object()
                    .into_iter()
                    .flatten()
                {
                    if let (None, Some(default)) = (content.get(name), schema.get("default")) {
                        content[name] = default.clone();
                    }
                }
                json!({"action": "accept", "content": content})
            }
            Some(Answer::Decline) => json!({"action": "decline"}),
            Some(Answer::Cancel) | None => json!({"action": "cancel"}),
        }
    }
}

impl Service<RoleClient> for Handler {
    async fn handle_request(
        &self,
        request: ServerRequest,
        context: RequestContext<RoleClient>,
    ) -> Result<ClientResult, ErrorData> {
        let request = json!(request);
        let client = self.calls.lock().questioned_client();
        let answer = context
            .ct
            .run_until_cancelled(self.answer(&request, client.as_deref()))
            .await
            .unwrap_or(Err("cancelled".into()));
        let answer =
            answer.map_err(|why| ErrorData::new(ErrorCode::METHOD_NOT_FOUND, why, None))?;
        Ok(ClientResult::CustomResult(rmcp::model::CustomResult(
            answer,
        )))
    }

    async fn handle_notification(
        &self,
        notification: ServerNotification,
        _: NotificationContext<RoleClient>,
    ) -> Result<(), ErrorData> {
        match notification {
            ServerNotification::ToolListChangedNotification(_) => {
                self.changes.send_modify(|count| *count += 1)
            }
            ServerNotification::ProgressNotification(progress) => {
                let params = progress.params;
                if let Some(call) = self
                    .calls
                    .lock()
                    .in_flight
                    .iter()
                    .find(|call| call.token == params.progress_token)
                {
                    let total = params
                        .total
                        .map(|total| format!("/{total}"))
                        .unwrap_or_default();
                    let line = format!(
                        "{}: {}{total} {}",
                        self.name,
                        params.progress,
                        params.message.unwrap_or_default()
                    );
                    call.client
                        .progress(&text::one_line(&redact::redact(&line), 300));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn get_info(&self) -> ClientConfig {
        let mut capabilities = json!({"elicitation": {"form": {}, "url": {}}});
        // Some servers replace their own allowed folders with the roots of any client that has them.
        if self.roots.is_some() {
            capabilities["roots"] = json!({});
        }
        // In the older era each call asks for a task by itself.
        if self.is_modern {
            capabilities["extensions"] = json!({TASKS_EXTENSION_ID: {}});
        }
        let about = Implementation::new("toolplane", env!("CARGO_PKG_VERSION"));
        ClientConfig::new(
            serde_json::from_value(capabilities).unwrap_or_default(),
            about,
        )
        .with_protocol_version(ProtocolVersion::V_2025_11_25)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::client::Nobody;

    #[test]
    fn a_question_goes_to_nobody_while_another_callers_call_may_be_its_cause() {
        let client: Arc<dyn Client> = Arc::new(Nobody);
        let mut calls = Calls::default();
        for (id, caller) in [(1, "ann"), (2, "bob")] {
            let origin = Origin {
                span: &Default::default(),
                caller: &caller.into(),
                client: &client,
                results: &crate::support::budget::Budget::new(0),
                note: &drop,
                safety: crate::catalog::Safety::Once,
            };
            calls.begin(
                RequestId::Number(id),
                ProgressToken(RequestId::Number(id)),
                origin,
            );
        }
        assert!(calls.questioned_client().is_none());
        calls.end(&RequestId::Number(1), true);
        assert!(calls.questioned_client().is_none());
        calls.note_answer(&RequestId::Number(1));
        assert!(calls.questioned_client().is_some());
    }
}
