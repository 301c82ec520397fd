//! One JSON line for each call.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use parking_lot::Mutex;
use serde_json::Value;

use crate::config::Config;
use crate::support::{environment, files, redact};

pub struct Audit {
    path: PathBuf,
    pub with_arguments: bool,
    file: Mutex<Option<File>>,
}

impl Audit {
    pub fn new(config: &Config) -> Option<Self> {
        let audit = &config.audit;
        let path =
            audit.path.as_ref().map_or_else(|| environment::state_dir().join("audit.jsonl"), |path| config.path(path));
        audit.enabled.then(|| Self { path, with_arguments: audit.arguments, file: Mutex::default() })
    }

    /// A log that cannot be written stops no call; the error is for the run's notes.
    pub fn write(&self, mut entry: Value) -> Result<(), String> {
        redact::redact_value(&mut entry);
        let mut slot = self.file.lock();
        // A log that was rotated away starts anew.
        let file = slot.take().filter(|_| self.path.exists()).map_or_else(|| files::open_private(&self.path), Ok);
        // One write, so that lines of several processes do not mix.
        let written =
            file.and_then(|mut file| file.write_all(format!("{entry}\n").as_bytes()).map(|()| *slot = Some(file)));
        written.map_err(|error| {
            format!("The audit log {} cannot be written: {error}. Tell the user.", self.path.display())
        })
    }
}
