//! The statements that record one run. Each method can be called again after it has met a lock.

use std::fs::File;
use std::sync::Arc;
use std::time::SystemTime;

use rusqlite::{OptionalExtension, params};

use super::database::{CALL_BITS, CALLS_OF_RUN, History, delete_calls};
use super::earlier::{EarlierCall, Failures, OthersWrite, calls_of_chain, writes_beside_chain};
use super::file::Failure;
use super::plans::{self, FileRow};
use super::rows::{CallRow, ROW_BYTES, RunEnd, RunStart, number_of};
use crate::support::error::{Context, Error, Result};
use crate::support::{files, redact, text};

/// The run that this one resumes, and what their chain has come to.
pub struct Resumed {
    pub run: String,
    pub seed: String,
    pub calls: Vec<EarlierCall>,
    pub others_writes: Vec<OthersWrite>,
}

pub struct Writer {
    history: Arc<History>,
    run: RunStart,
    started: SystemTime,
    /// The first run of the chain, and the run that this one resumes.
    resumes: Option<(i64, String)>,
    /// Its row, which a run without calls gets only at its end.
    number: Option<i64>,
    marker: Option<File>,
    /// How much its calls that have ended take.
    bytes: u64,
    is_complete: bool,
}

impl Writer {
    pub fn new(history: Arc<History>, run: RunStart) -> Self {
        Self {
            history,
            run,
            started: SystemTime::now(),
            resumes: None,
            number: None,
            marker: None,
            bytes: 0,
            is_complete: true,
        }
    }

