//! `workspace.hide`: which files are hidden, where they are now, and the secrets that they hold.
//!
//! A name is judged at each use. A search ahead of a run finds what a name cannot show: the other names of a hidden file,
//! its secrets, and what a backend that mounts the folder must cover.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use cap_std::fs::Metadata;
use parking_lot::{Mutex, RwLock};
use unicode_normalization::UnicodeNormalization;
use walkdir::{DirEntry, WalkDir};

use super::locks;
use super::private::{self, Kind, Private};
use super::quota::FileId;
use crate::config::Config;
use crate::credentials::shapes;
use crate::support::files::{self, RealPath};
use crate::support::path_patterns::PathPatterns;
use crate::support::redact;

/// These are large, and the keys in them are those of other people's tests.
const DEPENDENCIES: [&str; 8] = [
    ".git",
    ".tox",
    ".venv",
    "__pycache__",
    "node_modules",
    "site-packages",
    "target",
    "vendor",
];
/// For a search that is not thorough. The next one waits this many times as long as the last one took.
const REST_FACTOR: u32 = 20;
const MAX_SEARCH_TIME: Duration = Duration::from_secs(2);
/// For secrets. Each one makes every result a little slower.
const MAX_FILES_READ: usize = 500;
const MAX_FILE_BYTES: u64 = 256 << 10;
const MAX_SECRETS: usize = 2000;

/// What one search has found.
#[derive(Default)]
pub struct Found {
    /// The outermost hidden files and folders, and their other names. They are relative to the workspace.
    pub masks: Vec<Private>,
    /// Links with a hidden name.
    links: Vec<PathBuf>,
    /// It changes when a mask must be made anew: an editor that replaces a file takes the mount away from it.
    pub stamp: String,
    /// The masks that no pattern names.
    other_names: Vec<PathBuf>,
    /// All hidden files, by their paths on the host.
    files: Vec<PathBuf>,
    is_cut_short: bool,
}

impl Found {
    pub fn paths(&self) -> Vec<String> {
        let paths = self.masks.iter().map(|mask| &mask.path).chain(&self.links);
        paths.map(|path| path.display().to_string()).collect()
    }
}

#[derive(Default)]
struct Learned {
    next_search: Option<Instant>,
    versions: HashMap<PathBuf, (u64, Option<SystemTime>)>,
    secrets: HashSet<String>,
}

pub struct Hidden {
    patterns: PathPatterns,
    /// The workspace, unless that is a scratch folder.
    root: Option<PathBuf>,
    /// Where patterns start. The project and the user's own workspace count too, so that naming another folder uncovers nothing.
    bases: Vec<PathBuf>,
    found: RwLock<Arc<Found>>,
    learned: Mutex<Learned>,
}

fn id_of(path: &Path) -> Option<FileId> {
    let metadata = path.metadata().ok()?;
    Some(FileId::of(&Metadata::from_just_metadata(metadata)))
}

#[cfg(unix)]
fn has_other_names(path: &Path) -> bool {
    let links = |file| std::os::unix::fs::MetadataExt::nlink(&file);
    path.metadata().map(links).is_ok_and(|count| count > 1)
}

#[cfg(not(unix))]
fn has_other_names(_: &Path) -> bool {
    false
}

fn is_dependency(entry: &DirEntry) -> bool {
    entry.depth() > 0 && DEPENDENCIES.iter().any(|name| entry.file_name() == *name)
}

impl Hidden {
    pub fn new(config: &Config, root: Option<PathBuf>) -> Option<Self> {
        let fold = |pattern: &String| String::from_iter(pattern.nfkc()).to_lowercase();
        let patterns = Vec::from_iter(config.workspace.hide.iter().map(fold));
        let origin = &config.origin;
        let users = origin.inherited.iter().flat_map(|base| &base.workspace);
        let others = origin.project.iter().chain(users);
        let mut bases = Vec::from_iter(root.clone());
        bases.extend(others.filter_map(|folder| folder.real().ok()));
        bases.sort();
        bases.dedup();
        (!patterns.is_empty()).then(|| Self {
            patterns: PathPatterns::new(&patterns),
            root,
            bases,
            found: RwLock::default(),
            learned: Mutex::default(),
        })
    }

