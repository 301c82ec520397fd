//! One caller's view of its earlier runs: a single one, for a snippet that looks before it resumes, and their habits.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rusqlite::{OptionalExtension, params};

use super::database::{CALL_BITS, CALLS_OF_RUN, History, PATIENCE};
use super::file::Failure;
use super::identity::Identity;
use crate::support::error::Result;

pub struct Lookup {
    /// An id, or `last`.
    pub run: String,
    pub caller: Arc<str>,
    pub project: String,
    /// The run that asks, which `last` does not mean.
    pub asker: Arc<str>,
    /// How many bytes of arguments and results are read.
    pub room: usize,
}

pub struct FoundRun {
    pub id: String,
    pub status: String,
    pub resumed_from: Option<String>,
    pub code: String,
    /// As JSON.
    pub error: Option<String>,
    pub calls: Vec<FoundCall>,
}

pub struct FoundCall {
    pub capability: String,
    pub state: String,
    /// As JSON. These two are missing once there is no more room.
    pub arguments: Option<String>,
    /// Its form and its bytes.
    pub result: Option<(String, Vec<u8>)>,
}

impl History {
    /// The calls of run `number`. One that was replayed gets the result of the call that it stood for, and one that was
    /// planned is shown as it has been sent since.
    fn calls_in_chain(
        &self,
        number: i64,
        family: i64,
        mut room: usize,
    ) -> Result<Vec<FoundCall>, Failure> {
        let query = format!(
            "SELECT calls.id, capability, fingerprint, state, length(arguments), coalesce(length(result), 0), position FROM runs, calls
             WHERE (number = ?1 OR family = ?1) AND {CALLS_OF_RUN} ORDER BY calls.id"
        );
        type Row = (i64, String, String, String, i64, i64, Identity);
        let rows: Vec<Row> = self.with(|connection| {
            connection
                .prepare(&query)?
                .query_map([family], |row| row.try_into())?
                .collect()
        })?;
        let mut finished = HashMap::<String, VecDeque<i64>>::new();
        let result_sizes: HashMap<i64, i64> = rows.iter().map(|row| (row.0, row.5)).collect();
        let sent_for = |row: &Row| Some((row.6.planned?, (row.0, row.3.clone(), row.4)));
        let mut sent: HashMap<i64, _> = rows.iter().filter_map(sent_for).collect();
        let mut calls = Vec::new();
        for (id, capability, fingerprint, state, argument_bytes, _, identity) in rows {
            let earlier = finished.entry(fingerprint).or_default();
            if id >> CALL_BITS != number {
                earlier.extend((state == "done").then_some(id));
                continue;
            }
            let (id, state, argument_bytes) =
                sent.remove(&id).unwrap_or((id, state, argument_bytes));
            // In format 1 a replayed call stood for the first of its fingerprint that was left.
            let in_format_1 = || (state == "replayed").then(|| earlier.pop_front()).flatten();
            let source = identity.original.or_else(in_format_1).unwrap_or(id);
            let result_bytes = result_sizes.get(&source).copied().unwrap_or_default();
            let mut fits = |bytes: i64| {
                room.checked_sub(bytes as usize)
                    .map(|left| room = left)
                    .is_some()
            };
            let read_arguments = || {
                self.with(|connection| {
                    connection
                        .prepare_cached("SELECT arguments FROM calls WHERE id = ?1")?
                        .query_row([id], |row| row.get(0))
                        .optional()
                })
            };
            calls.push(FoundCall {
                capability,
                state,
                arguments: if fits(argument_bytes) {
                    read_arguments()?
                } else {
                    None
                },
                result: if fits(result_bytes) {
                    self.result_of(source)?
                } else {
                    None
                },
            });
        }
        Ok(calls)
    }

    fn look_up_now(&self, wanted: &Lookup) -> Result<Option<FoundRun>, Failure> {
        let query = format!(
            "SELECT number, coalesce(family, number), id, status, resumed_from, code, error FROM runs
             WHERE caller = ?2 AND (id = ?1 OR ?1 = 'last' AND project = ?3 AND id != ?4
                 AND EXISTS (SELECT 1 FROM calls WHERE {CALLS_OF_RUN} AND repeatable != 1))
             ORDER BY number DESC LIMIT 1"
        );
        let values = params![wanted.run, &*wanted.caller, wanted.project, &*wanted.asker];
        let found = self.with(|connection| {
            connection
                .query_row(&query, values, |row| row.try_into())
                .optional()
        })?;
        let Some((number, family, id, status, resumed_from, code, error)): Option<(
            _,
            _,
            String,
            Option<String>,
            _,
            _,
            _,
        )> = found
        else {
            return Ok(None);
        };
        Ok(Some(FoundRun {
            status: status.unwrap_or_else(|| self.markers.status_of_open(&id).to_owned()),
            calls: self.calls_in_chain(number, family, wanted.room)?,
            id,
            resumed_from,
            code,
            error,
        }))
    }

    /// The capabilities that most of this project's recent runs have used, the commonest first. It is not worth a wait.
    pub async fn most_used(self: &Arc<Self>, caller: Arc<str>, project: String) -> Vec<String> {
        const QUERY: &str = "WITH recent AS (SELECT number FROM runs WHERE caller = ?1 AND project = ?2
                AND number > (SELECT max(number) FROM runs) - 5000 ORDER BY number DESC LIMIT 200)
            SELECT capability FROM recent, calls WHERE calls.id >= number << 24 AND calls.id < (number << 24) + 30 AND state = 'done'
            GROUP BY capability ORDER BY count(DISTINCT number) DESC, max(number) DESC LIMIT 60";
        if !self.file.exists() {
            return Vec::new();
        }
        let read = move |history: &Self| {
            history.with(|connection| {
                connection
                    .prepare(QUERY)?
                    .query_map([&*caller, &project], |row| row.get(0))?
                    .collect()
            })
        };
        self.patiently(true, Duration::from_millis(50), read)
            .await
            .unwrap_or_default()
    }

    pub async fn look_up(self: &Arc<Self>, wanted: Lookup) -> Result<Option<FoundRun>> {
        let read = move |history: &Self| history.look_up_now(&wanted);
        let found = self.patiently(true, PATIENCE, read).await;
        found.map_err(|failure| self.file.explain(failure))
    }
}
