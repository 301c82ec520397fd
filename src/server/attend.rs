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
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::jobs::{Event, Job, Reply};
use crate::support::client::{Answer, Question, QuestionForm};
use crate::support::text;
use crate::{Outcome, Status};

/// Clients that reset their timeout on progress keep waiting for a long run.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// Longer than a run waits for an answer, so that a late one still gets the run's outcome.
const MAX_PARKED: Duration = Duration::from_secs(1200);
const QUESTION_KEY: &str = "question";

/// One request's interest in a run.
pub struct Attendance {
    job: Arc<Job>,
    /// Whether this request started the run, and has yet to answer for it. Dropping it then abandons the run.
    is_owed: bool,
    /// How long it waits before it says that the run goes on. Without it, until the end.
    patience: Option<Duration>,
    /// The abandoned runs that its result names.
    named: Vec<Arc<Job>>,
}

impl Drop for Attendance {
    fn drop(&mut self) {
        if self.is_owed {
            self.job.abandon();
        }
    }
}

pub enum Attended {
    Answered(Arc<Outcome>),
    Asking(InputRequiredResult),
}

struct Waiting {
    since: Instant,
    attendance: Attendance,
    question: Question,
    reply: Reply,
}

#[derive(Default)]
pub struct Parked(Mutex<HashMap<String, Waiting>>);

impl Parked {
    fn park(&self, waiting: Waiting) -> String {
        let name = text::random_hex::<16>();
        let mut parked = self.0.lock();
        parked.retain(|_, waiting| waiting.since.elapsed() < MAX_PARKED);
        parked.insert(name.clone(), waiting);
        name
    }

    pub fn answer(&self, name: &str, responses: Option<&InputResponses>) -> Option<Attendance> {
        let waiting = self.0.lock().remove(name)?;
        let response = responses.and_then(|responses| responses.get(QUESTION_KEY));
        let _ = waiting
            .reply
            .send(answer_of(response.unwrap_or(&Value::Null)));
        Some(waiting.attendance)
    }

