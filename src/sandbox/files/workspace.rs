//! The one folder that snippets can see, and the boundary around it.

use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, OnceLock};

use cap_std::fs::Dir;
use parking_lot::{Mutex, MutexGuard};
use secrecy::ExposeSecret;
use tempfile::TempDir;

use super::hidden::{Found, Hidden};
use super::locks;
use super::private::{self, Kind, Private};
use super::quota::Quota;
use super::reply::by_rule;
use crate::config::{Access, Config, FILE_NAME, paths};
use crate::credentials::references;
use crate::support::error::{Context, Error, Result};
use crate::support::files::RealPath;
use crate::support::path_patterns::PathPatterns;
use crate::support::{files, redact, text};

pub const MOUNT: &str = "/workspace";

/// bubblewrap takes 9,000 arguments, and a mask needs up to eight.
const MAX_MASKS: usize = 1000;

/// What the host, git or a client would run or obey by itself. At any depth, and in any case.
const PROTECTED: [&str; 8] = [
    "toolplane.toml",
    ".git",
    ".mcp.json",
    ".claude",
    ".claude.json",
    ".codex",
    ".cursor",
    ".vscode",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Read,
    /// Of the file that the path leads to.
    Write,
    /// Creating, removing or renaming the last component itself, even if it is a link.
    Relink,
    MakeFolder,
}

struct Opened {
    dir: Dir,
    root: PathBuf,
    /// Where the config, our records and the protected names really are, if that is inside under another name.
    also_protected: Vec<PathBuf>,
    /// Our state, cache, store and audit log, as far as they are inside.
    private: Vec<Private>,
    /// The configs that are inside and have a secret written in them. They are listed, but cannot be read.
    unreadable: Vec<PathBuf>,
    hidden: Option<Arc<Hidden>>,
    _scratch: Option<TempDir>,
}

impl Opened {
    fn is_hidden(&self, path: &Path) -> bool {
        self.hidden.iter().any(|hidden| hidden.hides(path))
    }

    fn is_private(&self, real: &Path) -> bool {
        let is_within = |own: &Private| private::is_within(real, &own.path);
        real != Path::new(".") && (self.private.iter().any(is_within) || self.is_hidden(real))
    }

    /// Resolves the links of a path that exists.
    fn follow(&self, path: &Path) -> io::Result<PathBuf> {
        if path.as_os_str().is_empty() {
            return Ok(".".into());
        }
        let followed = self.dir.canonicalize(path);
        // "Not found" would tell which names a private folder holds.
        if followed.is_err() && self.passes_through_private(path) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        followed
    }

    fn passes_through_private(&self, path: &Path) -> bool {
        if self.private.is_empty() && self.hidden.is_none() {
            return false;
        }
        let mut start = PathBuf::new();
        for name in path {
            start.push(name);
            match self.dir.canonicalize(&start) {
                Ok(real) if self.is_private(&real) => return true,
                Ok(_) => {}
                Err(_) => return false,
            }
        }
        false
    }
}

pub struct Workspace {
    configured: Option<PathBuf>,
    config_files: Vec<PathBuf>,
    config_folder: PathBuf,
    trusted_paths: Vec<PathBuf>,
    audit_log: Option<PathBuf>,
    /// As the config has it, which may be with references to variables.
    store_url: Option<String>,
    is_all_writable: bool,
    /// With the words for what they leave.
    writable: (PathPatterns, String),
    hidden: Option<Arc<Hidden>>,
    quota: Mutex<Quota>,
    /// A scratch folder is made only when it is used.
    opened: OnceLock<io::Result<Opened>>,
}

/// Where the workspace is on the host, unless it is a scratch folder.
pub fn configured_root(config: &Config) -> Option<PathBuf> {
    config.path(config.workspace.path.as_ref()?).real().ok()
}

/// Whether the host has the project or the workspace under /workspace too, as in many containers.
pub fn is_mount_on_host(config: &Config) -> bool {
    config.origin.working_folder().starts_with(MOUNT)
        || configured_root(config).is_some_and(|root| root.starts_with(MOUNT))
}

