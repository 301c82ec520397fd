//! The audit log: one JSON line for each call, appended to a file.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::catalog::Effect;
use crate::config::Config;
use crate::support::{exact, files, redact, text};

pub struct Audit {
    path: PathBuf,
    pub with_arguments: bool,
}

pub struct AuditLine<'a> {
    pub caller: &'a str,
    /// A search belongs to no run.
    pub run: Option<&'a str>,
    pub capability: &'a str,
    pub decision: &'a str,
    pub rule: &'a str,
    /// A call that names nothing, or whose arguments are wrong, has none.
    pub effect: Option<Effect>,
    pub duration: Duration,
    pub outcome: &'a str,
    /// They are written only if the config asks for them.
    pub arguments: Value,
}

impl Audit {
    pub fn new(config: &Config) -> Option<Self> {
        config.audit_log().map(|path| Self {
            path,
            with_arguments: config.audit.arguments,
        })
    }

    /// A log that cannot be written stops no call; the error is for the run's notes.
    pub fn write(&self, line: AuditLine) -> Result<(), String> {
        let mut entry = json!({
            "time": text::timestamp(text::unix_millis(SystemTime::now())),
            "caller": line.caller,
            "run": line.run,
            "capability": line.capability,
            "effect": line.effect,
            "decision": line.decision,
            "rule": line.rule,
            "duration_ms": text::milliseconds(line.duration),
            "outcome": line.outcome,
        });
        if self.with_arguments {
            entry["arguments"] = line.arguments;
        }
        redact::redact_value(&mut entry);
        let entry = exact::to_string(&entry) + "\n";
        // The file is opened each time, so that it can be rotated. One write keeps the lines of several processes apart.
        let written =
            files::open_private(&self.path).and_then(|mut file| file.write_all(entry.as_bytes()));
        written.map_err(|error| {
            format!(
                "The audit log {} cannot be written: {error}. Tell the user.",
                self.path.display()
            )
        })
    }
}
