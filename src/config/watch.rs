//! A running server's view of its config files. Every function here blocks.
//!
//! A config is only ever made from texts that the user has seen: those of the server's start, and those that a command
//! has granted since. Any other edit may be a snippet's, made through a file server, and is only reported.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::Config;
use super::locate::Locator;
use super::paths;
use super::running::{Digest, Grant, Receipt, Registration, name_of};
use crate::support::error::{Error, Result};
use crate::support::text::{command_line, list_within};

/// It differs whenever a file may have changed. Our own writes replace the file, so they change its creation time.
type Stamp = Option<(Option<SystemTime>, Option<SystemTime>, u64)>;

fn stamp_of(file: &Path) -> Stamp {
    let metadata = file.metadata().ok().filter(std::fs::Metadata::is_file)?;
    Some((
        metadata.modified().ok(),
        metadata.created().ok(),
        metadata.len(),
    ))
}

/// Opening a pipe would wait for a writer, so anything but a plain file counts as missing.
fn read_plain(file: &Path) -> Result<String> {
    if file.exists() && !file.is_file() {
        return Err(Error::missing_file(format!(
            "{} is no file",
            file.display()
        )));
    }
    super::read(file)
}

fn digest_of(text: &Result<String>) -> Digest {
    match text {
        Ok(text) => Digest::of(Some(text)),
        Err(error) if error.is_missing_file() => Digest::of(None),
        Err(error) => Digest::of(Some(&error.to_string())),
    }
}

struct Watched {
    stamp: Stamp,
    /// What is on disk, and what the user has seen.
    latest: Result<String>,
    seen: Result<String>,
}

pub struct Watcher {
    locator: Locator,
    files: HashMap<PathBuf, Watched>,
    /// There is none where the state folder cannot be written, and then no change is taken up.
    registration: Option<Registration>,
    grant: Grant,
    /// The files that the config in force was made from, and the one that it ignores.
    in_force: Vec<PathBuf>,
    untrusted: Option<PathBuf>,
    /// Why the texts that the user has seen are not in force.
    problem: Option<Error>,
    notice: Option<String>,
}

impl Watcher {
    /// It also gives the config to start with.
    pub fn start(locator: Locator) -> Result<(Self, Config)> {
        let registration = Registration::new().inspect_err(|error| {
            tracing::info!("a change to the config will need a restart: {error}")
        });
        let mut watcher = Self {
            locator,
            files: HashMap::new(),
            registration: registration.ok(),
            grant: Grant::default(),
            in_force: Vec::new(),
            untrusted: None,
            problem: None,
            notice: None,
        };
        watcher.watch_candidates();
        let config = watcher.seen_config()?;
        watcher.in_force = config.files();
        watcher.untrusted.clone_from(&config.origin.untrusted);
        Ok((watcher, config))
    }

    /// What the agent should be told, while the files say something else than is in force.
    pub fn notice(&self) -> Option<String> {
        self.notice.clone()
    }

    /// A file counts as seen when the server first has a reason to read it.
    fn watch_candidates(&mut self) {
        let mut added = BTreeMap::new();
        for file in self
            .locator
            .candidates()
            .into_iter()
            .chain([paths::user_file()])
        {
            if self.files.contains_key(&file) {
                continue;
            }
            let stamp = stamp_of(&file);
            let is_named = self.locator.named.as_ref() == Some(&file);
            let seen = if is_named {
                super::read(&file)
            } else {
                read_plain(&file)
            };
            added.insert(name_of(&file), digest_of(&seen));
            let latest = seen.clone();
            self.files.insert(
                file,
                Watched {
                    stamp,
                    latest,
                    seen,
                },
            );
        }
        if let Some(Err(error)) = self.registration.as_ref().map(|own| own.add_files(added)) {
            tracing::warn!("{error}");
        }
    }

    fn seen_config(&self) -> Result<Config> {
        let read = |file: &Path| match self.files.get(file) {
            Some(watched) => watched.seen.clone(),
            None => Err(Error::missing_file(format!("{} is new", file.display()))),
        };
        let mut config = self.locator.load_trusted(&read)?;
        config.origin.renewals.clone_from(&self.grant.renewals);
        Ok(config)
    }

