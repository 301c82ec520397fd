//! The file that says what became of a run that has no end on record.
//!
//! While a run makes calls it holds a lock on its marker. If a write fails, it deletes the marker, which works even on a
//! full disk. So the run is still going if its marker is locked, was killed with a whole record if the marker is only
//! there, and has gaps if it is gone.

use std::fs::File;
use std::path::{Path, PathBuf};

pub struct Markers {
    pub folder: PathBuf,
}

impl Markers {
    pub fn new(state: &Path) -> Self {
        Self {
            folder: state.join("running"),
        }
    }

    pub fn path(&self, run: &str) -> PathBuf {
        self.folder.join(run)
    }

    /// `None` without a marker.
    pub fn is_running(&self, run: &str) -> Option<bool> {
        Some(File::open(self.path(run)).ok()?.try_lock_shared().is_err())
    }

    /// For a run whose end is not on record.
    pub fn status_of_open(&self, run: &str) -> &'static str {
        if self.is_running(run) == Some(true) {
            "running"
        } else {
            "interrupted"
        }
    }
}
