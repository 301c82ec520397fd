//! The files that a plan has changed, in a temporary folder.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::Arc;

use cap_std::fs::{Dir, File, Metadata, OpenOptions};
use tempfile::TempDir;

use super::stamp::Stamp;
use crate::sandbox::files::changes::Edit;
use crate::sandbox::files::quota::FileId;
use crate::sandbox::files::reply::attributes;
use crate::sandbox::files::workspace::Workspace;
use crate::sandbox::protocol::Attributes;

struct Copy {
    id: FileId,
    /// The real file's. SQLite takes a database whose inode changes for another one.
    origin: Option<(FileId, Attributes)>,
    /// What it held when it was made, or when the plan last took its content.
    base: Stamp,
}

pub struct Copies {
    workspace: Arc<Workspace>,
    folder: Option<(Dir, TempDir)>,
    all: Vec<Copy>,
    /// By the copy's own id, and by that of its real file, which the worker may have open.
    by_id: HashMap<FileId, usize>,
}

impl Copies {
    pub fn new(workspace: Arc<Workspace>) -> Self {
        Self {
            workspace,
            folder: None,
            all: Vec::new(),
            by_id: HashMap::new(),
        }
    }

    /// It returns the copy's number.
    pub fn add(
        &mut self,
        mut content: impl Read,
        origin: Option<&Metadata>,
        base: Stamp,
    ) -> io::Result<usize> {
        let (dir, _) = match &mut self.folder {
            Some(folder) => folder,
            empty => {
                let mut builder = tempfile::Builder::new();
                #[cfg(unix)]
                builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
                let folder = builder.prefix("toolplane-plan-").tempdir()?;
                empty.insert((
                    Dir::open_ambient_dir(folder.path(), cap_std::ambient_authority())?,
                    folder,
                ))
            }
        };
        let number = self.all.len();
        let mut file = dir.create(number.to_string())?;
        let size = io::copy(&mut content, &mut file)?;
        let id = FileId::of(&file.metadata()?);
        let mut quota = self.workspace.quota();
        quota.created(id);
        quota.resized(id, 0, size);
        let origin = origin.map(|real| (FileId::of(real), attributes(real)));
        self.by_id
            .extend(origin.iter().map(|(real, _)| (*real, number)));
        self.by_id.insert(id, number);
        self.all.push(Copy { id, origin, base });
        Ok(number)
    }

    pub fn of(&self, id: FileId) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    pub fn open(&self, copy: usize) -> io::Result<File> {
        let (dir, _) = self.folder.as_ref().ok_or(io::ErrorKind::NotFound)?;
        dir.open_with(copy.to_string(), OpenOptions::new().read(true).write(true))
    }

    pub fn attributes(&self, copy: usize) -> io::Result<Attributes> {
        let mut own = attributes(&self.open(copy)?.metadata()?);
        if let Some((_, real)) = &self.all[copy].origin {
            own.inode = real.inode;
            own.mode = real.mode;
        }
        Ok(own)
    }

    /// It returns the offset from which the file may differ now.
    pub fn edit(&self, copy: usize, edit: Edit) -> io::Result<u64> {
        let file = self.open(copy)?;
        let size = file.metadata()?.len();
        edit.apply(&self.workspace, &file)?;
        Ok(match edit {
            Edit::Write(offset, _) | Edit::Truncate(offset) => offset.min(size),
            Edit::Append(_) => size,
        })
    }

    pub fn base(&mut self, copy: usize) -> &mut Stamp {
        &mut self.all[copy].base
    }
}

impl Drop for Copies {
    fn drop(&mut self) {
        let mut quota = self.workspace.quota();
        self.all.iter().for_each(|copy| quota.removed(copy.id));
    }
}
