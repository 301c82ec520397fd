//! Which file is the config, and which folder is the project.

use std::path::{Path, PathBuf};

use super::paths::{full_path, is_user_file, real_folder, repository_of, user_file};
use super::{Config, FILE_NAME, Reader, trust};
use crate::support::environment;
use crate::support::error::{Error, Result};

/// What the command line and the client have said. The environment says the rest.
#[derive(Debug, Clone, Default)]
pub struct Locator {
    /// From `--config`, `--user` or the environment. A relative path may lead into any repository.
    pub named: Option<PathBuf>,
    /// From `--project`.
    pub chosen_project: Option<PathBuf>,
    /// The folders that the client has open.
    pub roots: Vec<PathBuf>,
}

/// The folder, unless it is one in which a client starts servers when it has no project open.
pub fn as_project(folder: &Path) -> Option<PathBuf> {
    let folder = real_folder(folder);
    let is_project =
        folder.is_dir() && folder.parent().is_some() && folder != real_folder(&environment::home());
    is_project.then_some(folder)
}

/// The places for a config in a folder, and above it within the same repository.
fn files_from(folder: &Path) -> Vec<PathBuf> {
    let top = repository_of(folder).unwrap_or(folder);
    let folders = folder
        .ancestors()
        .take_while(|above| above.starts_with(top));
    folders.map(|folder| folder.join(FILE_NAME)).collect()
}

impl Locator {
    /// The project that outranks the client's roots.
    fn stated_project(&self) -> Option<PathBuf> {
        let from_client = environment::var("CLAUDE_PROJECT_DIR").map(PathBuf::from);
        let mut stated = self.chosen_project.iter().chain(&from_client);
        stated.find_map(|folder| as_project(folder))
    }

    /// Whether the client's roots could change anything.
    pub fn wants_roots(&self) -> bool {
        self.stated_project().is_none() && self.named.as_deref().is_none_or(is_user_file)
    }

    /// The project for the user's config. Any other config's project is its folder.
    pub fn project(&self) -> Option<PathBuf> {
        let here = real_folder(Path::new("."));
        let roots = || self.roots.iter().filter_map(|root| as_project(root));
        self.stated_project()
            .or_else(|| roots().find(|root| here.starts_with(root)))
            .or_else(|| roots().next())
            .or_else(|| as_project(&here))
    }

    /// Every file that could be the config. The first that exists is.
    pub fn candidates(&self) -> Vec<PathBuf> {
        if let Some(named) = &self.named {
            return vec![named.clone()];
        }
        let mut found = indexmap::IndexSet::new();
        if self.chosen_project.is_none() {
            found.extend(files_from(&real_folder(Path::new("."))));
        }
        found.extend(
            self.project()
                .iter()
                .flat_map(|project| files_from(project)),
        );
        found.insert(user_file());
        Vec::from_iter(found)
    }

    fn first(&self, exists: impl Fn(&Path) -> bool) -> Result<Option<PathBuf>> {
        if self.named.is_some() {
            return Ok(self.named.clone());
        }
        let found = self.candidates().into_iter().find(|file| exists(file));
        found.as_deref().map_or(Ok(()), refuse_foreign)?;
        Ok(found)
    }

    pub fn file(&self) -> Result<Option<PathBuf>> {
        self.first(Path::is_file)
    }

    /// An absolute path is the user's own choice; any other may lead into whatever repository is open.
    pub fn is_trusted(&self, file: &Path) -> bool {
        let is_chosen = self.named.is_some() && file.is_absolute();
        // A pipe or a device came with no clone.
        let is_special = file.exists() && !file.is_file();
        is_chosen || is_special || trust::is_trusted(file)
    }

    fn load_file(&self, file: Option<&Path>, read: Reader) -> Result<Config> {
        let project = self.project();
        let Some(file) = file else {
            let mut config = Config::empty();
            config.origin.project = project;
            return Ok(config);
        };
        Config::assemble(&read(file)?, file, project.as_deref(), read)
    }

    /// The config for a command that the user types, whether or not it is trusted.
    pub fn load(&self) -> Result<Config> {
        self.load_file(self.file()?.as_deref(), &super::read)
    }

    /// The config for `serve`, which is the user's own in place of one that is not trusted.
    pub fn load_trusted(&self, read: Reader) -> Result<Config> {
        let exists = |file: &Path| !read(file).is_err_and(|error| error.is_missing_file());
        let file = self.first(exists)?;
        let is_ignored = |file: &&PathBuf| exists(file) && !self.is_trusted(file);
        let Some(ignored) = file.as_ref().filter(is_ignored) else {
            return self.load_file(file.as_deref(), read);
        };
        let own =
            Some(user_file()).filter(|own| self.named.is_none() && exists(own) && own != ignored);
        let mut config = self.load_file(own.as_deref(), read)?;
        config.origin.untrusted = Some(full_path(ignored));
        Ok(config)
    }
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
