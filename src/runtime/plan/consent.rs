//! The one question about a plan, and the way round a client that cannot show it.

use std::time::Duration;

use serde_json::json;

use super::record::Record;
use super::review::summary_of;
use super::{Applying, Asking, of_error};
use crate::store::history::Consent;
use crate::support::client::{Answer, Question, QuestionForm};
use crate::support::fault::{Class, Fault};
use crate::support::text;

const LOOK_EVERY: Duration = Duration::from_millis(200);

pub(super) fn rejected(plan: &Record) -> Fault {
    Fault::new(
        Class::Permission,
        format!("the user has rejected the plan {}", plan.id),
    )
    .with_hint("Do not try again; ask the user what they would like instead.")
}

/// Why the user has to be asked.
fn needs_approval(plan: &Record, then: &str) -> Fault {
    let changed = match &*plan.changed_reads {
        "" => String::new(),
        changes => format!(
            ". What it read has changed since: {}",
            text::one_line(changes, 1500)
        ),
    };
    Fault::new(
        Class::Permission,
        format!(
            "the plan {} needs the user's approval, {then}{changed}",
            plan.id
        ),
    )
}

impl Applying<'_> {
    /// Until the user has approved or rejected it at a terminal.
    async fn until_decided(&self, plan: &Record) -> Result<bool, Fault> {
        loop {
            match self.history.consent(plan.number).await.map_err(of_error)? {
                Consent::Approved => return Ok(true),
                Consent::Rejected => return Err(rejected(plan)),
                Consent::Unasked | Consent::Awaited => tokio::time::sleep(LOOK_EVERY).await,
            }
        }
    }

    async fn record(&self, plan: &Record, consent: Consent) -> Result<(), Fault> {
        let set = self
            .history
            .set_consent(plan.number, consent, plan.changed_reads.clone());
        set.await.map(drop).map_err(of_error)
    }

    /// The yes is kept, so that an apply which has to go on later does not ask again.
    async fn take_yes(&self, plan: &Record) -> Result<bool, Fault> {
        self.record(plan, Consent::Approved).await?;
        self.until_decided(plan).await
    }

    async fn ask(&self, plan: &Record) -> Result<bool, Fault> {
        let context = &self.calls.context;
        let id = &plan.id;
        let fields = match self.asking {
            Asking::Always => json!({}),
            // With full access, Codex says yes by itself to a form that has no fields.
            _ => json!({"note": {"type": "string", "title": "A note for the agent (optional)"}}),
        };
        let question = Question {
            message: format!(
                "Apply this plan?\n\n{}\n\nTo see every call and diff, run `toolplane approve {id}` in a terminal.",
                summary_of(plan)
            ),
            form: QuestionForm::Fields(json!({"type": "object", "properties": fields})),
        };
        let answer = tokio::select! {
            answer = context.client.ask(question) => answer,
            decided = self.until_decided(plan), if self.asking == Asking::ByPolicy => return decided,
        };
        let approve = format!("`toolplane approve {id}` in a terminal");
        let again = format!(
            "call {} again, which waits for that",
            (context.option_names.apply)(id)
        );
        let (then, hint) = match (answer, self.asking) {
            (Some(Answer::Accept(fields)), _) => {
                if let Some(note) = fields["note"].as_str().filter(|it| !it.trim().is_empty()) {
                    context
                        .notes
                        .add(format!("With their yes, the user says: {note}"));
                }
                return self.take_yes(plan).await;
            }
            (None, Asking::Always) => (
                "but there is no terminal to ask in",
                "Pass --yes to apply it without a question.".to_owned(),
            ),
            (_, Asking::Always) => (
                "and did not get it",
                format!("`toolplane reject {id}` drops it for good."),
            ),
            (None, _) => (
                "but there is nobody to ask here",
                format!("Ask the user to run {approve}. Then {again}."),
            ),
            (Some(_), _) => (
                "and the client said no",
                format!(
                    "If the user saw the question, ask what they would like instead. If they saw none, they can run {approve}; then {again}."
                ),
            ),
        };
        if self.asking == Asking::ByPolicy {
            self.record(plan, Consent::Awaited).await?;
        }
        Err(needs_approval(plan, then).with_hint(format!("Nothing was sent. {hint}")))
    }

    /// It says whether the user has said yes. If it succeeds without that, none was needed.
    pub(super) async fn consent(&self, plan: &Record, policy_asks: bool) -> Result<bool, Fault> {
        let has_changed = !plan.changed_reads.is_empty();
        match (plan.consent, self.asking) {
            (Consent::Rejected, _) => Err(rejected(plan)),
            (Consent::Approved, _) => Ok(true),
            _ if plan.is_empty() => Ok(false),
            // That yes was given without knowing of the change.
            (_, Asking::Approved) if has_changed => {
                let hint = format!(
                    "Nothing was sent. {} Or look at it with `toolplane approve {}`.",
                    self.plan_again(plan),
                    plan.id
                );
                Err(needs_approval(plan, "and no script can give that").with_hint(hint))
            }
            (_, Asking::Approved) => self.take_yes(plan).await,
            (Consent::Unasked, Asking::ByPolicy) if !policy_asks && !has_changed => Ok(false),
            (Consent::Awaited, Asking::ByPolicy) => {
                let context = &self.calls.context;
                let waiting = format!(
                    "waiting for the user to run `toolplane approve {}`",
                    plan.id
                );
                context.client.progress(&waiting);
                let mut note = context.notes.if_abandoned();
                note.set(format!("It was still {waiting}."));
                let decided = self.until_decided(plan).await;
                note.forget();
                decided
            }
            _ => self.ask(plan).await,
        }
    }
}
