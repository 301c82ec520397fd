//! Where a snippet may have a program run.

use std::path::{Path, PathBuf};

use crate::sandbox::workspace::{self, Workspace};
use crate::support::fault::{Class, Fault};
use crate::support::files;

/// `cwd` is as the snippet wrote it, and `folder` is the config's.
pub fn working_directory(
    cwd: &str,
    folder: &Path,
    workspace: &Workspace,
) -> Result<PathBuf, Fault> {
    let workspace = workspace.root().ok();
    let wanted = match (Path::new(cwd).strip_prefix(workspace::MOUNT), workspace) {
        (Ok(rest), Some(root)) => root.join(rest),
        _ => files::resolve(folder, cwd),
    };
    let folder = folder.canonicalize().ok();
    let is_inside = |path: &Path| {
        folder
            .as_deref()
            .into_iter()
            .chain(workspace)
            .any(|root| path.starts_with(root))
    };
    match wanted.canonicalize() {
        Ok(path) if is_inside(&path) && path.is_dir() => Ok(path),
        Err(_) if is_inside(&wanted) && !cwd.contains("..") => Err(Fault::new(
            Class::FileNotFound,
            format!("_cwd {cwd:?} does not exist"),
        )),
        _ => {
            let message =
                format!("_cwd {cwd:?} is no folder within the config's folder or the workspace");
            Err(Fault::new(Class::Permission, message)
                .with_hint("Give a path relative to the config's folder, or one under /workspace."))
        }
    }
}
