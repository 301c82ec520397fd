//! The guest's Python, as one program that any backend can run.

use std::sync::LazyLock;

use crate::support::python;

macro_rules! modules {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("guest/", $name, ".py")))),*] };
}

const MODULES: [(&str, &str); 17] = modules!(
    "capabilities" "channel" "errors" "files" "helpers" "hints" "host" "imports" "loop" "main" "patches" "pictures" "report"
    "session" "snippet" "tools" "values"
);

/// Imports the package `_toolplane`.
pub static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    let sources: serde_json::Map<_, _> =
        MODULES.iter().map(|(name, source)| ((*name).to_owned(), python::self_contained(source).into())).collect();
    // A JSON object of strings is a Python dict too.
    format!("{}\ninstall({})\n", include_str!("guest/boot.py"), serde_json::Value::Object(sources))
});

/// Runs after the snapshot is taken.
pub const EXERCISE: &str = include_str!("guest/exercise.py");

/// Runs after [`PROGRAM`], before the snapshot is taken.
pub const WARM_UP: &str = include_str!("guest/warm.py");
