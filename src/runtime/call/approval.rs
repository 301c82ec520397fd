//! Asking the person. The question and the answer never pass through the worker, so a snippet cannot answer for them.
//!
//! All the calls that wait at one time are one question, together with the later calls of their `call_many`.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use indexmap::{IndexMap, IndexSet};
use serde_json::json;
use serde_json::value::RawValue;

use super::approvals::{Asked, Unapproved};
use super::pipeline::Pipeline;
use super::prepare::{Call, Manner};
use super::summary::Summary;
use crate::catalog::Effect;
use crate::policy::Verdict;
use crate::runtime::caller::Yes;
use crate::support::client::{Answer, Question, QuestionForm};
use crate::support::fault::{Class, Fault};
use crate::support::{redact, text};

/// Nobody can approve what they are not shown, so longer arguments are refused and not cut.
const MAX_SHOWN_CHARS: usize = 20_000;
/// Up to this many calls are shown one by one.
const MAX_SHOWN_IN_FULL: usize = 3;
/// How long a question waits for the snippet to stop making calls, and then for its other calls to end or to join.
const UNTIL_IDLE: Duration = Duration::from_secs(5);
const UNTIL_ALL_WAIT: Duration = Duration::from_secs(1);
/// From this question of a run on, the agent is told to plan.
const MANY_QUESTIONS: usize = 3;

fn is_too_long(call: &Asked) -> bool {
    call.in_full.chars().count() > MAX_SHOWN_CHARS
}

/// What one question is about.
#[derive(Default)]
struct Matter {
    /// The calls that wait, and then those that their batches will make.
    calls: Vec<Arc<Asked>>,
    waiting: usize,
    /// The batches whose later calls are not known. A yes covers those that are like the ones shown.
    open_ended: IndexMap<u64, usize>,
}

impl Matter {
    fn message(&self) -> String {
        let calls = &self.calls;
        let heading = match calls.len() {
            1 => "Allow this call?".to_owned(),
            count => format!("Allow these {count} calls?"),
        };
        let mut parts = vec![heading];
        if calls.len() <= MAX_SHOWN_IN_FULL {
            parts.extend(calls.iter().map(|call| call.in_full.clone()));
        } else {
            let mut summary = Summary::default();
            for call in calls {
                summary.add(&call.id, call.decision.judged.effect, &call.arguments);
            }
            let (lines, is_whole) = summary.describe();
            parts.push(lines);
            parts.extend(
                (!is_whole)
                    .then(|| "To see all of them first, say no and ask for a plan.".to_owned()),
            );
        }
        for items in self.open_ended.values() {
            parts.push(format!(
                "This is the start of a batch of {items} items. A yes also covers what the rest of it sends with the same tools and effects."
            ));
        }
        let rules: IndexSet<&str> = calls
            .iter()
            .map(|call| call.decision.rule.as_str())
            .collect();
        let rules = Vec::from_iter(rules.into_iter().take(MAX_SHOWN_IN_FULL));
        parts.push(format!("Asked because {}.", rules.join("; and ")));
        text::printable(&redact::redact(&parts.join("\n\n")))
    }

    fn question(&self) -> Question {
        let is_one_tool = self.calls.iter().all(|call| call.id == self.calls[0].id);
        let tools = if is_one_tool {
            "this tool"
        } else {
            "these tools"
        };
        let choice = |title: String| json!({"type": "boolean", "title": title, "default": false});
        let choices = json!({
            "rest_of_run": choice(format!("Allow {tools} for the rest of this run")),
            "remember": choice("Do not ask again on this connection".to_owned()),
        });
        Question {
            message: self.message(),
            form: QuestionForm::Fields(json!({"type": "object", "properties": choices})),
        }
    }
}

impl Pipeline {
    /// For a call that is under `ask`.
    pub(super) async fn approve(&self, call: &Call, manner: &Manner) -> Result<(), Fault> {
        let asked = Arc::new(Asked::new(call, manner.batch));
        let answer = match self.earlier_answer(&asked) {
            Some(answer) => answer,
            None if is_too_long(&asked) => return Err(self.too_long(&asked)),
            None => self.wait_for_answer(&asked).await,
        };
        answer.map_err(|why| self.refusal(&asked, why, manner))
    }

