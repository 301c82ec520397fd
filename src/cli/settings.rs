//! The options that every command has, and the config that they lead to.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::args::Arguments;
use super::output;
use crate::config::edit::Editor;
use crate::config::locate::{self, Locator};
use crate::config::{Config, FILE_NAME, paths};
use crate::runtime::Caller;
use crate::support::error::{Error, Result};
use crate::support::{environment, files};
use crate::{Builder, Toolplane};

/// How long a command waits for sources to start. A person would rather wait than get half an answer.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub struct Settings {
    pub locator: Locator,
    /// Whether the config was named with `--user`.
    pub is_users: bool,
    pub json: bool,
}

fn chosen_project(given: &Path) -> Result<Option<PathBuf>> {
    // A client with no folder open leaves its placeholder empty, or as it is.
    if given.as_os_str().is_empty() || given.to_string_lossy().starts_with("${") {
        return Ok(None);
    }
    let folder = files::resolve(Path::new(""), given);
    if !folder.is_dir() {
        return Err(
            Error::usage(format!("--project {} is not a folder", folder.display()))
                .with_hint("Name the project's folder, or leave the option out."),
        );
    }
    let project = locate::as_project(&folder);
    if project.is_none() {
        output::warn("--project is ignored: the home folder and / are never the project");
    }
    Ok(project)
}

impl Settings {
    pub fn new(arguments: &Arguments) -> Result<Self> {
        let given = arguments
            .config
            .as_ref()
            .filter(|path| !path.as_os_str().is_empty());
        let from_variable = environment::var(environment::CONFIG).map(PathBuf::from);
        if arguments.user && given.is_some() && given != from_variable.as_ref() {
            return Err(Error::usage("--user and --config each name a config")
                .with_hint("Keep one of the two."));
        }
        let named = match given {
            _ if arguments.user => Some(paths::user_file()),
            given => given.map(|path| files::resolve(Path::new(""), path)),
        };
        let project = arguments.project.as_deref().map(chosen_project);
        Ok(Self {
            locator: Locator {
                named,
                chosen_project: project.transpose()?.flatten(),
                roots: Vec::new(),
            },
            is_users: arguments.user,
            json: arguments.json,
        })
    }

    pub fn file(&self) -> Result<Option<PathBuf>> {
        self.locator.file()
    }

    /// Where a new config goes.
    pub fn new_file(&self) -> PathBuf {
        let folder = self.locator.chosen_project.clone().unwrap_or_default();
        self.locator
            .named
            .clone()
            .unwrap_or_else(|| folder.join(FILE_NAME))
    }

    pub fn is_trusted(&self, file: &Path) -> bool {
        !file.is_file() || self.locator.is_trusted(file)
    }

    pub fn quiet_config(&self) -> Result<Config> {
        self.locator.load()
    }

    pub fn config(&self) -> Result<Config> {
        let config = self.quiet_config()?;
        config.origin.warnings.iter().for_each(output::warn);
        self.warn_if_untrusted()?;
        Ok(config)
    }

    fn warn_if_untrusted(&self) -> Result<()> {
        if let Some(file) = self.file()?.filter(|file| !self.is_trusted(file)) {
            output::warn(format!(
                "{} is not trusted (it came with a clone, or trust was revoked), so `serve` ignores it until you run `toolplane trust`",
                file.display()
            ));
        }
        Ok(())
    }

    /// The config that is in effect, or a new one here.
    pub fn editor(&self) -> Result<(Editor, PathBuf)> {
        let file = self.file()?.unwrap_or_else(|| self.new_file());
        self.warn_if_untrusted()?;
        Ok((Editor::open(&file)?, file))
    }

    pub async fn with_runtime<T>(
        &self,
        work: impl AsyncFnOnce(&Toolplane) -> Result<T>,
    ) -> Result<T> {
        with_runtime(self.config()?, work).await
    }
}

/// Ends the runtime's processes in good order, however the work ends.
pub async fn with_runtime<T>(
    config: Config,
    work: impl AsyncFnOnce(&Toolplane) -> Result<T>,
) -> Result<T> {
    let toolplane = Builder::new(config).build()?;
    // All commands share one scope, so that one `run` finds what the last one saved.
    let toolplane = toolplane.connect(Caller::local("terminal"), true);
    let result = work(&toolplane).await;
    toolplane.shutdown().await;
    result
}
