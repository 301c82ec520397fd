//! The one path that every call takes: resolve, policy, limits, dispatch, record.

use std::sync::atomic::Ordering;

use serde_json::{Map, Value, json};

use super::CallInfo;
use super::audited::Audited;
use super::prepare::{Prepared, Target};
use super::replay::{self, Verdict as Replayed};
use super::run::Run;
use crate::catalog::shapes;
use crate::policy::Verdict;
use crate::sources::{Form, Payload, Source, mcp};
use crate::store::journal::{CallStart, CallState, Ticket};
use crate::support::fault::{Class, Fault};
use crate::support::redact::MARK;
use crate::support::{exact, text};

/// How many of a capability's results are looked at for their shape, in each process.
const OBSERVED_RESULTS: u32 = 3;

impl Run {
    /// `body` is `[positional, keywords]`.
    pub(super) async fn call(&self, name: &str, body: &[u8], raw: bool) -> Result<Payload, Fault> {
        let mut audited = Audited::new(self, name);
        let result = self.admit_and_send(name, body, raw, &mut audited).await;
        match &result {
            Err(fault) => audited.outcome = fault.class_name(),
            Ok(_) if audited.outcome == "cancelled" => audited.outcome = "ok".into(),
            Ok(_) => {}
        }
        result.map_err(|fault| Fault {
            capability: audited.capability.clone(),
            ..fault
        })
    }

    async fn admit_and_send(
        &self,
        name: &str,
        body: &[u8],
        raw: bool,
        audited: &mut Audited<'_>,
    ) -> Result<Payload, Fault> {
        let shared = &self.toolplane.shared;
        let (positional, mut keywords): (Vec<Value>, Map<String, Value>) = exact::from_slice(body)
            .map_err(|error| {
                Fault::new(
                    Class::Value,
                    format!("the arguments cannot be sent: {error}"),
                )
                .with_hint("They may nest 100 levels deep at most.")
            })?;
        let again = keywords
            .shift_remove("_again")
            .is_some_and(|again| again == true);
        let call = match name.strip_prefix("cli:") {
            Some(binary) => {
                self.prepare_command(self.toolplane.binary(binary)?, positional, keywords)
                    .await?
            }
            None => self.prepare_tool(name, positional, keywords, raw).await?,
        };
        (audited.capability, audited.rule) = (call.id.clone(), call.decision.rule.clone());
        if shared
            .audit
            .as_ref()
            .is_some_and(|audit| audit.with_arguments)
        {
            audited.arguments = call.arguments.clone();
        }

        audited.decision = "deny";
        if call.decision.verdict == Verdict::Deny {
            let hint = format!(
                "Do not work around it. If it is needed, the user can {}, and restart this server.",
                call.decision.remedy
            );
            return Err(Fault::new(
                Class::Permission,
                format!(
                    "{} is not allowed: {}",
                    text::one_line(&call.headline(), 300),
                    call.decision.rule
                ),
            )
            .with_hint(hint));
        }
        let for_hooks = exact::rounded(&call.arguments);
        let info = CallInfo {
            capability: &call.id,
            arguments: &for_hooks,
            run: &self.id,
        };
        shared
            .hooks
            .before
            .iter()
            .try_for_each(|hook| hook(info))
            .map_err(|why| Fault::new(Class::Permission, why))?;
        audited.decision = "allow";

        self.count()?;
        let fingerprint = if self.journal.is_some() {
            replay::fingerprint(&call.id, &call.arguments, raw)
        } else {
            String::new()
        };
        let mut record = CallStart {
            capability: &call.id,
            fingerprint: &fingerprint,
            position: 0,
            repeatable: call.repeatable,
            replaces: None,
            arguments: &call.arguments,
        };
        let verdict = self.replay.lock().judge(&mut record, again)?;
        match verdict {
            Replayed::Send { replaces } => record.replaces = replaces,
            Replayed::Reuse(earlier) => match self.replayed(&record, earlier) {
                Some(payload) => {
                    audited.outcome = "replayed".into();
                    return Ok(payload);
                }
                None if call.repeatable || again => record.replaces = Some(earlier),
                None => return Err(replay::too_large_to_replay(&call.id)),
            },
        }
        if call.decision.verdict == Verdict::Ask {
            audited.decision = "ask_refused";
            self.approve(&call.id, &call.in_full(), &call.decision)
                .await?;
            audited.decision = "ask_approved";
        }
        self.send(&call, &record, info).await
    }

