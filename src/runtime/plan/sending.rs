//! Making a plan's changes, in their order. Calls go the ordinary way, fed from the record in place of a worker.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use indexmap::IndexMap;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::consent::rejected;
use super::fill::value_of;
use super::record::{File, Record};
use super::{Applying, Ready, of_error};
use crate::runtime::call::{Applied, Manner};
use crate::sandbox::files::rehearse;
use crate::sources::{Form, Payload};
use crate::store::history::{CallState, Consent, Identity};
use crate::support::fault::{Class, Fault};
use crate::support::stand_in::{self, StandIn, Unfit};
use crate::support::{exact, offload};

/// As many as `call_many` has by default.
const MAX_IN_FLIGHT: usize = 32;
const REPORT_EVERY: Duration = Duration::from_millis(500);

/// How far an apply has come. It outlasts an apply that is cut off.
pub struct Progress {
    /// Once it is cancelled, only the calls that are in flight go on.
    pub halt: CancellationToken,
    is_done: Vec<bool>,
    /// How many calls are done, and how many of the first ones.
    pub calls_done: usize,
    first_undone: usize,
    /// The steps of files that are made, and how many of them were before this run.
    pub files_done: usize,
    pub files_before: usize,
    /// By a call's number: its result, and how many stand-ins still need that.
    results: HashMap<usize, Value>,
    uses: HashMap<usize, usize>,
}

impl Progress {
    pub fn new(ready: &Ready) -> Self {
        let plan = &ready.plan;
        let is_done = Vec::from_iter(
            plan.calls
                .iter()
                .map(|call| call.state() == CallState::Done),
        );
        let files_done = plan
            .files
            .iter()
            .take_while(|file| file.state == CallState::Done)
            .count();
        let mut uses = HashMap::new();
        for number in ready.judged.takes.values().flatten() {
            *uses.entry(*number).or_default() += 1;
        }
        Self {
            halt: CancellationToken::new(),
            calls_done: is_done.iter().filter(|it| **it).count(),
            first_undone: is_done.iter().take_while(|it| **it).count(),
            is_done,
            files_done,
            files_before: files_done,
            results: HashMap::new(),
            uses,
        }
    }

    /// How many calls of each tool this run has made.
    pub fn changes(&self, plan: &Record) -> IndexMap<String, usize> {
        let mut changes = IndexMap::new();
        for (call, is_done) in plan.calls.iter().zip(&self.is_done) {
            if *is_done && call.state() != CallState::Done {
                *changes.entry(call.row.capability.clone()).or_default() += 1;
            }
        }
        changes
    }

    fn keep(&mut self, number: usize, payload: &Payload) {
        if self.uses.contains_key(&number) && payload.form != Form::Bytes {
            self.results.insert(number, payload.to_value());
        }
    }

    fn finish(&mut self, at: usize, payload: &Payload) {
        self.keep(at + 1, payload);
        self.is_done[at] = true;
        self.calls_done += 1;
        self.first_undone += self.is_done[self.first_undone..]
            .iter()
            .take_while(|it| **it)
            .count();
    }

    fn real_value(&mut self, stand_in: StandIn) -> Result<Value, String> {
        let result = self.results.get(&stand_in.call);
        let value = result.ok_or("that result is bytes, or was too large to keep".to_owned());
        let value = value.and_then(|result| value_of(&stand_in, result));
        let uses = self.uses.entry(stand_in.call).or_default();
        *uses = uses.saturating_sub(1);
        if *uses == 0 {
            self.results.remove(&stand_in.call);
        }
        value.map_err(|why| format!("it takes {}, but {why}", stand_in.label()))
    }
}

