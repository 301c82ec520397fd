//! The rounds of one call, until the server has its result.

use std::sync::atomic::Ordering;
use std::time::Duration;

use rmcp::ServiceError;
use rmcp::model::ClientRequest;
use serde_json::Value;

use super::failure::{Fate, Trouble};
use super::input::Dialogue;
use super::round::Attempt;
use super::{message, tasks};

/// Up to 2025-11-25: the server has done nothing, and will not until the user has visited a page.
const PAGE_REQUIRED: i32 = -32042;

fn pages_of(trouble: &Trouble) -> Option<Vec<Value>> {
    let Trouble::Service(ServiceError::McpError(error)) = trouble else {
        return None;
    };
    let listed = error
        .data
        .as_ref()
        .filter(|_| error.code.0 == PAGE_REQUIRED)?["elicitations"]
        .as_array()?;
    let pages = Vec::from_iter(
        listed
            .iter()
            .filter(|page| page["url"].is_string())
            .cloned(),
    );
    (!pages.is_empty()).then_some(pages)
}

/// The pipeline would start the call over, so a later round waits out a 429 here.
async fn wait_if_refused(attempt: &Attempt<'_>, trouble: Trouble) -> Result<(), Trouble> {
    if !attempt.has_begun.load(Ordering::Relaxed)
        || !matches!(trouble, Trouble::Service(ServiceError::TransportSend(_)))
    {
        return Err(trouble);
    }
    let fault = match trouble.fate(attempt.id) {
        Fate::Known(fault) => fault,
        Fate::Unsent(why) | Fate::Unknown(why) | Fate::Doubtful(why) => {
            return Err(Trouble::Lost(why));
        }
    };
    let wait = fault.rate_refusal.as_ref().map(|refusal| {
        refusal
            .retry_after
            .unwrap_or_default()
            .max(Duration::from_millis(500))
    });
    match wait.filter(|wait| *wait < attempt.origin.client.time_left()) {
        Some(wait) => tokio::time::sleep(wait).await,
        None => return Err(Trouble::Lost(fault.message)),
    }
    Ok(())
}

/// `params` gives those of `first` again. From 2026-07-28 a server that needs input returns its questions, and is
/// called again with the answers.
pub async fn exchange(
    attempt: &Attempt<'_>,
    method: &str,
    first: ClientRequest,
    params: impl Fn() -> Value,
) -> Result<Value, Trouble> {
    let mut request = first;
    let mut latest = None;
    let mut dialogue = Dialogue::default();
    loop {
        match attempt.round(request).await {
            Ok((result, _attending)) if tasks::is_task(&result) => {
                attempt.has_begun.store(true, Ordering::Relaxed);
                return tasks::follow(attempt, result, &mut dialogue).await;
            }
            Ok((result, _)) if result["resultType"] != "input_required" => return Ok(result),
            Ok((result, _)) => {
                attempt.has_begun.store(true, Ordering::Relaxed);
                let mut next = params();
                let mut has_news = false;
                if let Some(requests) = result["inputRequests"].as_object() {
                    (next["inputResponses"], has_news) = dialogue.answer(attempt, requests).await?;
                }
                if let Some(state) = result.get("requestState") {
                    next["requestState"] = state.clone();
                }
                if !has_news {
                    dialogue.pause(attempt).await?;
                }
                latest = Some(next);
            }
            Err(trouble) => match pages_of(&trouble) {
                Some(pages) => dialogue.visit(attempt, &pages).await?,
                None => wait_if_refused(attempt, trouble).await?,
            },
        }
        request = match latest.clone().unwrap_or_else(&params) {
            params if params.get("task").is_some() => message::untyped(method, params),
            params => message::request(method, params)?,
        };
    }
}
