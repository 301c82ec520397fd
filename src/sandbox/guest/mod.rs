//! The guest's Python, which any backend can run.

use std::sync::LazyLock;

use crate::support::python;

macro_rules! modules {
    ($($name:literal)*) => { [$(($name, include_str!(concat!($name, ".py")))),*] };
}

const SOURCES: &[(&str, &str)] = &modules!(
    "attachments" "batches" "capabilities" "channel" "databases" "encoded_text" "errors" "files" "frames" "hashing" "helpers"
    "hints" "host" "host_paths" "imports" "items" "linear_algebra" "local_time" "locks" "loop" "made_up" "main"
    "mapped_files" "native_locks" "patches"
    "pictures" "preloaded" "processes" "remote_files" "report" "scripts" "session" "snippet" "supervisor" "thread_pool" "threading_api" "threads"
    "tools" "uploads" "values" "wide_arrays" "wide_calls" "wide_dtypes" "wide_pandas" "wide_random" "wide_source" "wide_syntax"
);

/// The first code in a worker. It makes the package `_toolplane` of [`MODULES`].
pub const BOOT: &str = include_str!("boot.py");

/// Each module's source by its name, as JSON.
pub static MODULES: LazyLock<String> = LazyLock::new(|| {
    let whole = |(name, source): &(&str, &str)| (name.to_string(), python::self_contained(source));
    serde_json::Value::from_iter(SOURCES.iter().map(whole)).to_string()
});

/// Runs after the snapshot is taken.
pub const EXERCISE: &str = include_str!("exercise.py");

/// Runs after [`BOOT`], before the snapshot is taken.
pub const WARM_UP: &str = include_str!("warm.py");
