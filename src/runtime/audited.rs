//! What the audit log says of one call.

use std::time::{Instant, SystemTime};

use serde_json::{Value, json};

use super::run::Run;
use crate::support::text;

/// Writes the audit line however the call ends, also when it is abandoned.
pub struct Audited<'a> {
    run: &'a Run,
    began: Instant,
    pub capability: String,
    pub arguments: Value,
    pub decision: &'static str,
    pub rule: String,
    pub outcome: String,
}

impl<'a> Audited<'a> {
    pub fn new(run: &'a Run, name: &str) -> Self {
        Self {
            run,
            began: Instant::now(),
            capability: text::redact_and_shorten(name, 300),
            arguments: Value::Null,
            decision: "none",
            rule: String::new(),
            outcome: "cancelled".into(),
        }
    }
}

impl Drop for Audited<'_> {
    fn drop(&mut self) {
        let Some(audit) = &self.run.toolplane.shared.audit else {
            return;
        };
        let mut line = json!({
            "time": text::timestamp(text::unix_millis(SystemTime::now())), "caller": &*self.run.toolplane.connection.caller.name, "run": self.run.id,
            "capability": self.capability, "decision": self.decision, "rule": self.rule, "duration_ms": text::milliseconds(self.began.elapsed()), "outcome": self.outcome,
        });
        if audit.with_arguments {
            line["arguments"] = self.arguments.take();
        }
        audit
            .write(line)
            .unwrap_or_else(|problem| self.run.note(problem));
    }
}
