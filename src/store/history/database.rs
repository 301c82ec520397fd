//! One connection to the history's file: waiting for it, pruning it, and reading it for a command.
//!
//! Nothing here waits for a lock. An operation that meets one fails as [`Failure::Busy`], and is tried again.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, params};
use serde::Serialize;
use serde_json::Value;

use super::file::{DatabaseFile, Failure, is_busy};
use super::marker::Markers;
use crate::catalog::shapes;
use crate::config::HistoryConfig;
use crate::support::error::Result;
use crate::support::{environment, exact, offload, text};

/// A call's `id` is its run's `number` shifted by this much, plus its own place in the run. That spares an index.
pub(super) const CALL_BITS: u32 = 24;

/// The condition that joins `calls` to `runs`.
pub(super) const CALLS_OF_RUN: &str = "calls.id >= number << 24 AND calls.id < (number + 1) << 24";

/// Pruning runs again after about this much has been written.
const PRUNE_BYTES: u64 = 1 << 20;
/// Another project's config may keep its runs longer than this one, so they go only at this age, or for room.
const OTHERS_DAYS: i64 = 400;

/// After about this much has been written, the log is folded into the file even if the server is never idle.
const CHECKPOINT_BYTES: u64 = 32 << 20;
/// How long a command or a call waits for a lock.
pub(super) const PATIENCE: Duration = Duration::from_secs(6);
const SHAPES_PATIENCE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

pub struct History {
    config: HistoryConfig,
    pub(super) file: DatabaseFile,
    pub(super) markers: Markers,
    connection: Mutex<Option<Connection>>,
    /// How many bytes have been written since old runs were last deleted, and since the last checkpoint.
    unpruned: AtomicU64,
    unchecked: AtomicU64,
}

#[derive(Debug, Serialize)]
pub struct RunRecord {
    pub run: String,
    pub started: String,
    pub caller: String,
    /// Also `running`, and `interrupted` for a run whose process died.
    pub status: String,
    pub backend: String,
    pub duration_ms: Option<f64>,
    pub resumed_from: Option<String>,
    pub call_count: i64,
    pub code: String,
    pub error: Value,
}

#[derive(Debug, Serialize)]
pub struct CallRecord {
    pub capability: String,
    pub state: String,
    pub started_ms: f64,
    pub duration_ms: Option<f64>,
    pub arguments: Value,
    pub result: Value,
}

pub(super) fn delete_calls(connection: &Connection, run: i64) -> rusqlite::Result<()> {
    let mut delete = connection.prepare_cached("DELETE FROM calls WHERE id >= ?1 AND id < ?2")?;
    delete
        .execute([run << CALL_BITS, (run + 1) << CALL_BITS])
        .map(drop)
}

/// Unless one of its runs is still going.
fn delete_chain(connection: &Connection, markers: &Markers, family: i64) -> rusqlite::Result<()> {
    let mut find = connection.prepare_cached(
        "SELECT number, id, status IS NULL FROM runs WHERE number = ?1 OR family = ?1",
    )?;
    let members: Vec<(i64, String, bool)> = find
        .query_map([family], |row| row.try_into())?
        .collect::<rusqlite::Result<_>>()?;
    if members
        .iter()
        .any(|(_, id, is_open)| *is_open && markers.is_running(id) == Some(true))
    {
        return Ok(());
    }
    for (number, id, _) in members {
        connection
            .prepare_cached("DELETE FROM runs WHERE number = ?1")?
            .execute([number])?;
        delete_calls(connection, number)?;
        let _ = std::fs::remove_file(markers.path(&id));
    }
    Ok(())
}

impl History {
    pub fn new(config: &HistoryConfig) -> Self {
        Self::in_folder(config, &environment::state_dir())
    }