    /// A question that an earlier request took away, and that the client never came back with.
    fn take_back(&self, job: &Arc<Job>) -> Option<Event> {
        let mut parked = self.0.lock();
        let (_, mut waiting) = parked
            .extract_if(|_, waiting| Arc::ptr_eq(&waiting.attendance.job, job))
            .next()?;
        waiting.attendance.is_owed = false;
        Some(Event::Question(waiting.question, waiting.reply))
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
fn elicitation(question: &Question, context: &RequestContext<RoleServer>) -> Option<Value> {
    let declared = context.client_capabilities()?.elicitation?;
    match &question.form {
        QuestionForm::Fields(schema) if declared.form.is_some() || declared.url.is_none() => {
            Some(json!({"mode": "form", "message": question.message, "requestedSchema": schema}))
        }
        QuestionForm::Page { url, id } if declared.url.is_some() => {
            // A server of the newer era gives none, and a client of the older one needs it.
            let id = if id.is_empty() {
                text::random_hex::<8>()
            } else {
                id.clone()
            };
            Some(
                json!({"mode": "url", "message": question.message, "url": url, "elicitationId": id}),
            )
        }
        _ => None,
    }
}

/// rmcp puts it on the stream of the request whose task sends it. The person may take longer than that request lasts.
async fn ask_by_request(context: &RequestContext<RoleServer>, params: Value, mut reply: Reply) {
    let request =
        ServerRequest::CustomRequest(CustomRequest::new("elicitation/create", Some(params)));
    let Ok(mut handle) = context
        .peer
        .send_cancellable_request(request, Default::default())
        .await
    else {
        return;
    };
    tokio::spawn(async move {
        tokio::select! {
            result = &mut handle.rx => if let Ok(Ok(result)) = result {
                let _ = reply.send(answer_of(&json!(result)));
            },
            () = reply.closed() => drop(handle.cancel(Some("the run no longer waits for an answer".into())).await),
        }
    });
}

/// Over HTTP it is cancelled when nobody reads the response any more. Up to 2025-11-25 that cancels no request.
#[derive(Clone, Default)]
pub struct HangUp(pub CancellationToken);

fn hang_up_of(context: &RequestContext<RoleServer>) -> CancellationToken {
    let parts = context.extensions.get::<http::request::Parts>();
    parts
        .and_then(|parts| parts.extensions.get::<HangUp>())
        .cloned()
        .unwrap_or_default()
        .0
}

async fn next_event(job: &Job, taken_back: &mut Option<Event>) -> Option<Event> {
    match taken_back.take() {
        Some(event) => Some(event),
        None => job.events.lock().await.recv().await,
    }
}

impl Attendance {
    pub fn of_new(job: Arc<Job>, patience: Option<Duration>, named: Vec<Arc<Job>>) -> Self {
        Self {
            job,
            is_owed: true,
            patience,
            named,
        }
    }

    /// Giving up on this one leaves the run alone.
    pub fn of_earlier(job: Arc<Job>, patience: Duration) -> Self {
        Self {
            named: vec![job.clone()],
            job,
            is_owed: false,
            patience: Some(patience),
        }
    }

    fn answer(mut self, outcome: Arc<Outcome>) -> Attended {
        self.is_owed = false;
        if !outcome.was_turned_away {
            self.named.iter().for_each(|job| job.mark_told());
        }
        Attended::Answered(outcome)
    }

    pub async fn attend(
        mut self,
        context: &RequestContext<RoleServer>,
        parked: &Parked,
    ) -> Attended {
        let token = context.meta.get_progress_token();
        let began = Instant::now();
        let mut steps = 0.0;
        let hang_up = hang_up_of(context);
        let mut has_hung_up = is_modern(context);
        let job = self.job.clone();
        let mut taken_back = (!self.is_owed && !job.cancel.is_cancelled())
            .then(|| parked.take_back(&job))
            .flatten();
        let mut deadline = self.patience.map(|patience| began + patience);
        loop {
            let message = tokio::select! {
                biased;
                () = context.ct.cancelled() => return Attended::Answered(Outcome::failed(Status::Failure, "CancelledError", "the run was cancelled", "").into()),
                () = hang_up.cancelled(), if !has_hung_up => {
                    has_hung_up = true;
                    self.named.clear();
                    if self.is_owed {
                        job.note_lost_client();
                    }
                    // The run's output must not go into a reply that nobody may read.
                    if self.patience.is_some() {
                        return self.answer(job.watch.bare_interim().into());
                    }
                    continue;
                }
                () = async { tokio::time::sleep_until(deadline.unwrap_or(began)).await }, if deadline.is_some() => {
                    if let Some(outcome) = job.watch.interim().await {
                        return self.answer(outcome.into());
                    }
                    // It has ended, or is about to start.
                    deadline = Some(Instant::now() + Duration::from_millis(20));
                    continue;
                }
                Some(event) = next_event(&job, &mut taken_back) => match event {
                    Event::Progress(message) => message,
                    Event::Question(question, reply) => {
                        let Some(params) = elicitation(&question, context).filter(|_| !reply.is_closed()) else { continue };
                        if !is_modern(context) {
                            ask_by_request(context, params, reply).await;
                            continue;
                        }
                        let Ok(requests) = serde_json::from_value(json!({QUESTION_KEY: {"method": "elicitation/create", "params": params}})) else { continue };
                        let name = parked.park(Waiting { since: Instant::now(), attendance: self, question, reply });
                        return Attended::Asking(InputRequiredResult::new(Some(requests), Some(name)));
                    }
                },
                outcome = job.until_ended() => return self.answer(outcome),
                () = async { tokio::time::sleep(HEARTBEAT).await }, if token.is_some() => format!("running for {} s", began.elapsed().as_secs()),
            };
            if let Some(token) = token.clone() {
                steps += 1.0;
                let progress = ProgressNotificationParam::new(token, steps).with_message(message);
                let _ = context.peer.notify_progress(progress).await;
            }
        }
    }
}
