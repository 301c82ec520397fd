//! Starting Pyodide workers from a memory snapshot, which a worker that has run no snippet makes once.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use serde_json::json;
use tokio::sync::Mutex;

use super::engine;
use super::snapshot::{self, Snapshot};
use crate::sandbox::guest;
use crate::sandbox::packages::distribution::{ABI, STDLIB, WASM};
use crate::sandbox::protocol::{EngineAnswer, EngineRequest};
use crate::sandbox::worker::{Death, Service, Stream, Worker, out_of_turn};
use crate::support::error::{Error, Result};
use crate::support::process::Tail;
use crate::support::{environment, memory, offload, text};

/// Snapshots of other versions and limits are large, but one may be in use beside this one.
const SNAPSHOTS_KEPT: usize = 4;

/// Whether a worker will end with a snapshot of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Run,
    Save,
}

pub struct Interpreter {
    memory_mb: u32,
    /// It differs for any two workers that could not use each other's snapshots.
    pub identity: String,
    /// The snapshot with no package in it. The lock is held while that is made.
    plain: Mutex<Option<Arc<Snapshot>>>,
}

impl Interpreter {
    pub fn new(memory_mb: u32) -> Self {
        let parts = [
            env!("WORKER_SCRIPT_SHA256"),
            engine::NAME,
            guest::BOOT,
            &guest::MODULES,
            guest::WARM_UP,
            guest::EXERCISE,
            // Machine code is valid only under the same memory limit.
            &memory_mb.to_string(),
        ];
        Self {
            memory_mb,
            identity: text::fingerprint(parts.concat()),
            plain: Mutex::default(),
        }
    }

    fn path(&self) -> PathBuf {
        let folder = environment::cache_dir().join("snapshots");
        folder.join(&self.identity)
    }

    /// Whether a worker can start without the seconds that making the snapshot takes.
    pub fn is_prepared(&self) -> bool {
        self.plain.try_lock().is_ok_and(|plain| plain.is_some()) || self.path().exists()
    }

    /// The plain snapshot, made if need be. `failed` is one that must not be given again.
    async fn plain(&self, failed: Option<&Arc<Snapshot>>) -> Result<Arc<Snapshot>> {
        let mut plain = self.plain.lock().await;
        let has_failed =
            |known: &Arc<Snapshot>| failed.is_some_and(|failed| Arc::ptr_eq(failed, known));
        if plain.take_if(|known| has_failed(known)).is_some() {
            let _ = std::fs::remove_file(self.path());
        }
        let known = plain.take().filter(|known| known.is_unchanged());
        let snapshot = match known.or_else(|| Snapshot::open(&self.path()).map(Arc::new)) {
            Some(known) => known,
            None => Arc::new(self.make().await?),
        };
        Ok(plain.insert(snapshot).clone())
    }

    async fn make(&self) -> Result<Snapshot> {
        tracing::debug!("making the snapshot");
        let mut worker = engine::spawn(self.memory_mb, None)?;
        let mut parts = boot(&mut worker, None, Purpose::Save).await?;
        parts.insert(snapshot::PACKAGES.min(parts.len()), "[]".into());
        let path = self.path();
        let store = move || {
            let joined = snapshot::join(&parts);
            snapshot::store(&path, &joined, SNAPSHOTS_KEPT);
            let stored = Snapshot::open(&path).filter(|stored| stored.parts().is_some());
            stored.unwrap_or_else(|| Snapshot::in_memory(joined))
        };
        Ok(offload::work(true, store).await)
    }

    /// The machine code of the plain snapshot, which serves every other one too.
    pub async fn machine_code(&self) -> Option<Bytes> {
        self.plain(None).await.ok()?.part(snapshot::MACHINE_CODE)
    }

    /// A worker with no package in it.
    pub async fn start(&self, purpose: Purpose) -> Result<Worker> {
        let snapshot = self.plain(None).await?;
        match self.restore(&snapshot, purpose).await {
            Ok(worker) => return Ok(worker),
            Err(error) => tracing::debug!("making a new snapshot: {error}"),
        }
        let snapshot = self.plain(Some(&snapshot)).await?;
        self.restore(&snapshot, purpose).await
    }

