//! The steps of a call, in their order: resolve, prepare, policy, limits, replay, approval, pace, send, redact, record.
//!
//! In a run that plans, a change is held where it would be asked about.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::approvals::Approvals;
use super::audited::Audited;
use super::context::{CallContext, Tally};
use super::hold::Planning;
use super::login::Logins;
use super::prepare::{Call, Manner, Spelt, cost_of, prepare};
use super::replays::{Replay, Replays};
use super::send::Sending;
use crate::catalog::{Effect, Kind};
use crate::policy::Verdict;
use crate::runtime::discover::{Target, View, target_of};
use crate::sources::{Payload, Prepared};
use crate::support::budget::{Budget, Charge};
use crate::support::fault::{Class, Fault};
use crate::support::trace::{self, Span};
use crate::support::{offload, text};

/// One run's calls, which may be concurrent.
pub struct Pipeline {
    pub context: CallContext,
    pub replays: Replays,
    pub approvals: Approvals,
    pub planning: Option<Planning>,
    pub(super) tally: Mutex<Tally>,
    /// There is one once the run has saved a script.
    newer_scripts: Mutex<Option<View>>,
    arguments: Arc<Budget>,
    /// For results that the worker has not read yet.
    pub results: Arc<Budget>,
    /// Calls leave in the order in which they were made, so none overtakes one that waits at either of these steps.
    pub(super) preparing: tokio::sync::Mutex<()>,
    recording: tokio::sync::Mutex<()>,
    /// It is held while a question is open.
    pub(super) asking: tokio::sync::Mutex<()>,
    logins: Logins,
}

