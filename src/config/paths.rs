//! Where a config file really is: its full path, its repository, and whether it is the user's own.

use std::path::{Path, PathBuf};

use super::FILE_NAME;
use crate::support::files::RealPath;
use crate::support::{environment, files};

/// With links resolved, except on Windows, where the result would start with `\\?\`.
pub(super) fn real_folder(folder: &Path) -> PathBuf {
    let real = folder.real().ok().filter(|_| cfg!(unix));
    real.or_else(|| std::path::absolute(folder).ok())
        .unwrap_or_else(|| folder.to_owned())
}

/// The file's own name in its real folder. A link to a config elsewhere counts as being here.
pub fn full_path(file: &Path) -> PathBuf {
    real_folder(files::folder_of(file)).join(file.file_name().unwrap_or_default())
}

pub fn user_file() -> PathBuf {
    environment::config_dir().join(FILE_NAME)
}

pub fn is_user_file(file: &Path) -> bool {
    full_path(file) == full_path(&user_file())
}

pub fn repository_of(folder: &Path) -> Option<&Path> {
    folder
        .ancestors()
        .find(|folder| folder.join(".git").exists())
}
