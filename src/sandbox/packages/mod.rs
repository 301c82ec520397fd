//! Python packages for Pyodide. The host finds, checks and unpacks them; a worker only ever reads the result.
//!
//! This file decides what is allowed and follows dependencies. `fetch.rs` gets one package.

mod cache;
mod defaults;
mod demand;
pub(super) mod distribution;
mod fetch;
mod installer;
mod lock;
mod requirement;
mod wheel;

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use indexmap::IndexMap;
use tokio::sync::Mutex;

pub use self::cache::{Installed, MOUNT, checksum_of, list, open};
use self::demand::RETRY_OPTIONAL_AFTER;
pub use self::demand::{Need, Progress};
use self::fetch::{Fetcher, Wanted};
use self::lock::Lock;
use self::requirement::{Requirement, normalize};
use crate::config::Config;
use crate::support::error::{Context, Error, Result};
use crate::support::text;

/// For one import, with all its dependencies.
const MAX_PACKAGES: usize = 200;

/// What is known of one package. Its lock is held while it is installed, so that it is not fetched twice.
#[derive(Default)]
struct Slot {
    installed: Option<Arc<Installed>>,
    last_failure: Option<(Instant, Error)>,
}

pub struct Packages {
    config: Arc<Config>,
    /// The entries of `packages.allow` that apply to Pyodide, by name.
    allowed: IndexMap<String, Requirement>,
    fetcher: Fetcher,
    /// By name. Nobody holds two slots at once, so a download holds up only those who need that very package.
    slots: parking_lot::Mutex<HashMap<String, Arc<Mutex<Slot>>>>,
}

impl Packages {
    pub fn new(config: Arc<Config>) -> Self {
        let mut allowed = IndexMap::<String, Requirement>::new();
        for requirement in config
            .packages
            .allow
            .iter()
            .filter_map(|line| Requirement::parse(line))
        {
            let earlier = allowed
                .entry(requirement.name.clone())
                .or_insert(Requirement::named(&requirement.name));
            *earlier = earlier.clone().and(requirement);
        }
        Self {
            fetcher: Fetcher::new(config.clone()),
            config,
            allowed,
            slots: parking_lot::Mutex::default(),
        }
    }

