//! The release of Pyodide that is built in: its files and its versions.

use std::io::{Cursor, Read};
use std::sync::LazyLock;

macro_rules! asset {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/package/", $name))
    };
}

pub static WASM: &[u8] = asset!("pyodide.asm.wasm");
pub static STDLIB: &[u8] = asset!("python_stdlib.zip");
pub static LOCK: &[u8] = asset!("pyodide-lock.json");
pub const VERSION: &str = env!("PYODIDE_VERSION");
pub const ABI: &str = "2026_0";
pub const PYTHON: &str = "3.14";
pub const PYTHON_IN_FULL: &str = "3.14.2";
pub const EMSCRIPTEN: &str = "5.0.3";

pub fn stdlib_source(name: &str) -> Option<Vec<u8>> {
    static ARCHIVE: LazyLock<Option<zip::ZipArchive<Cursor<&[u8]>>>> =
        LazyLock::new(|| zip::ZipArchive::new(Cursor::new(STDLIB)).ok());
    let mut source = Vec::new();
    ARCHIVE
        .clone()?
        .by_name(name)
        .ok()?
        .read_to_end(&mut source)
        .ok()?;
    Some(source)
}

pub fn is_stdlib(module: &str) -> bool {
    const IN_C: [&str; 6] = ["sys", "math", "time", "itertools", "zlib", "unicodedata"];
    IN_C.contains(&module)
        || [".py", "/__init__.py"]
            .iter()
            .any(|ending| stdlib_source(&format!("{module}{ending}")).is_some())
}
