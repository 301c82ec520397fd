//! What an agent must know of a run, besides its value.

use indexmap::IndexSet;
use parking_lot::Mutex;

use crate::support::{redact, text};

const MAX_NOTES: usize = 20;
const MAX_NOTE_CHARS: usize = 1000;

#[derive(Default)]
pub struct Notes(Mutex<IndexSet<String>>);

/// A note that is added if this is dropped, as when the run ends in the middle of a wait.
pub struct IfAbandoned<'a> {
    notes: &'a Notes,
    note: Option<String>,
}

impl IfAbandoned<'_> {
    pub fn set(&mut self, note: String) {
        self.note = Some(note);
    }

    pub fn forget(mut self) {
        self.note = None;
    }
}

impl Drop for IfAbandoned<'_> {
    fn drop(&mut self) {
        self.note.iter().for_each(|note| self.notes.add(note));
    }
}

impl Notes {
    pub fn if_abandoned(&self) -> IfAbandoned<'_> {
        IfAbandoned {
            notes: self,
            note: None,
        }
    }

    pub fn add(&self, note: impl AsRef<str>) {
        let mut notes = self.0.lock();
        if notes.len() < MAX_NOTES {
            notes.insert(text::redact_and_shorten(note.as_ref(), MAX_NOTE_CHARS));
        }
    }

    /// They are redacted again, since a secret may have been learned after a note was made.
    pub fn all(&self) -> Vec<String> {
        self.0
            .lock()
            .iter()
            .map(|note| redact::redact(note).into_owned())
            .collect()
    }
}