    /// The default package of that name or module, if it is allowed.
    fn allowed_default(&self, name: &str) -> Option<&'static str> {
        let pinned = defaults::find(name)?;
        (self.config.packages.defaults || self.allowed.contains_key(pinned.name))
            .then_some(pinned.name)
    }

    /// The package that is known to provide a module, without fetching anything.
    pub fn provider(&self, module: &str) -> Option<String> {
        let by_name = Some(normalize(module)).filter(|name| self.allowed.contains_key(name));
        by_name
            .or_else(|| Lock::built_in().provider(module))
            .or_else(|| self.allowed_default(module).map(Into::into))
    }

    /// A package's name may be nothing like its module's, so the allowed ones may have to be fetched to find out.
    pub async fn for_module(
        self: &Arc<Self>,
        module: &str,
        need: Need,
        progress: Progress,
    ) -> Result<Vec<Arc<Installed>>> {
        if let Some(name) = self.provider(module) {
            return self
                .install_in_background(vec![Requirement::named(&name)], need, progress)
                .await;
        }
        let mut first_failure = None;
        let unknown = self
            .allowed
            .values()
            .filter(|allowed| defaults::find(&allowed.name).is_none());
        for requirement in unknown {
            match self
                .install_in_background(vec![requirement.clone()], need, progress.clone())
                .await
            {
                Ok(found)
                    if found
                        .iter()
                        .any(|package| package.modules.iter().any(|own| own == module)) =>
                {
                    return Ok(found);
                }
                Ok(_) => {}
                Err(error) => first_failure = first_failure.or(Some(error)),
            }
        }
        let refusal = self.not_allowed(module);
        let mut hint = refusal.hint().unwrap_or_default().to_owned();
        if let Some(failure) = first_failure {
            hint += &format!(
                " It may also belong to an allowed package that failed: {}",
                failure.sentence()
            );
        }
        Err(Error::failed(format!("No module named '{module}': {refusal}")).with_hint(hint))
    }

    fn not_allowed(&self, name: &str) -> Error {
        let name = text::one_line(name, 80);
        let allow = |package: &str| text::command_line(["toolplane", "packages", "allow", package]);
        let mut entries = self.config.packages.allow.iter();
        if let Some(entry) = entries.find(|entry| Requirement::is_ruled_out(entry, &name)) {
            let python = distribution::PYTHON;
            let why = format!(
                "the marker of `{entry}` in packages.allow excludes Python {python} on Emscripten"
            );
            return Error::failed(why)
                .with_users_step("remove that marker and run `toolplane reload`", "");
        }
        if let Some(pinned) = defaults::find(&name) {
            let why = format!(
                "`{name}` is not allowed: packages.defaults is false, and packages.allow lacks it"
            );
            return Error::failed(why).with_users_step(
                &format!("run `{}`", allow(pinned.name)),
                ", then call again",
            );
        }
        let step = format!(
            "run `{}`, with its name on PyPI if that differs",
            allow(&name)
        );
        let then = ", then call again. Only pure-Python and WebAssembly wheels work";
        let error = Error::failed(format!(
            "`{name}` is not allowed: it is neither in Pyodide's distribution nor in packages.allow"
        ))
        .with_users_step(&step, then);
        match self.meant_by(&name) {
            Some(meant) => {
                let hint = format!(
                    "If you meant {meant}, import that. {}",
                    error.hint().unwrap_or_default()
                );
                error.with_hint(hint)
            }
            None => error,
        }
    }

    /// The module of a package's name, or of a name with one slip in it. Any further off is more likely another package.
    fn meant_by(&self, name: &str) -> Option<&'static str> {
        let by_default = defaults::ALL
            .iter()
            .filter(|pinned| self.allowed_default(pinned.name).is_some());
        let mut known = by_default
            .map(|pinned| (pinned.name, pinned.module))
            .chain(Lock::built_in().modules());
        let wanted = normalize(name);
        let is_slip = |module: &str| {
            name.len() > 4
                && strsim::damerau_levenshtein(&name.to_lowercase(), &module.to_lowercase()) <= 1
        };
        known
            .find(|(package, module)| *package == wanted || is_slip(module))
            .map(|(_, module)| module)
    }

    /// The packages or modules of these names, and all that they need.
    pub async fn install(
        self: &Arc<Self>,
        names: Vec<String>,
        progress: Progress,
    ) -> Result<Vec<Arc<Installed>>> {
        let mut wanted = Vec::new();
        for name in names.iter().filter(|name| !distribution::is_stdlib(name)) {
            let asked = Requirement::parse(name)
                .ok_or_else(|| self.not_allowed(name))?
                .name;
            let is_known =
                Lock::built_in().packages.contains_key(&asked) || self.allowed.contains_key(&asked);
            let known = if is_known {
                Some(asked)
            } else {
                self.provider(name)
                    .or_else(|| self.allowed_default(&asked).map(Into::into))
            };
            wanted.push(Requirement::named(
                &known.ok_or_else(|| self.not_allowed(name))?,
            ));
        }
        self.install_in_background(wanted, Need::Required, progress)
            .await
    }

    /// It goes on when the caller gives up, so that the next try finds the packages.
    async fn install_in_background(
        self: &Arc<Self>,
        wanted: Vec<Requirement>,
        need: Need,
        progress: Progress,
    ) -> Result<Vec<Arc<Installed>>> {
        let this = self.clone();
        let install = async move {
            this.install_with_dependencies(wanted.into(), need, &progress)
                .await
        };
        tokio::spawn(install).await.cannot("install packages")?
    }

    /// Unpacks again whatever has been damaged or deleted, which a worker that has it would never ask for.
    pub async fn repair(self: &Arc<Self>, progress: Progress) {
        let slots: Vec<_> = self.slots.lock().values().cloned().collect();
        let mut touched = VecDeque::new();
        for slot in slots {
            // Whoever holds a slot is checking or installing its package already.
            let installed = slot.try_lock().ok().and_then(|slot| slot.installed.clone());
            if let Some(package) = installed
                && !package.is_untouched().await
            {
                touched.push_back(Requirement::named(&package.name));
            }
        }
        if let Err(error) = self
            .install_with_dependencies(touched, Need::Required, &progress)
            .await
        {
            tracing::warn!("{error}");
        }
    }

    async fn install_with_dependencies(
        &self,
        mut queue: VecDeque<Requirement>,
        need: Need,
        progress: &Progress,
    ) -> Result<Vec<Arc<Installed>>> {
        let mut found = IndexMap::new();
        let mut followed = HashSet::new();
        while let Some(mut requirement) = queue.pop_front() {
            // Other packages in the queue may narrow the choice.
            for other in queue
                .iter()
                .filter(|other| other.name == requirement.name)
                .cloned()
                .collect::<Vec<_>>()
            {
                requirement = requirement.and(other);
            }
            let users = self.allowed.get(&requirement.name);
            let is_strict = users.is_some_and(|users| !users.versions.is_empty());
            if let Some(users) = users {
                requirement.extras.extend(users.extras.clone());
                if is_strict {
                    requirement.versions = users.versions.clone();
                }
            }
            requirement.extras.sort();
            requirement.extras.dedup();
            if !followed.insert((requirement.name.clone(), requirement.extras.clone())) {
                continue;
            }
            if followed.len() > MAX_PACKAGES {
                return Err(Error::failed(format!(
                    "it needs more than the limit of {MAX_PACKAGES} packages"
                ))
                .with_hint("Use a package with fewer dependencies."));
            }
            let wanted = Wanted {
                requirement: &requirement,
                is_strict,
                need,
                progress,
            };
            let package = self.install_one(&wanted).await?;
            let dependencies = package.requires.iter();
            queue.extend(
                dependencies
                    .filter_map(|line| Requirement::parse_with_extras(line, &requirement.extras)),
            );
            found.insert(requirement.name, package);
        }
        Ok(found.into_values().collect())
    }

    async fn install_one(&self, wanted: &Wanted<'_>) -> Result<Arc<Installed>> {
        let name = wanted.requirement.name.clone();
        let slot = self.slots.lock().entry(name).or_default().clone();
        let mut slot = slot.lock().await;
        if let Some(package) = &slot.installed
            && package.is_untouched().await
        {
            return Ok(package.clone());
        }
        if let Some((failed_at, error)) = &slot.last_failure
            && wanted.need == Need::Optional
            && failed_at.elapsed() < RETRY_OPTIONAL_AFTER
        {
            return Err(error.clone());
        }
        let fetched = self.fetcher.fetch(wanted).await.map(Arc::new);
        match &fetched {
            Ok(package) => slot.installed = Some(package.clone()),
            Err(error) => slot.last_failure = Some((Instant::now(), error.clone())),
        }
        fetched
    }
}

/// A sentence for each package that got another version of a dependency than it asks for.
pub fn conflicts(packages: &[Arc<Installed>]) -> Vec<String> {
    let mut sentences = Vec::new();
    for package in packages {
        for needed in package
            .requires
            .iter()
            .filter_map(|line| Requirement::parse(line))
        {
            let present = packages.iter().find(|other| other.name == needed.name);
            if let Some(present) = present.filter(|present| !needed.accepts(&present.version)) {
                sentences.push(format!(
                    "{} asks for {needed}, but has {} here and may misbehave. The user can pin either in packages.allow.",
                    package.name, present.version
                ));
            }
        }
    }
    sentences
}
