//! The steps of a call, in their order: resolve, prepare, policy, limits, replay, approval, pace, send, redact, record.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::approval::approve;
use super::audited::Audited;
use super::context::{CallContext, Tally, count};
use super::login::Logins;
use super::prepare::{Call, cost_of, prepare};
use super::replay::{Candidate, Replay, Verdict as ReplayVerdict, too_large_to_replay};
use super::send::Sending;
use crate::catalog::{Effect, Kind};
use crate::policy::Verdict;
use crate::runtime::discover::{Target, View, target_of};
use crate::sources::{Form, Payload, Prepared};
use crate::store::history::{CallStart, CallState, EarlierCall};
use crate::support::budget::{Budget, Charge};
use crate::support::fault::{Class, Fault};
use crate::support::trace::{self, Span};
use crate::support::{offload, text};

/// How a snippet wants a call to be made.
#[derive(Clone, Copy, Default)]
pub struct Manner {
    /// Whether it wants the source's own result, untouched.
    pub raw: bool,
    /// Whether a tool's own refusal for rate is sent again, as in `call_many`.
    pub is_patient: bool,
}

/// Larger arguments are parsed and checked on a blocking thread.
const HEAVY_ARGUMENT_BYTES: usize = 32 << 10;

/// One run's calls, which may be concurrent.
pub struct Pipeline {
    context: CallContext,
    replay: Mutex<Replay>,
    tally: Mutex<Tally>,
    /// There is one once the run has saved a script.
    newer_scripts: Mutex<Option<View>>,
    arguments: Arc<Budget>,
    /// For results that the worker has not read yet.
    pub results: Arc<Budget>,
    /// Calls leave in the order in which they were made, so none overtakes one that waits at either of these steps.
    preparing: tokio::sync::Mutex<()>,
    recording: tokio::sync::Mutex<()>,
    /// It is held while a question is open, so that concurrent calls ask one by one and `remember` can spare the rest.
    asking: tokio::sync::Mutex<()>,
    logins: Logins,
}

impl Pipeline {
    pub fn new(context: CallContext) -> Self {
        let memory = (context.view.snapshot.config.memory_mb() as usize).saturating_mul(1 << 20);
        Self {
            context,
            replay: Mutex::default(),
            tally: Mutex::default(),
            newer_scripts: Mutex::default(),
            arguments: Budget::new(memory),
            results: Budget::new(memory / 4),
            preparing: Default::default(),
            recording: Default::default(),
            asking: Default::default(),
            logins: Logins::default(),
        }
    }

    pub fn resume_after(&self, earlier: Vec<EarlierCall>) {
        *self.replay.lock() = Replay::new(earlier);
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().clone()
    }

