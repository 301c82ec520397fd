//! The steps of a call, in their order: resolve, prepare, policy, limits, replay, approval, send, redact, record.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::approval::approve;
use super::audited::Audited;
use super::clock::Clock;
use super::hooks::Hooks;
use super::observe::observe;
use super::prepare::{Call, cost_of, prepare};
use super::replay::{Candidate, Replay, Verdict as ReplayVerdict, too_large_to_replay};
use crate::catalog::Effect;
use crate::policy::Verdict;
use crate::runtime::caller::Connection;
use crate::runtime::discover::{View, target_of};
use crate::runtime::output::Notes;
use crate::sandbox::workspace;
use crate::sources::{FindFolder, Form, Origin, Payload, Prepared, Reply};
use crate::store::history::{CallStart, CallState, EarlierCall, Journal};
use crate::support::budget::{Budget, Charge};
use crate::support::client::Client;
use crate::support::fault::{Class, Fault};
use crate::support::redact::MARK;
use crate::support::{offload, text};

/// Larger arguments are parsed and checked on a blocking thread.
const HEAVY_ARGUMENT_BYTES: usize = 32 << 10;

/// The run that the calls belong to.
pub struct CallContext {
    pub run: Arc<str>,
    pub view: View,
    pub connection: Arc<Connection>,
    pub hooks: Arc<Hooks>,
    pub client: Arc<dyn Client>,
    pub clock: Arc<Clock>,
    pub notes: Arc<Notes>,
    pub journal: Option<Arc<Journal>>,
    pub find_folder: FindFolder,
}

#[derive(Default)]
pub struct Tally {
    pub made: usize,
    pub completed: IndexMap<String, usize>,
    /// The calls with effects that have completed, or may have.
    pub effects: usize,
    pub replayed: usize,
}

/// One run's calls, which may be concurrent.
pub struct Pipeline {
    context: CallContext,
    replay: Mutex<Replay>,
    tally: Mutex<Tally>,
    arguments: Arc<Budget>,
    /// For results that the worker has not read yet.
    pub results: Arc<Budget>,
    /// Calls leave in the order in which they were made, so none overtakes one that waits at either of these steps.
    preparing: tokio::sync::Mutex<()>,
    recording: tokio::sync::Mutex<()>,
}

impl Pipeline {
    pub fn new(context: CallContext) -> Self {
        let memory = (context.view.snapshot.config.memory_mb() as usize).saturating_mul(1 << 20);
        Self {
            context,
            replay: Mutex::default(),
            tally: Mutex::default(),
            arguments: Budget::new(memory),
            results: Budget::new(memory / 4),
            preparing: Default::default(),
            recording: Default::default(),
        }
    }

    pub fn resume_after(&self, earlier: Vec<EarlierCall>) {
        *self.replay.lock() = Replay::new(earlier);
    }

    pub fn take_tally(&self) -> Tally {
        std::mem::take(&mut self.tally.lock())
    }

    /// `body` is `[positional, keywords]`.
    pub async fn call(&self, name: &str, body: Bytes, raw: bool) -> Result<Payload, Fault> {
        let mut audited = Audited::new(&self.context.view.requester, &self.context.notes, name);
        match self.steps(name, body, raw, &mut audited).await {
            Ok(payload) => {
                audited.outcome.get_or_insert("ok");
                let charge = self.results.charge(payload.body.len());
                Ok(Payload {
                    body: charge.attach(payload.body),
                    ..payload
                })
            }
            Err(fault) => {
                audited.outcome = Some(fault.class.name());
                Err(Fault {
                    capability: audited.capability.clone(),
                    ..fault
                })
            }
        }
    }

