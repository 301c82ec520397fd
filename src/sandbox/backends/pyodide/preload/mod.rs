//! Snapshots that hold a project's slow imports, such as pandas. A worker that starts from one has nothing to import.
//!
//! Without such a snapshot, or with a bad one, workers start from the plain one. That costs only time.

mod make;
mod usage;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use self::make::{Failure, make};
use self::usage::Usage;
use super::bytecode::Bytecode;
use super::interpreter::{Interpreter, Purpose};
use super::snapshot::{self, Snapshot};
use crate::config::Config;
use crate::sandbox::packages::{self, Packages, Progress};
use crate::sandbox::worker::Worker;
use crate::support::error::{Error, Result};
use crate::support::{environment, offload, text};

const SNAPSHOTS_KEPT: usize = 6;
const MAX_SNAPSHOT_BYTES: usize = 256 << 20;
const MAKING_TIMEOUT: Duration = Duration::from_secs(300);
/// What `init` and `doctor` get ready.
const USUAL: [&str; 4] = ["numpy", "numpy.ma", "numpy.random", "pandas"];

/// Its folder and its checksum.
type Package = (String, u32);

pub struct Preload {
    config: Arc<Config>,
    interpreter: Arc<Interpreter>,
    packages: Arc<Packages>,
    bytecode: Arc<Bytecode>,
    /// What snippets have imported since the project's record was last written.
    noted: Mutex<Vec<&'static str>>,
    /// The one that was opened last, so that it is checked only once.
    opened: Mutex<Option<(PathBuf, Arc<Snapshot>)>>,
    /// It is held while a snapshot is made.
    making: tokio::sync::Mutex<()>,
    background: Mutex<Vec<AbortOnDropHandle<()>>>,
}

/// The names, sizes and times in a folder of wheels.
fn listing(folder: &Path) -> String {
    let describe = |entry: std::fs::DirEntry| {
        let metadata = entry.path().metadata().ok()?;
        Some(format!(
            "{:?}",
            (entry.file_name(), metadata.len(), metadata.modified().ok())
        ))
    };
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let mut lines = Vec::from_iter(entries.filter_map(describe));
    lines.sort();
    lines.concat()
}

/// The folders of its packages, if it is whole and all of them are in the cache as they were. It blocks.
fn folders_of(snapshot: &Snapshot) -> Option<HashSet<String>> {
    let held: Vec<Package> = serde_json::from_slice(&snapshot.part(snapshot::PACKAGES)?).ok()?;
    let is_same = |(folder, checksum): &Package| packages::checksum_of(folder) == Some(*checksum);
    let are_same = held.iter().all(is_same);
    are_same.then(|| held.into_iter().map(|(folder, _)| folder).collect())
}

impl Preload {
    pub(super) fn new(
        config: Arc<Config>,
        interpreter: Arc<Interpreter>,
        packages: Arc<Packages>,
        bytecode: Arc<Bytecode>,
    ) -> Self {
        Self {
            config,
            interpreter,
            packages,
            bytecode,
            noted: Mutex::default(),
            opened: Mutex::default(),
            making: tokio::sync::Mutex::default(),
            background: Mutex::default(),
        }
    }

    /// Projects share a snapshot if they import the same modules from the same places. It blocks.
    fn path_for(&self, modules: &[&str]) -> PathBuf {
        let settings = &self.config.packages;
        let wheels = Vec::from_iter(
            settings
                .find_links
                .iter()
                .map(|folder| listing(&self.config.path(folder))),
        );
        let sources = json!([settings.allow, settings.defaults, settings.mirror, wheels]);
        // dateutil notes the year as it loads.
        let year = jiff::Timestamp::now().strftime("%Y").to_string();
        let key = json!([self.interpreter.identity, modules, sources, year]);
        let folder = environment::cache_dir().join("imports/snapshots");
        folder.join(text::fingerprint(key.to_string()))
    }

    /// The project's snapshot, not yet checked. It blocks.
    fn find(&self) -> Option<(PathBuf, Arc<Snapshot>)> {
        let modules = Usage::read(&self.config).modules();
        let path = (!modules.is_empty()).then(|| self.path_for(&modules))?;
        let mut opened = self.opened.lock();
        opened.take_if(|(own, snapshot)| *own != path || !snapshot.is_unchanged());
        if opened.is_none() && !is_given_up(&path) {
            *opened = Snapshot::open(&path).map(|snapshot| (path, Arc::new(snapshot)));
        }
        opened.clone()
    }

