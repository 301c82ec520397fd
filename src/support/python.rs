//! Python that the library shares with the binary's own scripts, which run where the library is not installed.

const SHARED: [(&str, &str); 2] = [
    (
        "from toolplane._functions import call, describe\n",
        include_str!("../../python/toolplane/_functions.py"),
    ),
    (
        "from toolplane._natural import natural\n",
        include_str!("../../python/toolplane/_natural.py"),
    ),
];
const FUTURE: &str = "from __future__ import annotations\n";

/// `source` with the library's modules in place of the lines that import them.
pub fn self_contained(source: &str) -> String {
    // A checkout may have either line ending.
    let unix = |text: &str| text.replace("\r\n", "\n");
    SHARED
        .iter()
        .fold(unix(source), |source, (import, module)| {
            source.replace(import, &unix(module).replace(FUTURE, ""))
        })
}