    async fn steps(
        &self,
        name: &str,
        body: Bytes,
        raw: bool,
        audited: &mut Audited<'_>,
    ) -> Result<Payload, Fault> {
        let context = &self.context;
        let (call, _charge) = self.prepare(name, body, raw).await?;
        let prepared = &call.prepared;
        audited.describe(prepared);
        prepared
            .notes
            .iter()
            .for_each(|note| context.notes.add(note));

        audited.decision = "deny";
        if prepared.decision.is_denied() {
            return Err(prepared
                .decision
                .refusal(&text::one_line(&prepared.headline(), 300)));
        }
        context.hooks.check(prepared, &context.run)?;
        audited.decision = "allow";
        self.count()?;

        let candidate = Candidate {
            capability: &prepared.id,
            fingerprint: &call.fingerprint,
            arguments: &prepared.arguments,
            may_be_repeated: prepared.effect.may_be_repeated(),
            again: call.again,
        };
        let (position, verdict) = self.replay.lock().judge(candidate)?;
        let replaces = match verdict {
            ReplayVerdict::Send { replaces } => replaces,
            ReplayVerdict::Reuse(earlier) => match self.replayed(&call, position, earlier).await {
                Some(payload) => {
                    audited.outcome = Some("replayed");
                    return Ok(payload);
                }
                None if candidate.is_harmless() => Some(earlier),
                None => return Err(too_large_to_replay(&prepared.id)),
            },
        };

        if prepared.decision.verdict == Verdict::Ask {
            audited.decision = "ask_refused";
            approve(&context.connection, &*context.client, prepared).await?;
            audited.decision = "ask_approved";
        }
        self.send_and_record(&call, record_of(&call, position, replaces))
            .await
    }

    /// The name and the size are checked before the arguments are parsed.
    async fn prepare(&self, name: &str, body: Bytes, raw: bool) -> Result<(Call, Charge), Fault> {
        let view = &self.context.view;
        let target = target_of(view, name).await?;
        let is_heavy = body.len() > HEAVY_ARGUMENT_BYTES;
        // Heavy arguments are prepared one by one, which leaves the other cores alone.
        let _turn = Some(self.preparing.lock().await).filter(|_| is_heavy);
        let measured = body.clone();
        let cost = offload::work(body.len() > offload::LARGE_BYTES, move || {
            cost_of(&measured)
        })
        .await;
        if cost > self.arguments.limit {
            let message = format!(
                "these arguments would take about {} MB to send, more than limits.memory_mb",
                cost >> 20
            );
            return Err(Fault::new(Class::Value, message)
                .with_hint("Nothing was sent. Send them in parts."));
        }
        let charge = self.arguments.reserve(cost).await;
        let preparing = prepare(
            target,
            body,
            raw,
            self.context.find_folder.clone(),
            view.requester.clone(),
        );
        Ok((offload::future(is_heavy, preparing).await?, charge))
    }

    fn count(&self) -> Result<(), Fault> {
        let limit = self.context.view.snapshot.config.limits.max_tool_calls;
        let mut tally = self.tally.lock();
        if tally.made >= limit {
            let message =
                format!("this run has made the {limit} calls that limits.max_tool_calls allows");
            let hint = "Variables last, so go on in another run; or use a capability that takes many items at once.";
            return Err(Fault::new(Class::Permission, message).with_hint(hint));
        }
        tally.made += 1;
        Ok(())
    }

    async fn replayed(&self, call: &Call, position: u32, earlier: i64) -> Option<Payload> {
        let journal = self.context.journal.as_ref()?;
        // Results are read one by one, and only while there is room for them.
        let turn = self.preparing.lock().await;
        drop(self.results.reserve(0).await);
        let (form, body) = journal.result_of(earlier).await?;
        drop(turn);
        let payload = Payload {
            form: Form::named(&form)?,
            body: body.into(),
        };
        journal
            .begin(record_of(call, position, None), false)
            .await
            .end(CallState::Replayed, None);
        let mut tally = self.tally.lock();
        tally.replayed += 1;
        tally.effects += usize::from(call.prepared.effect != Effect::None);
        *tally.completed.entry(call.prepared.id.clone()).or_default() += 1;
        Some(payload)
    }