impl Applying<'_> {
    /// The call's `[positional, keywords]`, with real values.
    async fn filled(
        &self,
        ready: &Ready,
        at: usize,
        progress: &mut Progress,
    ) -> Result<Bytes, Fault> {
        let body = ready.plan.calls[at].body()?;
        let takes = &ready.judged.takes[&at];
        if takes.is_empty() {
            return Ok(body);
        }
        for number in takes {
            let earlier = number
                .checked_sub(1)
                .and_then(|at| ready.plan.calls.get(at)?.attempt.as_ref());
            if let Some(earlier) = earlier
                .filter(|it| it.state == CallState::Done && !progress.results.contains_key(number))
                && let Some(payload) = self.result_of(earlier.id).await?
            {
                progress.keep(*number, &payload);
            }
        }
        let damaged = || Fault::new(Class::Value, "its record is damaged");
        let mut both: Value = exact::from_slice(&body).map_err(|_| damaged())?;
        match stand_in::replace(&mut both, &mut |it| progress.real_value(it)) {
            Ok(()) => Ok(exact::to_string(&both).into()),
            Err(Unfit::Refused(why)) => Err(Fault::new(Class::Lookup, why)),
            Err(Unfit::Changed) => Err(damaged()),
        }
    }

    /// There is no outcome if it was halted before it was sent.
    async fn send_call(
        &self,
        ready: &Ready,
        at: usize,
        body: Bytes,
        halt: CancellationToken,
    ) -> (usize, Option<Result<Payload, Fault>>) {
        let call = &ready.plan.calls[at];
        let earlier = call
            .attempt
            .as_ref()
            .filter(|it| it.state == CallState::Unknown);
        let applied = Arc::new(Applied {
            identity: Identity {
                planned: Some(call.row.id),
                ..call.row.identity.clone()
            },
            replaces: earlier.map(|it| it.id).or(call.replaces),
            capability: call.row.capability.clone(),
            fingerprint: ready.judged.takes[&at]
                .is_empty()
                .then(|| call.row.fingerprint.clone()),
            approved: ready
                .is_approved
                .then(|| (call.step.effect, ready.judged.rules[&at].clone())),
            is_in_flight: false.into(),
        });
        let manner = Manner {
            applied: Some(applied.clone()),
            ..call.manner()
        };
        let mut sending = Box::pin(self.calls.call(&call.step.name, body, manner));
        let mut halted = pin!(halt.cancelled());
        let outcome = poll_fn(|context| {
            if halted.as_mut().poll(context).is_ready()
                && !applied.is_in_flight.load(Ordering::Relaxed)
            {
                return Poll::Ready(None);
            }
            sending.as_mut().poll(context).map(Some)
        });
        (at, outcome.await)
    }

    /// A call that came ahead of it may have changed the file, so that is checked once more.
    async fn make_file(&self, file: &File) -> Result<(), Fault> {
        let (step, workspace) = (file.step.clone(), self.workspace.clone());
        let fault = |why| Fault::new(Class::Value, why);
        let fits = offload::work(true, move || {
            rehearse([&step], &workspace).map(|()| (step, workspace))
        });
        let (step, workspace) = fits.await.map_err(fault)?;
        self.history
            .set_file_state(file.id, CallState::Unknown)
            .await
            .map_err(of_error)?;
        offload::work(true, move || step.make(&workspace))
            .await
            .map_err(fault)?;
        self.history
            .set_file_state(file.id, CallState::Done)
            .await
            .map_err(of_error)
    }

    fn stopped_at(&self, ready: &Ready, at: usize, fault: Fault) -> Fault {
        let plan = &ready.plan;
        let names = self.calls.context.option_names;
        let resume = format!(
            "send the corrected code with {} and {}, which plans only what is left",
            (names.resume)(&plan.id),
            names.plan
        );
        let way_on = match fault.class {
            _ if fault.outcome_unknown => format!(
                "It may have taken effect, so check. Then {resume}: catch ResumeError if it did, and add `_again=True` if not."
            ),
            Class::Tool | Class::Timeout | Class::Runtime => format!(
                "Once the cause is mended, {} goes on from this call. Or {resume}. No `except` runs when a plan is applied.",
                (names.apply)(&plan.id)
            ),
            _ => format!("To go on, {resume}."),
        };
        // The rest of a source's advice is for code, which could catch the error.
        let own = fault.hint.as_deref().filter(|_| {
            fault.class == Class::Permission
                || fault.login_link.is_some()
                || fault.status == Some(401)
        });
        Fault {
            message: format!(
                "the plan stopped at {}: {}",
                plan.calls[at].shown(at + 1),
                fault.message
            ),
            hint: Some(
                format!("{way_on} {}", own.unwrap_or_default())
                    .trim()
                    .to_owned(),
            ),
            ..fault
        }
    }

    /// It stops at the first change that fails, once the calls in flight have ended.
    pub async fn send(&self, ready: &Ready, progress: &mut Progress) -> Result<(), Fault> {
        let plan = &ready.plan;
        let mut open = FuturesUnordered::new();
        let mut next = 0;
        let mut failure = None;
        let mut reported = Instant::now();
        loop {
            while !progress.halt.is_cancelled() {
                if let Some(file) = plan
                    .files
                    .get(progress.files_done)
                    .filter(|it| it.step.after_calls <= next)
                {
                    if !open.is_empty() {
                        break;
                    }
                    self.make_file(file).await.map_err(|fault| {
                        let names = self.calls.context.option_names;
                        let hint = format!(
                            "To go on, send the code again with {} and {}.",
                            (names.resume)(&plan.id),
                            names.plan
                        );
                        Fault::new(
                            fault.class,
                            format!("the plan stopped at a file: {}", fault.message),
                        )
                        .with_hint(hint)
                    })?;
                    progress.files_done += 1;
                    continue;
                }
                let has_turn = |at: &usize| {
                    plan.calls
                        .get(*at)
                        .is_some_and(|it| it.step.after <= progress.first_undone)
                };
                let Some(at) = Some(next)
                    .filter(has_turn)
                    .filter(|_| open.len() < MAX_IN_FLIGHT)
                else {
                    break;
                };
                next += 1;
                if progress.is_done[at] {
                    continue;
                }
                match self.filled(ready, at, progress).await {
                    Ok(body) => open.push(self.send_call(ready, at, body, progress.halt.clone())),
                    Err(fault) => {
                        failure = Some(self.stopped_at(ready, at, fault));
                        progress.halt.cancel();
                    }
                }
            }
            match open.next().await {
                None => return failure.map_or(Ok(()), Err),
                Some((_, None)) => {}
                Some((at, Some(Ok(payload)))) => progress.finish(at, &payload),
                Some((at, Some(Err(fault)))) => {
                    progress.halt.cancel();
                    failure = failure.or_else(|| Some(self.stopped_at(ready, at, fault)));
                }
            }
            // After a kill, a call that has ended must not count as unknown.
            self.journal.flush_soon();
            if reported.elapsed() >= REPORT_EVERY {
                reported = Instant::now();
                if matches!(
                    self.history.consent(plan.number).await,
                    Ok(Consent::Rejected)
                ) {
                    progress.halt.cancel();
                    failure = failure.or_else(|| Some(rejected(plan)));
                }
                self.calls.context.client.progress(&format!(
                    "applied {}/{}",
                    progress.calls_done,
                    plan.calls.len()
                ));
            }
        }
    }
}
