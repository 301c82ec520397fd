//! Carrying out a file operation: finding its folder, admitting its path, and making its change.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Dir, OpenOptions};

use super::changes::{Edit, create, remove};
use super::looking::{in_packages, in_zones, kind_in_workspace, look, read, read_link};
use super::open_files::{OpenFile, OpenFiles};
use super::overlay::Overlay;
use super::reply::{FileReply, attributes, explain, stat, stat_answer};
use super::workspace::{self, Intent, Workspace};
use super::{locks, open_regular, read_ahead};
use crate::sandbox::packages;
use crate::sandbox::protocol::{FileAction, FileAnswer, FileOperation};
use crate::support::files;

const ZONES: &str = "/usr/share/zoneinfo";

pub(super) fn below<'a>(path: &'a str, mount: &str) -> Option<&'a str> {
    path.strip_prefix(mount)
        .filter(|rest| rest.is_empty() || rest.starts_with('/'))
        .map(|rest| rest.trim_start_matches('/'))
}

impl FileOperation {
    /// `packages` are the folders that this worker has been given. With an `overlay`, the real folder stays as it is.
    pub fn perform(
        &self,
        body: &[u8],
        workspace: &Arc<Workspace>,
        packages: &HashSet<String>,
        open: &mut OpenFiles,
        overlay: Option<&mut Overlay>,
    ) -> FileReply {
        open.close(&self.closed);
        let Some(path) = below(&self.path, workspace::MOUNT) else {
            return self.perform_without_workspace(packages);
        };
        let path = match self.handle {
            Some(_) => path.into(),
            None => beside_database(path, workspace),
        };
        let planned = overlay.and_then(|overlay| overlay.perform(self, &path, body, open));
        let outcome =
            planned.unwrap_or_else(|| self.perform_in_folder(&path, body, workspace, open));
        outcome.unwrap_or_else(|error| FileReply {
            explanation: explain(&error, &path),
            ..FileReply::refusal(&error)
        })
    }

    fn perform_in_folder(
        &self,
        path: &str,
        body: &[u8],
        workspace: &Arc<Workspace>,
        open: &mut OpenFiles,
    ) -> io::Result<FileReply> {
        match (self.handle, &self.action) {
            (_, FileAction::Close) => Ok(FileReply::done()),
            (Some(handle), FileAction::Lock { lock }) => open
                .lock(lock, handle, &self.path, workspace)
                .map(FileReply::of),
            (None, FileAction::Lock { .. }) => Err(ErrorKind::Unsupported.into()),
            (Some(handle), action) => open.get(handle, workspace).and_then(|file| {
                open.locks.check_open(handle, file)?;
                if edit_of(action, body).is_ok() {
                    open.locks.check_write(file)?;
                }
                in_open_file(action, file, body, workspace)
            }),
            (None, action) => in_workspace(action, path, body, workspace, open),
        }
    }

    pub fn perform_without_workspace(&self, packages: &HashSet<String>) -> FileReply {
        let outcome = match (below(&self.path, packages::MOUNT), below(&self.path, ZONES)) {
            (Some(path), _) => in_packages(&self.action, path, packages),
            (_, Some(name)) => in_zones(&self.action, name),
            _ => Err(ErrorKind::NotFound.into()),
        };
        outcome.unwrap_or_else(|error| FileReply::refusal(&error))
    }
}

/// A snippet sees a link as the file that it leads to. SQLite's side files must lie beside that file, where others look.
fn beside_database<'a>(path: &'a str, workspace: &Workspace) -> Cow<'a, str> {
    let follow = |(database, ending)| {
        let (_, real) = workspace.admit(database, Intent::Read).ok()?;
        Some(format!("{}{ending}", real.to_str()?))
    };
    let followed = locks::database_of(path).and_then(follow);
    followed.map_or(path.into(), Cow::Owned)
}

/// `real` has been admitted. Any failure is left for an ordinary request to report.
fn open_small(
    workspace: &Arc<Workspace>,
    dir: &Dir,
    real: &Path,
    next: &[String],
    open: &mut OpenFiles,
) -> Option<FileReply> {
    let folder = real.parent()?;
    let opened = dir.open_dir(files::folder_of(real)).ok()?;
    let next = next.iter().take(read_ahead::MAX_NEXT_FILES).map(Path::new);
    let mut contents = Vec::new();
    let mut read = |name: &Path| {
        let path = folder.join(name);
        let is_plain_name = name.file_name() == Some(name.as_os_str());
        if !is_plain_name || workspace.is_private(&path) || workspace.is_unreadable(&path) {
            return None;
        }
        let (file, metadata) = read_ahead::append(&opened, name, &mut contents)?;
        let handle = open.add(file, &metadata, path, false, workspace);
        Some((attributes(&metadata), handle))
    };
    let whole = Vec::from_iter(
        [real.file_name()?.as_ref()]
            .into_iter()
            .chain(next)
            .map_while(&mut read),
    );
    (!whole.is_empty()).then(|| FileReply {
        body: contents.into(),
        ..FileReply::of(FileAnswer::Whole { whole })
    })
}

pub(super) fn edit_of<'a>(action: &FileAction, body: &'a [u8]) -> io::Result<Edit<'a>> {
    match *action {
        FileAction::Write { offset } => Ok(Edit::Write(offset, body)),
        FileAction::Append => Ok(Edit::Append(body)),
        FileAction::Truncate { size } => Ok(Edit::Truncate(size)),
        _ => Err(ErrorKind::InvalidInput.into()),
    }
}