impl Pipeline {
    /// `seed` is the run's own.
    pub fn new(context: CallContext, seed: String, planning: Option<Planning>) -> Self {
        let memory = (context.view.snapshot.config.memory_mb() as usize).saturating_mul(1 << 20);
        Self {
            context,
            replays: Replays::new(seed),
            approvals: Approvals::default(),
            planning,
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

    pub fn tally(&self) -> Tally {
        self.tally.lock().clone()
    }

    /// `body` is `[positional, keywords]`.
    pub async fn call(&self, name: &str, body: Bytes, manner: Manner) -> Result<Payload, Fault> {
        let mut audited = Audited::new(&self.context.view.requester, &self.context.notes, name);
        let span = self.context.span.start_call();
        let _open = self.replays.open_call();
        let spelt = Spelt {
            name: name.into(),
            body,
            manner,
        };
        match self.steps(spelt, &mut audited, &span).await {
            Ok(payload) => {
                audited.outcome.get_or_insert("ok");
                let charge = self.results.charge(payload.body.len());
                Ok(Payload {
                    body: charge.attach(payload.body),
                    ..payload
                })
            }
            Err(fault) => {
                if let Some(planning) = self
                    .planning
                    .as_ref()
                    .filter(|_| fault.class == Class::PlanEnds)
                {
                    planning.end(None, &fault.message);
                }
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

    /// What would be sent, and what policy says of it. Nothing is sent, counted or recorded.
    pub async fn rehearse(&self, name: &str, body: Bytes, manner: Manner) -> Result<Call, Fault> {
        let spelt = Spelt {
            name: name.into(),
            body,
            manner,
        };
        let mut login = self.logins.for_call(&self.context, &self.asking);
        loop {
            match self.prepare(&spelt, &Span::default()).await {
                Ok((call, _charge)) => return Ok(call),
                Err(fault) => login.mend(fault).await?,
            }
        }
    }

    /// What policy, the hooks and the limits say.
    fn admit(&self, call: &Call, manner: &Manner, audited: &mut Audited<'_>) -> Result<(), Fault> {
        let context = &self.context;
        let prepared = &call.prepared;
        audited.describe(call);
        for note in &prepared.notes {
            context.notes.add(call.blanks.labelled(note));
        }
        audited.decision = "deny";
        if prepared.decision.is_denied() {
            let headline = text::one_line(&call.blanks.labelled(&prepared.headline()), 300);
            return Err(prepared.decision.refusal(&headline));
        }
        if manner
            .applied
            .iter()
            .any(|it| !it.is_as_shown(prepared, &call.fingerprint))
        {
            let message = format!(
                "{} would no longer be sent as the plan shows it",
                prepared.id
            );
            return Err(Fault::new(Class::Value, message));
        }
        // A hook is to see real values, and will when the plan is applied.
        if call.blanks.0.is_empty() {
            context.hooks.check(prepared, &context.run)?;
        }
        audited.decision = "allow";
        self.count()
    }

    async fn steps(
        &self,
        mut spelt: Spelt,
        audited: &mut Audited<'_>,
        span: &Span,
    ) -> Result<Payload, Fault> {
        let context = &self.context;
        let planning = self.planning.as_ref().filter(|_| !spelt.manner.is_check);
        planning.map_or(Ok(()), Planning::check_not_ended)?;
        let mut login = self.logins.for_call(context, &self.asking);
        let (mut call, mut charge) = loop {
            match self.prepare(&spelt, span).await {
                Ok(prepared) => break prepared,
                Err(fault) => login.mend(fault).await?,
            }
        };
        let mut candidate = self.candidate(&call).await?;
        // Policy is to see the arguments as they will be sent.
        if let Some(swapped) = self.with_recorded_values(&spelt, candidate.as_ref()).await {
            spelt = swapped;
            drop(charge);
            (call, charge) = Box::pin(self.prepare(&spelt, span)).await?;
            let drawn = candidate.map(|it| it.drawn).unwrap_or_default();
            candidate = self.candidate(&call).await?.map(|it| it.with_drawn(drawn));
        }
        self.admit(&call, &spelt.manner, audited)?;

        if let Some(order) = call.prepared.sender.handover() {
            self.ask_if_need_be(&call, &spelt.manner, audited).await?;
            audited.outcome = Some("started");
            return Ok(order);
        }
        let is_read = call.prepared.decision.judged.effect == Effect::Read;
        if let Some(planning) = planning.filter(|_| is_read) {
            planning.before_read(&mut call, &spelt)?;
        }

        let prepared = &call.prepared;
        let applied = spelt.manner.applied.as_deref();
        let replay = match candidate {
            Some(candidate) => Box::pin(self.replay(&call, &spelt, candidate)).await?,
            None => Replay::Send {
                replaces: applied.and_then(|it| it.replaces),
            },
        };
        let replaces = match replay {
            Replay::Send { replaces } => replaces,
            Replay::Done(payload) => {
                if let Some(planning) = planning.filter(|_| !is_read) {
                    planning.note_replay().await;
                }
                audited.outcome = Some("replayed");
                span.set("toolplane.outcome", "replayed");
                return Ok(payload);
            }
        };

        match planning {
            Some(planning) if is_read => planning.note_read(&call, context),
            Some(planning) => {
                audited.outcome = Some("planned");
                if prepared.decision.verdict == Verdict::Ask {
                    audited.decision = "ask";
                }
                return Box::pin(planning.hold(&call, &spelt, replaces, context)).await;
            }
            None => {}
        }

        self.ask_if_need_be(&call, &spelt.manner, audited).await?;
        let sending = Sending {
            context,
            tally: &self.tally,
            results: &self.results,
            recording: &self.recording,
            span,
            chain: self.replays.seed(),
            applied: applied.filter(|it| !it.identity.is_check),
        };
        let is_patient = spelt.manner.is_patient;
        let mut record = call.record(replaces);
        let mut sent = sending.send(&call, &mut record, is_patient).await;
        drop(charge);
        // Some servers list their tools to anyone, and ask for a login only when one is called.
        while let Err(fault) = sent {
            login.mend(fault).await?;
            let preparing = self.prepare(&spelt, span);
            let (call, _charge) = Box::pin(preparing).await?;
            is_judged_alike(prepared, &call.prepared)?;
            sent = Box::pin(sending.send(&call, &mut record, is_patient)).await;
        }
        sent
    }

    async fn ask_if_need_be(
        &self,
        call: &Call,
        manner: &Manner,
        audited: &mut Audited<'_>,
    ) -> Result<(), Fault> {
        let decision = &call.prepared.decision;
        if decision.verdict == Verdict::Ask {
            audited.decision = "ask_refused";
            if !manner.applied.iter().any(|it| it.is_approved(decision)) {
                Box::pin(self.approve(call, manner)).await?;
            }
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
    async fn prepare(&self, spelt: &Spelt, span: &Span) -> Result<(Call, Charge), Fault> {
        let Spelt { name, body, .. } = spelt;
        let view = &self.context.view;
        let newer = self.view_for(name);
        let target = target_of(newer.as_ref().unwrap_or(view), name).await?;
        if trace::is_on() {
            name_span(span, &target, view);
        }
        self.tally.lock().sources.insert(target.source.id().clone());
        let is_heavy = spelt.is_heavy();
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
            spelt.clone(),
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
    if before.decision.verdict == after.decision.verdict && before.safety == after.safety {
        return Ok(());
    }
    let message = format!("{} has changed with the login", after.id);
    Err(Fault::new(Class::Tool, message).with_hint("It did not run. Call it again."))
}
