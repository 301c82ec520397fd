//! Whether a config is the user's own or came with a clone. The first sight decides, until `toolplane trust`.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};

use super::locate;
use crate::support::error::{Context, Result};
use crate::support::{environment, files, process, text};

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    path: String,
    /// Another clone at the same path is another folder, and starts over.
    folder: String,
    trusted: bool,
}

fn identify(path: &Path) -> (PathBuf, Record) {
    let folder = files::folder_of(path);
    let file = folder
        .canonicalize()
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
    };
    (
        environment::state_dir()
            .join("trust")
            .join(text::fingerprint(&record.path)),
        record,
    )
}

pub fn set(path: &Path, trusted: bool) -> Result<()> {
    let (store, record) = identify(path);
    let json = serde_json::json!(Record { trusted, ..record }).to_string();
    files::write_atomically(&store, json.as_bytes()).cannot(format!("write {}", store.display()))
}

pub fn is_trusted(path: &Path) -> bool {
    let (store, current) = identify(path);
    let recorded = std::fs::read(store)
        .ok()
        .and_then(|bytes| serde_json::from_slice::<Record>(&bytes).ok());
    if let Some(recorded) = recorded.filter(|recorded| recorded.folder == current.folder) {
        return recorded.trusted;
    }
    if path == locate::user_file() {
        return true;
    }
    // When git cannot say, the file is not trusted this time and nothing is recorded.
    let Some(tracked) = is_tracked(Path::new(&current.path)) else {
        return false;
    };
    if let Err(error) = set(path, !tracked) {
        tracing::debug!("{error}");
    }
    !tracked
}

fn is_tracked(file: &Path) -> Option<bool> {
    let folder = files::folder_of(file);
    // A repository without an index tracks nothing.
    if locate::repository_of(folder)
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
