//! One run's state, which its concurrent calls share.

use std::path::PathBuf;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use parking_lot::Mutex;

use super::clock::Clock;
use super::replay::Replay;
use super::{Image, Toolplane};
use crate::sandbox::packages::Progress;
use crate::store::artifacts::Entry;
use crate::store::journal::Journal;
use crate::support::client::Client;
use crate::support::text;

const MAX_NOTES: usize = 20;
const MAX_NOTE_CHARS: usize = 1000;

pub struct Run {
    pub id: String,
    pub toolplane: Toolplane,
    pub has_flags: bool,
    pub client: Arc<dyn Client>,
    pub clock: Arc<Clock>,
    pub journal: Option<Mutex<Journal>>,
    pub replay: Mutex<Replay>,
    pub tally: Mutex<Tally>,
}

/// What has happened so far.
#[derive(Default)]
pub struct Tally {
    pub calls_made: usize,
    pub completed: IndexMap<String, usize>,
    /// Calls with effects that have completed, or may have.
    pub effects: usize,
    pub replayed: usize,
    pub notes: IndexSet<String>,
    pub artifacts: Vec<Entry>,
    pub images: Vec<Image>,
    pub files_written: IndexSet<PathBuf>,
    /// Why the last file operation was refused.
    pub file_refusal: Option<String>,
    /// The package folders that the worker may read.
    pub packages: Arc<std::collections::HashSet<String>>,
}

impl Run {
    pub fn note(&self, note: impl AsRef<str>) {
        let notes = &mut self.tally.lock().notes;
        if notes.len() < MAX_NOTES {
            notes.insert(text::redact_and_shorten(note.as_ref(), MAX_NOTE_CHARS));
        }
    }

    pub fn timeout_option(&self) -> &'static str {
        if self.has_flags {
            "--timeout"
        } else {
            "timeout_seconds"
        }
    }

    pub fn resume_option(&self) -> String {
        if self.has_flags {
            format!("`--resume {}`", self.id)
        } else {
            format!("resume=\"{}\"", self.id)
        }
    }

    pub fn progress(&self) -> Progress {
        let client = self.client.clone();
        Arc::new(move |message| client.progress(message))
    }
}
