//! Which wheels run under our Pyodide, and finding one in the user's folders.

use std::path::PathBuf;

use pep440_rs::Version;

use super::distribution;
use super::requirement::{Requirement, normalize};
use crate::support::error::{Error, Result};

/// Whether a tag such as `py3-none-any` runs under our Pyodide.
pub fn is_compatible(tag: &str) -> bool {
    let is_pure = tag.ends_with("-none-any") && !tag.starts_with("py2-");
    let platforms = tag.rsplit('-').next().unwrap_or_default();
    is_pure
        || platforms
            .split('.')
            .any(|platform| platform.ends_with(&format!("_{}_wasm32", distribution::ABI)))
}

pub fn not_for_webassembly(name: &str) -> Error {
    Error::failed(format!(
        "`{name}` is not built for WebAssembly: it has no pure-Python wheel, and none for Pyodide {}",
        distribution::VERSION
    ))
    .with_hint("Use another package, or ask the user for a native backend (bwrap or docker) that has it.")
}

/// The newest wheel that fits. If there are wheels of that name and none fits, the error says why.
pub fn find(folders: &[PathBuf], requirement: &Requirement) -> Result<Option<PathBuf>> {
    let mut fitting = Vec::new();
    let mut other_versions = Vec::new();
    let mut has_foreign = false;
    for entry in folders
        .iter()
        .flat_map(std::fs::read_dir)
        .flatten()
        .flatten()
    {
        let file = entry.file_name().to_string_lossy().into_owned();
        let parts: Vec<&str> = file
            .strip_suffix(".whl")
            .unwrap_or_default()
            .split('-')
            .collect();
        let [name, version, .., python, abi, platform] = parts[..] else {
            continue;
        };
        if normalize(name) != requirement.name {
            continue;
        }
        if !requirement.accepts(version) {
            other_versions.push(version.to_owned());
        } else if is_compatible(&format!("{python}-{abi}-{platform}")) {
            // As with pip, a prerelease is the last resort unless the requirement names one.
            let version = version.parse::<Version>().ok();
            let is_final = version
                .as_ref()
                .is_some_and(|version| !version.any_prerelease());
            fitting.push((
                is_final || requirement.names_a_prerelease(),
                version,
                entry.path(),
            ));
        } else {
            has_foreign = true;
        }
    }
    match fitting.into_iter().max() {
        Some((.., path)) => Ok(Some(path)),
        None if has_foreign => Err(not_for_webassembly(&requirement.name)),
        None if other_versions.is_empty() => Ok(None),
        None => {
            other_versions.sort();
            let found = other_versions.join(", ");
            Err(Error::failed(format!(
                "`{requirement}` is not to be had: packages.find_links has only {found}"
            ))
            .with_users_step(
                "put a wheel that fits there, or change the version in packages.allow",
                "",
            ))
        }
    }
}
