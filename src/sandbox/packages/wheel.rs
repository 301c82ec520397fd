//! Names, requirements and tags, as far as Pyodide needs them.

use std::path::PathBuf;

use crate::sandbox::pyodide;
use crate::support::error::{Error, Result};

pub fn normalize(name: &str) -> String {
    name.split(['-', '_', '.']).filter(|part| !part.is_empty()).collect::<Vec<_>>().join("-").to_lowercase()
}

#[derive(Debug, Clone, PartialEq)]
pub struct Requirement {
    pub name: String,
    /// The name and the version specifiers.
    pub text: String,
    /// It has a marker that we do not evaluate, so it is installed if it can be.
    pub is_conditional: bool,
}

impl Requirement {
    /// `None` for what is no name, and for what only an extra, an older Python or another system needs.
    pub fn parse(line: &str) -> Option<Self> {
        let (line, marker) = line.split_once(';').unwrap_or((line, ""));
        let marker = marker.replace([' ', '"', '\''], "").to_lowercase();
        let irrelevant =
            ["extra==", "version<", "==win", "==darwin", "==linux", "==nt", "==pypy", "!=emscripten", "!=cpython"];
        let line = line.trim();
        let (name, rest) =
            line.split_at(line.find(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c)).unwrap_or(line.len()));
        let versions = rest.rsplit(']').next().unwrap_or(rest).replace(['(', ')', ' '], "");
        let is_valid = name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && versions.chars().all(|c| c.is_ascii_alphanumeric() || "<>=!~.,*+".contains(c));
        (is_valid && !irrelevant.iter().any(|pattern| marker.contains(pattern))).then(|| Self {
            name: normalize(name),
            text: normalize(name) + &versions,
            is_conditional: !marker.is_empty(),
        })
    }
}

/// Whether a tag such as `py3-none-any` runs under our Pyodide.
pub fn is_compatible(tag: &str) -> bool {
    let platform = tag.rsplit('-').next().unwrap_or_default();
    (tag.ends_with("-none-any") && !tag.starts_with("py2-")) || platform.ends_with(&format!("_{}_wasm32", pyodide::ABI))
}

pub fn not_for_webassembly(name: &str) -> Error {
    Error::failed(format!(
        "`{name}` is not built for WebAssembly: it has no pure-Python wheel, and none for Pyodide {}",
        pyodide::VERSION
    ))
    .with_hint("Use another package, or ask the user for a native backend (bwrap or docker) that has it.")
}

/// The newest wheel that fits. It is an error if there are wheels of that name but all for other platforms.
pub fn find(folders: &[PathBuf], requirement: &Requirement) -> Result<Option<PathBuf>> {
    let pinned =
        requirement.text.split_once("==").map(|(_, version)| version).filter(|version| !version.contains(['*', ',']));
    let (mut best, mut foreign) = (None, false);
    for entry in folders.iter().flat_map(std::fs::read_dir).flatten().flatten() {
        let file = entry.file_name().to_string_lossy().into_owned();
        let [name, version, .., python, abi, platform] =
            file.strip_suffix(".whl").unwrap_or_default().split('-').collect::<Vec<_>>()[..]
        else {
            continue;
        };
        if normalize(name) != requirement.name || pinned.is_some_and(|pinned| pinned != version) {
            continue;
        }
        if is_compatible(&format!("{python}-{abi}-{platform}")) {
            let numbers: Vec<u64> = version.split('.').map_while(|part| part.parse().ok()).collect();
            best = best.max(Some((numbers, entry.path())));
        } else {
            foreign = true;
        }
    }
    if best.is_none() && foreign { Err(not_for_webassembly(&requirement.name)) } else { Ok(best.map(|(_, path)| path)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requirements_keep_only_what_pip_may_be_told() {
        let text = |line| Requirement::parse(line).map(|requirement| requirement.text);
        assert_eq!(text("Et_XmlFile[x] (>=1.0, <3)").unwrap(), "et-xmlfile>=1.0,<3");
        for line in [
            "--index-url=x",
            "a @ https://example.com/a.whl",
            "b; extra == 'test'",
            "colorama; sys_platform == \"win32\"",
            "../c",
        ] {
            assert_eq!(text(line), None, "{line}");
        }
    }
}
