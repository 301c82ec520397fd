//! A worker's file operations, carried out on the overlay. They are refused where the real ones would be.

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use cap_std::fs::{File, OpenOptions};

use super::stamp::Stamp;
use super::step::Change;
use super::tree::{self, Node};
use super::{Overlay, on_disk};
use crate::sandbox::files::changes::Edit;
use crate::sandbox::files::looking::{look, read};
use crate::sandbox::files::operations::{below, edit_of, intent_of};
use crate::sandbox::files::quota::{ENTRY_BYTES, FileId};
use crate::sandbox::files::reply::{FileReply, stat_answer};
use crate::sandbox::files::workspace::{Intent, MOUNT};
use crate::sandbox::files::{OpenFiles, locks, open_regular};
use crate::sandbox::protocol::{EntryKind, FileAction, FileAnswer, FileOperation};

impl Overlay {
    /// `path` is relative. There is no answer if the real folder is to give it.
    pub(in crate::sandbox::files) fn perform(
        &mut self,
        operation: &FileOperation,
        path: &str,
        body: &[u8],
        open: &mut OpenFiles,
    ) -> Option<io::Result<FileReply>> {
        match (operation.handle, &operation.action) {
            (_, FileAction::Close) | (None, FileAction::Lock { .. }) => None,
            (Some(handle), FileAction::Lock { lock }) => {
                Some(self.lock(lock, handle, &operation.path, open))
            }
            (Some(handle), action) => self.in_open_file(handle, action, body, open).transpose(),
            (None, action) if self.seen.is_empty() && intent_of(action) == Intent::Read => None,
            (None, action) => Some(self.at_path(action, path, body, open)),
        }
    }

    fn stat(&self, copy: usize) -> io::Result<FileReply> {
        Ok(FileReply::of(FileAnswer::Attributes(
            self.copies.attributes(copy)?,
        )))
    }

    fn in_open_file(
        &mut self,
        handle: u64,
        action: &FileAction,
        body: &[u8],
        open: &mut OpenFiles,
    ) -> io::Result<Option<FileReply>> {
        let file = open.get(handle, &self.workspace)?;
        let known = self.copies.of(file.id);
        match (action, known) {
            (FileAction::Stat | FileAction::Read { .. }, None) => return Ok(None),
            (FileAction::Stat, Some(copy)) => return self.stat(copy).map(Some),
            (&FileAction::Read { offset, length }, Some(copy)) => {
                return read(&self.copies.open(copy)?, offset, length).map(Some);
            }
            _ => {}
        }
        let edit = edit_of(action, body)?;
        let path = file.path.clone();
        self.workspace.permit(&path, &path, Intent::Write)?;
        let copy = match known {
            Some(copy) => copy,
            None => {
                open.locks.check_open(handle, file)?;
                self.copy_open_file(&path, file.file.try_clone()?, edit, open)?
            }
        };
        self.edit(&path, copy, edit)?;
        Ok(Some(FileReply::done()))
    }

    /// For a real file that was opened as `path`.
    fn copy_open_file(
        &mut self,
        path: &Path,
        mut file: File,
        edit: Edit,
        open: &mut OpenFiles,
    ) -> io::Result<usize> {
        let metadata = file.metadata()?;
        let Node::Real(real) = self.seen.find(path) else {
            // The snippet has deleted or replaced it, and no step will come of this.
            io::Seek::rewind(&mut file)?;
            self.workspace.quota().check(metadata.len())?;
            return self.copies.add(file, Some(&metadata), Stamp::Absent);
        };
        let now = self.workspace.dir()?.symlink_metadata(real);
        if !now.is_ok_and(|now| FileId::of(&now) == FileId::of(&metadata)) {
            return Err(ErrorKind::StaleNetworkFileHandle.into());
        }
        self.copy_of(path, edit.bytes_kept(), open)
    }

    fn open_real(&self, real: &Path, is_writing: bool) -> io::Result<File> {
        if self.workspace.is_unreadable(real) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let mut options = OpenOptions::new();
        open_regular(
            self.workspace.dir()?,
            on_disk(real),
            options.read(true).write(is_writing),
        )
    }