    fn has_leave(&self, call: &Asked) -> bool {
        let effect = call.decision.judged.effect;
        self.context
            .leave
            .iter()
            .any(|leave| leave.covers(&call.id, &call.arguments, effect))
            || call.yes.is_among(&self.context.connection.approved.lock())
    }

    fn earlier_answer(&self, call: &Asked) -> Option<Result<(), Unapproved>> {
        if self.has_leave(call) {
            return Some(Ok(()));
        }
        self.approvals.answers.lock().earlier(call)
    }

    async fn wait_for_answer(&self, asked: &Arc<Asked>) -> Result<(), Unapproved> {
        self.approvals.answers.lock().join(asked);
        let _turn = self.asking.lock().await;
        self.settle_waiting();
        if asked.answer.get().is_none() {
            self.until_all_wait().await;
            let matter = self.matter().await;
            let answer = self.context.client.ask(matter.question()).await;
            self.take_answer(&matter, answer);
        }
        asked
            .answer
            .get()
            .copied()
            .unwrap_or(Err(Unapproved::Unanswered))
    }

    /// A call that began to wait while a question was open may be covered by its answer.
    fn settle_waiting(&self) {
        let waiting = self.approvals.answers.lock().waiting();
        for call in waiting {
            if let Some(answer) = self.earlier_answer(&call) {
                let _ = call.answer.set(answer);
            }
        }
    }