fn in_open_file(
    action: &FileAction,
    open: &OpenFile,
    body: &[u8],
    workspace: &Workspace,
) -> io::Result<FileReply> {
    match *action {
        FileAction::Stat => Ok(stat(&open.file.metadata()?)),
        FileAction::Read { offset, length } => read(&open.file, offset, length),
        _ => Ok(FileReply {
            written: edit_of(action, body)?.in_open_file(workspace, open)?,
            ..FileReply::done()
        }),
    }
}

/// `real` has been admitted. A file that gets no handle is used by its name, and any failure shows then.
fn hold(
    workspace: &Arc<Workspace>,
    dir: &Dir,
    real: PathBuf,
    is_writing: bool,
    open: &mut OpenFiles,
) -> Option<u64> {
    if workspace.is_unreadable(&real) {
        return None;
    }
    let file = open_regular(dir, &real, OpenOptions::new().read(true).write(is_writing)).ok()?;
    let metadata = file.metadata().ok()?;
    open.add(file, &metadata, real, is_writing, workspace)
}

pub(super) fn intent_of(action: &FileAction) -> Intent {
    match action {
        FileAction::Stat
        | FileAction::Open { .. }
        | FileAction::List
        | FileAction::ReadLink
        | FileAction::Read { .. }
        | FileAction::Hold { is_writing: false } => Intent::Read,
        FileAction::Hold { is_writing: true }
        | FileAction::MayWrite
        | FileAction::Write { .. }
        | FileAction::Append
        | FileAction::Truncate { .. } => Intent::Write,
        FileAction::Mkdir => Intent::MakeFolder,
        _ => Intent::Relink,
    }
}

fn in_workspace(
    action: &FileAction,
    path: &str,
    body: &[u8],
    workspace: &Arc<Workspace>,
    open: &mut OpenFiles,
) -> io::Result<FileReply> {
    match action {
        // Every worker looks at its working directory, which is no reason to make a scratch folder.
        FileAction::Stat | FileAction::Open { .. } if path.is_empty() && workspace.is_scratch() => {
            return Ok(stat_answer(true, 0));
        }
        FileAction::ReadLink => return read_link(workspace, Path::new(path)),
        _ => {}
    }
    let intent = intent_of(action);
    let (dir, real) = workspace.admit(path, intent)?;
    match action {
        FileAction::Read { .. } => open.locks.check_side_file(&real)?,
        // SQLite opens a database for writing, and then asks for its locks.
        FileAction::Hold { .. } | FileAction::MayWrite
            if real.to_str().and_then(locks::database_of).is_none() => {}
        _ if intent != Intent::Read => open.locks.check_unused(workspace, &real)?,
        _ => {}
    }
    let written = match action {
        FileAction::Read { .. } if workspace.is_unreadable(&real) => {
            return Err(ErrorKind::PermissionDenied.into());
        }
        // Behind a link, the next names would be of another folder.
        FileAction::Open { next }
            if (next.is_empty() || real == Path::new(path))
                && let Some(reply) = open_small(workspace, dir, &real, next, open) =>
        {
            return Ok(reply);
        }
        FileAction::Stat | FileAction::Open { .. } | FileAction::List | FileAction::Read { .. } => {
            let kind_of = |name: &str, kind| kind_in_workspace(workspace, &real, name, kind);
            let mut reply = look(action, dir, &real, kind_of)?;
            if let FileAnswer::Attributes(found) = &mut reply.answer {
                found.may_be_link = real != Path::new(path);
            }
            return Ok(reply);
        }
        FileAction::Hold { is_writing } => {
            let note = open.warning_if_full();
            let handle = hold(workspace, dir, real, *is_writing, open);
            return Ok(FileReply {
                note,
                ..FileReply::of(FileAnswer::Held { handle })
            });
        }
        FileAction::MayWrite
        | FileAction::Close
        | FileAction::Lock { .. }
        | FileAction::ReadLink => None,
        FileAction::Create => {
            let mut options = OpenOptions::new();
            options.write(true).create_new(true);
            create(workspace, dir, &real, || {
                dir.open_with(&real, &options).map(drop)
            })?;
            Some(real)
        }
        FileAction::Write { .. } | FileAction::Append | FileAction::Truncate { .. } => {
            locks::check_no_pending_log(workspace, &real)?;
            edit_of(action, body)?.at_path(workspace, dir, &real)?;
            Some(real)
        }
        FileAction::Mkdir => {
            create(workspace, dir, &real, || dir.create_dir(&real))?;
            None
        }
        FileAction::Unlink => {
            remove(workspace, dir, &real, || dir.remove_file(&real))?;
            None
        }
        FileAction::Rmdir => {
            workspace.check_holds_nothing_hidden(&real)?;
            remove(workspace, dir, &real, || dir.remove_dir(&real))?;
            None
        }
        FileAction::Rename { to } => {
            let to = below(to, workspace::MOUNT).ok_or(ErrorKind::PermissionDenied)?;
            let (_, target) = workspace.admit(to, Intent::Relink)?;
            workspace.check_holds_nothing_hidden(&real)?;
            open.locks.check_unused(workspace, &target)?;
            locks::check_no_pending_log(workspace, &target)?;
            open.locks.check_folder(workspace, dir, &real)?;
            remove(workspace, dir, &target, || dir.rename(&real, dir, &target))?;
            open.follow(&real, &target);
            Some(target)
        }
    };
    Ok(FileReply {
        written,
        ..FileReply::done()
    })
}