    /// `path` is on the host. `test` gets each spelling of it, from each base.
    fn fits(&self, path: &Path, test: fn(&PathPatterns, &Path) -> bool) -> bool {
        let fits = |inside: &Path| {
            let lower = inside.to_string_lossy().to_lowercase();
            // A database's side files hold its rows too.
            let name = locks::database_of(&lower).map_or(&*lower, |(database, _)| database);
            let folded = PathBuf::from_iter(inside.iter().map(private::folded));
            let spellings = indexmap::IndexSet::from([Path::new(&lower), Path::new(name), &folded]);
            private::may_be_a_short_name(&lower)
                || spellings.iter().any(|it| test(&self.patterns, it))
        };
        let mut insides = self.bases.iter().flat_map(|base| path.strip_prefix(base));
        insides.any(fits)
    }

    /// For a path of the workspace, whether or not it exists.
    pub fn hides(&self, path: &Path) -> bool {
        let Some(root) = &self.root else {
            return false;
        };
        let is_below = |other: &PathBuf| private::is_within(path, other);
        let on_host = PathBuf::from_iter(root.join(path).components());
        on_host != *root
            && (self.fits(&on_host, PathPatterns::covers)
                || self.found.read().other_names.iter().any(is_below))
    }

    /// For a folder of the workspace, which moving would take them along.
    pub fn lies_in(&self, folder: &Path) -> bool {
        let Some(root) = &self.root else {
            return false;
        };
        let walk = WalkDir::new(root.join(folder)).follow_root_links(false);
        let is_hidden = |entry: DirEntry| {
            entry
                .path()
                .strip_prefix(root)
                .is_ok_and(|it| self.hides(it))
        };
        walk.min_depth(1).into_iter().flatten().any(is_hidden)
    }

    pub fn found(&self) -> Arc<Found> {
        self.found.read().clone()
    }

    /// Gives each entry of the bases to `visit`, which says whether to look inside it. It says whether it saw them all.
    fn walk(&self, is_thorough: bool, mut visit: impl FnMut(&DirEntry) -> bool) -> bool {
        let began = Instant::now();
        let is_inner = |base: &&PathBuf| {
            self.bases
                .iter()
                .any(|it| it != *base && base.starts_with(it))
        };
        let outermost = self.bases.iter().filter(|base| !is_inner(base));
        // The shallow ones come first, since that is where secrets are kept.
        let mut folders = std::collections::VecDeque::from_iter(outermost.cloned());
        while let Some(folder) = folders.pop_front() {
            if !is_thorough && began.elapsed() > MAX_SEARCH_TIME {
                return false;
            }
            for entry in WalkDir::new(folder)
                .min_depth(1)
                .max_depth(1)
                .into_iter()
                .flatten()
            {
                if visit(&entry)
                    && entry.file_type().is_dir()
                    && (is_thorough || !is_dependency(&entry))
                {
                    folders.push_back(entry.into_path());
                }
            }
        }
        true
    }

