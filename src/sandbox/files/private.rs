//! toolplane's own files inside a workspace. They hold other callers' data and credentials, so no snippet may see them.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use unicode_normalization::UnicodeNormalization;

use crate::support::files::RealPath;
use crate::support::{environment, files};

/// The folder of a local store that holds everything in it. `store/artifacts.rs` describes the format.
const STORE_CONTENTS: &str = "v1";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    File,
    Folder,
}

/// One file or folder that is hidden from snippets.
#[derive(Debug, Clone, PartialEq)]
pub struct Private {
    /// It is relative to the workspace and free of links. It is empty if it is the workspace itself.
    pub path: PathBuf,
    pub kind: Kind,
}

/// Where toolplane keeps its own things on the host, whether or not they exist yet.
pub fn own_places(audit_log: Option<&Path>, store: Option<&Path>) -> Vec<(PathBuf, Kind)> {
    let mut places = vec![
        (environment::state_dir(), Kind::Folder),
        (environment::cache_dir(), Kind::Folder),
    ];
    places.extend(store.map(|store| (store.join(STORE_CONTENTS), Kind::Folder)));
    places.extend(audit_log.map(|log| (log.to_owned(), Kind::File)));
    places
}

/// Those of `places` that lie in `root`. One that lies inside another is left out, as it could not be mounted over.
pub fn inside(root: &Path, places: &[(PathBuf, Kind)]) -> Vec<Private> {
    let mut found = Vec::new();
    for (place, kind) in places {
        found.extend(real_path_in(root, place).map(|path| Private { path, kind: *kind }));
    }
    outermost(found)
}

pub fn outermost(mut found: Vec<Private>) -> Vec<Private> {
    found.sort_by(|a, b| a.path.cmp(&b.path));
    found.dedup_by(|inner, outer| inner.path.starts_with(&outer.path));
    found
}

/// Where `path` really is or will be made, relative to `root`. `None` if that is outside.
pub fn real_path_in(root: &Path, path: &Path) -> Option<PathBuf> {
    let real = spellings(path).next()?;
    Some(real.strip_prefix(root).ok()?.components().collect())
}

/// The path with all its links resolved, and then with ever fewer of them.
pub fn spellings(path: &Path) -> impl Iterator<Item = PathBuf> {
    path.ancestors().filter_map(move |ancestor| {
        let rest = path.strip_prefix(ancestor).ok()?;
        Some(ancestor.real().ok()?.join(rest))
    })
}

impl Private {
    /// Makes it if it is missing, because only what exists can be mounted over. Returns whether it exists now.
    pub fn create(&self, root: &Path) -> bool {
        let path = root.join(&self.path);
        if path.exists() {
            return true;
        }
        match self.kind {
            Kind::File => files::open_private(&path).is_ok(),
            Kind::Folder => files::create_private_dir(&path).is_ok(),
        }
    }
}

/// Whether `path` is `folder` or lies in it, on any file system. Both are free of links.
pub fn is_within(path: &Path, folder: &Path) -> bool {
    let mut names = path.iter();
    folder
        .iter()
        .all(|own| names.next().is_some_and(|name| may_be_the_same(own, name)))
}

fn may_be_the_same(own: &OsStr, name: &OsStr) -> bool {
    let name = folded(name);
    name == folded(own) || may_be_a_short_name(&name)
}

/// Windows gives long names a second one, such as `TOOLPL~1`.
pub fn may_be_a_short_name(name: &str) -> bool {
    cfg!(windows) && name.contains('~')
}

/// One spelling for all the names that some file system takes for the same.
pub fn folded(name: &OsStr) -> String {
    // macOS ignores these characters.
    let ignorable = |c: &char| matches!(c, '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}');
    let name = name.to_string_lossy();
    let name: String = if name.is_ascii() {
        name.to_ascii_lowercase()
    } else {
        name.nfkc()
            .filter(|c| !ignorable(c))
            // Some letters share a capital, and file systems compare by either case.
            .flat_map(char::to_uppercase)
            .flat_map(char::to_lowercase)
            .collect()
    };
    // Windows has streams after a colon, and ignores trailing dots and spaces.
    let before_stream = name.split(':').next().unwrap_or_default();
    before_stream.trim_end_matches(['.', ' ']).to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folder(path: &str) -> Private {
        Private {
            path: path.into(),
            kind: Kind::Folder,
        }
    }

    #[test]
    fn a_folder_holds_its_contents_in_any_spelling_and_nothing_else() {
        let private = Path::new("kept/v1");
        for path in ["kept/v1", "kept/v1/a/b", "KEPT/V1./a"] {
            assert!(is_within(Path::new(path), private), "{path}");
        }
        for path in [".", "kept", "kept/v10", "other/kept/v1"] {
            assert!(!is_within(Path::new(path), private), "{path}");
        }
    }

    #[test]
    fn only_the_outermost_places_inside_the_root_count() {
        let outer = tempfile::tempdir().unwrap();
        let root = outer.path().real().unwrap();
        let places = [
            (root.join("state/audit.jsonl"), Kind::File),
            (root.join("state"), Kind::Folder),
            (root.with_extension("elsewhere"), Kind::Folder),
        ];
        assert_eq!(inside(&root, &places), [folder("state")]);
    }
}