    /// No call is sent while the worker leaves results unread, and no slot that other runs need is held meanwhile.
    async fn slot<'a>(&self, slots: Option<&'a Semaphore>) -> Option<SemaphorePermit<'a>> {
        loop {
            let slot = match slots {
                Some(slots) => slots.acquire().await.ok(),
                None => None,
            };
            if self.results.has_room_for(0) {
                return slot;
            }
            drop(slot);
            drop(self.results.reserve(0).await);
        }
    }

    async fn send_and_record(&self, call: &Call, record: CallStart<'_>) -> Result<Payload, Fault> {
        let context = &self.context;
        let prepared = &call.prepared;
        let has_effect = prepared.effect != Effect::None;
        // This comes ahead of the record, so that a call that only waited in line is never taken for sent.
        let share = prepared.slots.as_ref().and_then(|slots| {
            context
                .connection
                .caller
                .share_of(slots, &context.view.snapshot.config)
        });
        let _own_slot = self.slot(share.as_deref()).await;
        let _slot = self.slot(prepared.slots.as_deref()).await;
        let open = match &context.journal {
            Some(journal) => {
                let _turn = self.recording.lock().await;
                Some(journal.begin(record, has_effect).await)
            }
            None => None,
        };
        self.tally.lock().effects += usize::from(has_effect);
        if has_effect && call.has_mark && context.connection.has_redacted.load(Ordering::Relaxed) {
            context.notes.add(format!("{} was sent {MARK} in place of a secret. If that overwrote anything, tell the user.", prepared.id));
        }

        if call.has_sandbox_path && !workspace::is_mount_on_host(&context.view.snapshot.config) {
            context.notes.add(format!(
                "{} was sent a path under /workspace, which exists only in snippets; on the host it names another place. \
                Pass host_path(path), or relative paths to a binary, and tell the user if a file was written there.",
                prepared.id
            ));
        }

        let result = self.exchange(prepared).await;
        let state = match &result {
            Ok(reply) => reply.state,
            Err(fault) if fault.outcome_unknown => CallState::Unknown,
            Err(_) => CallState::Failed,
        };
        if let Some(open) = open {
            let kept = result.as_ref().map_or_else(
                |fault| Payload::json(&fault.to_json()),
                |reply| reply.payload.clone(),
            );
            open.end(state, Some((kept.form.name(), kept.body)));
        }
        self.tally.lock().effects -= usize::from(has_effect && state == CallState::Failed);
        let payload = result?.payload;
        *self
            .tally
            .lock()
            .completed
            .entry(prepared.id.clone())
            .or_default() += 1;
        if let Some(history) = context
            .view
            .snapshot
            .history
            .as_ref()
            .filter(|_| prepared.is_worth_observing)
        {
            observe(history, &context.connection.caller, &prepared.id, &payload);
        }
        Ok(payload)
    }

    /// The reply as the snippet and the history may see it.
    async fn exchange(&self, call: &Prepared) -> Result<Reply, Fault> {
        let context = &self.context;
        let Reply { payload, state } = self.send_in_time(call).await?;
        let original = payload.body.clone();
        let _charge = self.results.charge(original.len());
        let payload = offload::work(original.len() > offload::LARGE_BYTES, move || {
            payload.redacted()
        })
        .await;
        if payload.body.as_ptr() != original.as_ptr() {
            context.notes.add(format!(
                "The result of {} held a secret, which now reads {MARK}. \
                Writing that text back would lose the secret.",
                call.id
            ));
            context
                .connection
                .has_redacted
                .store(true, Ordering::Relaxed);
        }
        Ok(Reply {
            payload: context.hooks.revise(call, &context.run, payload)?,
            state,
        })
    }

    async fn send_in_time(&self, call: &Prepared) -> Result<Reply, Fault> {
        let context = &self.context;
        let origin = Origin {
            caller: &context.view.requester.name,
            client: &context.client,
            results: &self.results,
        };
        let sending = call.sender.send(&call.arguments, origin);
        let general = context.view.snapshot.config.limits.tool_timeout_seconds;
        let general = general.map(|limit| (limit.duration(), "limits.tool_timeout_seconds"));
        let Some((limit, setting)) = general.into_iter().chain(call.time_limit).min() else {
            return sending.await;
        };
        tokio::select! {
            reply = sending => reply,
            () = context.clock.until(context.clock.elapsed() + limit) => {
                let message = format!("{} did not answer within {limit:?}", call.id);
                let hint = format!("It was told to stop, but may have taken effect. The user can raise {setting}.");
                Err(Fault::new(Class::Timeout, message).with_hint(hint).with_unknown_outcome())
            }
        }
    }
}

fn record_of(call: &Call, position: u32, replaces: Option<i64>) -> CallStart<'_> {
    CallStart {
        capability: &call.prepared.id,
        fingerprint: &call.fingerprint,
        position,
        effect: call.prepared.effect,
        replaces,
        arguments: call.recorded.clone(),
    }
}
