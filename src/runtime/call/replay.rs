//! The pipeline's step that keeps a call from being sent twice. `resume` has the rules.

use std::sync::Arc;
use std::time::SystemTime;

use futures::StreamExt;
use futures::future::BoxFuture;

use super::context::count;
use super::pipeline::Pipeline;
use super::prepare::{Call, Manner, Spelt};
use super::replays::Replay;
use super::resume::{Candidate, Decision, Reread, Resuming, apply_swaps, too_large_to_replay};
use crate::catalog::Safety;
use crate::sources::{Form, Payload};
use crate::store::history::{CallState, Identity};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, offload, text};

/// How many old reads are made again at once.
const REREADS_AT_ONCE: usize = 16;

impl Pipeline {
    /// What was held back, repeated or reused. `raised` is the message of the error that ended the run.
    pub fn notes_on_earlier_runs(&self, raised: Option<&str>) -> Vec<String> {
        let replays = &self.replays;
        let mut notes = replays.held.lock().notes(raised);
        notes.extend(replays.repeats.get().and_then(|it| it.note(&self.context)));
        notes.extend(
            replays
                .resuming
                .get()
                .into_iter()
                .flat_map(|it| it.notes(raised.is_some())),
        );
        notes
    }

    /// What a call is compared by. There is none if no earlier run bears on it.
    pub(super) async fn candidate(&self, call: &Call) -> Result<Option<Candidate>, Fault> {
        if call.identity.is_check || call.prepared.sender.handover().is_some() {
            return Ok(None);
        }
        let _turn = self.preparing.lock().await;
        let may_repeat = match self.replays.repeats.get() {
            Some(repeats) if call.prepared.safety != Safety::Reads => {
                repeats.is_possible(&self.context).await?
            }
            _ => false,
        };
        if !may_repeat && self.replays.resuming.get().is_none() {
            return Ok(None);
        }
        let now_ms = text::unix_millis(SystemTime::now());
        Ok(Some(
            Candidate::of(call, self.replays.began_ms, now_ms).await,
        ))
    }

    /// The call with the values that earlier runs made up in place of this run's, if it has any such.
    pub(super) async fn with_recorded_values(
        &self,
        spelt: &Spelt,
        candidate: Option<&Candidate>,
    ) -> Option<Spelt> {
        let swaps = self.replays.resuming.get()?.swaps_for(candidate?);
        if swaps.is_empty() {
            return None;
        }
        let mut spelt = spelt.clone();
        let is_heavy = spelt.is_heavy();
        let swap = move || {
            let mut arguments = exact::from_slice(&spelt.body).ok()?;
            apply_swaps(&swaps, &mut arguments);
            spelt.body = exact::to_vec(&arguments).ok()?.into();
            for value in &mut Arc::make_mut(&mut spelt.manner.site).made_up {
                if let Some(swap) = swaps.iter().find(|swap| swap.drawn == *value) {
                    value.clone_from(&swap.recorded);
                }
            }
            Some(spelt)
        };
        offload::work(is_heavy, swap).await
    }

    pub(super) async fn replay(
        &self,
        call: &Call,
        spelt: &Spelt,
        candidate: Candidate,
    ) -> Result<Replay, Fault> {
        let outcome = self.replay_or_refuse(call, spelt, &candidate).await;
        outcome.inspect_err(|fault| {
            let mut held = self.replays.held.lock();
            held.add(&call.prepared.id, &call.fingerprint, &call.recorded, fault);
        })
    }

