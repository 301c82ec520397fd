//! What one run knows of the user's answers, and which calls wait for one. `approval.rs` is the step that asks.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::Notify;

use super::prepare::Call;
use crate::policy::{self, Basis, Decision};
use crate::runtime::caller::Yes;
use crate::support::exact;

const MAX_BATCHES: usize = 100_000;
/// For the arguments of all the batches that have not been asked about.
const MAX_FORESEEN_BYTES: usize = 64 << 20;

/// Why a call that needs approval has none.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Unapproved {
    Declined,
    Unanswered,
    NobodyToAsk,
}

/// A call as the person will see it.
pub struct Asked {
    pub id: String,
    pub arguments: Value,
    pub in_full: String,
    pub decision: Decision,
    pub fingerprint: String,
    pub batch: Option<u64>,
    /// What a yes that lasts would cover.
    pub yes: Yes,
    pub answer: OnceLock<Result<(), Unapproved>>,
}

fn in_full(call: &Call) -> String {
    let call = &call.prepared;
    let headline = call.headline().replace('\n', "\\n");
    if call.sender.command_line().is_none() {
        return format!("{headline}\n{}", exact::to_string_pretty(&call.arguments));
    }
    // The command line shows the words already.
    let mut rest = call.arguments.as_object().cloned().unwrap_or_default();
    rest.shift_remove("args");
    if rest.is_empty() {
        return format!("{}: {headline}", call.id);
    }
    format!("{}: {headline}\n{:#}", call.id, Value::from(rest))
}

impl Asked {
    pub fn new(call: &Call, batch: Option<u64>) -> Self {
        let prepared = &call.prepared;
        let decision = &prepared.decision;
        // The words of an effect's question differ from call to call. Its remedy names the tool, or the subcommand.
        let rule = if decision.is_for_effect {
            ""
        } else {
            &decision.rule
        };
        let is_judged_by_sql = matches!(decision.judged.basis, Basis::Sql(_));
        let yes = Yes {
            question: format!("{} {rule} {}", prepared.id, decision.remedy),
            effect: decision.judged.effect,
            sql: if is_judged_by_sql {
                None
            } else {
                policy::effect_of_any_sql(&prepared.arguments)
            },
        };
        Self {
            id: prepared.id.clone(),
            arguments: prepared.arguments.clone(),
            in_full: in_full(call),
            decision: decision.clone(),
            fingerprint: call.fingerprint.clone(),
            batch,
            yes,
            answer: OnceLock::new(),
        }
    }
}

/// One `call_many`.
#[derive(Default)]
pub struct Batch {
    pub items: usize,
    /// Its tool and the arguments of all its calls, until a question has shown them.
    foreseen: Option<(String, Bytes)>,
    /// The calls that were approved ahead of their turn, by their fingerprints.
    pub approved: HashMap<String, usize>,
    /// For a batch whose later calls nobody can know yet.
    pub yeses: Vec<Yes>,
    pub refusal: Option<Unapproved>,
}

#[derive(Default)]
pub struct Answers {
    waiting: Vec<Weak<Asked>>,
    pub for_run: Vec<Yes>,
    pub batches: HashMap<u64, Batch>,
    pub questions: usize,
    foreseen_bytes: usize,
}

impl Answers {
    pub fn add_batch(&mut self, number: u64, items: usize, foreseen: Option<(String, Bytes)>) {
        let has_room = |(_, bodies): &(String, Bytes)| {
            self.foreseen_bytes + bodies.len() <= MAX_FORESEEN_BYTES
        };
        let foreseen = foreseen.filter(has_room);
        if self.batches.len() < MAX_BATCHES {
            self.foreseen_bytes += foreseen.as_ref().map_or(0, |(_, bodies)| bodies.len());
            self.batches.entry(number).or_insert(Batch {
                items,
                foreseen,
                ..Batch::default()
            });
        }
    }

    pub fn take_foreseen(&mut self, batch: u64) -> Option<(String, Bytes)> {
        let (name, bodies) = self.batches.get_mut(&batch)?.foreseen.take()?;
        self.foreseen_bytes -= bodies.len();
        Some((name, bodies))
    }

    /// What an earlier answer says of this call, if one does.
    pub fn earlier(&mut self, call: &Asked) -> Option<Result<(), Unapproved>> {
        if call.yes.is_among(&self.for_run) {
            return Some(Ok(()));
        }
        let batch = self.batches.get_mut(&call.batch?)?;
        if let Some(left @ 1..) = batch.approved.get_mut(&call.fingerprint) {
            *left -= 1;
            return Some(Ok(()));
        }
        let approval = call.yes.is_among(&batch.yeses).then_some(Ok(()));
        batch.refusal.map(Err).or(approval)
    }

    /// The call waits until it has its answer, or is dropped.
    pub fn join(&mut self, call: &Arc<Asked>) {
        self.waiting.push(Arc::downgrade(call));
    }

    pub fn waiting(&mut self) -> Vec<Arc<Asked>> {
        self.waiting.retain(|call| {
            call.upgrade()
                .is_some_and(|call| call.answer.get().is_none())
        });
        self.waiting.iter().filter_map(Weak::upgrade).collect()
    }
}

#[derive(Default)]
pub struct Approvals {
    pub answers: Mutex<Answers>,
    /// Whether a snippet makes the calls, and so can be asked whether more are coming.
    pub has_snippet: AtomicBool,
    pub curious: Notify,
    pub idle: Notify,
}
