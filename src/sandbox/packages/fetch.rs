//! Getting one package into the cache: from the user's folders, Pyodide's distribution, the defaults, or an installer.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::cache::{self, Installed, blocking};
use super::defaults::{self, Pinned};
use super::demand::{Need, Progress, RETRY_OPTIONAL_AFTER};
use super::distribution;
use super::lock::Lock;
use super::requirement::Requirement;
use super::{installer, wheel};
use crate::config::Config;
use crate::support::error::{Context, Error, Result};
use crate::support::{environment, files, net, text};

const MAX_WHEEL_BYTES: usize = 512 << 20;
const WITHOUT_NETWORK: &str = "On a machine without that network, set `mirror` or `find_links` under [packages] in toolplane.toml.";

pub struct Fetcher {
    config: Arc<Config>,
    mirror_lock: OnceCell<Lock>,
    /// When the distribution last could not be reached. Each try may take a connection's whole timeout.
    unreachable_at: Mutex<Option<Instant>>,
}

pub struct Wanted<'a> {
    pub requirement: &'a Requirement,
    /// Whether the versions are the user's own. Another package's give way to the one that we have pinned.
    pub is_strict: bool,
    pub need: Need,
    pub progress: &'a Progress,
}

impl Wanted<'_> {
    fn takes(&self, version: &str) -> bool {
        !self.is_strict || self.requirement.accepts(version)
    }
}

impl Fetcher {
    pub fn new(config: Arc<Config>) -> Self {
        Self {
            config,
            mirror_lock: OnceCell::new(),
            unreachable_at: Mutex::default(),
        }
    }

    pub async fn fetch(&self, wanted: &Wanted<'_>) -> Result<Installed> {
        let name = &wanted.requirement.name;
        let in_distribution = Lock::built_in().packages.get(name);
        let pinned = defaults::find(name)
            .filter(|pinned| self.config.packages.defaults && pinned.name == name);
        let mut local = self.find_wheel(wanted.requirement.clone()).await;
        if local.is_err() && !wanted.is_strict && in_distribution.is_some() {
            local = self.find_wheel(Requirement::named(name)).await;
        }
        if let Ok(Some(path)) = &local {
            let bytes = tokio::fs::read(path)
                .await
                .cannot(format!("read {}", path.display()))?;
            let (bytes, sha256) = with_sha256(bytes).await?;
            // Pyodide's builds need less than their metadata says.
            let requires = in_distribution.map(|entry| entry.depends.clone());
            return cache::get_or_unpack(name, &sha256, requires, async { Ok(bytes) }).await;
        }
        if let Some(built_in) = in_distribution {
            let entry = self
                .lock(wanted.need)
                .await
                .packages
                .get(name)
                .unwrap_or(built_in);
            if wanted.takes(&entry.version) {
                return self.fetch_from_distribution(wanted, entry).await;
            }
        }
        if let Some(pinned) = pinned.filter(|pinned| wanted.requirement.accepts(pinned.version())) {
            return self.fetch_default(wanted, pinned).await;
        }
        let key = text::fingerprint(wanted.requirement.to_string());
        let installed = match cache::get(name, &key).await {
            Some(package) => Ok(package),
            None if self.config.packages.offline => Err(offline(&wanted.requirement.to_string())),
            None => {
                (wanted.progress)(&format!("fetching {}", wanted.requirement));
                installer::install(wanted.requirement, None, &key).await
            }
        };
        installed.map_err(|error| match (local, in_distribution) {
            (Err(why_not_local), _) => why_not_local,
            (_, Some(entry)) => {
                Error::failed(format!("Pyodide has {name} {}, and {error}", entry.version))
                    .with_users_step(
                        &format!("take `{}` out of packages.allow", wanted.requirement),
                        "",
                    )
            }
            _ => error,
        })
    }

    /// Looks in the folders of `packages.find_links`.
    async fn find_wheel(&self, requirement: Requirement) -> Result<Option<PathBuf>> {
        let links = &self.config.packages.find_links;
        let folders: Vec<_> = links
            .iter()
            .map(|folder| self.config.path(folder))
            .collect();
        blocking(move || wheel::find(&folders, &requirement)).await
    }

    /// `None` if the distribution has no such file, or if it may not be asked.
    async fn read_distribution(&self, file: &str, need: Need) -> Result<Option<Vec<u8>>> {
        let official = format!(
            "https://cdn.jsdelivr.net/pyodide/v{}/full",
            distribution::VERSION
        );
        let base = self.config.packages.mirror.as_deref().unwrap_or(&official);
        if !base.starts_with("http://") && !base.starts_with("https://") {
            let as_url = url::Url::parse(base)
                .ok()
                .and_then(|url| url.to_file_path().ok());
            let folder = as_url.unwrap_or_else(|| self.config.path(base));
            return Ok(tokio::fs::read(folder.join(file)).await.ok());
        }
        if self.config.packages.offline {
            return Ok(None);
        }
        let has_just_failed = self
            .unreachable_at
            .lock()
            .is_some_and(|at| at.elapsed() < RETRY_OPTIONAL_AFTER);
        if need == Need::Optional && has_just_failed {
            return Err(Error::failed(format!(
                "{} could not be reached a moment ago",
                net::display_url(base)
            )));
        }
        let downloaded = net::download(
            &format!("{}/{file}", base.trim_end_matches('/')),
            MAX_WHEEL_BYTES,
        )
        .await;
        *self.unreachable_at.lock() = downloaded.is_err().then(Instant::now);
        downloaded
    }