    /// A worker with the project's imports, if there is a snapshot of them.
    pub(super) async fn start(self: &Arc<Self>) -> Option<Worker> {
        let this = self.clone();
        let (path, snapshot) = offload::work(true, move || this.find()).await?;
        let restored = self.interpreter.restore(&snapshot, Purpose::Run).await;
        let folders = offload::work(true, move || folders_of(&snapshot)).await;
        let restored = restored
            .inspect_err(|error| tracing::debug!("the snapshot of imports is of no use: {error}"));
        let (Ok(mut worker), Some(folders)) = (restored, folders) else {
            self.opened.lock().take();
            let _ = std::fs::remove_file(path);
            return None;
        };
        worker.packages = Arc::new(folders);
        Some(worker)
    }

    /// For each file of a package that a snippet's worker loads.
    pub fn note_import(&self, path: &str) {
        let mut noted = self.noted.lock();
        let module = usage::module_at(path).filter(|module| !noted.contains(module));
        noted.extend(module);
    }

    /// After a run that imported something slow, this makes the snapshot for the next worker.
    pub fn catch_up(self: &Arc<Self>) {
        let noted = std::mem::take(&mut *self.noted.lock());
        if noted.is_empty() {
            return;
        }
        let this = self.clone();
        let update = async move {
            let silent: Progress = Arc::new(|_| {});
            if let Err(error) = this.update(&noted, &silent).await {
                tracing::debug!("no snapshot of imports: {error}");
            }
        };
        let mut background = self.background.lock();
        background.retain(|task| !task.is_finished());
        background.push(AbortOnDropHandle::new(tokio::spawn(update)));
    }

    /// Gets the usual imports ready, for this project and for those that have no record yet.
    pub async fn prepare(self: &Arc<Self>, progress: &Progress) -> Result<()> {
        self.packages
            .install(vec!["pandas".to_owned()], progress.clone())
            .await?;
        // An earlier try may have failed for a reason that has passed.
        let path = self.path_for(&Usage::read(&self.config).with(&USUAL).modules());
        if is_given_up(&path) {
            let _ = std::fs::remove_file(&path);
        }
        self.update(&USUAL, progress).await?;
        if is_given_up(&path) {
            return Err(
                Error::failed("no snapshot could hold it, so its import will be slow")
                    .with_users_step("run this again with TOOLPLANE_LOG=debug to see why", ""),
            );
        }
        Usage::default().with(&USUAL).write(None);
        Ok(())
    }

    async fn update(self: &Arc<Self>, more: &[&str], progress: &Progress) -> Result<()> {
        let _making = self.making.lock().await;
        let usage = Usage::read(&self.config).with(more);
        let modules = usage.modules();
        let path = self.path_for(&modules);
        if !modules.is_empty() && !path.exists() {
            let made = tokio::time::timeout(MAKING_TIMEOUT, make(self, &modules, progress)).await;
            let parts = match made.map_err(|_| Error::failed("it took too long"))? {
                Ok(parts)
                    if parts.iter().map(bytes::Bytes::len).sum::<usize>() <= MAX_SNAPSHOT_BYTES =>
                {
                    parts
                }
                Ok(_) => Vec::new(),
                Err(Failure::Lasting(why)) => {
                    tracing::debug!("no snapshot can hold {modules:?}: {why}");
                    Vec::new()
                }
                Err(Failure::Passing(error)) => {
                    // The record may name a package that is no longer to be had.
                    Usage::default().write(Some(&self.config));
                    return Err(error);
                }
            };
            let path = path.clone();
            offload::work(true, move || {
                snapshot::store(&path, &snapshot::join(&parts), SNAPSHOTS_KEPT)
            })
            .await;
        }
        // Only now, so that workers keep the last snapshot until there is a new one.
        if !is_given_up(&path) || more.contains(&usage::PYARROW) {
            usage.write(Some(&self.config));
        }
        Ok(())
    }

    /// Gives the snapshots that are being made this long to be finished.
    pub(super) async fn finish(&self, patience: Duration) {
        let tasks = std::mem::take(&mut *self.background.lock());
        let _ = tokio::time::timeout(patience, futures::future::join_all(tasks)).await;
    }
}

/// A snapshot with no parts says that there can be none, so that nobody tries again.
fn is_given_up(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.len() <= 4)
}
