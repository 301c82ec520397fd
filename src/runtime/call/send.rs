//! The last steps of a call: wait for its turn, record, send, redact, record. A refusal for rate starts them over.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::applied::{self, Applied};
use super::context::{CallContext, Tally, count};
use super::observe::observe;
use super::prepare::Call;
use crate::catalog::Safety;
use crate::sandbox::workspace;
use crate::sources::{Origin, Pacer, Payload, Prepared, Reply};
use crate::store::history::{CallStart, CallState};
use crate::support::budget::Budget;
use crate::support::fault::{Class, Fault};
use crate::support::offload;
use crate::support::rate_refusal::RateRefusal;
use crate::support::redact::MARK;
use crate::support::trace::Span;

/// A wait of this length is worth a word, and must leave this much of the run's time.
const LONG_WAIT: Duration = Duration::from_secs(1);

pub struct Sending<'a> {
    pub context: &'a CallContext,
    pub tally: &'a Mutex<Tally>,
    pub results: &'a Arc<Budget>,
    /// It keeps the records in the order of the calls.
    pub recording: &'a tokio::sync::Mutex<()>,
    pub span: &'a Span,
    /// It is the same for a run and all that resume it.
    pub chain: &'a str,
    /// For a change that a plan sends.
    pub applied: Option<&'a Applied>,
}

enum Failed {
    /// By our own pacing, or for want of a record.
    Unsent(Fault),
    Sent(Fault),
}

fn out_of_time(fault: Fault, refusal: RateRefusal) -> Fault {
    let hint = format!(
        "The wait of {:.0} s would outlast this run. Call again later, or run with background=true, where `call_many` can wait.",
        refusal.retry_after.unwrap_or_default().as_secs_f64().ceil()
    );
    fault.with_rate_refusal(Some(refusal)).with_hint(hint)
}

