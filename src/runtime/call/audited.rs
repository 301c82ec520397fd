//! What the audit log says of one call.

use std::time::Instant;

use serde_json::Value;

use super::prepare::Call;
use crate::catalog::Effect;
use crate::runtime::output::Notes;
use crate::sources::Requester;
use crate::store::audit::AuditLine;
use crate::support::{exact, text};

/// It writes the audit line however the call ends, also when it is abandoned.
pub struct Audited<'a> {
    requester: &'a Requester,
    notes: &'a Notes,
    began: Instant,
    arguments: Value,
    rule: String,
    effect: Option<Effect>,
    pub capability: String,
    pub decision: &'static str,
    /// A call that is dropped never gets one.
    pub outcome: Option<&'static str>,
}

impl<'a> Audited<'a> {
    pub fn new(requester: &'a Requester, notes: &'a Notes, name: &str) -> Self {
        Self {
            requester,
            notes,
            began: Instant::now(),
            arguments: Value::Null,
            rule: String::new(),
            effect: None,
            capability: text::redact_and_shorten(name, 300),
            decision: "none",
            outcome: None,
        }
    }

    pub fn describe(&mut self, whole: &Call) {
        let call = &whole.prepared;
        self.capability.clone_from(&call.id);
        if let Some(audit) = &self.requester.audit {
            self.rule.clone_from(&call.decision.rule);
            self.effect = Some(call.decision.judged.effect);
            if audit.with_arguments {
                self.arguments = match whole.blanks.0.is_empty() {
                    true => call.arguments.clone(),
                    false => exact::from_slice(&whole.recorded).unwrap_or_default(),
                };
            }
        }
    }
}

impl Drop for Audited<'_> {
    fn drop(&mut self) {
        let Some(audit) = &self.requester.audit else {
            return;
        };
        let line = AuditLine {
            caller: &self.requester.name,
            run: self.requester.run.as_deref(),
            capability: &self.capability,
            decision: self.decision,
            rule: &self.rule,
            effect: self.effect,
            duration: self.began.elapsed(),
            outcome: self.outcome.unwrap_or("cancelled"),
            arguments: self.arguments.take(),
        };
        if let Err(problem) = audit.write(line) {
            self.notes.add(problem);
        }
    }
}