    /// The copy of the file at `path`. One that is made now has no more than its first `kept` bytes.
    fn copy_of(&mut self, path: &Path, kept: u64, open: &mut OpenFiles) -> io::Result<usize> {
        let real = match self.seen.find(path) {
            Node::File(copy) => return Ok(copy),
            Node::Real(real) => real,
            Node::Folder => return Err(ErrorKind::IsADirectory.into()),
            Node::Gone => return Err(ErrorKind::NotFound.into()),
        };
        let file = self.open_real(&real, true)?;
        let metadata = file.metadata()?;
        open.locks.check_unused(&self.workspace, &real)?;
        locks::check_no_pending_log(&self.workspace, &real)?;
        self.workspace.quota().check(metadata.len().min(kept))?;
        let base = self.recorder.stamp_of_real(self.workspace.dir()?, &real)?;
        let copy = self.copies.add(file.take(kept), Some(&metadata), base)?;
        open.locks.release(FileId::of(&metadata));
        self.seen.set(path, Node::File(copy));
        Ok(copy)
    }

    fn edit(&mut self, path: &Path, copy: usize, edit: Edit) -> io::Result<()> {
        let from = self.copies.edit(copy, edit)?;
        if self.seen.find(path) == Node::File(copy) {
            self.note_change(path, from);
        }
        Ok(())
    }

    fn note_change(&mut self, path: &Path, from: u64) {
        if self.only_repeated.remove(path) {
            self.written_earlier.insert(path.to_owned());
        }
        let known = self.changed.entry(path.to_owned()).or_insert(from);
        *known = from.min(*known);
    }

    fn look(&self, action: &FileAction, path: &Path) -> io::Result<FileReply> {
        match (action, self.seen.find(path)) {
            (FileAction::List, _) => self.list(path),
            (_, Node::Gone) => Err(ErrorKind::NotFound.into()),
            (&FileAction::Read { offset, length }, Node::File(copy)) => {
                read(&self.copies.open(copy)?, offset, length)
            }
            (&FileAction::Read { offset, length }, Node::Real(real)) => {
                read(&self.open_real(&real, false)?, offset, length)
            }
            (FileAction::Read { .. }, Node::Folder) => Err(ErrorKind::IsADirectory.into()),
            (_, Node::File(copy)) => self.stat(copy),
            (_, Node::Folder) => Ok(stat_answer(true, 0)),
            (_, Node::Real(real)) => {
                look(action, self.workspace.dir()?, on_disk(&real), |_, _| None)
            }
        }
    }

    fn hold(&mut self, path: &Path, is_writing: bool, open: &mut OpenFiles) -> Option<u64> {
        let file = match self.seen.find(path) {
            Node::File(copy) => self.copies.open(copy).ok()?,
            Node::Real(real) => self.open_real(&real, is_writing).ok()?,
            _ => return None,
        };
        let metadata = file.metadata().ok()?;
        let handle = open.add(
            file,
            &metadata,
            path.to_owned(),
            is_writing,
            &self.workspace,
        )?;
        self.handles.extend(is_writing.then_some(handle));
        Some(handle)
    }

    fn at_path(
        &mut self,
        action: &FileAction,
        given: &str,
        body: &[u8],
        open: &mut OpenFiles,
    ) -> io::Result<FileReply> {
        if let FileAction::ReadLink = action {
            return self.read_link(given.as_ref());
        }
        let path = self.admit(given, intent_of(action))?;
        match action {
            FileAction::Stat
            | FileAction::Open { .. }
            | FileAction::List
            | FileAction::Read { .. } => {
                let mut reply = self.look(action, &path)?;
                if let FileAnswer::Attributes(found) = &mut reply.answer {
                    found.may_be_link = path != Path::new(given);
                }
                return Ok(reply);
            }
            &FileAction::Hold { is_writing } => {
                let note = open.warning_if_full();
                let handle = self.hold(&path, is_writing, open);
                return Ok(FileReply {
                    note,
                    ..FileReply::of(FileAnswer::Held { handle })
                });
            }
            FileAction::MayWrite
            | FileAction::Close
            | FileAction::Lock { .. }
            | FileAction::ReadLink => {}
            FileAction::Create => self.create(&path, open)?,
            FileAction::Write { .. } | FileAction::Append | FileAction::Truncate { .. } => {
                let edit = edit_of(action, body)?;
                self.copy_database_beside(&path, open)?;
                let copy = self.copy_of(&path, edit.bytes_kept(), open)?;
                self.edit(&path, copy, edit)?;
            }
            FileAction::Mkdir => self.make_folder(&path)?,
            FileAction::Unlink => self.unlink(&path, open)?,
            FileAction::Rmdir => self.remove_folder(&path)?,
            FileAction::Rename { to } => {
                let to = below(to, MOUNT).ok_or(ErrorKind::PermissionDenied)?;
                self.rename(&path, &self.admit(to, Intent::Relink)?, open)?;
            }
        }
        Ok(FileReply::done())
    }

