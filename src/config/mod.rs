//! `toolplane.toml`: its types, and finding, reading and editing it.

mod check;
pub mod clients;
mod comments;
pub mod edit;
pub mod locate;
mod server;
mod tables;
pub mod trust;

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

pub use self::server::*;
pub use self::tables::*;
use crate::support::error::{Error, Result};
use crate::support::{environment, files};

pub const FILE_NAME: &str = "toolplane.toml";

/// The configuration of toolplane. Every key is optional. Relative paths are relative to the file.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "toolplane.toml")]
pub struct Config {
    pub toolplane: General,
    pub mcp: Mcp,
    /// Means the same as `mcp.servers`.
    #[serde(rename = "mcpServers")]
    mcp_servers: IndexMap<String, ServerConfig>,
    pub cli: Cli,
    pub policy: PolicyConfig,
    pub limits: Limits,
    pub packages: Packages,
    pub workspace: WorkspaceConfig,
    /// Host helpers, by namespace.
    pub python: IndexMap<String, Helper>,
    pub search: SearchConfig,
    pub backends: Backends,
    pub http: Http,
    pub store: StoreConfig,
    pub results: Quota,
    pub artifacts: Quota,
    pub session: SessionConfig,
    pub history: HistoryConfig,
    pub audit: AuditConfig,
    /// Accepted from the Python package's configs, and ignored.
    hybrid: Option<serde_json::Value>,
    #[serde(skip)]
    pub origin: Origin,
}

#[derive(Debug, Clone, Default)]
pub struct Origin {
    pub file: Option<PathBuf>,
    /// Where relative paths start, and where servers, binaries and helpers run.
    pub folder: PathBuf,
    pub warnings: Vec<String>,
    /// A file that was not loaded because nobody has trusted it.
    pub untrusted: Option<PathBuf>,
}

impl Config {
    /// For a server with no file.
    pub fn empty() -> Self {
        let folder = std::env::current_dir().unwrap_or_default();
        Self {
            origin: Origin {
                folder,
                ..Origin::default()
            },
            ..Self::default()
        }
    }

    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&read(path)?, path)
    }

    pub fn parse(text: &str, path: &Path) -> Result<Self> {
        let place = check::Place { text, path };
        let mut config: Self = toml::from_str(text).map_err(|error| place.explain(&error))?;
        let file = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let folder = files::folder_of(&file);
        config.origin.folder = folder
            .canonicalize()
            .ok()
            .filter(|_| cfg!(unix))
            .unwrap_or_else(|| folder.to_owned());
        config.origin.file = file.file_name().map(|name| config.origin.folder.join(name));
        check::check(&mut config, &place)?;
        Ok(config)
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        files::resolve(&self.origin.folder, relative)
    }

    /// If it is enabled.
    pub fn audit_log(&self) -> Option<PathBuf> {
        let default = || environment::state_dir().join("audit.jsonl");
        self.audit.enabled.then(|| {
            self.audit
                .path
                .as_ref()
                .map_or_else(default, |path| self.path(path))
        })
    }

    /// What an agent may pick, the default first.
    pub fn offered_backends(&self) -> Vec<&'static str> {
        let all = std::iter::once(&self.toolplane.default_backend).chain(&self.toolplane.backends);
        let names: indexmap::IndexSet<_> = all.map(|backend| backend.name()).collect();
        Vec::from_iter(names)
    }

    pub fn memory_mb(&self) -> u32 {
        self.limits
            .memory_mb
            .or(self.session.max_memory_mb)
            .map_or(1024, Into::into)
    }
}

fn read(path: &Path) -> Result<String> {
    files::read_text(path).map_err(|error| {
        let failure = Error::usage(format!("cannot read {}: {error}", path.display()));
        match error.kind() {
            std::io::ErrorKind::NotFound => {
                failure.with_hint("Check the path, or create the file with `toolplane init`.")
            }
            _ => failure,
        }
    })
}

/// The normalised name in an entry of `packages.allow`.
pub fn package_name(entry: &str) -> Result<String> {
    let parsed = entry.trim().parse::<pep508_rs::Requirement>().ok();
    let is_url = |parsed: &pep508_rs::Requirement| {
        matches!(parsed.version_or_url, Some(pep508_rs::VersionOrUrl::Url(_)))
    };
    parsed.filter(|parsed| !is_url(parsed)).map(|parsed| parsed.name.to_string()).ok_or_else(|| {
        Error::usage(format!("{entry:?} is no package's name with or without a version"))
            .with_hint(r#"Write "markdown" or "markdown<4". A wheel of your own goes in a packages.find_links folder."#)
    })
}