    fn insert(&self, end: Option<&RunEnd>) -> Result<i64, Failure> {
        const INSERT: &str = "INSERT INTO runs (id, family, resumed_from, caller, started_ms, backend, seed, code, status, error, duration_ms, complete, project)
                              VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13)";
        let run = &self.run;
        let (family, parent) = self.resumes.clone().unzip();
        let code = redact::redact(&run.code);
        let row = params![
            run.id,
            family,
            parent,
            &*run.caller,
            text::unix_millis(self.started),
            run.backend,
            run.seed,
            code,
            end.map(|end| end.status),
            end.and_then(|end| end.error.as_ref()),
            end.map(|end| end.duration_ms),
            self.is_complete,
            run.project
        ];
        let number = self
            .history
            .with(|connection| connection.prepare_cached(INSERT)?.insert(row))?;
        self.history.count_written((ROW_BYTES + code.len()) as u64);
        Ok(number)
    }

    fn open(&mut self) -> Result<i64, Failure> {
        if let Some(number) = self.number {
            return Ok(number);
        }
        if self.marker.is_none() {
            let path = self.history.markers.path(&self.run.id);
            self.marker = Some(files::lock(&path).cannot("record the run")?);
        }
        Ok(*self.number.insert(self.insert(None)?))
    }

    /// Marks the record as having gaps.
    pub fn give_up(&mut self) {
        self.is_complete = false;
        self.remove_marker();
    }

    fn remove_marker(&mut self) {
        if let Some(_locked) = self.marker.take() {
            let _ = std::fs::remove_file(self.history.markers.path(&self.run.id));
        }
    }

    /// Joins the chain of `run` and takes over its seed. `last` is this project's latest run with effects.
    pub fn resume(&mut self, run: &str) -> Result<Resumed, Failure> {
        let find = format!(
            "SELECT coalesce(family, number), id, seed FROM runs WHERE caller = ?2 AND (id = ?1 OR ?1 = 'last' AND project = ?3 AND EXISTS
                 (SELECT 1 FROM calls WHERE {CALLS_OF_RUN} AND repeatable != 1))
             ORDER BY number DESC LIMIT 1"
        );
        const MEMBERS: &str = "SELECT id, status IS NOT NULL, complete FROM runs WHERE (number = ?1 OR family = ?1) AND number < ?2";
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
        self.resumes = Some((family, parent.clone()));
        self.run.seed = seed.clone();
        // First, so that of two runs that resume at once the later one sees the other, and gives way.
        let number = self.open()?;
        let members: Vec<(String, bool, bool)> = self.history.with(|connection| {
            connection
                .prepare(MEMBERS)?
                .query_map(params![family, number], |row| row.try_into())?
                .collect()
        })?;
        for (id, ended, complete) in members {
            let running = if ended {
                Some(false)
            } else {
                self.history.markers.is_running(&id)
            };
            if running == Some(true) {
                return Err(Error::failed(format!("run {id} is still going"))
                    .with_hint("Nothing was sent. Try again once it has ended.")
                    .into());
            }
            if running.is_none() || !complete {
                return Err(Error::failed(format!(
                    "the record of run {id} is incomplete, so resuming it could repeat calls"
                ))
                .with_hint(
                    "Check what has been done already, and run code for the rest without `resume`.",
                )
                .into());
            }
        }
        self.history.with(|connection| {
            let RunStart {
                caller, project, ..
            } = &self.run;
            Ok(Resumed {
                run: parent,
                seed,
                calls: calls_of_chain(connection, family)?,
                others_writes: writes_beside_chain(connection, family, caller, project)?,
            })
        })
    }

    pub fn calls_of(&self, failures: &Failures) -> Result<Vec<EarlierCall>, Failure> {
        let read = |connection: &_| failures.calls(connection, &self.history.markers, &self.run);
        self.history.with(read)
    }

    pub fn write(&mut self, call: &CallRow) -> Result<(), Failure> {
        const INSERT: &str = "INSERT OR REPLACE INTO calls VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)";
        let size = call.size() as u64;
        if self.bytes + size > self.history.max_bytes() || call.index >> CALL_BITS > 0 {
            return Err(
                Error::failed("this run's calls alone are more than history.max_size_mb").into(),
            );
        }
        let row = params![
            (self.open()? << CALL_BITS) + call.index,
            &*call.capability,
            &*call.fingerprint,
            call.identity.to_json(),
            number_of(call.safety),
            call.replaces,
            call.state.name(),
            call.started_ms,
            call.duration_ms,
            String::from_utf8_lossy(&call.arguments),
            call.result.as_ref().map(|(form, _)| form),
            call.result.as_ref().map(|(_, body)| &body[..])
        ];
        self.history
            .with(|connection| connection.prepare_cached(INSERT)?.execute(row))?;
        self.history.count_written(size);
        // The row of a call in flight will be replaced.
        self.bytes += if call.duration_ms.is_some() { size } else { 0 };
        Ok(())
    }

    pub fn write_plan(&mut self, about: &str, files: &[FileRow]) -> Result<(), Failure> {
        let number = self.open()?;
        self.history
            .with(|connection| plans::insert(connection, number, about, files))?;
        let size = |file: &FileRow| {
            ROW_BYTES + file.content.len() + file.original.as_ref().map_or(0, |it| it.len())
        };
        self.history
            .count_written(files.iter().map(size).sum::<usize>() as u64);
        Ok(())
    }

    fn update(&self, number: i64, end: &RunEnd) -> Result<i64, Failure> {
        const UPDATE: &str = "UPDATE runs SET status = ?2, error = ?3, duration_ms = ?4, complete = ?5 WHERE number = ?1";
        let row = params![
            number,
            end.status,
            end.error,
            end.duration_ms,
            self.is_complete
        ];
        if self
            .history
            .with(|connection| connection.prepare_cached(UPDATE)?.execute(row))?
            > 0
        {
            return Ok(number);
        }
        self.history
            .with(|connection| delete_calls(connection, number))?;
        Err(Error::failed("the history was cleared while it ran").into())
    }

    pub fn finish(&mut self, end: &RunEnd) -> Result<(), Failure> {
        let written = match self.number {
            None => self.insert(Some(end)),
            Some(number) => self.update(number, end),
        };
        if !matches!(written, Err(Failure::Busy)) {
            self.remove_marker();
        }
        let number = written?;
        let family = self.resumes.as_ref().map_or(number, |(family, _)| *family);
        if !self.history.is_prune_due() {
            return Ok(());
        }
        match self.history.prune(family, &self.run.project) {
            // The next run will try again.
            Err(Failure::Busy) => Ok(()),
            pruned => pruned,
        }
    }
}