/// Whether a sandbox can have the workspace under this path too, without hiding anything of its own.
pub fn can_be_alias(root: &Path) -> bool {
    const SANDBOXS_OWN: &str = "/workspace /packages /dev /proc /sys /etc /bin /sbin /lib /lib64 /nix /home/pyodide \
        /usr/bin /usr/lib /usr/local /usr/share";
    let collides = |own: &str| root.starts_with(own) || Path::new(own).starts_with(root);
    cfg!(unix) && root != Path::new("/tmp") && !SANDBOXS_OWN.split(' ').any(collides)
}

/// The user's file counts even where it is not in force, since it is in other projects.
fn config_files(config: &Config) -> Vec<PathBuf> {
    let users = paths::full_path(&paths::user_file());
    let files: indexmap::IndexSet<PathBuf> = config.files().into_iter().chain([users]).collect();
    Vec::from_iter(files)
}

fn holds_secret(file: &Path) -> bool {
    file.is_file() && files::read_text(file).is_ok_and(|text| redact::redact(&text) != text)
}

impl Workspace {
    /// Everything that one is made from. A scratch folder, with its files, outlasts a change of the config.
    pub fn settings(config: &Config) -> String {
        let table = &config.workspace;
        let Some(root) = configured_root(config) else {
            return format!("{:?}", (table.max_write_mb, &table.hide));
        };
        let mut files = config_files(config);
        files.retain(|file| private::real_path_in(&root, file).is_some());
        // A file of that name is protected anyway, so only a secret in it makes a difference.
        files.retain(|file| holds_secret(file) || *file != root.join(FILE_NAME));
        let secrets = Vec::from_iter(files.iter().map(|file| holds_secret(file)));
        let own_places = (
            &config.store.url,
            config.audit_log(),
            config.trusted_paths(),
        );
        format!("{:?}", (root, table, files, secrets, own_places))
    }

    pub fn new(config: &Config) -> Self {
        let workspace = &config.workspace;
        let max_bytes = (workspace.max_write_mb.get() as u64).saturating_mul(1 << 20);
        Self {
            configured: workspace.path.as_ref().map(|path| config.path(path)),
            config_files: config_files(config),
            trusted_paths: config.trusted_paths(),
            config_folder: config.origin.folder.clone(),
            audit_log: config.audit_log(),
            store_url: config.store.url.clone(),
            is_all_writable: workspace.path.is_none()
                || (workspace.access == Access::Write && workspace.writable.is_empty()),
            writable: (
                PathPatterns::new(&workspace.writable),
                workspace.access_in_words(),
            ),
            hidden: Hidden::new(config, configured_root(config)).map(Arc::new),
            quota: Mutex::new(Quota::new(max_bytes)),
            opened: OnceLock::new(),
        }
    }

    /// The configured store, if it is a folder.
    fn store_folder(&self) -> Option<PathBuf> {
        let resolved = references::resolve("", self.store_url.as_deref()?).ok()?;
        let url = resolved.expose_secret();
        let path = url.strip_prefix("file://").unwrap_or(url);
        (!path.contains("://")).then(|| files::resolve(&self.config_folder, path))
    }