    /// A mirror that has a lock file of its own for our ABI is a distribution of its own.
    async fn lock(&self, need: Need) -> &Lock {
        let Some(mirror) = &self.config.packages.mirror else {
            return Lock::built_in();
        };
        let read = async {
            let cache = environment::cache_dir()
                .join("locks")
                .join(text::fingerprint(mirror));
            let fetched = self
                .read_distribution("pyodide-lock.json", need)
                .await
                .ok()
                .flatten();
            let parse = move || {
                let bytes = fetched
                    .inspect(|bytes| files::write_cached(&cache, bytes))
                    .or_else(|| files::read_cached(&cache));
                Ok(bytes.and_then(|bytes| Lock::parse(&bytes)))
            };
            blocking(parse).await.ok().flatten().ok_or(())
        };
        self.mirror_lock
            .get_or_try_init(|| read)
            .await
            .unwrap_or(Lock::built_in())
    }

    async fn fetch_from_distribution(
        &self,
        wanted: &Wanted<'_>,
        entry: &super::lock::Entry,
    ) -> Result<Installed> {
        let name = &wanted.requirement.name;
        let download = async {
            if !self.config.packages.offline {
                (wanted.progress)(&format!("fetching {name} {}", entry.version));
            }
            match self.read_distribution(&entry.file_name, wanted.need).await {
                Ok(Some(bytes)) => verified(bytes, &entry.file_name, &entry.sha256).await,
                Ok(None) if self.config.packages.offline => Err(offline(name)),
                Ok(None) => Err(unavailable(
                    name,
                    format!("the distribution has no {}", entry.file_name),
                )),
                Err(error) => Err(unavailable(name, error)),
            }
        };
        cache::get_or_unpack(name, &entry.sha256, Some(entry.depends.clone()), download).await
    }

    async fn fetch_default(&self, wanted: &Wanted<'_>, pinned: &Pinned) -> Result<Installed> {
        let Pinned {
            name, file, sha256, ..
        } = pinned;
        if let Some(package) = cache::get(name, sha256).await {
            return Ok(package);
        }
        let mirrored = match self.config.packages.mirror {
            Some(_) => self
                .read_distribution(file, wanted.need)
                .await
                .ok()
                .flatten(),
            None => None,
        };
        let downloaded = match mirrored {
            Some(bytes) => Ok(bytes),
            None if self.config.packages.offline => {
                // The user's installer may have fetched it, for an entry of packages.allow.
                let key = text::fingerprint(wanted.requirement.to_string());
                return cache::get(name, &key).await.ok_or_else(|| offline(name));
            }
            None => {
                (wanted.progress)(&format!("fetching {name} {}", pinned.version()));
                pinned.download(MAX_WHEEL_BYTES).await
            }
        };
        match downloaded {
            Ok(bytes) => {
                cache::get_or_unpack(name, sha256, None, verified(bytes, file, sha256)).await
            }
            // The user's uv or pip may know an index or a proxy from its own config.
            Err(error) => {
                let exactly = Requirement::parse(&format!("{name}=={}", pinned.version()));
                let requirement = exactly.as_ref().unwrap_or(wanted.requirement);
                installer::install(requirement, Some(sha256), sha256)
                    .await
                    .map_err(|_| unavailable(name, error))
            }
        }
    }
}

async fn with_sha256(bytes: Vec<u8>) -> Result<(Vec<u8>, String)> {
    blocking(move || {
        let sha256 = text::sha256(&bytes);
        Ok((bytes, sha256))
    })
    .await
}

async fn verified(bytes: Vec<u8>, file: &str, pinned: &str) -> Result<Vec<u8>> {
    let (bytes, sha256) = with_sha256(bytes).await?;
    if sha256 == pinned {
        return Ok(bytes);
    }
    let hint = format!(
        "Try again. A mirror must hold the very files of PyPI and of Pyodide {}.",
        distribution::VERSION
    );
    Err(Error::failed(format!(
        "{file} does not have its pinned SHA-256 hash, so it was not used"
    ))
    .with_hint(hint))
}

fn unavailable(name: &str, why: impl std::fmt::Display) -> Error {
    Error::failed(format!("`{name}` is not to be had: {why}")).with_hint(WITHOUT_NETWORK)
}

fn offline(name: &str) -> Error {
    let command = text::command_line(["toolplane", "packages", "fetch", name]);
    Error::failed(format!(
        "`{name}` is not to be had: it is not cached, and packages.offline is true"
    ))
    .with_users_step(
        &format!(
            "put its wheel in a packages.find_links folder, or run `{command}` with a network"
        ),
        "",
    )
}