impl Sending<'_> {
    /// With `is_patient`, the snippet has asked for a tool's own refusal to be sent again too.
    pub async fn send(
        &self,
        call: &Call,
        record: &mut CallStart<'_>,
        is_patient: bool,
    ) -> Result<Payload, Fault> {
        let prepared = &call.prepared;
        let mut refusals = 0;
        loop {
            let fault = match self.send_once(call, record).await {
                Ok(payload) => return Ok(payload),
                Err(Failed::Unsent(fault)) => return Err(fault),
                Err(Failed::Sent(fault)) => fault,
            };
            let (Some(pacer), Some(mut refusal)) =
                (&prepared.pacer, fault.rate_refusal.as_deref().copied())
            else {
                return Err(fault);
            };
            // A server may refuse one call for good while it answers the others, which keep the source's pace up.
            let own_pause = Duration::from_millis(10 << refusals.min(11));
            refusals += 1;
            let wait = refusal
                .retry_after
                .unwrap_or_else(|| pacer.wait())
                .max(own_pause);
            refusal.retry_after.get_or_insert(wait);
            if !(refusal.did_nothing || is_patient || prepared.safety.may_be_repeated()) {
                let hint = "It was refused for rate, and was not sent again because it may have effects. \
                    `await call_many(tool, [arguments, ...])` paces its calls and sends such a one again; or wait `error.retry_after` seconds.";
                return Err(fault.with_rate_refusal(Some(refusal)).with_hint(hint));
            }
            if wait + LONG_WAIT.min(wait) >= self.context.clock.time_left()
                || !self.can_wait(prepared, wait)
            {
                return Err(out_of_time(fault, refusal));
            }
            self.context
                .journal
                .iter()
                .for_each(|journal| journal.flush_soon());
            if !refusal.did_nothing && !prepared.safety.may_be_repeated() {
                self.context.notes.add(format!(
                    "{} said that it was over a rate limit, and call_many sent those calls again.",
                    prepared.id
                ));
            }
            tokio::time::sleep(wait).await;
        }
    }

    /// A short wait that the run's end cuts off is an ordinary timeout.
    fn can_wait(&self, call: &Prepared, wait: Duration) -> bool {
        if wait < LONG_WAIT {
            return true;
        }
        self.context.client.progress(&format!(
            "{} waits {:.0} s for its rate limit",
            call.id,
            wait.as_secs_f64()
        ));
        wait + LONG_WAIT < self.context.clock.time_left()
    }

    async fn turn(&self, call: &Prepared, pacer: &Pacer) -> Result<tokio::time::Instant, Fault> {
        pacer
            .turn(|wait| self.can_wait(call, wait))
            .await
            .map_err(|wait| {
                let fault = Fault::new(
                    Class::Tool,
                    format!("{} was not sent: its source is at its rate limit", call.id),
                );
                out_of_time(
                    fault,
                    RateRefusal {
                        retry_after: Some(wait),
                        did_nothing: true,
                    },
                )
            })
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

    fn note_flight(&self, is_in_flight: bool) {
        if let Some(applied) = self.applied {
            applied.is_in_flight.store(is_in_flight, Ordering::Relaxed);
        }
    }

    fn add_notes(&self, call: &Call) {
        let context = self.context;
        let prepared = &call.prepared;
        let has_effect = prepared.safety != Safety::Reads;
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
    }

    async fn send_once(&self, call: &Call, record: &mut CallStart<'_>) -> Result<Payload, Failed> {
        let context = self.context;
        let prepared = &call.prepared;
        let has_effect = prepared.safety != Safety::Reads;
        // All waiting comes ahead of the record, so that a call that only stood in line is never taken for sent.
        let caller = &context.connection.caller;
        let share = prepared
            .slots
            .as_ref()
            .and_then(|slots| caller.share_of(slots, &context.view.snapshot.config));
        let _own_slot = self.slot(share.as_deref()).await;
        let pacer = prepared.pacer.as_deref();
        let _place = OptionFuture::from(pacer.map(Pacer::place)).await;
        let turn = OptionFuture::from(pacer.map(|pacer| self.turn(prepared, pacer)));
        // A server's slot is taken first, so that calls do not bunch up behind it. Binaries share theirs with all others.
        let (_slot, sent) = if prepared.sender.command_line().is_some() {
            let sent = turn.await;
            (self.slot(prepared.slots.as_deref()).await, sent)
        } else {
            (self.slot(prepared.slots.as_deref()).await, turn.await)
        };
        let sent = sent.transpose().map_err(Failed::Unsent)?;
        let streak = prepared.sender.streak();
        let mut open = {
            let _turn = self.recording.lock().await;
            let open = context.begin_record(record, has_effect).await;
            open.map_err(Failed::Unsent)?
        };
        self.note_flight(true);
        {
            let mut tally = self.tally.lock();
            tally.effects += usize::from(has_effect);
            count(&mut tally.unknown, &prepared.id, 1);
        }
        self.add_notes(call);

        // A server that was started for this call has begun a new streak by the time that it answers.
        streak.inspect(|streak| drop(streak.enter(self.chain)));
        let result = match self.exchange(prepared).await {
            Ok(reply) if self.applied.is_some() => Ok(applied::with_true_state(reply).await),
            result => result,
        };
        self.note_flight(false);
        if let Some((streak, open)) = streak.zip(open.as_mut()) {
            open.set_streak(streak.enter(self.chain));
        }
        if let Some((pacer, sent)) = pacer.zip(sent) {
            match result
                .as_ref()
                .err()
                .and_then(|fault| fault.rate_refusal.as_ref())
            {
                Some(refusal) => pacer.note_refusal(sent, refusal.retry_after),
                None => pacer.note_answer(sent),
            }
        }
        let state = match &result {
            Ok(reply) => reply.state,
            Err(fault) if fault.outcome_unknown => CallState::Unknown,
            Err(_) => CallState::Failed,
        };
        let stops_plan = self.applied.is_some() && state != CallState::Done;
        if let Some(open) = open {
            let kept = result.as_ref().map_or_else(
                |fault| Payload::json(&fault.to_json()),
                |reply| reply.payload.clone(),
            );
            open.end(state, Some((kept.form.name(), kept.body)));
        }
        {
            let mut tally = self.tally.lock();
            tally.effects -= usize::from(has_effect && state == CallState::Failed);
            count(
                &mut tally.unknown,
                &prepared.id,
                -isize::from(state != CallState::Unknown),
            );
            if result.is_ok() && !stops_plan {
                count(&mut tally.completed, &prepared.id, 1);
            }
        }
        let payload = result.map_err(Failed::Sent)?.payload;
        if stops_plan {
            return Err(Failed::Sent(applied::failure(prepared, state, &payload)));
        }
        if let Some(history) = context
            .view
            .snapshot
            .history
            .as_ref()
            .filter(|_| prepared.is_worth_observing)
        {
            observe(history, caller, &prepared.id, &payload);
        }
        Ok(payload)
    }

    /// The reply as the snippet and the history may see it.
    async fn exchange(&self, call: &Prepared) -> Result<Reply, Fault> {
        let context = self.context;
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
        let context = self.context;
        let origin = Origin {
            safety: call.safety,
            caller: &context.view.requester.name,
            client: &context.client,
            results: self.results,
            span: self.span,
            note: &|note| context.notes.add(note),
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