    async fn replay_or_refuse(
        &self,
        call: &Call,
        spelt: &Spelt,
        candidate: &Candidate,
    ) -> Result<Replay, Fault> {
        let is_write = call.prepared.safety != Safety::Reads;
        let mut replaces = None;
        if let Some(resuming) = self.replays.resuming.get() {
            let streak = call.prepared.sender.streak();
            let open_calls = || self.replays.count_open_calls();
            replaces = match resuming
                .decide(candidate, spelt, streak, open_calls)
                .await?
            {
                Decision::Send { replaces } => replaces,
                Decision::Reuse(original) => match self.recorded_result(original).await? {
                    Some(payload) => {
                        self.record_replay(call, original).await?;
                        return Ok(Replay::Done(payload));
                    }
                    None if candidate.is_harmless() => Some(original),
                    None => return Err(too_large_to_replay(&call.prepared.id)),
                },
            };
            if is_write {
                self.check_old_reads(resuming).await?;
            }
        }
        if let Some(repeats) = self.replays.repeats.get().filter(|_| is_write) {
            let is_resuming = self.replays.resuming.get().is_some();
            // A stateful server's calls come again and again, and have rules of their own.
            let is_careful = is_resuming && call.prepared.sender.streak().is_none();
            repeats.check(candidate, &self.context, is_careful)?;
        }
        Ok(Replay::Send { replaces })
    }

    /// It is `None` for a result that was too large to keep.
    async fn recorded_result(&self, original: i64) -> Result<Option<Payload>, Fault> {
        let Some(journal) = &self.context.journal else {
            return Ok(None);
        };
        // Results are read one by one, and only while there is room for them.
        let _turn = self.replays.reading.lock().await;
        drop(self.results.reserve(0).await);
        let found = journal.result_of(original).await.map_err(|error| {
            let message = format!(
                "this call finished in the earlier run, and its result could not be read: {error}"
            );
            Fault::new(Class::Resume, message).with_hint(error.hint().unwrap_or_default())
        })?;
        Ok(found.and_then(|(form, body)| {
            Some(Payload {
                form: Form::named(&form)?,
                body: body.into(),
            })
        }))
    }

    async fn record_replay(&self, call: &Call, original: i64) -> Result<(), Fault> {
        let mut record = call.record(None);
        record.identity = Arc::new(Identity {
            version: Identity::VERSION,
            original: Some(original),
            raw: call.identity.raw,
            // What a stateful server showed then has been changed by the calls since.
            step: call
                .identity
                .step
                .clone()
                .filter(|_| call.prepared.sender.streak().is_none()),
            ..Identity::default()
        });
        if let Some(open) = self.context.begin_record(&mut record, false).await? {
            open.end(CallState::Replayed, None);
        }
        let mut tally = self.tally.lock();
        tally.replayed += 1;
        tally.effects += usize::from(call.prepared.safety != Safety::Reads);
        count(&mut tally.completed, &call.prepared.id, 1);
        Ok(())
    }

    /// Every new write waits here until the reads that it may rest on have been found to hold.
    async fn check_old_reads(&self, resuming: &Arc<Resuming>) -> Result<(), Fault> {
        let _turn = self.replays.checking.lock().await;
        let reads = futures::stream::iter(resuming.old_reads());
        let check = |read| self.check_old_read(resuming.clone(), read);
        reads.for_each_concurrent(REREADS_AT_ONCE, check).await;
        // Not before, or a write that is cancelled meanwhile would let the next one through unchecked.
        resuming.end_checks();
        resuming.check_stop()
    }

    /// It is boxed because it makes a call from within one.
    fn check_old_read(&self, resuming: Arc<Resuming>, read: Reread) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let Spelt { name, body, manner } = read.spelt.clone();
            let manner = Manner {
                is_check: true,
                ..manner
            };
            let both = async {
                resuming.check_stop()?;
                let before = self.recorded_result(read.original).await?;
                Ok::<_, Fault>((before, self.call(&name, body, manner).await?))
            };
            match both.await {
                Ok((Some(before), now)) if before.body != now.body => {
                    let compare =
                        move || resuming.compare(&read, &before.to_value(), &now.to_value());
                    offload::work(true, compare).await;
                }
                Ok(_) => {}
                Err(fault) => {
                    let why = text::one_line(&fault.message, 300);
                    resuming.stop_at(&read, &format!("reading that again has failed: {why}"));
                }
            }
        })
    }
}
