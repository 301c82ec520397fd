//! Attending a run on a client's behalf: progress, cancellation, and questions for the person.
//!
//! Up to 2025-11-25 a question is a request of ours. From 2026-07-28 it is the call's result, and the client calls again
//! with the answer; the run is parked meanwhile, under a random name that only this caller can use.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rmcp::RoleServer;
use rmcp::model::{
    CustomRequest, InputRequiredResult, InputResponses, ProgressNotificationParam, ProtocolVersion,
    ServerRequest,
};
use rmcp::service::RequestContext;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::DropGuard;

use crate::support::client::{Answer, Client, Question, QuestionForm};
use crate::support::text;
use crate::{Execute, Outcome, Status};

/// Clients that reset their timeout on progress keep waiting for a long run.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// Longer than a run waits for an answer, so that a late one still gets the run's outcome.
const MAX_PARKED: Duration = Duration::from_secs(1200);
const QUESTION_KEY: &str = "question";

type Reply = oneshot::Sender<Answer>;

enum Event {
    Progress(String),
    Question(Question, Reply),
}

struct Relay(mpsc::Sender<Event>);

#[async_trait::async_trait]
impl Client for Relay {
    async fn ask(&self, question: Question) -> Option<Answer> {
        let (reply, answer) = oneshot::channel();
        self.0.send(Event::Question(question, reply)).await.ok()?;
        answer.await.ok()
    }

    fn progress(&self, message: &str) {
        // A flood of progress is dropped.
        let _ = self.0.try_send(Event::Progress(message.to_owned()));
    }
}

/// Dropping it cancels the run, which still ends in good order and keeps its session.
pub struct Running {
    outcome: JoinHandle<Outcome>,
    events: mpsc::Receiver<Event>,
    _cancel: DropGuard,
}

pub enum Attended {
    Finished(Box<Outcome>),
    Asking(InputRequiredResult),
}

#[derive(Default)]
pub struct Parked(Mutex<HashMap<String, (Instant, Running, Reply)>>);

impl Parked {
    fn park(&self, running: Running, reply: Reply) -> String {
        let (name, mut parked) = (text::random_hex::<16>(), self.0.lock());
        parked.retain(|_, (since, ..)| since.elapsed() < MAX_PARKED);
        parked.insert(name.clone(), (Instant::now(), running, reply));
        name
    }

    pub fn answer(&self, name: &str, responses: Option<&InputResponses>) -> Option<Running> {
        let (_, running, reply) = self.0.lock().remove(name)?;
        let _ = reply.send(answer_of(
            responses
                .and_then(|responses| responses.get(QUESTION_KEY))
                .unwrap_or(&Value::Null),
        ));
        Some(running)
    }
}

/// Whether questions are the call's result, as from 2026-07-28.
pub fn is_modern(context: &RequestContext<RoleServer>) -> bool {
    context
        .protocol_version()
        .is_some_and(|version| version.as_str() >= ProtocolVersion::V_2026_07_28.as_str())
}

fn answer_of(result: &Value) -> Answer {
    match result["action"].as_str() {
        Some("accept") => Answer::Accept(result["content"].clone()),
        Some("decline") => Answer::Decline,
        _ => Answer::Cancel,
    }
}

/// `None` when the client has not declared that it can ask this.
fn elicitation(question: Question, context: &RequestContext<RoleServer>) -> Option<Value> {
    let declared = context.client_capabilities()?.elicitation?;
    match question.form {
        QuestionForm::Fields(schema) if declared.form.is_some() || declared.url.is_none() => {
            Some(json!({"mode": "form", "message": question.message, "requestedSchema": schema}))
        }
        QuestionForm::Page { url, id } if declared.url.is_some() => Some(
            json!({"mode": "url", "message": question.message, "url": url, "elicitationId": id}),
        ),
        _ => None,
    }
}

fn ask_by_request(
    context: &RequestContext<RoleServer>,
    params: Value,
    mut reply: Reply,
) -> impl Future<Output = ()> + use<> {
    let peer = context.peer.clone();
    async move {
        let request =
            ServerRequest::CustomRequest(CustomRequest::new("elicitation/create", Some(params)));
        let Ok(mut handle) = peer
            .send_cancellable_request(request, Default::default())
            .await
        else {
            return;
        };
        tokio::select! {
            result = &mut handle.rx => if let Ok(Ok(result)) = result {
                let _ = reply.send(answer_of(&json!(result)));
            },
            () = reply.closed() => drop(handle.cancel(Some("the run no longer waits for an answer".into())).await),
        }
    }
}

impl Running {
    pub fn start<F: Future<Output = Outcome> + Send + 'static>(
        request: Execute,
        execute: impl FnOnce(Execute) -> F,
    ) -> Self {
        let ((sender, events), cancel) = (mpsc::channel(64), request.cancel.clone());
        let outcome = tokio::spawn(execute(Execute {
            client: Arc::new(Relay(sender)),
            ..request
        }));
        Self {
            outcome,
            events,
            _cancel: cancel.drop_guard(),
        }
    }

    pub async fn attend(
        mut self,
        context: &RequestContext<RoleServer>,
        parked: &Parked,
    ) -> Attended {
        let broken = |why: String| {
            Outcome::failed(
                Status::SandboxError,
                "SandboxError",
                why,
                "Call again; if it recurs, tell the user.",
            )
        };
        let is_modern = is_modern(context);
        let (token, began, mut steps) = (context.meta.get_progress_token(), Instant::now(), 0.0);
        let mut questions = futures::stream::FuturesUnordered::new();
        loop {
            let message = tokio::select! {
                biased;
                () = context.ct.cancelled() => return Attended::Finished(Outcome::failed(Status::Failure, "CancelledError", "the run was cancelled", "").into()),
                Some(event) = self.events.recv() => match event {
                    Event::Progress(message) => message,
                    Event::Question(question, reply) => {
                        let Some(params) = elicitation(question, context) else { continue };
                        if !is_modern {
                            questions.push(ask_by_request(context, params, reply));
                            continue;
                        }
                        let Ok(requests) = serde_json::from_value(json!({QUESTION_KEY: {"method": "elicitation/create", "params": params}})) else { continue };
                        return Attended::Asking(InputRequiredResult::new(Some(requests), Some(parked.park(self, reply))));
                    }
                },
                Some(()) = futures::StreamExt::next(&mut questions) => continue,
                outcome = &mut self.outcome => return Attended::Finished(outcome.unwrap_or_else(|error| broken(error.to_string())).into()),
                () = async { tokio::time::sleep(HEARTBEAT).await }, if token.is_some() => format!("running for {} s", began.elapsed().as_secs()),
            };
            if let Some(token) = token.clone() {
                steps += 1.0;
                let _ = context
                    .peer
                    .notify_progress(
                        ProgressNotificationParam::new(token, steps).with_message(message),
                    )
                    .await;
            }
        }
    }
}