    fn read_link(&self, link: &Path) -> io::Result<FileReply> {
        let (folder, name) = link
            .parent()
            .zip(link.file_name())
            .ok_or(ErrorKind::InvalidInput)?;
        let link = self
            .admit(&folder.to_string_lossy(), Intent::Read)?
            .join(name);
        let is_private = self.workspace.is_private(&link) || self.workspace.leads_to_private(&link);
        if is_private || self.kind(&link) != Some(EntryKind::Link) {
            return Err(ErrorKind::InvalidInput.into());
        }
        let target = self.link_at(&link)?.to_string_lossy().into_owned();
        Ok(FileReply::of(FileAnswer::Link { target }))
    }

    /// A change to a side file is one to its database, which is not whole without it.
    fn copy_database_beside(&mut self, path: &Path, open: &mut OpenFiles) -> io::Result<()> {
        if let Some(database) = self.database_beside(path) {
            self.copy_of(&database, u64::MAX, open)?;
            self.note_change(&database, 0);
        }
        Ok(())
    }

    fn create(&mut self, path: &Path, open: &mut OpenFiles) -> io::Result<()> {
        if self.kind(path).is_some() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.copy_database_beside(path, open)?;
        self.workspace.quota().check(ENTRY_BYTES)?;
        // A file that somebody makes there from now on must not be overwritten.
        self.recorder.stamp(self.workspace.dir()?, path)?;
        let copy = self.copies.add(io::empty(), None, Stamp::Absent)?;
        self.seen.set(path, Node::File(copy));
        self.note_change(path, 0);
        Ok(())
    }

    fn make_folder(&mut self, path: &Path) -> io::Result<()> {
        let exists = self.kind(path).is_some();
        if exists && !self.kept_folders.remove(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.recorder
            .relink(self.workspace.dir()?, path, Change::MakeFolder)?;
        if !exists {
            self.seen.set(path, Node::Folder);
        }
        Ok(())
    }

    /// What the real folder would refuse ahead of taking a file or a folder from its name.
    fn check_movable(&self, path: &Path, open: &OpenFiles) -> io::Result<()> {
        let Node::Real(real) = self.seen.find(path) else {
            return Ok(());
        };
        self.workspace.check_holds_nothing_hidden(&real)?;
        open.locks.check_unused(&self.workspace, &real)
    }

    fn unlink(&mut self, path: &Path, open: &OpenFiles) -> io::Result<()> {
        if self.kind(path).ok_or(ErrorKind::NotFound)? == EntryKind::Folder {
            return Err(ErrorKind::IsADirectory.into());
        }
        match self
            .database_beside(path)
            .map(|database| self.seen.find(&database))
        {
            // A reader tidies up as it closes. The snippet must go on seeing what others write to that database.
            Some(Node::Real(_)) => return Ok(()),
            Some(_) => {}
            None => {
                self.check_movable(path, open)?;
                self.recorder
                    .relink(self.workspace.dir()?, path, Change::Delete)?;
            }
        }
        self.changed.remove(path);
        self.seen.set(path, Node::Gone);
        Ok(())
    }

    fn remove_folder(&mut self, path: &Path) -> io::Result<()> {
        if self.kind(path).ok_or(ErrorKind::NotFound)? != EntryKind::Folder {
            return Err(ErrorKind::NotADirectory.into());
        }
        if let Node::Real(real) = self.seen.find(path) {
            self.workspace.check_holds_nothing_hidden(&real)?;
        }
        if !self.is_empty(path)? {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        self.recorder
            .relink(self.workspace.dir()?, path, Change::RemoveFolder)?;
        self.seen.set(path, Node::Gone);
        Ok(())
    }

    fn rename(&mut self, from: &Path, to: &Path, open: &mut OpenFiles) -> io::Result<()> {
        let is_folder = self.kind(from).ok_or(ErrorKind::NotFound)? == EntryKind::Folder;
        match (
            is_folder,
            self.kind(to).map(|kind| kind == EntryKind::Folder),
        ) {
            _ if from == to => return Ok(()),
            _ if to.starts_with(from) => return Err(ErrorKind::InvalidInput.into()),
            (true, Some(true)) if !self.is_empty(to)? => {
                return Err(ErrorKind::DirectoryNotEmpty.into());
            }
            (true, Some(false)) => return Err(ErrorKind::NotADirectory.into()),
            (false, Some(true)) => return Err(ErrorKind::IsADirectory.into()),
            _ => {}
        }
        self.check_movable(from, open)?;
        self.check_movable(to, open)?;
        self.recorder.rename(self.workspace.dir()?, from, to)?;
        self.seen.rename(from, to);
        tree::move_below(&mut self.changed, from, to);
        open.follow(from, to);
        Ok(())
    }
}
