//! The guest's Python, which any backend can run.

use std::sync::LazyLock;

use crate::support::python;

/// Each file of this folder by its path. The build lists them.
const SOURCES: &[(&str, &str)] = &include!(concat!(env!("OUT_DIR"), "/guest.rs"));

/// The first code in a worker. It makes the package `_toolplane` of [`MODULES`].
pub const BOOT: &str = include_str!("boot.py");

/// Each module's source by its path, as JSON.
pub static MODULES: LazyLock<String> = LazyLock::new(|| {
    let whole = |(name, source): &(&str, &str)| (name.to_string(), python::self_contained(source));
    serde_json::Value::from_iter(SOURCES.iter().map(whole)).to_string()
});

/// Runs after the snapshot is taken.
pub const EXERCISE: &str = include_str!("pyodide/exercise.py");

/// Runs after [`BOOT`], before the snapshot is taken.
pub const WARM_UP: &str = include_str!("pyodide/warm.py");
