//! Every environment variable that toolplane defines, and the folders that it keeps things in.

use std::path::PathBuf;

use etcetera::BaseStrategy;

/// The config file, when `--config` is not given.
pub const CONFIG: &str = "TOOLPLANE_CONFIG";
/// A passphrase for stored credentials, in place of the OS keychain.
pub const STORAGE_KEY: &str = "TOOLPLANE_STORAGE_KEY";
/// `error`, `warn`, `info`, `debug` or `trace`.
pub const LOG: &str = "TOOLPLANE_LOG";
/// The `deno` executable of a build without the embedded engine.
#[cfg(not(feature = "embedded"))]
pub const DENO: &str = "TOOLPLANE_DENO";
/// Set for downstream servers: the configs of the toolplane processes above them.
pub const PARENTS: &str = "TOOLPLANE_PARENTS";

pub fn var(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn home() -> PathBuf {
    etcetera::home_dir().unwrap_or_else(|_| std::env::temp_dir())
}

fn folder(fallback: &str, pick: impl FnOnce(&dyn BaseStrategy) -> PathBuf) -> PathBuf {
    etcetera::choose_base_strategy()
        .map_or_else(|_| home().join(fallback), |base| pick(&base))
        .join("toolplane")
}

pub fn config_dir() -> PathBuf {
    folder(".config", |base| base.config_dir())
}

/// What cannot be made again: credentials, artifacts, runs.
pub fn state_dir() -> PathBuf {
    folder(".state", |base| {
        base.state_dir().unwrap_or_else(|| base.data_dir())
    })
}

/// Safe to delete at any time.
pub fn cache_dir() -> PathBuf {
    folder(".cache", |base| base.cache_dir())
}
