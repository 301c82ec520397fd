//! Finding a path and listing a folder, as the overlay has them.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::tree::Node;
use super::{Overlay, on_disk};
use crate::sandbox::files::looking::{kind_in_workspace, look};
use crate::sandbox::files::reply::FileReply;
use crate::sandbox::files::workspace::Intent;
use crate::sandbox::protocol::{EntryKind, FileAction, FileAnswer};

const MAX_LINKS: usize = 40;

impl Overlay {
    /// A link is not followed. There is none where nothing is.
    pub(super) fn kind(&self, path: &Path) -> Option<EntryKind> {
        let real = match self.seen.find(path) {
            Node::Gone => return None,
            Node::Folder => return Some(EntryKind::Folder),
            Node::File(_) => return Some(EntryKind::File),
            Node::Real(real) => real,
        };
        let metadata = self
            .workspace
            .dir()
            .ok()?
            .symlink_metadata(on_disk(&real))
            .ok()?;
        Some(match metadata.file_type() {
            kind if kind.is_symlink() => EntryKind::Link,
            kind if kind.is_dir() => EntryKind::Folder,
            _ => EntryKind::File,
        })
    }

    pub(super) fn link_at(&self, path: &Path) -> io::Result<PathBuf> {
        match self.seen.find(path) {
            Node::Real(real) => self.workspace.dir()?.read_link_contents(real),
            _ => Err(ErrorKind::InvalidInput.into()),
        }
    }

    /// As `Workspace::admit`, for a path that may lead through what only the overlay has.
    pub(super) fn admit(&self, given: &str, intent: Intent) -> io::Result<PathBuf> {
        let given = Path::new(given);
        let follows_last = matches!(intent, Intent::Read | Intent::Write);
        self.workspace.permit(given, given, Intent::Read)?;
        let mut names = VecDeque::from_iter(given.iter().map(OsString::from));
        let mut path = PathBuf::new();
        let mut links = 0;
        while let Some(name) = names.pop_front() {
            if name == ".." && !path.pop() {
                return Err(ErrorKind::PermissionDenied.into());
            }
            if name == "." || name == ".." {
                continue;
            }
            let next = path.join(name);
            self.workspace.permit(given, &next, Intent::Read)?;
            let is_last = names.is_empty();
            match self.kind(&next) {
                _ if is_last && !follows_last => {}
                None => return Err(ErrorKind::NotFound.into()),
                Some(EntryKind::File) if !is_last => return Err(ErrorKind::NotADirectory.into()),
                Some(EntryKind::Link) => {
                    let target = self.link_at(&next)?;
                    links += 1;
                    if target.has_root() || links > MAX_LINKS {
                        return Err(ErrorKind::PermissionDenied.into());
                    }
                    target
                        .iter()
                        .rev()
                        .for_each(|name| names.push_front(name.into()));
                    continue;
                }
                Some(_) => {}
            }
            path = next;
        }
        if path.file_name().is_none() && !follows_last {
            return Err(ErrorKind::PermissionDenied.into());
        }
        self.workspace.permit(given, on_disk(&path), intent)?;
        Ok(path)
    }

    pub(super) fn list(&self, folder: &Path) -> io::Result<FileReply> {
        let mut reply = match self.seen.find(folder) {
            Node::Real(real) => {
                let kind_of =
                    |name: &str, kind| kind_in_workspace(&self.workspace, &real, name, kind);
                look(
                    &FileAction::List,
                    self.workspace.dir()?,
                    on_disk(&real),
                    kind_of,
                )?
            }
            Node::Folder => FileReply::entries(Vec::new()),
            Node::File(_) => return Err(ErrorKind::NotADirectory.into()),
            Node::Gone => return Err(ErrorKind::NotFound.into()),
        };
        if let FileAnswer::Entries { entries } = &mut reply.answer {
            let mut merged = BTreeMap::from_iter(entries.drain(..));
            for (name, _) in self.seen.changed_in(folder) {
                merged.remove(name);
                merged.extend(
                    self.kind(&folder.join(name))
                        .map(|kind| (name.to_owned(), kind)),
                );
            }
            entries.extend(merged);
        }
        Ok(reply)
    }

    pub(super) fn is_empty(&self, folder: &Path) -> io::Result<bool> {
        let answer = self.list(folder)?.answer;
        Ok(matches!(answer, FileAnswer::Entries { entries } if entries.is_empty()))
    }
}
