//! One JSON line for each call.

use std::io::Write;
use std::path::PathBuf;

use serde_json::Value;

use crate::config::Config;
use crate::support::{files, redact};

pub struct Audit {
    path: PathBuf,
    pub with_arguments: bool,
}

impl Audit {
    pub fn new(config: &Config) -> Option<Self> {
        config.audit_log().map(|path| Self {
            path,
            with_arguments: config.audit.arguments,
        })
    }

    /// A log that cannot be written stops no call; the error is for the run's notes.
    pub fn write(&self, mut entry: Value) -> Result<(), String> {
        redact::redact_value(&mut entry);
        let entry = crate::support::exact::to_string(&entry);
        // Opened each time, so that it can be rotated. One write, so that lines of several processes do not mix.
        let written = files::open_private(&self.path)
            .and_then(|mut file| file.write_all(format!("{entry}\n").as_bytes()));
        written.map_err(|error| {
            format!(
                "The audit log {} cannot be written: {error}. Tell the user.",
                self.path.display()
            )
        })
    }
}
