//! A call that the server runs as a task, which is polled until it has a result.
//!
//! On 2025-11-25 the task comes under `task`, and its result and questions through `tasks/result`. From 2026-07-28 its
//! fields are the result's own, and `tasks/get` has all the rest.

use std::collections::HashSet;
use std::time::Duration;

use rmcp::{Peer, RoleClient, ServiceError};
use serde_json::{Value, json};

use super::failure::{self, Trouble};
use super::input::Dialogue;
use super::message::untyped;
use super::round::Attempt;
use crate::support::fault::{Class, Fault};
use crate::support::{redact, text};

/// Many tasks end at once, so the first pauses are shorter than the server suggests.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const USUAL_PAUSE_MS: f64 = 1000.0;
const LONGEST_PAUSE_MS: f64 = 60_000.0;
/// How many polls in a row may get no answer.
const MAX_MISSES: u32 = 5;

pub fn is_task(result: &Value) -> bool {
    result["resultType"] == "task"
        || result["task"]["taskId"].is_string() && result.get("content").is_none()
}

/// Cancels the task unless it has ended.
struct Owned {
    params: Value,
    peer: Option<Peer<RoleClient>>,
}

impl Drop for Owned {
    fn drop(&mut self) {
        if let (Some(peer), Ok(runtime)) = (self.peer.take(), tokio::runtime::Handle::try_current())
        {
            let request = untyped("tasks/cancel", self.params.take());
            runtime.spawn(tokio::time::timeout(Duration::from_secs(10), async move {
                peer.send_request(request).await
            }));
        }
    }
}

fn usual_pause(task: &Value) -> Duration {
    let millis = task["pollIntervalMs"]
        .as_f64()
        .or(task["pollInterval"].as_f64());
    Duration::from_secs_f64(
        millis
            .unwrap_or(USUAL_PAUSE_MS)
            .clamp(50.0, LONGEST_PAUSE_MS)
            / 1000.0,
    )
}

fn status_message(task: &Value) -> String {
    text::one_line(
        &redact::redact(task["statusMessage"].as_str().unwrap_or_default()),
        1000,
    )
}

fn failed(attempt: &Attempt, task: &Value) -> Trouble {
    Trouble::Final(match serde_json::from_value(task["error"].clone()) {
        Ok(error) => failure::of_error(attempt.id, &error),
        Err(_) => Fault::new(
            Class::Tool,
            format!("{} failed: {}", attempt.id, status_message(task)),
        ),
    })
}

/// `None` for an answer that did not come, and may the next time. Asking about a task does no harm twice.
async fn ask(
    attempt: &Attempt<'_>,
    method: &str,
    params: Value,
    misses: &mut u32,
) -> Result<Option<Value>, Trouble> {
    let task = text::one_line(params["taskId"].as_str().unwrap_or_default(), 200);
    let why = match attempt.request(method, params).await {
        Ok(answer) => {
            *misses = 0;
            return Ok(Some(answer));
        }
        Err(trouble) => trouble.reason(attempt.id),
    };
    *misses += 1;
    if *misses >= MAX_MISSES || attempt.connection.is_lost() {
        return Err(Trouble::Lost(format!(
            "its task {task} could not be followed: {why}"
        )));
    }
    Ok(None)
}

/// On 2025-11-25 this waits for the task's end, and the server puts its questions meanwhile. The outer error is the
/// reason why the answer did not come, which it may the next time.
async fn fetch_result(
    attempt: &Attempt<'_>,
    task: &Value,
    params: &Value,
) -> Result<Result<Value, Trouble>, String> {
    match attempt.request("tasks/result", params.clone()).await {
        Ok(result) => Ok(Ok(result)),
        // Some servers keep no result of a task that failed, and say so in place of the cause.
        Err(_) if task["status"] == "failed" && !status_message(task).is_empty() => {
            Ok(Err(failed(attempt, task)))
        }
        Err(error @ Trouble::Service(ServiceError::McpError(_))) if task["status"] == "failed" => {
            Ok(Err(error))
        }
        Err(trouble) => Err(trouble.reason(attempt.id)),
    }
}

pub async fn follow(
    attempt: &Attempt<'_>,
    mut created: Value,
    dialogue: &mut Dialogue,
) -> Result<Value, Trouble> {
    let is_modern = created["resultType"] == "task";
    let mut task = if is_modern {
        created
    } else {
        created["task"].take()
    };
    let params = json!({"taskId": task["taskId"]});
    let mut owned = Owned {
        params: params.clone(),
        peer: Some(attempt.connection.service.peer().clone()),
    };
    let mut answered = HashSet::new();
    let mut pause = Duration::ZERO;
    let mut misses = 0;
    let mut missed_results = 0;
    let ending = loop {
        tokio::time::sleep(pause).await;
        pause = (pause * 3).max(FIRST_PAUSE).min(usual_pause(&task));
        let Some(latest) = ask(attempt, "tasks/get", params.clone(), &mut misses).await? else {
            continue;
        };
        if !status_message(&latest).is_empty() && latest["statusMessage"] != task["statusMessage"] {
            attempt
                .origin
                .client
                .progress(&format!("{}: {}", attempt.id, status_message(&latest)));
        }
        task = latest;
        match task["status"].as_str().unwrap_or_default() {
            "cancelled" => {
                break Err(Trouble::Lost(format!(
                    "the server cancelled its task. {}",
                    status_message(&task)
                )));
            }
            "completed" if task["result"].is_object() => break Ok(task["result"].take()),
            "failed" if is_modern => break Err(failed(attempt, &task)),
            "input_required" if is_modern => {
                let mut requests = task["inputRequests"]
                    .as_object()
                    .cloned()
                    .unwrap_or_default();
                requests.retain(|key, _| answered.insert(key.clone()));
                if !requests.is_empty() {
                    let (answers, _) = dialogue.answer(attempt, &requests).await?;
                    let update = json!({"taskId": params["taskId"], "inputResponses": answers});
                    while ask(attempt, "tasks/update", update.clone(), &mut misses)
                        .await?
                        .is_none()
                    {
                        tokio::time::sleep(pause).await;
                    }
                    pause = FIRST_PAUSE;
                }
            }
            "completed" | "failed" | "input_required" => {
                let why = match fetch_result(attempt, &task, &params).await {
                    Ok(ending) => break ending,
                    Err(why) => why,
                };
                missed_results += u32::from(task["status"] != "input_required");
                if missed_results >= MAX_MISSES {
                    break Err(Trouble::Lost(format!(
                        "its task has ended, and its result could not be had: {why}"
                    )));
                }
            }
            _ => {}
        }
    };
    owned.peer = None;
    ending
}
