//! Whether a plan still holds: its age, its files, today's policy, and the reads that it rests on.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::StreamExt;

use super::record::{Call, Record};
use super::{Applying, of_error};
use crate::catalog::{Effect, Safety};
use crate::policy::{Basis, Subject, Verdict, leaves_transaction_open};
use crate::runtime::call::{Applied, Ledger, Manner, Named, amid_transaction, source_of};
use crate::sandbox::files::rehearse;
use crate::sandbox::workspace;
use crate::sources::{Form, Payload};
use crate::store::history::{CallState, Consent, Identity, Resumed};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, offload, redact, text};

/// A read that is older than this is made again ahead of a plan's first change.
const FRESH: Duration = Duration::from_secs(300);
const REREADS_AT_ONCE: usize = 16;
const MAX_CHANGES_SHOWN: usize = 10;

/// What today's policy says of the calls that are left.
#[derive(Default)]
pub struct Judged {
    /// Whether any of them is under `ask`.
    pub asks: bool,
    /// By the call's index: the rule that decides it, and the numbers of the calls whose results it takes.
    pub rules: HashMap<usize, String>,
    pub takes: HashMap<usize, Vec<usize>>,
}

impl Call {
    pub fn body(&self) -> Result<Bytes, Fault> {
        redact::reveal(self.step.body.clone().into()).map_err(|_| {
            Fault::new(
                Class::Value,
                format!(
                    "a call of {} has a secret that this config no longer knows",
                    self.row.capability
                ),
            )
        })
    }

    pub fn manner(&self) -> Manner {
        Manner {
            raw: self.row.identity.raw,
            is_patient: self.step.is_patient,
            ..Manner::default()
        }
    }

    pub fn shown(&self, number: usize) -> String {
        format!(
            "call {number}, {} {}",
            self.row.capability,
            text::one_line(&self.row.arguments, 200)
        )
    }
}

