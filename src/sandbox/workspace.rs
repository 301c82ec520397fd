//! The one folder that snippets can see, and the boundary around it.

use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use cap_std::fs::Dir;
use tempfile::TempDir;

use crate::config::{Access, Config};
use crate::support::error::{Context, Result};
use crate::support::{files, redact};

pub const MOUNT: &str = "/workspace";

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
/// What an empty file or folder counts as, so that the quota bounds their number too.
pub const ENTRY_BYTES: u64 = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Read,
    /// Of the file that the path leads to.
    Write,
    /// Creating, removing or renaming the last component itself, even if it is a link.
    Relink,
}

struct Opened {
    dir: Dir,
    root: PathBuf,
    /// Where the config, our records and the protected names really are, if that is inside under another name.
    also_protected: Vec<PathBuf>,
    unreadable: Option<PathBuf>,
    _scratch: Option<TempDir>,
}

pub struct Workspace {
    configured: Option<PathBuf>,
    config_file: Option<PathBuf>,
    /// The audit log, and the store if it is a folder.
    records: Vec<PathBuf>,
    writable: bool,
    quota_left: AtomicU64,
    /// A scratch folder is made only when it is used.
    opened: OnceLock<io::Result<Opened>>,
}

impl Workspace {
    pub fn new(config: &Config) -> Self {
        let workspace = &config.workspace;
        Self {
            configured: workspace.path.as_ref().map(|path| config.path(path)),
            config_file: config.origin.file.clone(),
            records: config
                .audit_log()
                .into_iter()
                .chain(
                    config
                        .store
                        .url
                        .iter()
                        .map(|url| config.path(url.trim_start_matches("file://"))),
                )
                .collect(),
            writable: workspace.path.is_none() || workspace.access == Access::Write,
            quota_left: AtomicU64::new(
                (workspace.max_write_mb.get() as u64).saturating_mul(1 << 20),
            ),
            opened: OnceLock::new(),
        }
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
            .canonicalize()?;
        #[cfg(unix)]
        if scratch.is_some() {
            std::fs::set_permissions(&root, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        }
        let inside = |path: &Path| {
            // A record may not have been made yet.
            let (real, existing) = path
                .ancestors()
                .find_map(|part| Some((part.canonicalize().ok()?, part)))?;
            let missing = path.strip_prefix(existing).ok()?;
            Some(
                real.strip_prefix(&root)
                    .ok()?
                    .components()
                    .chain(missing.components())
                    .collect::<PathBuf>(),
            )
        };
        let own = [
            crate::support::environment::state_dir(),
            crate::support::environment::cache_dir(),
        ];
        let candidates = PROTECTED
            .iter()
            .map(|name| root.join(name))
            .chain(self.config_file.clone())
            .chain(own)
            .chain(self.records.clone());
        let holds_secret =
            |path: &&Path| files::read_text(path).is_ok_and(|text| redact::redact(&text) != text);
        Ok(Opened {
            dir: Dir::open_ambient_dir(&root, cap_std::ambient_authority())?,
            also_protected: candidates
                .filter_map(|path| inside(&path))
                .filter(|path| path != Path::new(""))
                .collect(),
            unreadable: self
                .config_file
                .as_deref()
                .filter(holds_secret)
                .and_then(inside),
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

    /// The config, if it is inside and has a secret written in it.
    pub fn unreadable(&self) -> Option<&Path> {
        self.opened().ok()?.unreadable.as_deref()
    }

    pub fn spend(&self, bytes: u64) -> io::Result<()> {
        let spent = self
            .quota_left
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| {
                left.checked_sub(bytes)
            });
        spent.map(drop).map_err(|_| ErrorKind::QuotaExceeded.into())
    }

    /// The path boundary: every file operation of every backend gets its path here.
    ///
    /// The result is free of links, and is to be opened through the returned `Dir`, which refuses to leave the folder
    /// even if a link appears in the meantime.
    pub fn admit(&self, relative: &str, intent: Intent) -> io::Result<(&Dir, PathBuf)> {
        let opened = self.opened()?;
        let path = Path::new(relative);
        if !path
            .components()
            .all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
        {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let follow = |path: &Path| {
            if path.as_os_str().is_empty() {
                Ok(".".into())
            } else {
                opened.dir.canonicalize(path)
            }
        };
        let real: PathBuf = match (intent, path.parent().zip(path.file_name())) {
            (Intent::Relink, Some((parent, name))) => follow(parent)?.join(name),
            (Intent::Relink, None) => return Err(ErrorKind::PermissionDenied.into()),
            _ => follow(path)?,
        };
        let real = real
            .strip_prefix(".")
            .ok()
            .filter(|rest| !rest.as_os_str().is_empty())
            .unwrap_or(&real)
            .to_owned();
        if intent == Intent::Read {
            return Ok((&opened.dir, real));
        }
        if !self.writable {
            return Err(ErrorKind::ReadOnlyFilesystem.into());
        }
        // Renaming a folder would also move what is protected inside it out from under its name.
        let touches =
            |protected: &PathBuf| real.starts_with(protected) || protected.starts_with(&real);
        if path.iter().chain(&real).any(is_protected) || opened.also_protected.iter().any(touches) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        // A second name of the file may be outside, or protected.
        #[cfg(unix)]
        if intent == Intent::Write
            && opened
                .dir
                .metadata(&real)
                .is_ok_and(|file| file.is_file() && cap_std::fs::MetadataExt::nlink(&file) > 1)
        {
            return Err(ErrorKind::PermissionDenied.into());
        }
        Ok((&opened.dir, real))
    }
}

fn is_protected(name: &std::ffi::OsStr) -> bool {
    use unicode_normalization::UnicodeNormalization;
    // Windows ignores trailing dots and spaces, has streams after a colon, and short names. macOS ignores some characters.
    let ignorable = |c: &char| matches!(c, '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}');
    let name: String = name
        .to_string_lossy()
        .nfkc()
        .filter(|c| !ignorable(c))
        .flat_map(char::to_lowercase)
        .collect();
    let name = name
        .split(':')
        .next()
        .unwrap_or_default()
        .trim_end_matches(['.', ' ']);
    PROTECTED.contains(&name) || name == "git~1" || (cfg!(windows) && name.contains('~'))
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn nothing_leads_out_or_to_what_is_protected() {
        let outer = tempfile::tempdir().unwrap();
        let root = outer.path().join("root");
        for folder in ["sub", ".git", "settings", "conf"] {
            std::fs::create_dir_all(root.join(folder)).unwrap();
        }
        for file in ["../outside", "a", ".git/config", "conf/custom.toml"] {
            std::fs::write(root.join(file), "").unwrap();
        }
        for (target, link) in [
            ("..", "up"),
            ("/", "top"),
            ("sub", "inner"),
            (".git", "repo"),
            (".git/config", "alias"),
            ("settings", ".claude"),
        ] {
            symlink(target, root.join(link)).unwrap();
        }
        std::fs::hard_link(outer.path().join("outside"), root.join("twin")).unwrap();
        let config = Config::parse(
            "workspace = { path = '..', access = 'write' }",
            &root.join("conf/custom.toml"),
        )
        .unwrap();
        let workspace = Workspace::new(&config);
        let admit = |path, intent| {
            workspace
                .admit(path, intent)
                .map(|(_, real)| real)
                .map_err(|error| error.kind())
        };

        assert_eq!(admit("inner/new", Intent::Relink), Ok("sub/new".into()));
        assert_eq!(admit("a", Intent::Write), Ok("a".into()));
        assert_eq!(admit("alias", Intent::Read), Ok(".git/config".into()));
        for path in [
            "../outside",
            "sub/../../outside",
            "/etc",
            "up/outside",
            "top/etc",
        ] {
            assert_eq!(
                admit(path, Intent::Read),
                Err(ErrorKind::PermissionDenied),
                "{path}"
            );
        }
        for path in [
            "",
            "up/new",
            ".git/hook",
            "repo/hook",
            "sub/.GIT",
            "sub/.mcp.json",
            "toolplane.toml.",
            "settings/x",
            "conf",
            ".g\u{200c}it",
        ] {
            assert_eq!(
                admit(path, Intent::Relink),
                Err(ErrorKind::PermissionDenied),
                "{path}"
            );
        }
        for path in ["alias", "twin", "conf/custom.toml"] {
            assert_eq!(
                admit(path, Intent::Write),
                Err(ErrorKind::PermissionDenied),
                "{path}"
            );
        }
    }
}