    fn open(&self) -> io::Result<Opened> {
        let scratch = self
            .configured
            .is_none()
            .then(|| tempfile::Builder::new().prefix("toolplane-").tempdir())
            .transpose()?;
        let root = self
            .configured
            .as_deref()
            .or(scratch.as_ref().map(TempDir::path))
            .unwrap_or(Path::new(""))
            .real()?;
        #[cfg(unix)]
        if scratch.is_some() {
            std::fs::set_permissions(&root, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        }
        let store = self.store_folder();
        let own_places = private::own_places(self.audit_log.as_deref(), store.as_deref());
        let mut protected = Vec::from(PROTECTED.map(|name| root.join(name)));
        protected.extend(self.config_files.clone());
        protected.extend(self.trusted_paths.clone());
        protected.extend(store);
        protected.extend(own_places.iter().map(|(path, _)| path.clone()));
        // Every spelling counts, so that a link on the way cannot be replaced with a folder.
        let also_protected = protected
            .iter()
            .flat_map(|path| private::spellings(path))
            .filter_map(|path| Some(path.strip_prefix(&root).ok()?.to_owned()))
            .filter(|path| path != Path::new(""))
            .collect();
        Ok(Opened {
            dir: Dir::open_ambient_dir(&root, cap_std::ambient_authority())?,
            also_protected,
            private: private::inside(&root, &own_places),
            unreadable: self
                .config_files
                .iter()
                .filter(|file| holds_secret(file))
                .filter_map(|file| private::real_path_in(&root, file))
                .collect(),
            hidden: self.hidden.clone(),
            _scratch: scratch,
            root,
        })
    }

    fn opened(&self) -> io::Result<&Opened> {
        self.opened
            .get_or_init(|| self.open())
            .as_ref()
            .map_err(|error| io::Error::new(error.kind(), error.to_string()))
    }

    pub fn is_scratch(&self) -> bool {
        self.configured.is_none()
    }

    pub fn root(&self) -> Result<&Path> {
        self.opened()
            .map(|opened| opened.root.as_path())
            .cannot("open the workspace")
    }

    /// Its path on the host, if snippets can use that too.
    pub fn alias(&self) -> Option<&Path> {
        self.configured.as_ref()?;
        self.root().ok().filter(|root| can_be_alias(root))
    }

    /// Whether it is a config with a secret written in it, in any spelling.
    pub fn is_unreadable(&self, real: &Path) -> bool {
        let configs = self.opened().map_or(&[][..], |opened| &opened.unreadable);
        configs
            .iter()
            .any(|config| private::is_within(real, config))
    }

    /// Whether a path that `admit` has returned, or an entry of such a folder, is one of our own or is hidden.
    pub fn is_private(&self, real: &Path) -> bool {
        self.opened().is_ok_and(|opened| opened.is_private(real))
    }

    /// The same for where a link leads.
    pub fn leads_to_private(&self, link: &Path) -> bool {
        self.opened()
            .is_ok_and(|opened| opened.passes_through_private(link))
    }

    /// What a backend that mounts the whole folder must cover up. Each of them exists on the host afterwards.
    pub fn masks(&self) -> Result<Vec<Private>> {
        let opened = self.opened().cannot("open the workspace")?;
        let mut masks = opened.private.clone();
        // What we cannot make now will not be written later either.
        masks.retain(|mask| mask.create(&opened.root));
        for config in opened
            .unreadable
            .iter()
            .filter(|config| !opened.is_private(config))
        {
            masks.push(Private {
                path: config.clone(),
                kind: Kind::File,
            });
        }
        if let Some(hidden) = &self.hidden {
            masks.extend(hidden.found().masks.clone());
        }
        let masks = private::outermost(masks);
        if masks.len() > MAX_MASKS {
            let error = Error::failed(format!(
                "workspace.hide names {} files, and this backend can cover {MAX_MASKS}; hide their folders instead",
                masks.len()
            ));
            return Err(error);
        }
        Ok(masks)
    }

    pub fn hides_files(&self) -> bool {
        self.hidden.is_some()
    }

    /// Ahead of a run. See [`Hidden::refresh`].
    pub fn find_hidden(&self, is_thorough: bool) -> (Arc<Found>, Option<&'static str>) {
        let hidden = self.hidden.as_ref();
        hidden
            .map(|hidden| hidden.refresh(is_thorough))
            .unwrap_or_default()
    }

    /// Ahead of moving or deleting what may be a folder.
    pub(super) fn check_holds_nothing_hidden(&self, real: &Path) -> io::Result<()> {
        if !self.hidden.iter().any(|hidden| hidden.lies_in(real)) {
            return Ok(());
        }
        let why = format!(
            "`{}` holds files that the user has hidden with workspace.hide, so it cannot be moved or deleted. Leave it to the user.",
            text::one_line(&real.to_string_lossy(), 200)
        );
        Err(by_rule(ErrorKind::PermissionDenied, why))
    }

    fn check_writable(&self, real: &Path, intent: Intent) -> io::Result<()> {
        let (patterns, in_words) = &self.writable;
        let database = real.to_str().and_then(locks::database_of);
        let is_writable = self.is_all_writable
            || patterns.covers(real)
            || database.is_some_and(|(database, _)| patterns.covers(Path::new(database)))
            || (intent == Intent::MakeFolder && patterns.lies_below(real));
        if is_writable {
            return Ok(());
        }
        if patterns.is_empty() {
            return Err(ErrorKind::ReadOnlyFilesystem.into());
        }
        let why = format!(
            "The workspace is {in_words}. Write there, or ask the user to add to workspace.writable."
        );
        Err(by_rule(ErrorKind::ReadOnlyFilesystem, why))
    }

    /// It is held for the whole of a change, so that two sessions cannot spend the same bytes.
    pub(super) fn quota(&self) -> MutexGuard<'_, Quota> {
        self.quota.lock()
    }