    async fn until_all_wait(&self) {
        let approvals = &self.approvals;
        if approvals.has_snippet.load(Ordering::Relaxed) {
            let idle = approvals.idle.notified();
            approvals.curious.notify_one();
            let _ = tokio::time::timeout(UNTIL_IDLE, idle).await;
        }
        let others_have_ended = async {
            while self.replays.count_open_calls() > approvals.answers.lock().waiting().len() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = tokio::time::timeout(UNTIL_ALL_WAIT, others_have_ended).await;
    }

    /// The calls of a batch that will need approval. One that is refused for another reason will be so in its turn.
    async fn foresee(&self, batch: u64) -> Option<Vec<Asked>> {
        let (name, bodies) = self.approvals.answers.lock().take_foreseen(batch)?;
        let mut calls = Vec::new();
        for body in serde_json::from_slice::<Vec<&RawValue>>(&bodies).ok()? {
            let body = bodies.slice_ref(body.get().as_bytes());
            let Ok(call) = self.rehearse(&name, body, Manner::default()).await else {
                continue;
            };
            if call.prepared.decision.verdict == Verdict::Ask
                && !self.replays.has_finished(&call.fingerprint)
            {
                calls.push(Asked::new(&call, Some(batch)));
            }
        }
        let for_run = self.approvals.answers.lock().for_run.clone();
        calls.retain(|call| {
            !is_too_long(call) && !self.has_leave(call) && !call.yes.is_among(&for_run)
        });
        Some(calls)
    }

    async fn matter(&self) -> Matter {
        let calls = self.approvals.answers.lock().waiting();
        let mut matter = Matter {
            waiting: calls.len(),
            calls: calls.clone(),
            ..Matter::default()
        };
        let mut batches = IndexMap::<u64, HashMap<&str, usize>>::new();
        for call in &calls {
            if let Some(batch) = call.batch {
                *batches
                    .entry(batch)
                    .or_default()
                    .entry(&call.fingerprint)
                    .or_default() += 1;
            }
        }
        for (batch, mut waiting) in batches {
            let Some(foreseen) = self.foresee(batch).await else {
                let items = self
                    .approvals
                    .answers
                    .lock()
                    .batches
                    .get(&batch)
                    .map_or(0, |it| it.items);
                matter
                    .open_ended
                    .extend((items > waiting.values().sum()).then_some((batch, items)));
                continue;
            };
            for call in foreseen {
                match waiting.get_mut(call.fingerprint.as_str()) {
                    Some(left @ 1..) => *left -= 1,
                    _ => matter.calls.push(call.into()),
                }
            }
        }
        matter
    }

    fn take_answer(&self, matter: &Matter, answer: Option<Answer>) {
        let (outcome, fields) = match answer {
            Some(Answer::Accept(fields)) => (Ok(()), fields),
            Some(Answer::Decline) => (Err(Unapproved::Declined), json!({})),
            Some(Answer::Cancel) => (Err(Unapproved::Unanswered), json!({})),
            None => (Err(Unapproved::NobodyToAsk), json!({})),
        };
        let remember = |yeses: &mut Vec<Yes>, call: &Asked| {
            if !call.yes.is_among(yeses) {
                yeses.push(call.yes.clone());
            }
        };
        let answers = &mut *self.approvals.answers.lock();
        for (at, call) in matter.calls.iter().enumerate() {
            let _ = call.answer.set(outcome);
            if fields["remember"] == true {
                remember(&mut self.context.connection.approved.lock(), call);
            }
            if fields["rest_of_run"] == true {
                remember(&mut answers.for_run, call);
            }
            let Some((number, batch)) = call
                .batch
                .and_then(|it| Some((it, answers.batches.get_mut(&it)?)))
            else {
                continue;
            };
            match outcome {
                Err(why) => batch.refusal = Some(why),
                Ok(()) if at >= matter.waiting => {
                    *batch.approved.entry(call.fingerprint.clone()).or_default() += 1
                }
                Ok(()) if matter.open_ended.contains_key(&number) => {
                    remember(&mut batch.yeses, call)
                }
                Ok(()) => {}
            }
        }
        answers.questions += 1;
        let is_of_changes = matter
            .calls
            .iter()
            .any(|call| call.yes.effect != Effect::Read);
        if answers.questions == MANY_QUESTIONS
            && is_of_changes
            && self.approvals.has_snippet.load(Ordering::Relaxed)
        {
            self.context.notes.add(format!(
                "The user was asked again and again. Next time pass {}: all the changes of a plan are one question.",
                self.context.option_names.plan
            ));
        }
    }

    fn too_long(&self, call: &Asked) -> Fault {
        let why = format!(
            "and its arguments are longer than the {MAX_SHOWN_CHARS} characters that can be shown"
        );
        let plan = self.context.option_names.plan;
        needs_approval(call, &why).with_hint(format!(
            "Send less at a time, pass {plan}, or ask the user to {}.",
            call.decision.remedy
        ))
    }

    fn refusal(&self, call: &Asked, why: Unapproved, manner: &Manner) -> Fault {
        let plan = self.context.option_names.plan;
        let can_plan = call.yes.effect != Effect::Read && manner.applied.is_none();
        let was_asked_often = self.approvals.answers.lock().questions >= MANY_QUESTIONS;
        let (why, mut hint) = match why {
            Unapproved::Declined => (
                "and they declined",
                "Do not try again; ask the user what they would like instead.".to_owned(),
            ),
            Unapproved::Unanswered => (
                "and they did not answer",
                "Ask the user whether to try again.".to_owned(),
            ),
            Unapproved::NobodyToAsk => {
                let planning = match can_plan {
                    true => format!(
                        "Send the code again with {plan}: the user can approve a plan at a terminal. Or the"
                    ),
                    false => "The".to_owned(),
                };
                let hint = format!(
                    "{planning} user can {}, or run it with `toolplane run`, which asks or takes `--approve`.",
                    call.decision.whole_remedy()
                );
                return needs_approval(call, "but there is nobody to ask here").with_hint(hint);
            }
        };
        if can_plan && was_asked_often {
            hint += &format!(" With {plan}, they see all the changes first, in one question.");
        } else if can_plan {
            hint += &format!(
                " If they saw no question, pass {plan}: they can approve a plan at a terminal."
            );
        }
        needs_approval(call, why).with_hint(hint)
    }
}

fn needs_approval(call: &Asked, why: &str) -> Fault {
    let message = format!(
        "{} needs the user's approval ({}), {why}",
        call.id, call.decision.rule
    );
    Fault::new(Class::Permission, message)
}
