//! The files of the workspace that one worker has open. An open file stays the same file, whatever becomes of its name.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{File, Metadata};

use super::locks::{Locks, is_database};
use super::quota::FileId;
use super::workspace::Workspace;
use crate::sandbox::protocol::{FileAnswer, LockAction};

/// Each takes a descriptor of the host. A file that is opened beyond this is known by its name alone.
const MAX_FILES: usize = 256;

pub struct OpenFile {
    pub file: File,
    pub id: FileId,
    /// Where it is, as far as this worker has moved it.
    pub path: PathBuf,
    pub is_writing: bool,
    /// Whether it was one of SQLite's when it was opened for writing.
    pub is_database: bool,
    pub workspace: Arc<Workspace>,
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.workspace.quota().closed(self.id);
    }
}

#[derive(Default)]
pub struct OpenFiles {
    last_handle: u64,
    files: HashMap<u64, OpenFile>,
    pub locks: Locks,
}

impl OpenFiles {
    /// `path` has been admitted. It returns the file's handle, if there is room for it.
    pub fn add(
        &mut self,
        file: File,
        metadata: &Metadata,
        path: PathBuf,
        is_writing: bool,
        workspace: &Arc<Workspace>,
    ) -> Option<u64> {
        if self.files.len() >= MAX_FILES {
            return None;
        }
        let id = FileId::of(metadata);
        workspace.quota().opened(id);
        let open = OpenFile {
            is_database: is_writing && is_database(&file),
            file,
            id,
            path,
            is_writing,
            workspace: workspace.clone(),
        };
        self.last_handle += 1;
        self.files.insert(self.last_handle, open);
        Some(self.last_handle)
    }

    pub fn warning_if_full(&self) -> Option<String> {
        (self.files.len() >= MAX_FILES).then(|| {
            format!(
                "More than {MAX_FILES} files are open. If a further one is renamed, replaced or deleted while it is \
                 open, its reads and writes go to whatever has its name then. Close the files that you are done with."
            )
        })
    }

    /// A reload may have put another workspace in the place of the one that admitted the file.
    pub fn get(&self, handle: u64, workspace: &Arc<Workspace>) -> io::Result<&OpenFile> {
        let open = self.files.get(&handle);
        let open = open.filter(|open| Arc::ptr_eq(&open.workspace, workspace));
        open.ok_or_else(|| ErrorKind::StaleNetworkFileHandle.into())
    }

    /// `path` is as the guest sees it.
    pub fn lock(
        &mut self,
        action: &LockAction,
        handle: u64,
        path: &str,
        workspace: &Arc<Workspace>,
    ) -> io::Result<FileAnswer> {
        self.get(handle, workspace)?;
        self.locks
            .perform(action, handle, &self.files[&handle], path)
    }

    pub fn close(&mut self, handles: &[u64]) {
        for handle in handles {
            if let Some(open) = self.files.remove(handle) {
                self.locks.close(*handle, open.id);
            }
        }
    }

    pub fn close_where(&mut self, is_meant: impl Fn(u64, &OpenFile) -> bool) {
        let meant = self
            .files
            .iter()
            .filter(|(handle, file)| is_meant(**handle, file));
        self.close(&Vec::from_iter(meant.map(|(handle, _)| *handle)));
    }

    /// After a file or a folder has been renamed.
    pub fn follow(&mut self, from: &Path, to: &Path) {
        for open in self.files.values_mut() {
            if let Ok(rest) = open.path.strip_prefix(from) {
                open.path = to.iter().chain(rest).collect();
            }
        }
    }
}
