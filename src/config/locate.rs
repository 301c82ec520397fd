//! Which file is the config.

use std::path::{Path, PathBuf};

use super::FILE_NAME;
use crate::support::error::{Error, Result};
use crate::support::{environment, files};

/// `named` comes from `--config` or the environment. A path that is relative may lead into any repository.
pub fn locate(named: Option<&Path>) -> Result<Option<PathBuf>> {
    if let Some(path) = named {
        return Ok(Some(if path.starts_with("~") {
            files::resolve(Path::new(""), path)
        } else {
            path.to_owned()
        }));
    }
    let here = std::env::current_dir().unwrap_or_default();
    let levels = repository_of(&here).map_or(1, |root| {
        here.ancestors()
            .take_while(|folder| folder.starts_with(root))
            .count()
    });
    let mut candidates = here
        .ancestors()
        .take(levels)
        .map(|folder| folder.join(FILE_NAME))
        .chain([user_file()]);
    let found = candidates.find(|path| path.is_file());
    found.as_deref().map_or(Ok(()), refuse_foreign)?;
    Ok(found)
}

pub fn user_file() -> PathBuf {
    environment::config_dir().join(FILE_NAME)
}

pub fn repository_of(folder: &Path) -> Option<&Path> {
    folder
        .ancestors()
        .find(|folder| folder.join(".git").exists())
}

#[cfg(unix)]
fn refuse_foreign(path: &Path) -> Result<()> {
    use std::os::unix::fs::MetadataExt;
    // SAFETY: geteuid has no preconditions.
    let user = unsafe { libc::geteuid() };
    let mut owners = [path.metadata(), path.symlink_metadata()]
        .into_iter()
        .flatten()
        .map(|metadata| metadata.uid());
    if owners.all(|owner| owner == user || owner == 0) {
        return Ok(());
    }
    Err(Error::usage(format!(
        "{} belongs to another user, and a config can run commands",
        path.display()
    ))
    .with_hint("Read it, then name it with --config or take a copy."))
}

#[cfg(not(unix))]
fn refuse_foreign(_: &Path) -> Result<(), Error> {
    Ok(())
}
