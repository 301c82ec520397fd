//! The guest's Python, as one program that any backend can run.

use std::sync::LazyLock;

use crate::support::python;

macro_rules! modules {
    ($($name:literal)*) => { [$(($name, include_str!(concat!($name, ".py")))),*] };
}

const MODULES: &[(&str, &str)] = &modules!(
    "attachments" "batches" "capabilities" "channel" "databases" "encoded_text" "errors" "files" "hashing" "helpers"
    "hints" "host" "host_paths" "imports" "items" "linear_algebra" "local_time" "locks" "loop" "made_up" "main"
    "mapped_files" "native_locks" "patches"
    "pictures" "preloaded" "processes" "remote_files" "report" "scripts" "session" "snippet" "supervisor" "thread_pool" "threading_api" "threads"
    "tools" "uploads" "values" "wide_arrays" "wide_calls" "wide_dtypes" "wide_pandas" "wide_random" "wide_source" "wide_syntax"
);

/// Imports the package `_toolplane`.
pub static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    let sources: serde_json::Map<_, _> = MODULES
        .iter()
        .map(|(name, source)| ((*name).to_owned(), python::self_contained(source).into()))
        .collect();
    // A JSON object of strings is a Python dict too.
    format!(
        "{}\ninstall({})\n",
        include_str!("boot.py"),
        serde_json::Value::Object(sources)
    )
});

/// Runs after the snapshot is taken.
pub const EXERCISE: &str = include_str!("exercise.py");

/// Runs after [`PROGRAM`], before the snapshot is taken.
pub const WARM_UP: &str = include_str!("warm.py");
