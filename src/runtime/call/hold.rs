//! The step that keeps a plan's changes from being sent: it records the call, and gives the snippet a stand-in.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::context::{CallContext, count};
use super::prepare::{Call, Spelt};
use super::resume::source_of;
use crate::policy::Basis;
use crate::sandbox::files::{Overlay, Unrecorded};
use crate::sources::{Form, Payload};
use crate::store::history::{CallState, Identity, Step};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, offload, redact, text};

/// A sample shows the first call of each of this many tools, and the last call.
const MAX_SAMPLES: usize = 5;
const SAMPLE_CHARS: usize = 400;

/// Where and why a plan ends ahead of its code.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EarlyEnd {
    pub line: Option<u32>,
    /// Such as "a branch on <number of call 1>".
    pub need: String,
}

#[derive(Default)]
pub struct Held {
    pub calls: usize,
    pub changes: IndexMap<String, usize>,
    /// The calls that were sent because their names sound like reads.
    pub guessed_reads: IndexMap<String, usize>,
    /// A call's number, its capability and its arguments.
    pub samples: Vec<(usize, String, Value)>,
    /// A hash of each changed source's destination.
    pub destinations: IndexMap<String, String>,
    pub end: Option<EarlyEnd>,
    /// Why the plan cannot be applied, whatever its code has caught.
    pub failure: Option<Fault>,
    reads: HashSet<String>,
}

/// The state of a run that plans.
pub struct Planning {
    pub held: Mutex<Held>,
    pub overlay: Arc<Mutex<Overlay>>,
    /// It is cancelled when the plan ends early.
    pub ended: CancellationToken,
    /// It keeps the calls' numbers in the order of their records.
    recording: tokio::sync::Mutex<()>,
}

fn sample_of(arguments: &[u8]) -> Value {
    let whole = exact::from_slice(arguments).ok();
    let whole = whole.filter(|_| arguments.len() <= SAMPLE_CHARS);
    let start = &arguments[..arguments.len().min(SAMPLE_CHARS * 4)];
    whole.unwrap_or_else(|| text::one_line(&String::from_utf8_lossy(start), SAMPLE_CHARS).into())
}

/// The call's identity, with what it takes to make it again.
fn with_step(call: &Call, spelt: &Spelt, after: usize) -> Arc<Identity> {
    let step = Step {
        name: spelt.name.to_string(),
        body: String::from_utf8_lossy(&redact::conceal(spelt.body.clone())).into(),
        is_patient: spelt.manner.is_patient,
        effect: call.prepared.decision.judged.effect,
        after,
    };
    Arc::new(Identity {
        step: Some(step.into()),
        ..(*call.identity).clone()
    })
}

impl Planning {
    pub fn new(overlay: Overlay) -> Self {
        Self {
            held: Mutex::default(),
            overlay: Arc::new(overlay.into()),
            ended: CancellationToken::new(),
            recording: Default::default(),
        }
    }

    /// The first reason counts. Only the guest knows the line, and may tell it later.
    pub fn end(&self, line: Option<u32>, need: &str) -> Fault {
        let mut held = self.held.lock();
        let need = text::one_line(need, 300);
        let end = held.end.get_or_insert(EarlyEnd { line, need });
        end.line = end.line.or(line);
        self.ended.cancel();
        Fault::new(Class::PlanEnds, &end.need)
    }

    pub fn check_not_ended(&self) -> Result<(), Fault> {
        let held = self.held.lock();
        match (&held.failure, &held.end) {
            (Some(failure), _) => Err(failure.clone()),
            (_, Some(end)) => Err(Fault::new(Class::PlanEnds, &end.need)),
            _ => Ok(()),
        }
    }

    pub fn fault_of(&self, problem: Unrecorded) -> Fault {
        match problem {
            Unrecorded::StandIn(file) => {
                self.end(None, &format!("a result that goes into `{file}`"))
            }
            Unrecorded::Failed(why) => self.fail(Fault::new(Class::Runtime, why)),
        }
    }

    fn fail(&self, fault: Fault) -> Fault {
        self.held.lock().failure.get_or_insert(fault).clone()
    }