    fn count(&self) -> Result<(), Fault> {
        let (limit, mut tally) = (
            self.toolplane.shared.config.limits.max_tool_calls,
            self.tally.lock(),
        );
        if tally.calls_made >= limit {
            let hint = "Variables last, so go on in another run; or use a capability that takes many items at once.";
            return Err(Fault::new(
                Class::Permission,
                format!("this run has made the {limit} calls that limits.max_tool_calls allows"),
            )
            .with_hint(hint));
        }
        tally.calls_made += 1;
        Ok(())
    }

    fn replayed(&self, record: &CallStart, earlier: i64) -> Option<Payload> {
        let mut journal = self.journal.as_ref()?.lock();
        let (form, body) = journal.result_of(earlier)?;
        let payload = Payload {
            form: serde_json::from_value(form.into()).ok()?,
            body: body.into(),
        };
        if let Some(ticket) = journal.begin(record, false) {
            journal.end(ticket, CallState::Replayed, None);
        }
        let mut tally = self.tally.lock();
        tally.replayed += 1;
        tally.effects += usize::from(!record.repeatable);
        *tally
            .completed
            .entry(record.capability.to_owned())
            .or_default() += 1;
        Some(payload)
    }

    async fn send(
        &self,
        call: &Prepared,
        record: &CallStart<'_>,
        info: CallInfo<'_>,
    ) -> Result<Payload, Fault> {
        let shared = &self.toolplane.shared;
        // Ahead of the record, so that a call that only waited in line is never taken for sent.
        let _slot = match &call.target {
            Target::Tool {
                source: Source::Server(server),
                ..
            } => server.slot().await,
            Target::Command { binary, .. } => binary.slot().await,
            Target::Tool { .. } => None,
        };
        let ticket = self
            .journal
            .as_ref()
            .and_then(|journal| journal.lock().begin(record, !call.repeatable));
        self.tally.lock().effects += usize::from(!call.repeatable);
        let may_write_back = !call.repeatable
            && self
                .toolplane
                .connection
                .has_redacted
                .load(Ordering::Relaxed);
        if may_write_back && call.arguments.to_string().contains(MARK) {
            self.note(format!(
                "{} was sent {MARK} in place of a secret. If that overwrote anything, tell the user.",
                call.id
            ));
        }
        let sent = match call.time_limit(&self.toolplane) {
            None => self.dispatch(call).await,
            Some((limit, setting)) => tokio::select! {
                sent = self.dispatch(call) => sent,
                () = self.clock.until(self.clock.elapsed() + limit) => {
                    let hint = format!("It was told to stop, but may have taken effect. The user can raise {setting}.");
                    Err(Fault::new(Class::Timeout, format!("{} did not answer within {limit:?}", call.id)).with_hint(hint).with_unknown_outcome())
                }
            },
        };
        let result = sent.and_then(|(payload, state)| {
            let (original, mut payload) = (payload.body.clone(), payload.redacted());
            if payload.body.as_ptr() != original.as_ptr() {
                self.note(format!("The result of {} held a secret, which now reads {MARK}. Writing that text back would lose the secret.", call.id));
                self.toolplane.connection.has_redacted.store(true, Ordering::Relaxed);
            }
            if !shared.hooks.after.is_empty() {
                let original = payload.to_value();
                let mut value = exact::rounded(&original).into_owned();
                let verdict = shared.hooks.after.iter().try_for_each(|hook| hook(info, &mut value));
                verdict.map_err(|why| Fault::new(Class::Permission, why).with_unknown_outcome())?;
                exact::unround(&mut value, &original);
                payload = payload.with_value(&value);
            }
            Ok((payload, state))
        });
        self.record(call, ticket, &result);
        result.map(|(payload, _)| payload)
    }