impl Applying<'_> {
    pub(super) async fn result_of(&self, call: i64) -> Result<Option<Payload>, Fault> {
        let found = self.journal.result_of(call).await.map_err(of_error)?;
        Ok(found.and_then(|(form, body)| {
            Some(Payload {
                form: Form::named(&form)?,
                body: body.into(),
            })
        }))
    }

    /// The way on from a plan that cannot be applied as it is.
    pub(super) fn plan_again(&self, plan: &Record) -> String {
        let names = self.calls.context.option_names;
        if !plan.has_begun() {
            return format!("Send the code again with {}.", names.plan);
        }
        format!(
            "Send the code again with {} and {}, which plans only what is left.",
            (names.resume)(&plan.id),
            names.plan
        )
    }

    fn stale(&self, plan: &Record, why: impl std::fmt::Display) -> Fault {
        let more = if plan.has_begun() { " more" } else { "" };
        let hint = format!(
            "Nothing{more} was sent or written. {}",
            self.plan_again(plan)
        );
        Fault::new(
            Class::Value,
            format!("the plan {} is stale: {why}", plan.id),
        )
        .with_hint(hint)
    }

    pub(super) fn check_record(&self, plan: &Record) -> Result<(), Fault> {
        let id = &plan.id;
        let snapshot = &self.calls.context.view.snapshot;
        let refuse =
            |message: String, hint: String| Err(Fault::new(Class::Value, message).with_hint(hint));
        if plan.is_applied() {
            return refuse(
                format!("the plan {id} has been applied already"),
                format!("Nothing was sent again. `await get_run(\"{id}\")` has its results."),
            );
        }
        if let Some(later) = &plan.superseded_by {
            return refuse(
                format!("{later} has resumed the plan {id}, and takes its place"),
                format!("Nothing was sent. Go on from {later}."),
            );
        }
        if plan.consent == Consent::Rejected {
            return Err(super::consent::rejected(plan));
        }
        if plan.project != snapshot.project {
            return refuse(
                format!(
                    "the plan {id} belongs to another project, {}",
                    plan.about.project
                ),
                "Nothing was sent. Apply it from there.".into(),
            );
        }
        if plan.is_too_old() {
            return Err(self.stale(plan, "it is more than a day old"));
        }
        if !plan.files.is_empty()
            && plan.about.workspace != workspace::configured_root(&snapshot.config)
        {
            return Err(self.stale(plan, "the workspace is another folder now"));
        }
        Ok(())
    }

    pub(super) async fn check_files(&self, plan: &mut Record) -> Result<(), Fault> {
        let mut files = std::mem::take(&mut plan.files);
        let workspace = self.workspace.clone();
        let check = move || {
            let mut settled = Vec::new();
            for file in files
                .iter_mut()
                .filter(|file| file.state == CallState::Unknown)
            {
                if file.step.settle(&workspace).unwrap_or(false) {
                    file.state = CallState::Done;
                    settled.push(file.id);
                }
            }
            let mut left = files.iter().filter(|file| file.state != CallState::Done);
            let outcome = match left.clone().find(|file| file.lacks_secret) {
                Some(file) => Err(format!(
                    "`{}` has a secret that this config no longer knows",
                    file.step.path
                )),
                None => rehearse(left.by_ref().map(|file| &file.step), &workspace),
            };
            (files, settled, outcome)
        };
        let (files, settled, outcome) = offload::work(true, check).await;
        plan.files = files;
        for file in settled {
            self.history
                .set_file_state(file, CallState::Done)
                .await
                .map_err(of_error)?;
        }
        outcome.map_err(|why| self.stale(plan, why))
    }

    fn unknown_outcomes(&self, plan: &Record, calls: &[String]) -> Fault {
        let names = self.calls.context.option_names;
        let message = format!(
            "nobody knows whether {} of the plan took effect: {}",
            text::count(calls.len(), "call", "calls"),
            calls[..calls.len().min(5)].join("; ")
        );
        let hint = format!(
            "Nothing was sent. Check at the source; `await get_run(\"{}\")` lists them as unknown. Then send the code again with {} and {}: \
            catch ResumeError for a call that took effect, and add `_again=True` to one that did not.",
            plan.id,
            (names.resume)(&plan.id),
            names.plan
        );
        Fault::new(Class::Resume, message).with_hint(hint)
    }

    /// It goes through the whole plan, so that no call is sent ahead of one that is sure to be refused.
    pub(super) async fn judge_calls(&self, plan: &Record) -> Result<Judged, Fault> {
        let mut judged = Judged::default();
        let mut unknown = Vec::new();
        let mut streaks = HashMap::new();
        let mut sources = HashSet::new();
        let mut in_transaction = HashSet::new();
        for (at, call) in plan.calls.iter().enumerate() {
            let source = source_of(&call.row.capability);
            if let Some(attempt) = call
                .attempt
                .as_ref()
                .filter(|it| it.state == CallState::Done)
            {
                streaks.insert(source, attempt.streak.as_deref());
                let arguments =
                    exact::from_slice(call.row.arguments.as_bytes()).unwrap_or_default();
                let permissions = &self.calls.context.view.requester.permissions;
                let decision = permissions.decide(&Subject::of_id(&call.row.capability));
                match leaves_transaction_open(&arguments, decision.judged.basis == Basis::AwaitsSql)
                {
                    Some(true) => in_transaction.insert(source),
                    Some(false) => in_transaction.remove(source),
                    None => false,
                };
                continue;
            }
            let manner = Manner {
                plan: Some(plan.id.as_str().into()),
                ..call.manner()
            };
            let body = call
                .body()
                .map_err(|fault| self.stale(plan, fault.message))?;
            let now = self.calls.rehearse(&call.step.name, body, manner).await;
            let now = now.map_err(|fault| match fault.class {
                // Its source is down for now, or needs a login.
                Class::Tool => fault,
                _ => self.stale(
                    plan,
                    format!("{} cannot be made: {}", call.shown(at + 1), fault.message),
                ),
            })?;
            // A stateful server is known to be the same process, or is refused below.
            if in_transaction.contains(source) && now.prepared.sender.streak().is_none() {
                return Err(amid_transaction(source));
            }
            let decision = &now.prepared.decision;
            if decision.is_denied() {
                let mut fault = decision.refusal(&format!("{},", call.shown(at + 1)));
                fault.message += ". Nothing was sent";
                return Err(fault);
            }
            if now.fingerprint != call.row.fingerprint || decision.judged.effect > call.step.effect
            {
                return Err(self.stale(
                    plan,
                    format!(
                        "{} is no longer the call that the plan shows",
                        call.shown(at + 1)
                    ),
                ));
            }
            if sources.insert(source) {
                if plan.about.destinations.get(source)
                    != Some(&text::fingerprint(now.source.destination()))
                {
                    return Err(self.stale(
                        plan,
                        format!("the config now sends the calls of {source} elsewhere"),
                    ));
                }
                if let Some((streak, name)) = now.prepared.sender.streak().zip(streaks.get(source))
                    && !name.is_some_and(|name| streak.is_named(name))
                {
                    return Err(self.stale(plan, format!("{source} is stateful, and is no longer as the plan's earlier calls left it")));
                }
            }
            if call.state() == CallState::Unknown && !now.prepared.safety.may_be_repeated() {
                unknown.push(call.shown(at + 1));
            }
            judged.asks |= decision.verdict == Verdict::Ask;
            judged.rules.insert(at, decision.rule.clone());
            judged
                .takes
                .insert(at, now.blanks.0.iter().map(|it| it.call).collect());
        }
        if unknown.is_empty() {
            Ok(judged)
        } else {
            Err(self.unknown_outcomes(plan, &unknown))
        }
    }

    /// How the result differs now, if it does. `named` is what the chain's own writes have changed.
    async fn change_in(&self, read: &Call, named: Arc<Named>) -> Option<String> {
        let identity = Identity {
            version: Identity::VERSION,
            is_check: true,
            ..Identity::default()
        };
        let both = async {
            let before = self
                .result_of(read.row.identity.original.unwrap_or(read.row.id))
                .await?;
            // If it is under `ask`, the user has said yes to this very call.
            let rule = self
                .calls
                .rehearse(&read.step.name, read.body()?, read.manner())
                .await?
                .prepared
                .decision
                .rule;
            let applied = Applied {
                identity,
                replaces: None,
                capability: read.row.capability.clone(),
                fingerprint: Some(read.row.fingerprint.clone()),
                approved: Some((Effect::Read, rule)),
                is_in_flight: false.into(),
            };
            let manner = Manner {
                is_check: true,
                applied: Some(applied.into()),
                ..read.manner()
            };
            Ok::<_, Fault>((
                before,
                self.calls
                    .call(&read.step.name, read.body()?, manner)
                    .await?,
            ))
        };
        let change = match both.await {
            Ok((Some(before), now)) if before.body == now.body => return None,
            Ok((Some(before), now)) => {
                offload::work(true, move || {
                    named.change(&before.to_value(), &now.to_value())
                })
                .await?
            }
            Ok((None, _)) => "its earlier result was too large to keep, so nobody knows".to_owned(),
            Err(fault) => format!(
                "reading it again has failed: {}",
                text::one_line(&fault.message, 300)
            ),
        };
        Some(format!(
            "{} {}: {change}",
            read.row.capability,
            text::one_line(&read.row.arguments, 200)
        ))
    }

    /// Makes those reads again that are old, or whose source another run has changed since.
    pub(super) async fn check_reads(&self, plan: &mut Record, chain: Resumed) -> Result<(), Fault> {
        if plan.has_begun() || plan.is_empty() {
            return Ok(());
        }
        let now_ms = text::unix_millis(SystemTime::now());
        let is_due = |read: &Call| {
            let read_ms = read.row.sent_at_ms().max(plan.checked_ms);
            let mut writes = chain.others_writes.iter();
            now_ms - read_ms > FRESH.as_millis() as i64
                || writes.any(|it| {
                    it.sent_at_ms >= read_ms
                        && source_of(&it.capability) == source_of(&read.row.capability)
                })
        };
        let mut seen = HashSet::new();
        let reads = plan
            .reads
            .iter()
            .rev()
            .filter(|it| it.row.safety == Safety::Reads);
        let reads =
            reads.filter(|it| matches!(it.row.state, CallState::Done | CallState::Replayed));
        // Of the same read made twice, the code went on from the last.
        let mut reads = Vec::from_iter(reads.filter(|it| seen.insert(&it.row.fingerprint)));
        if !reads.iter().any(|read| is_due(read)) {
            return Ok(());
        }
        // A read that was reused from an earlier stage has been changed by that stage's own writes.
        let (named, expected) = offload::work(true, move || {
            let ledger = Ledger::new(chain.calls);
            let named = ledger.named();
            let expected = ledger.reads_of_written_items(&named);
            (Arc::new(named), expected)
        })
        .await;
        reads.retain(|read| {
            read.row
                .identity
                .original
                .is_none_or(|it| !expected.contains(&it))
        });
        let mut checks = Vec::new();
        for read in reads.into_iter().rev() {
            let named = read.row.identity.original.map(|_| named.clone());
            checks.push(self.change_in(read, named.unwrap_or_default()));
        }
        let changes: Vec<_> = futures::stream::iter(checks)
            .buffered(REREADS_AT_ONCE)
            .collect()
            .await;
        let mut changes = Vec::from_iter(changes.into_iter().flatten());
        if changes.len() > MAX_CHANGES_SHOWN {
            let more = changes.split_off(MAX_CHANGES_SHOWN);
            changes.push(format!(
                "and {} more ({})",
                more.len(),
                &text::fingerprint(more.concat())[..6]
            ));
        }
        plan.changed_reads = changes.join("\n");
        let noted =
            self.history
                .note_reads_checked(plan.number, now_ms, plan.changed_reads.clone());
        noted.await.map_err(of_error)?;
        plan.consent = self.history.consent(plan.number).await.map_err(of_error)?;
        Ok(())
    }
}
