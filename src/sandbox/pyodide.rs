//! Starting Pyodide workers from a memory snapshot, which a worker that has run no snippet makes once.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use super::distribution::{ABI, STDLIB, WASM};
use super::messages::{EngineRequest, Message};
use super::{Event, Worker, engine, guest};
use crate::support::error::{Context, Error, Result};
use crate::support::{environment, files, memory, text};

pub struct Pyodide {
    memory_mb: u32,
    /// Held while the snapshot is made. It keeps the snapshot when the cache cannot.
    uncached: tokio::sync::Mutex<Option<Bytes>>,
    spare: Mutex<Option<AbortOnDropHandle<Result<Worker>>>>,
}

/// Its machine code is valid only under the same memory limit.
fn snapshot_path(memory_mb: u32) -> PathBuf {
    let parts = [
        env!("WORKER_SCRIPT_SHA256"),
        engine::NAME,
        &guest::PROGRAM,
        guest::WARM_UP,
        guest::EXERCISE,
        &memory_mb.to_string(),
    ];
    environment::cache_dir()
        .join("snapshots")
        .join(text::fingerprint(parts.concat()))
}

/// Snapshots of other versions and limits are large, but one may be in use beside this one.
fn remove_old_snapshots(newest: &Path) {
    let entries = std::fs::read_dir(files::folder_of(newest))
        .into_iter()
        .flatten()
        .flatten();
    let mut dated: Vec<_> = entries
        .filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path())))
        .collect();
    dated.sort();
    for (_, path) in dated.into_iter().rev().skip(4) {
        let _ = std::fs::remove_file(path);
    }
}

async fn read_snapshot(memory_mb: u32) -> Option<Bytes> {
    tokio::task::spawn_blocking(move || files::read_cached(&snapshot_path(memory_mb)))
        .await
        .ok()?
        .map(Bytes::from)
}

impl Pyodide {
    pub fn new(memory_mb: u32) -> Self {
        Self {
            memory_mb,
            uncached: tokio::sync::Mutex::default(),
            spare: Mutex::default(),
        }
    }

    pub fn keep_spare(self: &Arc<Self>) {
        let this = self.clone();
        self.spare.lock().get_or_insert_with(|| {
            AbortOnDropHandle::new(tokio::spawn(async move { this.start().await }))
        });
    }

    pub fn drop_spare(&self) {
        self.spare.lock().take();
    }

    pub async fn spare_or_new(&self) -> Result<Worker> {
        let spare = self.spare.lock().take();
        if let Some(spare) = spare
            && let Ok(Ok(mut worker)) = spare.await
            && !worker.has_ended()
        {
            return Ok(worker);
        }
        self.start().await
    }

    pub async fn start(&self) -> Result<Worker> {
        // The engine starts up while the snapshot is read.
        let worker = engine::spawn(self.memory_mb)?;
        let known = {
            let uncached = self.uncached.lock().await;
            if uncached.is_some() {
                uncached.clone()
            } else {
                read_snapshot(self.memory_mb).await
            }
        };
        if let Some(snapshot) = known {
            match boot(worker, Some(snapshot)).await {
                Ok((worker, _)) => return Ok(worker),
                Err(error) => tracing::debug!("making a new snapshot: {error}"),
            }
            let _ = std::fs::remove_file(snapshot_path(self.memory_mb));
            return self
                .start_with_new_snapshot(engine::spawn(self.memory_mb)?)
                .await;
        }
        self.start_with_new_snapshot(worker).await
    }

    async fn start_with_new_snapshot(&self, worker: Worker) -> Result<Worker> {
        let mut uncached = self.uncached.lock().await;
        let snapshot = match uncached.clone().or(read_snapshot(self.memory_mb).await) {
            Some(made_meanwhile) => made_meanwhile,
            None => {
                tracing::debug!("making the snapshot");
                let (_, snapshot) = boot(engine::spawn(self.memory_mb)?, None).await?;
                let snapshot = Bytes::from(snapshot);
                files::write_cached(&snapshot_path(self.memory_mb), &snapshot);
                remove_old_snapshots(&snapshot_path(self.memory_mb));
                *uncached = read_snapshot(self.memory_mb)
                    .await
                    .is_none()
                    .then(|| snapshot.clone());
                snapshot
            }
        };
        drop(uncached);
        Ok(boot(worker, Some(snapshot)).await?.0)
    }
}

fn asset(name: &str) -> Bytes {
    match name {
        "/pyodide.asm.wasm" => WASM.into(),
        "/python_stdlib.zip" => STDLIB.into(),
        "/guest" => format!("{}\n{}", *guest::PROGRAM, guest::WARM_UP).into(),
        "/exercise" => guest::EXERCISE.into(),
        // Packages come from the host, so Pyodide's own list stays empty.
        _ => serde_json::json!({"info": {"abi_version": ABI}, "packages": {}})
            .to_string()
            .into(),
    }
}

/// Restores `snapshot`, or without one returns a new one. Each of its parts follows its length.
async fn boot(mut worker: Worker, mut snapshot: Option<Bytes>) -> Result<(Worker, Vec<u8>)> {
    let (mut made, mut printed) = (Vec::new(), Vec::new());
    loop {
        let event = worker.next().await.map_err(|death| {
            let said = text::one_line(&String::from_utf8_lossy(&printed), 500);
            Error::failed(format!("Pyodide did not start: {death} {said}"))
                .with_hint("`toolplane doctor` checks the engine.")
        })?;
        let (answer, body) = match event {
            Event::Message(Message::Ready, _) | Event::Engine(EngineRequest::Ready, _) => {
                worker.demote_compiler();
                // SAFETY: both come from `include_bytes!`.
                unsafe {
                    [WASM, STDLIB]
                        .into_iter()
                        .for_each(|asset| memory::page_out(asset))
                };
                return Ok((worker, made));
            }
            Event::Engine(EngineRequest::Asset { name }, _) => (Value::Null, asset(&name)),
            Event::Engine(EngineRequest::HasSnapshot, _) => {
                (snapshot.is_some().into(), Bytes::new())
            }
            Event::Engine(EngineRequest::SnapshotPart, part) => {
                made.put_u32_le(part.len() as u32);
                made.put(part);
                (Value::Null, Bytes::new())
            }
            Event::Engine(EngineRequest::NextSnapshotPart, _) => {
                let rest = snapshot.get_or_insert_default();
                let length = rest.try_get_u32_le().cannot("read the snapshot")? as usize;
                (Value::Null, rest.split_to(length.min(rest.len())))
            }
            Event::Engine(..) => (Value::Null, Bytes::new()),
            Event::Printed(_, bytes) => {
                printed.put(bytes);
                continue;
            }
            Event::Message(..) | Event::AllSent => continue,
        };
        worker.answer_engine(&answer, body);
    }
}