    /// The path boundary: every file operation of every backend gets its path here.
    ///
    /// The result is free of links, and is to be opened through the returned `Dir`, which refuses to leave the folder
    /// even if a link appears in the meantime.
    pub fn admit(&self, relative: &str, intent: Intent) -> io::Result<(&Dir, PathBuf)> {
        let opened = self.opened()?;
        let path = Path::new(relative);
        check_name(opened, path)?;
        let real: PathBuf = match (intent, path.parent().zip(path.file_name())) {
            (Intent::Read | Intent::Write, _) => opened.follow(path)?,
            (_, Some((parent, name))) => opened.follow(parent)?.join(name),
            (_, None) => return Err(ErrorKind::PermissionDenied.into()),
        };
        let real = real
            .strip_prefix(".")
            .ok()
            .filter(|rest| !rest.as_os_str().is_empty())
            .unwrap_or(&real)
            .to_owned();
        self.check_target(opened, path, &real, intent)?;
        Ok((&opened.dir, real))
    }

    /// The rules of `admit` alone, for a `path` that leads to `real` in a plan, where neither has to exist.
    pub(super) fn permit(&self, path: &Path, real: &Path, intent: Intent) -> io::Result<()> {
        let opened = self.opened()?;
        check_name(opened, path)?;
        self.check_target(opened, path, real, intent)
    }

    /// For paths that have been admitted or permitted.
    pub(super) fn dir(&self) -> io::Result<&Dir> {
        Ok(&self.opened()?.dir)
    }

    fn check_target(
        &self,
        opened: &Opened,
        path: &Path,
        real: &Path,
        intent: Intent,
    ) -> io::Result<()> {
        if opened.is_private(real) {
            return Err(match opened.is_hidden(real) {
                true => refusal_of_hidden(path),
                false => ErrorKind::PermissionDenied.into(),
            });
        }
        if intent == Intent::Read {
            return Ok(());
        }
        self.check_writable(real, intent)?;
        // Renaming a folder would also move what is protected inside it out from under its name.
        let touches = |protected: &PathBuf| {
            private::is_within(real, protected) || private::is_within(protected, real)
        };
        if path.iter().chain(real).any(is_protected) || opened.also_protected.iter().any(touches) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        // A second name of the file may be outside, or protected.
        #[cfg(unix)]
        if intent == Intent::Write
            && opened
                .dir
                .metadata(real)
                .is_ok_and(|file| file.is_file() && cap_std::fs::MetadataExt::nlink(&file) > 1)
        {
            return Err(ErrorKind::PermissionDenied.into());
        }
        Ok(())
    }
}

fn refusal_of_hidden(path: &Path) -> io::Error {
    let why = format!(
        "The user has hidden `{}` with workspace.hide. Do not work around that.",
        text::one_line(&path.to_string_lossy(), 200)
    );
    by_rule(ErrorKind::PermissionDenied, why)
}

/// What can be told before any link is followed.
fn check_name(opened: &Opened, path: &Path) -> io::Result<()> {
    let is_plain = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    if !path.components().all(is_plain) {
        return Err(ErrorKind::PermissionDenied.into());
    }
    if opened.is_hidden(path) {
        return Err(refusal_of_hidden(path));
    }
    Ok(())
}

fn is_protected(name: &std::ffi::OsStr) -> bool {
    let name = private::folded(name);
    PROTECTED.contains(&name.as_str()) || name == "git~1" || private::may_be_a_short_name(&name)
}