    pub async fn restore(&self, snapshot: &Arc<Snapshot>, purpose: Purpose) -> Result<Worker> {
        // The engine starts up while the snapshot is checked.
        let (memory_mb, mapped) = (self.memory_mb, snapshot.clone());
        let spawn = move || engine::spawn(memory_mb, mapped.file().as_ref());
        let mut worker = offload::start(spawn).await?;
        let checked = snapshot.clone();
        if !offload::work(true, move || checked.parts().is_some()).await {
            return Err(Error::failed("its snapshot is damaged"));
        }
        boot(&mut worker, Some(snapshot), purpose).await?;
        let mapped = snapshot.clone();
        worker.is_intact = Box::new(move || mapped.is_unchanged());
        Ok(worker)
    }
}

/// A start reads megabytes of the executable and of the snapshot. The first calls should not wait for this.
async fn tidy_up_after_start() {
    tokio::time::sleep(std::time::Duration::from_millis(700)).await;
    memory::trim();
    memory::page_out_executable();
}

fn asset(name: &str) -> Bytes {
    match name {
        "/pyodide.asm.wasm" => WASM.into(),
        "/python_stdlib.zip" => STDLIB.into(),
        "/boot" => guest::BOOT.into(),
        "/modules" => guest::MODULES.as_str().into(),
        "/warm" => guest::WARM_UP.into(),
        "/exercise" => guest::EXERCISE.into(),
        // Packages come from the host, so Pyodide's own list stays empty.
        _ => json!({"info": {"abi_version": ABI}, "packages": {}})
            .to_string()
            .into(),
    }
}

/// A part of a snapshot, or only where it is if the worker will map it.
async fn part_for_worker(
    snapshot: &Arc<Snapshot>,
    number: usize,
    may_map: bool,
) -> Option<(EngineAnswer, Bytes)> {
    let range = snapshot.parts()?.get(number)?.clone();
    if may_map && engine::MAPS_SNAPSHOTS && snapshot.file().is_some() {
        let offset = Some(range.start);
        return Some((EngineAnswer::Part { offset }, Bytes::new()));
    }
    let snapshot = snapshot.clone();
    let body = offload::work(true, move || snapshot.read(range)).await;
    Some((EngineAnswer::Part { offset: None }, body.ok()?))
}

struct Boot<'a> {
    snapshot: Option<&'a Arc<Snapshot>>,
    purpose: Purpose,
    parts_sent: AtomicUsize,
    made: parking_lot::Mutex<Vec<Bytes>>,
    printed: Tail,
}

impl Service for Boot<'_> {
    async fn answer_engine(
        &self,
        request: EngineRequest,
        body: Bytes,
    ) -> Result<(EngineAnswer, Bytes), Death> {
        match (request, self.snapshot) {
            (EngineRequest::Asset { name }, _) => Ok((EngineAnswer::Nothing, asset(&name))),
            (EngineRequest::Plan, snapshot) => {
                let restores = snapshot.is_some();
                let saves = self.purpose == Purpose::Save;
                Ok((EngineAnswer::Plan { restores, saves }, Bytes::new()))
            }
            (EngineRequest::SnapshotPart, _) => {
                self.made.lock().push(body);
                Ok((EngineAnswer::Nothing, Bytes::new()))
            }
            (EngineRequest::NextSnapshotPart { may_map }, Some(snapshot)) => {
                let sent = self.parts_sent.fetch_add(1, Ordering::Relaxed);
                let number = sent + usize::from(sent >= snapshot::PACKAGES);
                let part = part_for_worker(snapshot, number, may_map).await;
                part.ok_or_else(|| {
                    Death::Misbehaved("a request for a part that its snapshot lacks".into())
                })
            }
            _ => Err(out_of_turn()),
        }
    }

    fn printed(&self, _: Stream, bytes: &[u8]) {
        self.printed.push(bytes);
    }
}

/// Restores `snapshot`, or without one returns the parts of a new one.
async fn boot(
    worker: &mut Worker,
    snapshot: Option<&Arc<Snapshot>>,
    purpose: Purpose,
) -> Result<Vec<Bytes>> {
    let boot = Boot {
        snapshot,
        purpose,
        parts_sent: AtomicUsize::default(),
        made: parking_lot::Mutex::default(),
        printed: Tail::default(),
    };
    worker.until_ready(&boot).await.map_err(|death| {
        let said = text::one_line(&boot.printed.text(), 500);
        Error::failed(format!("Pyodide did not start: {death} {said}")).with_hint(engine::IF_BROKEN)
    })?;
    worker.demote_compiler();
    tokio::spawn(tidy_up_after_start());
    Ok(boot.made.into_inner())
}
