//! Whether a config is the user's own or came with a clone. The first sight decides, until `toolplane trust`.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};

use super::paths;
use crate::support::error::{Context, Result};
use crate::support::files::RealPath;
use crate::support::{environment, files, process, text};

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    path: String,
    /// Another clone at the same path is another folder, and starts over.
    folder: String,
    trusted: bool,
    /// Whether it was decided on first sight, and not by the user.
    #[serde(default)]
    inferred: bool,
}

fn identify(path: &Path) -> (PathBuf, Record) {
    let folder = files::folder_of(path);
    let file = folder
        .real()
        .unwrap_or_else(|_| folder.to_owned())
        .join(path.file_name().unwrap_or_default());
    let created = folder
        .metadata()
        .and_then(|metadata| metadata.created())
        .map_or(0, text::unix_millis);
    let record = Record {
        version: 1,
        path: file.display().to_string(),
        folder: created.to_string(),
        trusted: false,
        inferred: false,
    };
    (
        environment::state_dir()
            .join("trust")
            .join(text::fingerprint(&record.path)),
        record,
    )
}

fn record(path: &Path, trusted: bool, inferred: bool) -> Result<()> {
    let (store, record) = identify(path);
    let json = serde_json::json!(Record {
        trusted,
        inferred,
        ..record
    })
    .to_string();
    files::write_atomically(&store, json.as_bytes()).cannot(format!("write {}", store.display()))
}

/// Records the user's own word.
pub fn set(path: &Path, trusted: bool) -> Result<()> {
    record(path, trusted, false)
}

fn recorded(path: &Path) -> Option<Record> {
    let (store, current) = identify(path);
    let recorded: Record = serde_json::from_slice(&std::fs::read(store).ok()?).ok()?;
    (recorded.folder == current.folder).then_some(recorded)
}

pub fn is_trusted(path: &Path) -> bool {
    match recorded(path) {
        Some(recorded) if recorded.trusted || !recorded.inferred => return recorded.trusted,
        Some(_) => return is_trusted_in_its_repository(path),
        None if paths::is_user_file(path) || is_trusted_in_its_repository(path) => return true,
        None => {}
    }
    // When git cannot say, the file is not trusted this time and nothing is recorded.
    let Some(tracked) = is_tracked(&paths::full_path(path)) else {
        return false;
    };
    if let Err(error) = record(path, !tracked, true) {
        tracing::debug!("{error}");
    }
    !tracked
}

/// The checkout that an entry of a repository's `worktrees` folder stands for.
fn checkout_of(entry: &Path) -> Option<PathBuf> {
    let link = files::read_text(&entry.join("gitdir")).ok()?;
    entry
        .join(link.trim_end_matches('\n'))
        .parent()?
        .real()
        .ok()
}

/// For a linked worktree: its repository's main checkout, or all its worktrees if it is bare.
fn related_checkouts(worktree: &Path) -> Option<Vec<PathBuf>> {
    let link = files::read_text(&worktree.join(".git")).ok()?;
    let entry = link.strip_prefix("gitdir: ")?.trim_end_matches('\n');
    let entry = worktree.join(entry).real().ok()?;
    let entries = entry
        .parent()
        .filter(|folder| folder.ends_with("worktrees"))?;
    // Anyone can write a `.git` file that names a trusted repository, so the repository must name this folder too.
    if checkout_of(&entry)? != worktree.real().ok()? {
        return None;
    }
    let repository = entries.parent()?;
    if repository.ends_with(".git") {
        return Some(vec![repository.parent()?.to_owned()]);
    }
    let entries = entries.read_dir().ok()?.flatten();
    Some(
        entries
            .filter_map(|entry| checkout_of(&entry.path()))
            .collect(),
    )
}

/// Whether the file is in a `git worktree`, and the same file of its repository is trusted.
fn is_trusted_in_its_repository(path: &Path) -> bool {
    let file = paths::full_path(path);
    let Some(worktree) = paths::repository_of(files::folder_of(&file)) else {
        return false;
    };
    let relative = file.strip_prefix(worktree).unwrap_or(&file);
    let vouches = |checkout: &PathBuf| {
        let twin = checkout.join(relative);
        // A file that the user merely left lying there says nothing of one that a branch brings along.
        recorded(&twin).is_some_and(|recorded| {
            recorded.trusted && (!recorded.inferred || is_tracked(&twin) == Some(true))
        })
    };
    related_checkouts(worktree).is_some_and(|checkouts| checkouts.iter().any(vouches))
}

fn is_tracked(file: &Path) -> Option<bool> {
    let folder = files::folder_of(file);
    // A repository without an index tracks nothing.
    if paths::repository_of(folder)
        .is_none_or(|root| root.join(".git").is_dir() && !root.join(".git/index").exists())
    {
        return Some(false);
    }
    let mut git = Command::new(process::find_program("git", None, folder).ok()?);
    // `icase`, because some file systems find Toolplane.toml under either name.
    let name = format!(":(icase,literal){}", file.file_name()?.display());
    git.args([
        "-c",
        "core.fsmonitor=",
        "-c",
        "safe.bareRepository=explicit",
        "ls-files",
        "--",
        &name,
    ]);
    for variable in [
        "GIT_DIR",
        "GIT_INDEX_FILE",
        "GIT_WORK_TREE",
        "GIT_LITERAL_PATHSPECS",
    ] {
        git.env_remove(variable);
    }
    let output = git.current_dir(folder).stdin(Stdio::null()).output().ok()?;
    output.status.success().then_some(!output.stdout.is_empty())
}
