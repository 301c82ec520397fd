//! Python packages for Pyodide. The host finds, checks and unpacks them; a worker only ever reads the result.

mod cache;
mod installer;
mod lock;
mod wheel;

use std::collections::{HashMap, HashSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::{Mutex, OnceCell};

pub use self::cache::{Installed, MOUNT, list, open};
use self::lock::Lock;
use self::wheel::{Requirement, normalize};
use crate::config::Config;
use crate::support::error::{Context, Error, Result};
use crate::support::{net, text};

const MAX_WHEEL_BYTES: usize = 512 << 20;
const MAX_PACKAGES: usize = 200;

pub type Progress = Arc<dyn Fn(&str) + Send + Sync>;

pub struct Packages {
    config: Arc<Config>,
    lock: OnceCell<Lock>,
    /// By name. Held while installing, so that nothing is fetched twice.
    installed: Mutex<HashMap<String, Arc<Installed>>>,
}

impl Packages {
    pub fn new(config: Arc<Config>) -> Self {
        Self { config, lock: OnceCell::new(), installed: Mutex::default() }
    }

    fn allowed(&self) -> impl Iterator<Item = Requirement> {
        self.config.packages.allow.iter().filter_map(|line| Requirement::parse(line))
    }

    /// The package that is known to provide a module, without fetching anything.
    pub fn provider(&self, module: &str) -> Option<String> {
        let allowed = self.allowed().map(|requirement| requirement.name).find(|name| *name == normalize(module));
        allowed.or_else(|| Lock::built_in().provider(module))
    }

    /// A package's name may be nothing like its module's, so the allowed ones may have to be fetched to find out.
    pub async fn for_module(self: &Arc<Self>, module: &str, progress: Progress) -> Result<Vec<Arc<Installed>>> {
        if let Some(name) = self.provider(module) {
            return self.install(vec![name], progress).await;
        }
        for requirement in self.allowed() {
            match self.install(vec![requirement.name], progress.clone()).await {
                Ok(found) if found.iter().any(|package| package.modules.iter().any(|own| own == module)) => {
                    return Ok(found);
                }
                _ => {}
            }
        }
        let error = self.not_allowed(module);
        Err(Error::failed(format!("No module named '{module}': {error}")).with_hint(error.hint().unwrap_or_default()))
    }

    fn not_allowed(&self, name: &str) -> Error {
        let name = text::one_line(name, 80);
        let near = text::nearest(&name, Lock::built_in().packages.keys(), 1)
            .first()
            .map(|near| format!("Did you mean {near}? If not, ask"));
        Error::failed(format!("`{name}` is not allowed: it is neither in Pyodide's distribution nor in packages.allow")).with_hint(format!(
            "{} the user to add its PyPI name to `allow` under [packages] in toolplane.toml. Only pure-Python packages can be added.",
            near.as_deref().unwrap_or("Ask")
        ))
    }

    /// The packages and all that they need. It goes on when the caller gives up, so that the next try finds them.
    pub async fn install(self: &Arc<Self>, names: Vec<String>, progress: Progress) -> Result<Vec<Arc<Installed>>> {
        let this = self.clone();
        tokio::spawn(async move { this.install_all(&names, &progress).await }).await.cannot("install packages")?
    }

    /// Unpacks again whatever has been damaged or deleted, which a worker that has it would never ask for.
    pub async fn repair(self: &Arc<Self>, progress: Progress) {
        let Ok(installed) = self.installed.try_lock() else { return };
        let touched = installed.iter().filter(|(_, package)| !package.is_untouched()).map(|(name, _)| name.clone());
        let touched: Vec<_> = touched.filter_map(|name| Requirement::parse(&name)).collect();
        drop(installed);
        if let Err(error) = self.install_requirements(touched.into(), &progress).await {
            tracing::warn!("{error}");
        }
    }

    async fn install_all(&self, names: &[String], progress: &Progress) -> Result<Vec<Arc<Installed>>> {
        let mut wanted = VecDeque::new();
        for name in names.iter().filter(|name| !super::bytecode::is_stdlib(name)) {
            let asked = Requirement::parse(name).ok_or_else(|| self.not_allowed(name))?.name;
            let known = Some(asked).filter(|asked| {
                Lock::built_in().packages.contains_key(asked) || self.allowed().any(|allowed| allowed.name == *asked)
            });
            wanted.extend(Requirement::parse(
                &known.or_else(|| self.provider(name)).ok_or_else(|| self.not_allowed(name))?,
            ));
        }
        self.install_requirements(wanted, progress).await
    }

    async fn install_requirements(
        &self,
        mut wanted: VecDeque<Requirement>,
        progress: &Progress,
    ) -> Result<Vec<Arc<Installed>>> {
        let mut installed = self.installed.lock().await;
        let (mut found, mut seen) = (Vec::new(), HashSet::new());
        while let Some(requirement) = wanted.pop_front() {
            if !seen.insert(requirement.name.clone()) || seen.len() > MAX_PACKAGES {
                continue;
            }
            let package = match installed.get(&requirement.name).filter(|package| package.is_untouched()) {
                Some(package) => package.clone(),
                None => match self.install_one(&requirement, progress).await {
                    Ok(package) => Arc::new(package),
                    Err(_) if requirement.is_conditional => continue,
                    Err(error) => return Err(error),
                },
            };
            installed.insert(requirement.name, package.clone());
            wanted.extend(package.requires.iter().filter_map(|line| Requirement::parse(line)));
            found.push(package);
        }
        Ok(found)
    }

    async fn install_one(&self, requirement: &Requirement, progress: &Progress) -> Result<Installed> {
        // The user's own pin wins over what another package asks for.
        let requirement =
            self.allowed().find(|allowed| allowed.name == requirement.name).unwrap_or_else(|| requirement.clone());
        let name = requirement.name.clone();
        let folders: Vec<PathBuf> =
            self.config.packages.find_links.iter().map(|folder| self.config.path(folder)).collect();
        let local = wheel::find(&folders, &requirement);
        if let Ok(Some(path)) = &local {
            let bytes = std::fs::read(path).cannot(format!("read {}", path.display()))?;
            // Pyodide's builds need less than their metadata says.
            let requires = Lock::built_in().packages.get(&name).map(|entry| entry.depends.clone());
            return cache::get_or_unpack(&name, &text::sha256(&bytes), requires, async { Ok(bytes) }).await;
        }
        if Lock::built_in().packages.contains_key(&name) {
            return self.install_from_distribution(&name, progress).await;
        }
        let key = text::fingerprint(&requirement.text);
        match cache::get(&name, &key).await {
            Some(package) => Ok(package),
            None if self.config.packages.offline => Err(local.err().unwrap_or_else(|| offline(&name))),
            None => {
                progress(&format!("fetching {}", requirement.text));
                installer::install(&requirement, &key).await.map_err(|error| local.err().unwrap_or(error))
            }
        }
    }

    async fn read_distribution(&self, file: &str) -> Result<Option<Vec<u8>>> {
        let official = format!("https://cdn.jsdelivr.net/pyodide/v{}/full", super::pyodide::VERSION);
        let base = self.config.packages.mirror.as_deref().unwrap_or(&official);
        if !base.starts_with("http://") && !base.starts_with("https://") {
            let folder = url::Url::parse(base)
                .ok()
                .and_then(|url| url.to_file_path().ok())
                .unwrap_or_else(|| self.config.path(base));
            return Ok(std::fs::read(folder.join(file)).ok());
        }
        if self.config.packages.offline {
            return Ok(None);
        }
        net::download(&format!("{}/{file}", base.trim_end_matches('/')), MAX_WHEEL_BYTES).await
    }

    /// A mirror that has a lock file of its own for our ABI is a distribution of its own.
    async fn lock(&self) -> &Lock {
        let Some(mirror) = &self.config.packages.mirror else { return Lock::built_in() };
        let read = async {
            let cache = crate::support::environment::cache_dir().join("locks").join(text::fingerprint(mirror));
            let fetched = self.read_distribution("pyodide-lock.json").await.ok().flatten();
            let bytes = fetched
                .inspect(|bytes| crate::support::files::write_cached(&cache, bytes))
                .or_else(|| crate::support::files::read_cached(&cache));
            bytes.and_then(|bytes| Lock::parse(&bytes)).ok_or(())
        };
        self.lock.get_or_try_init(|| read).await.unwrap_or(Lock::built_in())
    }

    async fn install_from_distribution(&self, name: &str, progress: &Progress) -> Result<Installed> {
        let entry = self.lock().await.packages.get(name).unwrap_or(&Lock::built_in().packages[name]);
        let fetch = async {
            progress(&format!("fetching {name} {}", entry.version));
            let elsewhere =
                "On a machine without that network, set `mirror` or `find_links` under [packages] in toolplane.toml.";
            let unavailable =
                |why: String| Error::failed(format!("`{name}` is not to be had: {why}")).with_hint(elsewhere);
            let bytes =
                match self.read_distribution(&entry.file_name).await.map_err(|error| unavailable(error.to_string()))? {
                    Some(bytes) => bytes,
                    None if self.config.packages.offline => return Err(offline(name)),
                    None => return Err(unavailable(format!("the distribution has no {}", entry.file_name))),
                };
            if text::sha256(&bytes) != entry.sha256 {
                let wrong = format!(
                    "{} does not have the SHA-256 hash that the lock file gives, so it was not used",
                    entry.file_name
                );
                return Err(Error::failed(wrong).with_hint(format!(
                    "Try again. A mirror must hold Pyodide {}'s own files.",
                    super::pyodide::VERSION
                )));
            }
            Ok(bytes)
        };
        cache::get_or_unpack(name, &entry.sha256, Some(entry.depends.clone()), fetch).await
    }
}

fn offline(name: &str) -> Error {
    Error::failed(format!("`{name}` is not to be had: it is not cached, and packages.offline is true")).with_users_step(
        &format!(
            "put its wheel in a packages.find_links folder, or run `toolplane packages fetch {name}` with a network"
        ),
        "",
    )
}