    pub(super) fn in_folder(config: &HistoryConfig, state: &Path) -> Self {
        Self {
            config: config.clone(),
            file: DatabaseFile::new(state),
            markers: Markers::new(state),
            connection: Mutex::default(),
            unpruned: AtomicU64::new(PRUNE_BYTES),
            unchecked: AtomicU64::new(0),
        }
    }

    pub fn max_bytes(&self) -> u64 {
        (self.config.max_size_mb.get() as u64).saturating_mul(1 << 20)
    }

    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Failure> {
        let mut slot = self.connection.try_lock().ok_or(Failure::Busy)?;
        let connection = slot.take().map_or_else(|| self.file.open(), Ok)?;
        let result = match work(&connection) {
            Ok(result) => Ok(result),
            Err(error) if is_busy(&error) => Err(Failure::Busy),
            // After any other error the file is opened anew.
            Err(error) => return Err(self.file.set_aside_if_damaged(&error).into()),
        };
        *slot = Some(connection);
        result
    }

    /// Whether the file is open and has no checkpoint due, so that a small write only fills a buffer of the system's.
    pub(super) fn is_at_hand(&self) -> bool {
        self.unchecked.load(Ordering::Relaxed) < CHECKPOINT_BYTES
            && self
                .connection
                .try_lock()
                .is_some_and(|connection| connection.is_some())
    }