    /// The result, and what it stands for: awaiting a binary gives one on any exit code.
    async fn dispatch(&self, call: &Prepared) -> Result<(Payload, CallState), Fault> {
        let (source, capability, raw) = match &call.target {
            Target::Tool {
                source,
                capability,
                raw,
            } => (source, capability, *raw),
            Target::Command { binary, launch } => {
                let output = binary.output(launch).await?;
                let state = match output.status.code() {
                    Some(0) => CallState::Done,
                    Some(_) => CallState::Failed,
                    // Killed, at a point that nobody knows.
                    None => CallState::Unknown,
                };
                return Ok((output.into_payload(), state));
            }
        };
        let (none, caller) = (Map::new(), &self.toolplane.connection.caller.name);
        let arguments = call.arguments.as_object().unwrap_or(&none);
        let payload = match source {
            Source::Server(server) => {
                server
                    .call(mcp::Call {
                        capability,
                        arguments,
                        raw,
                        caller,
                        client: &self.client,
                    })
                    .await?
            }
            Source::Functions(functions) => {
                functions
                    .call(&capability.name, arguments.clone(), raw)
                    .await?
            }
            Source::Binary(_) => {
                return Err(Fault::new(
                    Class::Lookup,
                    format!("{} is a binary", call.id),
                ));
            }
        };
        let failed = raw && payload.to_value()["isError"] == true;
        Ok((
            payload,
            if failed {
                CallState::Failed
            } else {
                CallState::Done
            },
        ))
    }

    fn record(
        &self,
        call: &Prepared,
        ticket: Option<Ticket>,
        result: &Result<(Payload, CallState), Fault>,
    ) {
        let state = match result {
            Ok((_, state)) => *state,
            Err(fault) if fault.outcome_unknown => CallState::Unknown,
            _ => CallState::Failed,
        };
        if let (Some(journal), Some(ticket)) = (&self.journal, ticket) {
            let kept = result.as_ref().map_or_else(
                |fault| Payload::json(&fault.to_json()),
                |(payload, _)| payload.clone(),
            );
            journal.lock().end(
                ticket,
                state,
                Some((
                    json!(kept.form).as_str().unwrap_or_default().to_owned(),
                    kept.body,
                )),
            );
        }
        let mut tally = self.tally.lock();
        tally.effects -= usize::from(!call.repeatable && state == CallState::Failed);
        if let Ok((payload, _)) = result {
            *tally.completed.entry(call.id.clone()).or_default() += 1;
            self.observe(call, payload);
        }
    }

    fn observe(&self, call: &Prepared, payload: &Payload) {
        let (
            Target::Tool {
                capability,
                raw: false,
                ..
            },
            Some(history),
        ) = (&call.target, &self.toolplane.shared.history)
        else {
            return;
        };
        let caller = &self.toolplane.connection.caller;
        let mut observed = caller.observed.lock();
        let seen = observed.entry(call.id.clone()).or_default();
        let has_media = matches!(payload.form, Form::Media | Form::WithMedia);
        if !capability.is_worth_observing() || has_media || *seen >= OBSERVED_RESULTS {
            return;
        }
        // A large result has samples enough, and takes time to look through.
        let is_large = payload.body.len() > 16 << 10;
        *seen += if is_large { OBSERVED_RESULTS } else { 1 };
        let (history, caller, id, payload) = (
            history.clone(),
            caller.name.clone(),
            call.id.clone(),
            payload.clone(),
        );
        let learn = move || {
            let shape = shapes::shape_of(&payload.body, payload.form == Form::Text);
            if history
                .shape(&caller, &id)
                .is_none_or(|known| shapes::supersedes(&shape, &known))
            {
                history
                    .save_shape(&caller, &id, &shape)
                    .unwrap_or_else(|error| tracing::debug!("{error}"));
            }
        };
        if is_large {
            drop(tokio::task::spawn_blocking(learn))
        } else {
            learn()
        }
    }
}
