//! Asking the person. The question and the answer never pass through the worker, so a snippet cannot answer for them.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::clock::Clock;
use crate::runtime::caller::Connection;
use crate::sources::Prepared;
use crate::support::client::{Answer, Client, Question, QuestionForm};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, redact, text};

/// In all, for one run.
const MAX_WAIT: Duration = Duration::from_secs(300);
/// Nobody can approve what they are not shown, so longer arguments are refused and not cut.
const MAX_SHOWN_CHARS: usize = 20_000;

/// A client whose questions stop the run's clock.
pub struct Timed {
    pub client: Arc<dyn Client>,
    pub clock: Arc<Clock>,
    pub began: Instant,
}

#[async_trait::async_trait]
impl Client for Timed {
    async fn ask(&self, question: Question) -> Option<Answer> {
        let _pause = self.clock.pause();
        let waited = self.began.elapsed().saturating_sub(self.clock.elapsed());
        tokio::time::timeout(MAX_WAIT.saturating_sub(waited), self.client.ask(question))
            .await
            .unwrap_or(Some(Answer::Cancel))
    }

    fn progress(&self, message: &str) {
        self.client.progress(message);
    }

    fn time_left(&self) -> Duration {
        self.clock.time_left()
    }
}

/// The call as the person will see it.
fn in_full(call: &Prepared) -> String {
    let headline = call.headline().replace('\n', "\\n");
    if call.sender.command_line().is_none() {
        return format!("{headline}\n{}", exact::to_string_pretty(&call.arguments));
    }
    // The command line shows the words already.
    let mut rest = call.arguments.as_object().cloned().unwrap_or_default();
    rest.shift_remove("args");
    let rest = if rest.is_empty() {
        String::new()
    } else {
        format!("\n{:#}", json!(rest))
    };
    format!("{}: {headline}{rest}", call.id)
}

pub async fn approve(
    connection: &Connection,
    client: &dyn Client,
    call: &Prepared,
) -> Result<(), Fault> {
    let Prepared { id, decision, .. } = call;
    // A yes to one effect or one subcommand is none to another.
    let key = format!(
        "{id} {:?} {} {}",
        decision.judged.effect, decision.rule, decision.remedy
    );
    if connection.approved.lock().contains(&key) {
        return Ok(());
    }
    let refuse = |why: &str, hint: String| {
        Fault::new(
            Class::Permission,
            format!("{id} needs the user's approval ({}), {why}", decision.rule),
        )
        .with_hint(hint)
    };
    let shown = &in_full(call);
    if shown.chars().count() > MAX_SHOWN_CHARS {
        let why = format!(
            "and its arguments are longer than the {MAX_SHOWN_CHARS} characters that can be shown"
        );
        return Err(refuse(
            &why,
            format!(
                "Send less at a time, or ask the user to {}.",
                decision.remedy
            ),
        ));
    }
    let remember = json!({"type": "boolean", "title": "Do not ask again on this connection", "default": false});
    let question = Question {
        message: format!(
            "Allow this call?\n\n{}\n\nAsked because {}.",
            text::printable(&redact::redact(shown)),
            decision.rule
        ),
        form: QuestionForm::Fields(json!({"type": "object", "properties": {"remember": remember}})),
    };
    match client.ask(question).await {
        Some(Answer::Accept(fields)) => {
            connection
                .approved
                .lock()
                .extend((fields["remember"] == true).then_some(key));
            Ok(())
        }
        Some(Answer::Decline) => Err(refuse(
            "and they declined",
            "Do not try again; ask the user what they would like instead.".into(),
        )),
        Some(Answer::Cancel) => Err(refuse(
            "and they did not answer",
            "Ask the user whether to try again.".into(),
        )),
        None => Err(refuse(
            "but there is nobody to ask here",
            format!(
                "The user can {}, or run it at a terminal with `toolplane run`.",
                decision.whole_remedy()
            ),
        )),
    }
}