    fn take_up(&mut self, apply: impl FnOnce(Config) -> Result<()>) {
        let applied = self.seen_config().and_then(|config| {
            let origin = (config.files(), config.origin.untrusted.clone());
            apply(config).map(|()| origin)
        });
        self.problem = applied.as_ref().err().cloned();
        if let Ok(origin) = applied {
            (self.in_force, self.untrusted) = origin;
        }
    }

    pub fn wants_roots(&self) -> bool {
        self.locator.wants_roots()
    }

    pub fn set_roots(&mut self, roots: Vec<PathBuf>, apply: impl FnOnce(Config) -> Result<()>) {
        let before = self.locator.project();
        self.locator.roots = roots;
        if self.locator.project() != before {
            self.watch_candidates();
            self.take_up(apply);
            self.notice = self.new_notice();
        }
    }

    /// Looks at the files, and calls `apply` if a command has granted something new.
    pub fn poll(&mut self, apply: impl FnOnce(Config) -> Result<()>) {
        // A command writes the config and then the grant, so they are read the other way round.
        let grant = self.registration.as_ref().and_then(|own| own.entry.grant());
        let grant = grant.filter(|grant| grant.generation != self.grant.generation);
        let mut is_due = grant.is_some();
        let mut has_changed = is_due;
        if let Some(grant) = grant {
            self.grant = grant;
        }
        for (file, watched) in &mut self.files {
            let stamp = stamp_of(file);
            // A pipe has been read once and for all.
            let is_pipe = stamp.is_none() && file.exists();
            if is_pipe || stamp == watched.stamp && !is_due {
                continue;
            }
            has_changed = true;
            watched.stamp = stamp;
            watched.latest = read_plain(file);
            let digest = digest_of(&watched.latest);
            if self.grant.files.get(&name_of(file)) == Some(&digest) {
                is_due |= digest != digest_of(&watched.seen);
                watched.seen = watched.latest.clone();
            }
        }
        if is_due {
            self.take_up(apply);
        }
        if has_changed {
            self.notice = self.new_notice();
        }
        if let Some(own) = self.registration.as_ref().filter(|_| is_due) {
            own.acknowledge(&Receipt {
                generation: self.grant.generation,
                problem: self.problem.as_ref().map(Error::sentence),
                waiting: self
                    .files_that_matter()
                    .iter()
                    .filter(|file| self.edit_notice(file).is_some())
                    .map(|file| name_of(file))
                    .collect(),
            });
        }
    }

    /// The files that are in force, and those that would take their place.
    fn files_that_matter(&self) -> Vec<PathBuf> {
        let is_in_force = |file: &PathBuf| self.in_force.contains(&paths::full_path(file));
        let mut files = self.locator.candidates();
        let last = files.iter().position(is_in_force);
        files.truncate(last.map_or(usize::MAX, |at| at + 1));
        files.extend(Some(paths::user_file()).filter(is_in_force));
        files.retain(|file| self.untrusted != Some(paths::full_path(file)));
        files
    }

    fn edit_notice(&self, file: &Path) -> Option<String> {
        let watched = self.files.get(file)?;
        let changes = digest_of(&watched.latest).changes_since(&digest_of(&watched.seen));
        if changes.is_empty() {
            return None;
        }
        let name = name_of(file);
        let step = match &self.registration {
            Some(_) => format!(
                "run `{}`",
                command_line(["toolplane", "reload", "--config", &name])
            ),
            None => "restart this server".to_owned(),
        };
        let project = self.locator.project();
        let checked = watched
            .latest
            .clone()
            .and_then(|text| Config::assemble(&text, file, project.as_deref(), &read_plain));
        Some(
            match checked.err().filter(|error| !error.is_missing_file()) {
                Some(error) => format!(
                    "{name} has changed and is broken, so the old config stays in force: {} Ask the user to mend it and {step}.",
                    error.sentence()
                ),
                None => format!(
                    "{name} has changed ({}), and an edit alone is not taken up. Ask the user to read it and {step}.",
                    list_within(&Vec::from_iter(changes), 200)
                ),
            },
        )
    }

    fn new_notice(&self) -> Option<String> {
        let files = self.files_that_matter();
        let edit = files.iter().find_map(|file| self.edit_notice(file));
        edit.or_else(|| {
            let problem = self.problem.as_ref()?.sentence();
            Some(format!("The new config cannot be used, so the old one stays in force. Tell the user: {problem}"))
        })
    }
}