    /// `body` is `[positional, keywords]`.
    pub async fn call(&self, name: &str, body: Bytes, manner: Manner) -> Result<Payload, Fault> {
        let mut audited = Audited::new(&self.context.view.requester, &self.context.notes, name);
        let span = self.context.span.start_call();
        match self.steps(name, body, manner, &mut audited, &span).await {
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
                span.fail(if fault.class == Class::Tool {
                    "tool_error"
                } else {
                    fault.class.name()
                });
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
        manner: Manner,
        audited: &mut Audited<'_>,
        span: &Span,
    ) -> Result<Payload, Fault> {
        let context = &self.context;
        let mut login = self.logins.for_call(context, &self.asking);
        let (call, charge) = loop {
            match self.prepare(name, body.clone(), manner.raw, span).await {
                Ok(prepared) => break prepared,
                Err(fault) => login.mend(fault).await?,
            }
        };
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

        if let Some(order) = prepared.sender.handover() {
            self.ask_if_need_be(prepared, audited).await?;
            audited.outcome = Some("started");
            return Ok(order);
        }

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
                    span.set("toolplane.outcome", "replayed");
                    return Ok(payload);
                }
                None if candidate.is_harmless() => Some(earlier),
                None => return Err(too_large_to_replay(&prepared.id)),
            },
        };

        self.ask_if_need_be(prepared, audited).await?;
        let sending = Sending {
            context,
            tally: &self.tally,
            results: &self.results,
            recording: &self.recording,
            span,
        };
        let mut record = record_of(&call, position, replaces);
        let mut sent = sending.send(&call, &mut record, manner.is_patient).await;
        drop(charge);
        // Some servers list their tools to anyone, and ask for a login only when one is called.
        while let Err(fault) = sent {
            login.mend(fault).await?;
            let preparing = self.prepare(name, body.clone(), manner.raw, span);
            let (call, _charge) = Box::pin(preparing).await?;
            is_judged_alike(prepared, &call.prepared)?;
            sent = Box::pin(sending.send(&call, &mut record, manner.is_patient)).await;
        }
        sent
    }

    async fn ask_if_need_be(
        &self,
        call: &Prepared,
        audited: &mut Audited<'_>,
    ) -> Result<(), Fault> {
        if call.decision.verdict == Verdict::Ask {
            audited.decision = "ask_refused";
            let _turn = self.asking.lock().await;
            approve(&self.context.connection, &*self.context.client, call).await?;
            audited.decision = "ask_approved";
        }
        Ok(())
    }

    /// From now on, this view has the run's scripts. All else stays as it was when the run began.
    pub fn use_scripts_of(&self, view: View) {
        *self.newer_scripts.lock() = Some(view);
    }

    fn view_for(&self, name: &str) -> Option<View> {
        let view = self.newer_scripts.lock().clone()?;
        let names = &view.catalog().names;
        let is_script = |at: &usize| names.sources[*at].kind == Kind::SCRIPT;
        names
            .possible_sources(name)
            .iter()
            .any(is_script)
            .then_some(view)
    }

    /// The name and the size are checked before the arguments are parsed.
    async fn prepare(
        &self,
        name: &str,
        body: Bytes,
        raw: bool,
        span: &Span,
    ) -> Result<(Call, Charge), Fault> {
        let view = &self.context.view;
        let newer = self.view_for(name);
        let target = target_of(newer.as_ref().unwrap_or(view), name).await?;
        if trace::is_on() {
            name_span(span, &target, view);
        }
        self.tally.lock().sources.insert(target.source.id().clone());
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
            .begin(&mut record_of(call, position, None), false)
            .await
            .end(CallState::Replayed, None);
        let mut tally = self.tally.lock();
        tally.replayed += 1;
        tally.effects += usize::from(call.prepared.effect != Effect::None);
        count(&mut tally.completed, &call.prepared.id, 1);
        Some(payload)
    }
}

/// A program that the config does not name is known only by a snippet's text, which must stay out of spans.
fn name_span(span: &Span, target: &Target, view: &View) {
    let source = target.source.id();
    match &target.listed {
        Some((catalog, at)) if !source.kind.is_command => {
            let capability = &catalog.capabilities[*at];
            span.name_call(&capability.id, capability.protocol_method);
        }
        _ if view.source(source).is_some() => span.name_call(&source.to_string(), None),
        _ => span.name_call(source.kind.tag, None),
    }
}

/// A server may describe a tool otherwise to someone who has logged in. Policy has seen only the first description.
fn is_judged_alike(before: &Prepared, after: &Prepared) -> Result<(), Fault> {
    if before.decision.verdict == after.decision.verdict && before.effect == after.effect {
        return Ok(());
    }
    let message = format!("{} has changed with the login", after.id);
    Err(Fault::new(Class::Tool, message).with_hint("It did not run. Call it again."))
}

fn record_of(call: &Call, position: u32, replaces: Option<i64>) -> CallStart<'_> {
    CallStart {
        capability: &call.prepared.id,
        fingerprint: &call.fingerprint,
        position,
        effect: call.prepared.effect,
        replaces,
        index: None,
        arguments: call.recorded.clone(),
    }
}
