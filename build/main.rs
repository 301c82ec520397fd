//! Fetches the pinned Pyodide release and joins its loader with `js/` into the worker's script. Lists the guest's Python.

mod loader;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use sha2::{Digest, Sha256};

const VERSION: &str = "314.0.8";
const TARBALL_SHA256: &str = "9a52704e0ae5b07aaacb8e4fed9f1658e8024694a078695ea45ac79dee4cefcb";
const GUEST: &str = "src/sandbox/guest";
const OVERRIDE: &str = "TOOLPLANE_PYODIDE_TARBALL";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    if let Err(error) = build() {
        println!("cargo::error={error}");
    }
}

fn build() -> Result<()> {
    println!("cargo::rerun-if-env-changed={OVERRIDE}");
    println!("cargo::rerun-if-changed=js");
    println!("cargo::rustc-env=PYODIDE_VERSION={VERSION}");
    println!("cargo::rustc-check-cfg=cfg(fuzzing)");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    println!("cargo::rerun-if-changed={GUEST}");
    fs::write(out.join("guest.rs"), format!("[{}]", guest_files("")?))?;
    let tarball = tarball(&out)?;
    tar::Archive::new(flate2::read::GzDecoder::new(&tarball[..])).unpack(&out)?;
    let script = worker_script(&out.join("package"))?;
    println!(
        "cargo::rustc-env=WORKER_SCRIPT_SHA256={}",
        sha256(script.as_bytes())
    );
    Ok(fs::write(out.join("worker.js"), script)?)
}

/// The items of a Rust array: each Python file below this folder of the guest, with its text.
fn guest_files(folder: &str) -> Result<String> {
    let mut items = Vec::new();
    for entry in fs::read_dir(format!("{GUEST}/{folder}"))? {
        let entry = entry?;
        let path = format!("{folder}{}", entry.file_name().display());
        if entry.file_type()?.is_dir() {
            items.push(guest_files(&format!("{path}/"))?);
        } else if path.ends_with(".py") {
            let whole = format!(r#"concat!(env!("CARGO_MANIFEST_DIR"), "/{GUEST}/{path}")"#);
            items.push(format!("({path:?}, include_str!({whole})),"));
        }
    }
    items.sort();
    Ok(items.concat())
}

fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn verified(path: &Path) -> Option<Vec<u8>> {
    fs::read(path)
        .ok()
        .filter(|bytes| sha256(bytes) == TARBALL_SHA256)
}

fn tarball(out: &Path) -> Result<Vec<u8>> {
    let name = format!("pyodide-{VERSION}.tgz");
    if let Some(path) = env::var_os(OVERRIDE) {
        let wrong = format!("{OVERRIDE} must name npm's {name}, whose SHA-256 is {TARBALL_SHA256}");
        return Ok(verified(path.as_ref()).ok_or(wrong)?);
    }
    let npm = if cfg!(windows) { "npm.cmd" } else { "npm" };
    let url = format!("https://registry.npmjs.org/pyodide/-/{name}");
    let package = format!("pyodide@{VERSION}");
    let downloads = [
        vec![npm, "pack", "--silent", &package],
        vec![
            "curl",
            "--fail",
            "--silent",
            "--location",
            "--remote-name",
            &url,
        ],
    ];
    for download in downloads {
        if verified(&out.join(&name)).is_none() {
            // A missing tool is no error while another way remains.
            let _ = Command::new(download[0])
                .args(&download[1..])
                .current_dir(out)
                .output();
        }
    }
    let failed = format!(
        "neither npm nor curl could fetch {url}: download it and set {OVERRIDE} to its path"
    );
    Ok(verified(&out.join(name)).ok_or(failed)?)
}

/// Neither engine loads modules, so Pyodide's two become expressions in one classic script.
fn worker_script(pyodide: &Path) -> Result<String> {
    let body = |file: &str, export: &str| -> Result<String> {
        let source = fs::read_to_string(pyodide.join(file))?;
        let (body, _) = source
            .rsplit_once(export)
            .ok_or(format!("{file} lacks `{export}`"))?;
        Ok(body.replace("import.meta.url", "''"))
    };
    let (runtime, api) = (
        body("pyodide.asm.mjs", "export default")?,
        body("pyodide.mjs", "export{dt as loadPyodide")?,
    );
    let module = |body: &str, result: &str| format!("(function () {{{body};return {result}}})()");
    let ours = |name: &str| fs::read_to_string(format!("js/{name}.js"));
    let first = [
        "channel",
        "local-time",
        "platform",
        "recent-files",
        "locks",
        "links",
        "host-files",
        "trampolines",
        "libraries",
        "snapshot",
    ];
    let first: String = first
        .into_iter()
        .map(ours)
        .collect::<std::io::Result<_>>()?;
    Ok(format!(
        "(function () {{'use strict';\n{}const createPyodideModule = {};\nconst loadPyodide = {};\n{}}})();",
        first,
        module(&loader::quicken(&runtime, &api)?, "_createPyodideModule"),
        module(&api, "dt"),
        ours("worker")?,
    ))
}