    /// Tries until no lock is in the way, or `patience` is up. Only a small operation runs on the async thread.
    pub(super) async fn patiently<T: Send + 'static>(
        self: &Arc<Self>,
        is_heavy: bool,
        patience: Duration,
        attempt: impl Fn(&Self) -> Result<T, Failure> + Send + Sync + 'static,
    ) -> Result<T, Failure> {
        let attempt = Arc::new(attempt);
        let mut waited = Duration::ZERO;
        loop {
            let this = self.clone();
            let attempt = attempt.clone();
            let is_offloaded = is_heavy || !self.is_at_hand();
            let outcome = offload::work(is_offloaded, move || {
                if is_offloaded && this.unchecked.load(Ordering::Relaxed) >= CHECKPOINT_BYTES {
                    this.checkpoint();
                }
                attempt(&this)
            });
            match outcome.await {
                Err(Failure::Busy) if waited < patience => {}
                outcome => return outcome,
            }
            let pause = waited.clamp(Duration::from_millis(1), LONGEST_PAUSE);
            tokio::time::sleep(pause).await;
            waited += pause;
        }
    }

    /// For a command, which has nothing else to do while it waits.
    fn blocking<T>(&self, attempt: impl Fn() -> Result<T, Failure>) -> Result<T> {
        let began = Instant::now();
        loop {
            match attempt() {
                Err(Failure::Busy) if began.elapsed() < PATIENCE => {
                    std::thread::sleep(Duration::from_millis(10))
                }
                outcome => return outcome.map_err(|failure| self.file.explain(failure)),
            }
        }
    }

    pub(super) fn count_written(&self, bytes: u64) {
        // Each commit adds a page or two to the log, however little it changes.
        const COMMIT_BYTES: u64 = 4096;
        self.unpruned.fetch_add(bytes, Ordering::Relaxed);
        self.unchecked
            .fetch_add(bytes + COMMIT_BYTES, Ordering::Relaxed);
    }

    pub(super) fn is_prune_due(&self) -> bool {
        self.unpruned.load(Ordering::Relaxed) >= PRUNE_BYTES
    }

    pub(super) fn result_of(&self, call: i64) -> Result<Option<(String, Vec<u8>)>, Failure> {
        const QUERY: &str = "SELECT form, result FROM calls WHERE id = ?1 AND form IS NOT NULL";
        self.with(|connection| {
            connection
                .prepare_cached(QUERY)?
                .query_row([call], |row| row.try_into())
                .optional()
        })
    }

    /// Deletes the oldest runs while there are too many bytes or days of them. A chain of resumed runs goes as one,
    /// since a part of it would let calls be repeated.
    pub(super) fn prune(&self, spared: i64, project: &str) -> Result<(), Failure> {
        const USED: &str = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        const NEXT: &str = "SELECT number, started_ms, project = ?2 FROM runs WHERE family IS NULL AND number > ?1 ORDER BY number LIMIT 1";
        let days = self.config.max_age_days.get() as i64;
        let [cutoff, others_cutoff] = [days, days.max(OTHERS_DAYS)].map(|days| {
            text::unix_millis(SystemTime::now()).saturating_sub(days.saturating_mul(86_400_000))
        });
        self.with(|connection| {
            let transaction = rusqlite::Transaction::new_unchecked(
                connection,
                rusqlite::TransactionBehavior::Immediate,
            )?;
            // Left by a run that was killed after `clear` had deleted its row.
            connection.execute(
                &format!(
                    "DELETE FROM calls WHERE id < (SELECT min(number) FROM runs) << {CALL_BITS}"
                ),
                [],
            )?;
            let is_full = || {
                connection.prepare_cached(USED)?.query_row([], |row| {
                    Ok(row.get::<_, i64>(0)? as u64 > self.max_bytes())
                })
            };
            let (mut next, mut last, mut full) = (connection.prepare_cached(NEXT)?, 0, is_full()?);
            while let Some((family, started, is_own)) = next
                .query_row(params![last, project], |row| {
                    <(i64, i64, bool)>::try_from(row)
                })
                .optional()?
            {
                if started >= cutoff && !full {
                    break;
                }
                if family != spared && (full || is_own || started < others_cutoff) {
                    delete_chain(connection, &self.markers, family)?;
                    full = is_full()?;
                }
                last = family;
            }
            connection.execute("DELETE FROM shapes WHERE seen_ms < ?1", [cutoff])?;
            transaction.commit()?;
            self.unpruned.store(0, Ordering::Relaxed);
            connection
                .prepare("PRAGMA incremental_vacuum")?
                .query_map([], |_| Ok(()))?
                .try_for_each(|step| step)
        })
    }

    /// Waits for the disk, which SQLite would otherwise do in the middle of a run.
    pub fn checkpoint(&self) {
        if let Some(Some(connection)) = self.connection.try_lock().as_deref() {
            self.unchecked.store(0, Ordering::Relaxed);
            let _ = connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
        }
    }

    /// Newest first. `id` picks one, and may be `last`.
    pub fn runs(&self, id: Option<&str>, limit: usize) -> Result<Vec<RunRecord>> {
        let query = format!(
            "SELECT id, started_ms, caller, status, backend, duration_ms, resumed_from, code, error,
                 (SELECT count(*) FROM calls WHERE {CALLS_OF_RUN})
             FROM runs WHERE ?1 IS NULL OR ?1 = 'last' OR id = ?1 ORDER BY number DESC LIMIT ?2"
        );
        let record = |row: &rusqlite::Row| {
            let run: String = row.get(0)?;
            let unfinished = || self.markers.status_of_open(&run).to_owned();
            Ok(RunRecord {
                started: text::timestamp(row.get(1)?),
                caller: row.get(2)?,
                status: row.get::<_, Option<String>>(3)?.unwrap_or_else(unfinished),
                backend: row.get(4)?,
                duration_ms: row.get(5)?,
                resumed_from: row.get(6)?,
                code: row.get(7)?,
                error: row
                    .get::<_, Option<String>>(8)?
                    .and_then(|json| serde_json::from_str(&json).ok())
                    .unwrap_or_default(),
                call_count: row.get(9)?,
                run,
            })
        };
        self.blocking(|| {
            self.with(|connection| {
                connection
                    .prepare(&query)?
                    .query_map(params![id, limit.min(1 << 30) as i64], record)?
                    .collect()
            })
        })
    }

    pub fn calls(&self, run: &str) -> Result<Vec<CallRecord>> {
        let query = format!(
            "SELECT capability, state, calls.started_ms, calls.duration_ms, arguments, form, result FROM runs, calls
             WHERE runs.id = ?1 AND {CALLS_OF_RUN} ORDER BY calls.id"
        );
        let record = |row: &rusqlite::Row| {
            let (form, bytes) = (
                row.get::<_, Option<String>>(5)?,
                row.get::<_, Option<Vec<u8>>>(6)?,
            );
            let parsed = bytes
                .as_deref()
                .filter(|_| form.as_deref() != Some("text"))
                .and_then(|bytes| exact::from_slice(bytes).ok());
            Ok(CallRecord {
                capability: row.get(0)?,
                state: row.get(1)?,
                started_ms: row.get(2)?,
                duration_ms: row.get(3)?,
                arguments: exact::from_slice(row.get::<_, String>(4)?.as_bytes())
                    .unwrap_or_default(),
                result: parsed.unwrap_or_else(|| {
                    bytes
                        .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
                        .into()
                }),
            })
        };
        self.blocking(|| {
            self.with(|connection| {
                connection
                    .prepare(&query)?
                    .query_map([run], record)?
                    .collect()
            })
        })
    }

    /// How many runs there were.
    pub fn clear(&self) -> Result<usize> {
        let clear = |connection: &Connection| {
            let runs = connection.execute("DELETE FROM runs", [])?;
            connection
                .execute_batch("DELETE FROM calls; DELETE FROM shapes; VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")
                .map(|()| runs)
        };
        // A damaged file is set aside by the first try.
        let runs = self
            .blocking(|| self.with(clear))
            .or_else(|_| self.blocking(|| self.with(clear)))?;
        let _ = std::fs::remove_dir_all(&self.markers.folder);
        Ok(runs)
    }

    fn shape(&self, caller: &str, capability: &str) -> Result<Option<Value>, Failure> {
        const QUERY: &str = "SELECT schema FROM shapes WHERE caller = ?1 AND capability = ?2";
        let text = self.with(|connection| {
            connection
                .prepare_cached(QUERY)?
                .query_row([caller, capability], |row| row.get::<_, String>(0))
                .optional()
        })?;
        Ok(text.and_then(|text| serde_json::from_str(&text).ok()))
    }

    /// The shape that a caller's results of each capability have had. Shapes are not worth waiting long for.
    pub async fn shapes(
        self: &Arc<Self>,
        caller: Arc<str>,
        capabilities: Vec<String>,
    ) -> HashMap<String, Value> {
        if capabilities.is_empty() || !self.file.exists() {
            return HashMap::new();
        }
        let is_heavy = capabilities.len() > 20;
        let read = move |history: &Self| {
            let mut found = HashMap::new();
            for capability in &capabilities {
                found.extend(
                    history
                        .shape(&caller, capability)?
                        .map(|shape| (capability.clone(), shape)),
                );
            }
            Ok(found)
        };
        self.patiently(is_heavy, SHAPES_PATIENCE, read)
            .await
            .unwrap_or_default()
    }

    /// Keeps the shape unless the one that is known says more.
    pub async fn learn_shape(self: &Arc<Self>, caller: Arc<str>, capability: String, shape: Value) {
        let learn = move |history: &Self| {
            if history
                .shape(&caller, &capability)?
                .is_some_and(|known| !shapes::supersedes(&shape, &known))
            {
                return Ok(());
            }
            let row = params![
                &*caller,
                capability,
                shape.to_string(),
                text::unix_millis(SystemTime::now())
            ];
            history.with(|connection| {
                connection
                    .execute("INSERT OR REPLACE INTO shapes VALUES (?1, ?2, ?3, ?4)", row)
                    .map(drop)
            })
        };
        if let Err(Failure::Broken(error)) = self.patiently(false, SHAPES_PATIENCE, learn).await {
            tracing::debug!("{error}");
        }
    }
}