    /// Ahead of the step that may replay it. Applying the plan may make it again, to see if it still holds.
    pub(super) fn before_read(&self, call: &mut Call, spelt: &Spelt) -> Result<(), Fault> {
        let id = &call.prepared.id;
        if let Some(stand_in) = call.blanks.0.first() {
            return Err(self.end(
                None,
                &format!("a read, {id}, that takes {}", stand_in.label()),
            ));
        }
        let mut held = self.held.lock();
        let is_repeated = !held.reads.insert(call.fingerprint.clone());
        let is_changed = held.destinations.contains_key(source_of(id));
        drop(held);
        if is_repeated && is_changed {
            return Err(self.end(
                None,
                &format!("the same read of {id} again, which would not see the planned changes"),
            ));
        }
        call.identity = with_step(call, spelt, 0);
        Ok(())
    }

    /// For a read that goes to its source.
    pub(super) fn note_read(&self, call: &Call, context: &CallContext) {
        let id = &call.prepared.id;
        let source = source_of(id);
        let mut held = self.held.lock();
        if call.prepared.decision.judged.basis == Basis::Guess {
            count(&mut held.guessed_reads, id, 1);
        }
        if held.destinations.contains_key(source) {
            context.notes.add(format!(
                "{id} was read after changes to {source} were planned, and does not see them."
            ));
        }
        // The overlay may be busy with a large file.
        if self
            .overlay
            .try_lock()
            .is_none_or(|overlay| overlay.has_changes())
        {
            context
                .notes
                .add("Tools were read after changes to files were planned, and do not see them.");
        }
    }

    pub(super) async fn note_replay(&self) {
        let overlay = self.overlay.clone();
        offload::work(overlay.is_locked(), move || overlay.lock().note_replay()).await;
    }

    /// Programs, servers and helpers may run on this machine, and so may change the workspace.
    pub fn note_read_of_file(&self, context: &CallContext) {
        let held = self.held.lock();
        if held.destinations.keys().any(|it| !it.starts_with("api:")) {
            context.notes.add(
                "Files were read after calls were planned, and do not show what those will change. If that matters, end the stage \
                ahead of the read with `if result: pass` on the call's result.",
            );
        }
    }

    /// `replaces` is an earlier call that this one will send again.
    pub(super) async fn hold(
        &self,
        call: &Call,
        spelt: &Spelt,
        replaces: Option<i64>,
        context: &CallContext,
    ) -> Result<Payload, Fault> {
        let _turn = self.recording.lock().await;
        self.check_not_ended()?;
        let earlier = self.held.lock().calls;
        let needed = call.blanks.0.iter().map(|stand_in| stand_in.call).max();
        if needed > Some(earlier) {
            return Err(Fault::new(
                Class::Value,
                "its arguments have a stand-in for no call of this plan",
            ));
        }
        let overlay = self.overlay.clone();
        let is_heavy = overlay.try_lock().is_none_or(|it| it.has_unrecorded());
        let recorded =
            offload::work(is_heavy, move || overlay.lock().record_for_call(earlier)).await;
        recorded.map_err(|problem| self.fault_of(problem))?;

        let mut record = call.record(replaces);
        let after = spelt.manner.after.min(earlier).max(needed.unwrap_or(0));
        record.identity = with_step(call, spelt, after);
        // Nothing waits between the call's number and its row, so a call that is cancelled has neither.
        let open = context.begin_record(&mut record, false).await;
        let open = open.map_err(|fault| self.fail(fault))?;
        self.check_not_ended()?;
        open.into_iter()
            .for_each(|open| open.end(CallState::Planned, None));
        let number = self.held.lock().add(call);
        Ok(Payload {
            form: Form::StandIn,
            body: number.to_string().into(),
        })
    }
}

impl Held {
    /// It returns the call's number.
    fn add(&mut self, call: &Call) -> usize {
        let id = &call.prepared.id;
        self.calls += 1;
        if !self.changes.contains_key(id) {
            let destination = text::fingerprint(call.source.destination());
            self.destinations
                .insert(source_of(id).to_owned(), destination);
        }
        count(&mut self.changes, id, 1);
        let firsts = self.changes.len() - usize::from(self.changes[id] == 1);
        self.samples.truncate(firsts.min(MAX_SAMPLES));
        self.samples
            .push((self.calls, id.clone(), sample_of(&call.recorded)));
        self.calls
    }
}
