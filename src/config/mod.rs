//! `toolplane.toml`: its types, and finding, reading and editing it.

mod api;
mod check;
mod check_http;
mod check_policy;
pub mod clients;
mod comments;
pub mod edit;
mod extend;
pub mod in_project;
pub mod locate;
pub mod paths;
mod place;
pub mod placeholders;
mod rate;
pub mod running;
mod server;
mod stateful;
mod tables;
pub mod trust;
pub mod watch;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

pub use self::api::*;
pub use self::extend::Inherited;
use self::place::Place;
pub use self::rate::Rate;
pub use self::server::*;
pub use self::tables::*;
use crate::support::error::{Error, Result};
use crate::support::{environment, files, text};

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
    /// REST APIs, by name.
    pub openapi: IndexMap<String, ApiConfig>,
    pub cli: Cli,
    pub effects: EffectsConfig,
    pub policy: PolicyConfig,
    pub limits: Limits,
    pub packages: Packages,
    pub workspace: WorkspaceConfig,
    /// Host helpers, by namespace.
    pub python: IndexMap<String, Helper>,
    pub scripts: Scripts,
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

/// Where a config came from, and where it is being used.
#[derive(Debug, Clone, Default)]
pub struct Origin {
    pub file: Option<PathBuf>,
    /// Where relative paths start, and where servers and helpers run.
    pub folder: PathBuf,
    /// Where binaries run. There is none when the user's config is used from the home folder.
    pub project: Option<PathBuf>,
    /// What this config has from the user's, if it extends that.
    pub inherited: Option<Inherited>,
    pub warnings: Vec<String>,
    /// A file that was not loaded because nobody has trusted it.
    pub untrusted: Option<PathBuf>,
    /// How often each stored secret or login has been replaced while this process ran.
    pub renewals: BTreeMap<String, u64>,
}

impl Origin {
    /// The folder of the file that declares a source. `is_inherited` says whether that is the user's file.
    pub fn folder_of(&self, is_inherited: impl FnOnce(&Inherited) -> bool) -> &Path {
        match &self.inherited {
            Some(inherited) if is_inherited(inherited) => files::folder_of(&inherited.file),
            _ => &self.folder,
        }
    }

    /// The project, or else the config's folder.
    pub fn working_folder(&self) -> &Path {
        self.project.as_ref().unwrap_or(&self.folder)
    }

    /// The configs of the toolplane processes above this one, and then its own.
    pub fn lineage(&self) -> (Vec<String>, String) {
        let parents = environment::var(environment::PARENTS).unwrap_or_default();
        let parents = parents.split_whitespace().map(Into::into).collect();
        let fingerprint = |file: &PathBuf| text::fingerprint(file.as_os_str().as_encoded_bytes());
        let own = self.file.as_ref().map(fingerprint);
        (parents, own.unwrap_or_default())
    }
}

/// Gives the text of a config file.
pub type Reader<'a> = &'a dyn Fn(&Path) -> Result<String>;

impl Config {
    /// For a server with no file.
    pub fn empty() -> Self {
        let folder = std::env::current_dir().unwrap_or_default();
        Self {
            origin: Origin {
                project: Some(folder.clone()),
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
        let project = locate::Locator::default().project();
        Self::assemble(text, path, project.as_deref(), &read)
    }

    /// One file by itself, with its placeholders as they are written.
    fn as_written(place: &Place) -> Result<Self> {
        let mut config: Self = toml::from_str(place.text).map_err(|error| place.explain(&error))?;
        let file = paths::full_path(place.path);
        config.origin.folder = files::folder_of(&file).to_owned();
        config.origin.file = Some(file);
        check::check_file(&mut config, place)?;
        Ok(config)
    }

    /// The config that a file stands for. `open_project` counts only for the user's own file.
    fn assemble(
        text: &str,
        path: &Path,
        open_project: Option<&Path>,
        read: Reader,
    ) -> Result<Self> {
        let place = Place::new(text, path);
        let own = Self::as_written(&place)?;
        let mut origin = own.origin;
        let is_users = paths::is_user_file(path);
        origin.project = if is_users {
            open_project.map(Path::to_owned)
        } else {
            Some(origin.folder.clone())
        };
        let project = origin.project.clone();
        let mut table = placeholders::expanded(&place, project.as_deref())?;

        let user_file = paths::user_file();
        let user_text = match own.toolplane.extends {
            Some(Base::User) if !is_users => extend::users_text(&user_file, read)?,
            _ => None,
        };
        let user_place = user_text.as_ref().map(|text| Place::new(text, &user_file));
        if let Some(user_place) = &user_place {
            let users = Self::as_written(user_place)?.origin;
            let base = placeholders::expanded(user_place, project.as_deref())?;
            origin.inherited = Some(extend::merge(&mut table, base, &users));
            origin.warnings.extend(users.warnings);
        }

        let mut config: Self = table.try_into().map_err(|error| place.explain(&error))?;
        config.origin = origin;
        let place = Place {
            base: user_place.as_ref(),
            ..place
        };
        check::check_whole(&mut config, &place)?;
        Ok(config)
    }

    /// The files that it was made from, its own first.
    pub fn files(&self) -> Vec<PathBuf> {
        let base = self.origin.inherited.iter().map(|base| &base.file);
        self.origin.file.iter().chain(base).cloned().collect()
    }

    /// A number that grows whenever one of these stored secrets or logins is replaced.
    pub fn renewals_of<'a>(&self, names: impl IntoIterator<Item = &'a String>) -> u64 {
        let renewals = &self.origin.renewals;
        let names = names.into_iter().map(|name| running::renewal_name(name));
        names.filter_map(|name| renewals.get(&name)).sum()
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        files::resolve(&self.origin.folder, relative)
    }

    pub fn scripts_folder(&self) -> Option<PathBuf> {
        let path = self
            .scripts
            .path
            .as_ref()
            .filter(|path| !placeholders::names_project(path))?;
        Some(self.path(path))
    }

    /// What decides where calls go or what they run, so that a snippet must not change it: the scripts, and APIs' specs.
    pub fn trusted_paths(&self) -> Vec<PathBuf> {
        let spec_of = |(name, api): (&String, &ApiConfig)| {
            let folder = self.origin.folder_of(|base| base.apis.contains(name));
            let is_path = !api.spec.is_empty() && !api.spec.contains("://");
            is_path.then(|| files::resolve(folder, &api.spec))
        };
        let specs = self.openapi.iter().filter_map(spec_of);
        specs.chain(self.scripts_folder()).collect()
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
        let message = format!("cannot read {}: {error}", path.display());
        match error.kind() {
            std::io::ErrorKind::NotFound | std::io::ErrorKind::NotADirectory => {
                Error::missing_file(message)
                    .with_hint("Check the path, or create the file with `toolplane init`.")
            }
            _ => Error::usage(message),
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
