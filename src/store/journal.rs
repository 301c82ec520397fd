//! One run's entries in the history. A call with effects is written before it is sent, and again when it has ended.
//!
//! While a run makes calls it holds a lock on a marker file. If a write fails, it deletes the marker, which works even
//! on a full disk. So a run without an end is still going if its marker is locked, was killed with a whole record if the
//! marker is only there, and has gaps if it is gone.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use rusqlite::{OptionalExtension, params};
use serde_json::Value;

use super::history::{CALL_BITS, CALLS_OF_RUN, History, delete_calls};
use crate::support::error::{Context, Error, Result};
use crate::support::text::milliseconds;
use crate::support::{environment, files, redact, text};

/// A larger result is not kept.
const MAX_RESULT_BYTES: usize = 64 << 20;

/// What a row takes beside its texts, roughly.
const ROW_BYTES: u64 = 200;

pub(super) fn marker_path(run: &str) -> PathBuf {
    environment::state_dir().join("running").join(run)
}

/// `None` without a marker.
pub(super) fn is_running(run: &str) -> Option<bool> {
    Some(
        File::open(marker_path(run))
            .ok()?
            .try_lock_shared()
            .is_err(),
    )
}

pub struct RunStart {
    pub id: String,
    pub caller: Arc<str>,
    pub project: String,
    pub backend: &'static str,
    pub seed: String,
    pub code: String,
}

pub struct CallStart<'a> {
    pub capability: &'a str,
    pub fingerprint: &'a str,
    pub position: u32,
    pub repeatable: bool,
    pub replaces: Option<i64>,
    pub arguments: &'a Value,
}

/// A call's row, from [`Journal::begin`] to [`Journal::end`].
pub struct Ticket {
    id: i64,
    capability: String,
    fingerprint: String,
    position: u32,
    repeatable: bool,
    replaces: Option<i64>,
    arguments: Bytes,
    began: Instant,
    state: CallState,
    duration_ms: Option<f64>,
    /// Its form and its bytes.
    result: Option<(String, Bytes)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CallState {
    Unknown,
    Done,
    Failed,
    Replayed,
}

impl CallState {
    fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Replayed => "replayed",
        }
    }
}

/// A call that an earlier run of the chain sent, and that did not plainly fail.
pub struct EarlierCall {
    pub id: i64,
    pub capability: String,
    pub fingerprint: String,
    pub position: u32,
    pub repeatable: bool,
    pub finished: bool,
    pub arguments: String,
}

pub struct Journal {
    history: Arc<History>,
    pub run: RunStart,
    started: (SystemTime, Instant),
    /// The first run of the chain, and the run that this one resumes.
    resumes: Option<(i64, String)>,
    /// Its row, which a run without calls gets only at its end.
    number: Option<i64>,
    marker: Option<File>,
    calls: i64,
    ended: Vec<Ticket>,
    bytes: u64,
    /// Why the record has gaps.
    pub problem: Option<Error>,
}

impl Journal {
    pub fn new(history: Arc<History>, run: RunStart) -> Self {
        Self {
            history,
            run,
            started: (SystemTime::now(), Instant::now()),
            resumes: None,
            number: None,
            marker: None,
            calls: 0,
            ended: Vec::new(),
            bytes: 0,
            problem: None,
        }
    }