    fn search(&self, is_thorough: bool) -> Found {
        let mut named = Vec::new();
        let is_whole = self.walk(is_thorough, |entry| {
            // A workspace may lie inside a hidden folder of the project.
            let is_top = entry.path().parent() == self.root.as_deref();
            let is_hidden = self.fits(
                entry.path(),
                if is_top {
                    PathPatterns::covers
                } else {
                    PathPatterns::names
                },
            );
            let holds_root = self.root.iter().any(|root| root.starts_with(entry.path()));
            named.extend((is_hidden && !holds_root).then(|| entry.path().to_owned()));
            !is_hidden || holds_root
        });
        let (links, plain): (Vec<_>, Vec<_>) =
            named.into_iter().partition(|path| path.is_symlink());
        let mut others = Vec::from_iter(links.iter().filter_map(|link| link.real().ok()));
        let files_in = |path| {
            let inside = WalkDir::new(path).into_iter();
            let inside = inside.filter_entry(|entry| !is_dependency(entry)).flatten();
            let files = inside.filter(|entry| entry.file_type().is_file());
            files.map(DirEntry::into_path).take(MAX_FILES_READ + 1)
        };
        let files = Vec::from_iter(plain.iter().chain(&others).flat_map(files_in));
        let linked = files.iter().filter(|file| has_other_names(file));
        let linked: HashSet<FileId> = linked.filter_map(|file| id_of(file)).collect();
        if !linked.is_empty() {
            self.walk(is_thorough, |entry| {
                let is_twin = entry.file_type().is_file()
                    && id_of(entry.path()).is_some_and(|id| linked.contains(&id));
                others.extend(is_twin.then(|| entry.path().to_owned()));
                true
            });
        }

        let inside = |path: &PathBuf| {
            let inside = path.strip_prefix(self.root.as_ref()?).ok()?;
            (inside != Path::new("")).then(|| inside.to_owned())
        };
        let mask = |path: &PathBuf| {
            let kind = if path.is_dir() {
                Kind::Folder
            } else {
                Kind::File
            };
            Some(Private {
                path: inside(path)?,
                kind,
            })
        };
        let all = || plain.iter().chain(&others);
        let versions = all().filter_map(|path| Some((inside(path)?, id_of(path))));
        let mut versions = Vec::from_iter(versions);
        versions.sort_by(|a, b| a.0.cmp(&b.0));
        Found {
            masks: private::outermost(all().filter_map(mask).collect()),
            links: links.iter().filter_map(inside).collect(),
            stamp: format!("{versions:?}"),
            other_names: others.iter().filter_map(inside).collect(),
            files,
            is_cut_short: !is_whole,
        }
    }

    /// It blocks. A backend that mounts the folder needs it to be thorough. It gives a note if some secrets are not known.
    pub fn refresh(&self, is_thorough: bool) -> (Arc<Found>, Option<&'static str>) {
        let mut learned = self.learned.lock();
        let began = Instant::now();
        if is_thorough || learned.next_search.is_none_or(|due| began >= due) {
            let found = self.search(is_thorough);
            *self.found.write() = Arc::new(found);
            learned.next_search = Some(began + began.elapsed() * REST_FACTOR);
        }
        let found = self.found();
        let is_first = learned.versions.is_empty();
        let is_own = |file: &&PathBuf| {
            let inside = self
                .bases
                .iter()
                .rev()
                .find_map(|base| file.strip_prefix(base).ok());
            !inside
                .into_iter()
                .flatten()
                .any(|name| DEPENDENCIES.iter().any(|it| name == *it))
        };
        let mut own = found.files.iter().filter(is_own);
        for file in own.by_ref().take(MAX_FILES_READ) {
            learned.read(file);
        }
        let is_partial =
            found.is_cut_short || own.next().is_some() || learned.secrets.len() >= MAX_SECRETS;
        let note = "There are too many files to find the secrets of all that workspace.hide names, so a program or a server \
            could show some. Tell the user.";
        (found.clone(), (is_partial && is_first).then_some(note))
    }
}

impl Learned {
    fn read(&mut self, file: &Path) {
        let Ok(metadata) = file.metadata() else {
            return;
        };
        let version = (metadata.len(), metadata.modified().ok());
        let is_known = self.versions.insert(file.to_owned(), version) == Some(version);
        if is_known || !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
            return;
        }
        let lossily =
            |_| std::fs::read(file).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let text = files::read_text(file).or_else(lossily).unwrap_or_default();
        let room = MAX_SECRETS.saturating_sub(self.secrets.len());
        for secret in shapes::secrets_in(&text).into_iter().take(room) {
            redact::remember(&secret);
            self.secrets.insert(secret);
        }
    }
}
