//! Unpacked packages on disk, one folder each. A folder counts only while it matches its checksum.

use std::collections::HashSet;
use std::io::{self, Cursor, ErrorKind};
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::distribution;
use crate::support::error::{Context, Error, Result};
use crate::support::{environment, files, text};

pub const MOUNT: &str = "/packages";
const MANIFEST: &str = ".toolplane";
const MAX_UNPACKED_BYTES: u128 = 2 << 30;

#[derive(Debug, Serialize, Deserialize)]
pub struct Installed {
    pub name: String,
    pub version: String,
    /// Its name in the cache and under [`MOUNT`].
    pub folder: String,
    pub modules: Vec<String>,
    pub requires: Vec<String>,
    pub size_bytes: u64,
    pub checksum: u32,
    #[serde(default)]
    stamp: u64,
}

impl Installed {
    /// Whether nothing in it has been touched since its contents were checked.
    pub async fn is_untouched(&self) -> bool {
        let folder = root().join(&self.folder);
        let now = blocking(move || Ok(stamp(&folder))).await;
        now.is_ok_and(|now| now == self.stamp)
    }
}

/// Of the sizes and times of all files, which is far quicker than reading them.
fn stamp(folder: &Path) -> u64 {
    let files = walkdir::WalkDir::new(folder)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file() && entry.file_name() != MANIFEST)
        .filter_map(|entry| entry.metadata().ok());
    let time = |file: &walkdir::Metadata| {
        file.modified()
            .ok()?
            .duration_since(std::time::UNIX_EPOCH)
            .ok()
    };
    files.fold(1, |sum, file| {
        sum.wrapping_add(file.len())
            .wrapping_add(time(&file).unwrap_or_default().as_nanos() as u64)
    })
}

fn root() -> PathBuf {
    environment::cache_dir()
        .join("packages")
        .join(distribution::ABI)
}

fn folder_name(name: &str, key: &str) -> String {
    format!("{name}-{}", &text::fingerprint(key)[..12])
}

/// For `<folder>/<path>`, where the folder must be one of `given`.
pub fn open<'a>(path: &'a str, given: &HashSet<String>) -> io::Result<(Dir, &'a Path)> {
    let (folder, inner) = path.split_once('/').unwrap_or((path, "."));
    if !given.contains(folder) {
        return Err(ErrorKind::NotFound.into());
    }
    Ok((
        Dir::open_ambient_dir(root().join(folder), cap_std::ambient_authority())?,
        Path::new(inner),
    ))
}

fn manifest(folder: &Path) -> Option<Installed> {
    serde_json::from_slice(&files::read_cached(&folder.join(MANIFEST))?).ok()
}

pub fn list() -> Vec<Installed> {
    let mut all: Vec<Installed> = std::fs::read_dir(root())
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| manifest(&entry.path()))
        .collect();
    all.sort_by(|a, b| a.folder.cmp(&b.folder));
    all
}

/// The checksum and the size of everything in a folder.
fn measure(folder: &Path) -> io::Result<(u32, u64)> {
    let (mut hasher, mut size) = (crc32fast::Hasher::new(), 0);
    for entry in walkdir::WalkDir::new(folder).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() && entry.file_name() != MANIFEST {
            let bytes = std::fs::read(entry.path())?;
            hasher.update(entry.file_name().as_encoded_bytes());
            hasher.update(&bytes);
            size += bytes.len() as u64;
        }
    }
    Ok((hasher.finalize(), size))
}

/// Only a folder that has been touched is read through.
fn intact(folder: &Path) -> Option<Installed> {
    let package = manifest(folder)?;
    let stamp = stamp(folder);
    let has_same_contents =
        || measure(folder).is_ok_and(|(checksum, _)| checksum == package.checksum);
    (stamp == package.stamp || has_same_contents()).then_some(Installed { stamp, ..package })
}

pub fn checksum_of(folder: &str) -> Option<u32> {
    manifest(&root().join(folder)).map(|package| package.checksum)
}

pub async fn get(name: &str, key: &str) -> Option<Installed> {
    let folder = root().join(folder_name(name, key));
    blocking(move || Ok(intact(&folder))).await.ok()?
}

