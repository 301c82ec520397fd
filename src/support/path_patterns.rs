//! Patterns for the files of a folder, as in .gitignore: one with no slash fits at any depth, and a folder brings all that it holds.

use std::path::Path;

use globset::{Glob, GlobBuilder, GlobSet};

fn glob(text: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(text).literal_separator(true).build()
}

/// The glob over a whole path that a pattern stands for.
fn in_full(pattern: &str) -> String {
    let pattern = pattern.trim_end_matches('/');
    let rest = pattern.trim_start_matches("./").trim_start_matches('/');
    match rest.trim_end_matches("/**") {
        rest if pattern.contains('/') => rest.to_owned(),
        rest => format!("**/{rest}"),
    }
}

/// An error is what is wrong with it, and a hint.
pub fn check(pattern: &str) -> Result<(), (String, &'static str)> {
    const EXAMPLES: &str =
        r#"Write patterns such as ".env*", "*.pem" or "reports/**", with forward slashes."#;
    let full = in_full(pattern);
    if pattern.starts_with('!') {
        let hint = "Leave it out, and make the other patterns narrower.";
        return Err(("is an exception, and there are none".to_owned(), hint));
    }
    if pattern.starts_with("~/") || full.split('/').any(|name| name == "..") {
        let hint = "Patterns start at the workspace, and snippets can reach nothing outside it.";
        return Err(("leads out of the workspace".to_owned(), hint));
    }
    if pattern.contains('\\')
        || pattern.trim() != pattern
        || full.split('/').any(|name| ["", "."].contains(&name))
    {
        return Err(("matches no file".to_owned(), EXAMPLES));
    }
    let built = glob(&full).map(drop);
    built.map_err(|error| (format!("is no pattern: {}", error.kind()), EXAMPLES))
}

pub struct PathPatterns {
    paths: GlobSet,
    /// The folders on the way to them.
    folders: GlobSet,
}

impl PathPatterns {
    /// They have been checked.
    pub fn new(patterns: &[String]) -> Self {
        let full = Vec::from_iter(patterns.iter().map(|pattern| in_full(pattern)));
        let starts = full.iter().flat_map(|text| {
            let starts = text.match_indices('/').map(|(at, _)| &text[..at]);
            starts.filter(|start| !start.starts_with("**"))
        });
        Self {
            paths: GlobSet::new(full.iter().flat_map(|text| glob(text))).unwrap_or_default(),
            folders: GlobSet::new(starts.flat_map(glob)).unwrap_or_default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    /// Whether a pattern names this very path.
    pub fn names(&self, path: &Path) -> bool {
        !path.as_os_str().is_empty() && self.paths.is_match(path)
    }

    pub fn covers(&self, path: &Path) -> bool {
        path.ancestors().any(|ancestor| self.names(ancestor))
    }

    pub fn lies_below(&self, folder: &Path) -> bool {
        self.folders.is_match(folder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_do_for_git() {
        for (pattern, covered, others) in [
            (".env*", ".env a/.env.local .envs/x", "env a.env"),
            ("*.pem", "a.pem a/b/c.pem", "a.pem.txt"),
            (
                "reports/**",
                "reports reports/a reports/a/b",
                "a/reports/b reports2",
            ),
            ("keys/", "keys a/keys/b", "keys.txt"),
            ("./a.txt", "a.txt", "b/a.txt"),
            ("/a/*.csv", "a/b.csv", "a/b/c.csv a"),
            ("**/out/**", "out/a a/out/b", "about"),
        ] {
            assert!(check(pattern).is_ok(), "{pattern}");
            let patterns = PathPatterns::new(&[pattern.to_owned()]);
            let covers = |path| patterns.covers(Path::new(path));
            assert!(covered.split(' ').all(covers), "{pattern}");
            assert!(!others.split(' ').any(covers), "{pattern}");
        }
        for pattern in ["", ".", "/", "!a", "../a", "~/.ssh", r"a\b", "a[", " a"] {
            assert!(check(pattern).is_err(), "{pattern}");
        }
    }
}
