//! Pyodide's list of the packages that it builds.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;

use super::distribution;
use super::requirement::normalize;

#[derive(Deserialize)]
pub struct Lock {
    info: Info,
    pub packages: BTreeMap<String, Entry>,
}

#[derive(Deserialize)]
struct Info {
    abi_version: String,
}

#[derive(Deserialize)]
pub struct Entry {
    pub version: String,
    pub file_name: String,
    pub sha256: String,
    pub depends: Vec<String>,
    imports: Vec<String>,
}

impl Lock {
    /// `None` unless it is for our ABI.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut lock: Self = serde_json::from_slice(bytes).ok()?;
        lock.packages = lock
            .packages
            .into_iter()
            .map(|(name, entry)| (normalize(&name), entry))
            .collect();
        (lock.info.abi_version == distribution::ABI).then_some(lock)
    }

    pub fn built_in() -> &'static Self {
        static LOCK: LazyLock<Lock> = LazyLock::new(|| {
            Lock::parse(distribution::LOCK).expect("the pinned lock file is for our ABI")
        });
        &LOCK
    }

    /// Each package's name beside each of its modules.
    pub fn modules(&self) -> impl Iterator<Item = (&str, &str)> {
        let packages = self.packages.iter();
        packages.flat_map(|(name, entry)| {
            entry
                .imports
                .iter()
                .map(move |module| (name.as_str(), module.as_str()))
        })
    }

    pub fn provider(&self, module: &str) -> Option<String> {
        let providers = self
            .packages
            .iter()
            .filter(|(_, entry)| entry.imports.iter().any(|own| own == module));
        providers
            .map(|(name, _)| name)
            .min_by_key(|name| **name != normalize(module))
            .cloned()
    }
}