pub fn staging() -> Result<TempDir> {
    let made = files::create_private_dir(&root()).and_then(|()| tempfile::tempdir_in(root()));
    made.cannot(format!("write to {}", root().display()))
        .map_err(|error| {
            error.with_hint("Packages need a writable cache; XDG_CACHE_HOME moves it.")
        })
}

pub async fn get_or_unpack(
    name: &str,
    key: &str,
    requires: Option<Vec<String>>,
    fetch: impl Future<Output = Result<Vec<u8>>>,
) -> Result<Installed> {
    if let Some(package) = get(name, key).await {
        return Ok(package);
    }
    let (bytes, name, key) = (fetch.await?, name.to_owned(), key.to_owned());
    let unpack = move || {
        let (staged, doing) = (staging()?, format!("unpack {name}"));
        let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).cannot(&doing)?;
        if archive
            .decompressed_size()
            .is_some_and(|size| size > MAX_UNPACKED_BYTES)
        {
            return Err(Error::failed(format!(
                "cannot {doing}: it is larger than {} GB",
                MAX_UNPACKED_BYTES >> 30
            )));
        }
        archive.extract(staged.path()).cannot(&doing)?;
        adopt(&staged, &name, &key, requires)
    };
    blocking(unpack).await
}

/// The values of one field in a file of the package's `.dist-info`.
pub fn metadata(folder: &Path, file: &str, field: &str) -> Vec<String> {
    let info = std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let text = info
        .filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "dist-info")
        })
        .find_map(|path| files::read_text(&path.join(file)).ok());
    let headers = text
        .as_deref()
        .unwrap_or_default()
        .lines()
        .take_while(|line| !line.is_empty());
    headers
        .filter_map(|line| {
            Some(
                line.strip_prefix(field)?
                    .strip_prefix(':')?
                    .trim()
                    .to_owned(),
            )
        })
        .collect()
}

/// Moves a finished folder into the cache. It blocks, since it reads every file.
pub fn adopt(
    staged: &TempDir,
    name: &str,
    key: &str,
    requires: Option<Vec<String>>,
) -> Result<Installed> {
    let (from, doing) = (staged.path(), format!("cache {name}"));
    let names = std::fs::read_dir(from)
        .cannot(&doing)?
        .flatten()
        .map(|entry| entry.file_name().to_string_lossy().into_owned());
    let is_module = |name: &String| {
        !name.contains(['.', '-']) && !["bin", "__pycache__"].contains(&name.as_str())
    };
    let module = |name: String| {
        if name.ends_with(".py") || name.ends_with(".so") {
            name.split('.').next().unwrap_or_default().to_owned()
        } else {
            name
        }
    };
    let mut modules: Vec<String> = names.map(module).filter(is_module).collect();
    // The one to preload comes first.
    modules.sort_by_key(|module| {
        (
            super::requirement::normalize(module) != name,
            module.starts_with('_'),
            module.clone(),
        )
    });
    let (checksum, size_bytes) = measure(from).cannot(&doing)?;
    let package = Installed {
        name: name.to_owned(),
        version: metadata(from, "METADATA", "Version")
            .pop()
            .unwrap_or_default(),
        folder: folder_name(name, key),
        modules,
        requires: requires.unwrap_or_else(|| metadata(from, "METADATA", "Requires-Dist")),
        size_bytes,
        checksum,
        stamp: stamp(from),
    };
    files::write_cached(
        &from.join(MANIFEST),
        serde_json::json!(package).to_string().as_bytes(),
    );
    let target = root().join(&package.folder);
    // Another process may have been quicker, and its workers may be reading there.
    let _lock = files::lock(&root().join(".lock"));
    if intact(&target).is_none() {
        let _ = std::fs::remove_dir_all(&target);
        std::fs::rename(from, &target).cannot(&doing)?;
    }
    Ok(Installed {
        stamp: stamp(&target),
        ..package
    })
}

/// Runs hashing, unpacking or other work on the disk where it holds up no other caller.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .cannot("install a package")?
}