    fn insert(&self, end: Option<(&str, Option<String>, f64)>) -> Result<i64> {
        const INSERT: &str = "INSERT INTO runs (id, family, resumed_from, caller, started_ms, backend, seed, code, status, error, duration_ms, complete, project)
                              VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13)";
        let (run, (family, parent)) = (&self.run, self.resumes.clone().unzip());
        let (status, error, duration) = end
            .map_or((None, None, None), |(status, error, duration)| {
                (Some(status), error, Some(duration))
            });
        let (started, code) = (text::unix_millis(self.started.0), redact::redact(&run.code));
        let row = params![
            run.id,
            family,
            parent,
            &*run.caller,
            started,
            run.backend,
            run.seed,
            code,
            status,
            error,
            duration,
            self.problem.is_none(),
            run.project
        ];
        self.history
            .with(|connection| connection.prepare_cached(INSERT)?.insert(row))
    }

    fn open(&mut self) -> Result<i64> {
        if self.number.is_none() {
            self.marker = Some(files::lock(&marker_path(&self.run.id)).cannot("record the run")?);
            self.number = Some(self.insert(None)?);
        }
        Ok(self.number.unwrap_or_default())
    }

    fn attempt<T>(&mut self, write: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        if self.problem.is_some() {
            return None;
        }
        write(self)
            .map_err(|error| {
                tracing::warn!("{error}");
                self.problem = Some(error);
                self.remove_marker();
            })
            .ok()
    }

    fn remove_marker(&mut self) {
        if let Some(_locked) = self.marker.take() {
            let _ = std::fs::remove_file(marker_path(&self.run.id));
        }
    }

    pub fn resumed_from(&self) -> Option<String> {
        self.resumes.as_ref().map(|(_, run)| run.clone())
    }

    /// Joins the chain of `run` and takes over its seed. `last` is this project's latest run with effects.
    /// Returns what the chain has sent so far.
    pub fn resume(&mut self, run: &str) -> Result<Vec<EarlierCall>> {
        let find = format!(
            "SELECT coalesce(family, number), id, seed FROM runs WHERE caller = ?2 AND (id = ?1 OR ?1 = 'last' AND project = ?3 AND EXISTS
                 (SELECT 1 FROM calls WHERE {CALLS_OF_RUN} AND NOT repeatable))
             ORDER BY number DESC LIMIT 1"
        );
        const MEMBERS: &str = "SELECT id, status IS NOT NULL, complete FROM runs WHERE (number = ?1 OR family = ?1) AND id != ?2";
        let found = self.history.with(|connection| {
            connection
                .query_row(&find, [run, &self.run.caller, &self.run.project], |row| {
                    <(i64, String, String)>::try_from(row)
                })
                .optional()
        })?;
        let (family, parent, seed) = found.ok_or_else(|| {
            Error::failed(format!("there is no run {:?} to resume", text::one_line(run, 60)))
                .with_hint("Pass the `run` of an earlier result; the user can list them with `toolplane runs`. Old runs are deleted.")
        })?;
        (self.resumes, self.run.seed) = (Some((family, parent)), seed);
        // First, so that of two runs that resume at once at least one sees the other.
        self.open()?;
        let members: Vec<(String, bool, bool)> = self.history.with(|connection| {
            connection
                .prepare(MEMBERS)?
                .query_map(params![family, self.run.id], |row| row.try_into())?
                .collect()
        })?;
        for (id, ended, complete) in members {
            let running = if ended { Some(false) } else { is_running(&id) };
            if running == Some(true) {
                return Err(Error::failed(format!("run {id} is still going"))
                    .with_hint("Resume it once it has ended."));
            }
            if running.is_none() || !complete {
                return Err(Error::failed(format!(
                    "the record of run {id} is incomplete, so resuming it could repeat calls"
                ))
                .with_hint(
                    "Check what has been done already, and run code for the rest without `resume`.",
                ));
            }
        }
        let query = format!(
            "WITH sent AS (SELECT calls.id, capability, fingerprint, position, repeatable, state, arguments, replaces FROM runs, calls
                 WHERE (number = ?1 OR family = ?1) AND {CALLS_OF_RUN})
             SELECT id, capability, fingerprint, position, repeatable, state = 'done', arguments FROM sent
             WHERE state IN ('done', 'unknown') AND id NOT IN (SELECT replaces FROM sent WHERE replaces IS NOT NULL AND state != 'failed') ORDER BY id"
        );
        let call = |row: &rusqlite::Row| {
            let (id, capability, fingerprint, position, repeatable, finished, arguments) =
                row.try_into()?;
            Ok(EarlierCall {
                id,
                capability,
                fingerprint,
                position,
                repeatable,
                finished,
                arguments,
            })
        };
        self.history.with(|connection| {
            connection
                .prepare(&query)?
                .query_map([family], call)?
                .collect()
        })
    }

    /// The form and bytes of an earlier call's result, unless it was too large to keep.
    pub fn result_of(&self, call: i64) -> Option<(String, Vec<u8>)> {
        const QUERY: &str = "SELECT form, result FROM calls WHERE id = ?1 AND form IS NOT NULL";
        self.history
            .with(|connection| {
                connection
                    .prepare_cached(QUERY)?
                    .query_row([call], |row| row.try_into())
                    .optional()
            })
            .ok()?
    }

    fn write(&self, call: &Ticket) -> Result<()> {
        const INSERT: &str = "INSERT OR REPLACE INTO calls VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)";
        if self.bytes > self.history.max_bytes() || self.calls >> CALL_BITS > 0 {
            return Err(Error::failed(
                "this run's calls alone are more than history.max_size_mb",
            ));
        }
        let (started, arguments) = (
            milliseconds(call.began - self.started.1),
            String::from_utf8_lossy(&call.arguments),
        );
        let (form, body) = call
            .result
            .as_ref()
            .map(|(form, body)| (form, &body[..]))
            .unzip();
        let row = params![
            call.id,
            call.capability,
            call.fingerprint,
            call.position,
            call.repeatable,
            call.replaces,
            call.state.name(),
            started,
            call.duration_ms,
            arguments,
            form,
            body
        ];
        self.history
            .with(|connection| connection.prepare_cached(INSERT)?.execute(row).map(drop))
    }

    /// With `ahead`, the call is on record as in flight before this returns, and so is the end of every call before it.
    pub fn begin(&mut self, call: &CallStart, ahead: bool) -> Option<Ticket> {
        self.flush();
        self.attempt(|journal| {
            let ticket = Ticket {
                id: (journal.open()? << CALL_BITS) + journal.calls,
                capability: call.capability.to_owned(),
                fingerprint: call.fingerprint.to_owned(),
                position: call.position,
                repeatable: call.repeatable,
                replaces: call.replaces,
                arguments: redact::redact_json(
                    crate::support::exact::to_string(call.arguments).into(),
                ),
                began: Instant::now(),
                state: CallState::Unknown,
                duration_ms: None,
                result: None,
            };
            journal.calls += 1;
            journal.bytes += ROW_BYTES + ticket.arguments.len() as u64;
            if ahead {
                journal.write(&ticket)?;
            }
            Ok(ticket)
        })
    }

    /// The row waits for [`Self::flush`], so that writing it overlaps with the worker's reading of the result.
    pub fn end(&mut self, ticket: Ticket, state: CallState, result: Option<(String, Bytes)>) {
        let room = MAX_RESULT_BYTES.min((self.history.max_bytes() / 4) as usize);
        let result = result.filter(|(_, body)| body.len() <= room);
        self.bytes += result.as_ref().map_or(0, |(_, body)| body.len() as u64);
        self.ended.push(Ticket {
            state,
            duration_ms: Some(milliseconds(ticket.began.elapsed())),
            result,
            ..ticket
        });
    }

    pub fn flush(&mut self) {
        for call in std::mem::take(&mut self.ended) {
            self.attempt(|journal| journal.write(&call));
        }
    }

    pub fn finish(&mut self, status: &str, error: Option<Value>) {
        self.flush();
        let end = (
            status,
            error.map(|error| error.to_string()),
            milliseconds(self.started.1.elapsed()),
        );
        let written = match self.number {
            None => self.insert(Some(end)),
            Some(number) => self
                .history
                .with(|connection| {
                    let mut update = connection.prepare_cached(
                        "UPDATE runs SET status = ?2, error = ?3, duration_ms = ?4, complete = ?5 WHERE number = ?1",
                    )?;
                    let is_there = update.execute(params![number, end.0, end.1, end.2, self.problem.is_none()])? > 0;
                    if is_there { Ok(Some(number)) } else { delete_calls(connection, number).map(|()| None) }
                })
                .and_then(|number| number.ok_or_else(|| Error::failed("the history was cleared while it ran"))),
        };
        let size = self.bytes + self.run.code.len() as u64 + ROW_BYTES;
        let pruned = written.and_then(|number| {
            self.history.prune_if_due(
                size,
                self.resumes.as_ref().map_or(number, |(family, _)| *family),
                &self.run.project,
            )
        });
        self.problem = self.problem.take().or(pruned.err());
        self.remove_marker();
    }
}
