//! The options that every command has, and the config that they lead to.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::output;
use crate::config::edit::Editor;
use crate::config::{Config, FILE_NAME, locate, trust};
use crate::runtime::Caller;
use crate::support::error::Result;
use crate::{Builder, Toolplane};

/// How long a command waits for sources to start. A person would rather wait than get half an answer.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub struct Settings {
    pub named: Option<PathBuf>,
    pub json: bool,
}

impl Settings {
    pub fn file(&self) -> Result<Option<PathBuf>> {
        locate::locate(self.named.as_deref())
    }

    /// An absolute path is the user's own choice; any other may lead into whatever repository is open.
    pub fn is_trusted(&self, file: &Path) -> bool {
        !file.is_file() || self.named.is_some() && file.is_absolute() || trust::is_trusted(file)
    }

    pub fn quiet_config(&self) -> Result<Config> {
        self.file()?
            .map_or_else(|| Ok(Config::empty()), |file| Config::load(&file))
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
        let file = self.file()?.unwrap_or_else(|| FILE_NAME.into());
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
