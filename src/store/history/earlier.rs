//! What earlier runs have sent, for a run that must not send it again.

use std::collections::HashMap;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::database::{CALL_BITS, CALLS_OF_RUN};
use super::identity::Identity;
use super::marker::Markers;
use super::rows::{CallState, RunStart, safety_numbered};
use crate::catalog::Safety;

/// A run that began this many runs ahead of a chain is still looked at, since it may have been going all the while.
const OVERLAPPING_RUNS: i64 = 100;
/// How far back the latest run of a project is looked for.
const RECENT_RUNS: i64 = 5000;

/// A call of an earlier run. One that a later call has replaced is left out.
#[derive(Clone)]
pub struct EarlierCall {
    /// It rises with each call of a run, and with each run.
    pub id: i64,
    /// The same, but a call that a plan has sent has the id of its planned row, which is where the code made it.
    pub place: i64,
    pub run: Arc<str>,
    pub capability: String,
    pub fingerprint: String,
    pub identity: Identity,
    pub safety: Safety,
    pub state: CallState,
    /// As JSON. A replayed call has none.
    pub arguments: String,
    /// When its run began, and how long after that it was sent.
    pub run_started_ms: i64,
    pub started_ms: f64,
}

impl EarlierCall {
    /// The ids that the later calls of the same run can have.
    pub fn ids_after(id: i64) -> std::ops::Range<i64> {
        id + 1..((id >> CALL_BITS) + 1) << CALL_BITS
    }

    pub fn sent_at_ms(&self) -> i64 {
        self.run_started_ms.saturating_add(self.started_ms as i64)
    }

    pub(super) fn of_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            place: row.get("id")?,
            run: row.get("run")?,
            capability: row.get("capability")?,
            fingerprint: row.get("fingerprint")?,
            identity: row.get("position")?,
            safety: safety_numbered(row.get("repeatable")?),
            state: CallState::named(row.get_ref("state")?.as_str()?),
            arguments: row.get("arguments")?,
            run_started_ms: row.get("run_started_ms")?,
            started_ms: row.get("started_ms")?,
        })
    }
}

/// A change that a run outside a chain made after that chain had begun.
pub struct OthersWrite {
    /// Another caller's run is not named.
    pub run: Option<String>,
    pub capability: String,
    pub sent_at_ms: i64,
}

/// The calls that the chain whose first run has the number `family` has sent or replayed.
pub(super) fn calls_of_chain(
    connection: &Connection,
    family: i64,
) -> rusqlite::Result<Vec<EarlierCall>> {
    let query = format!(
        "WITH sent AS (SELECT calls.id, runs.id AS run, capability, fingerprint, repeatable, state, replaces,
                 iif(state = 'planned', 1, position) AS position, iif(state IN ('replayed', 'planned'), '', arguments) AS arguments,
                 runs.started_ms AS run_started_ms, calls.started_ms
             FROM runs, calls WHERE (number = ?1 OR family = ?1) AND {CALLS_OF_RUN})
         SELECT * FROM sent WHERE id NOT IN (SELECT replaces FROM sent WHERE replaces IS NOT NULL AND state NOT IN ('failed', 'planned')) ORDER BY id"
    );
    let mut statement = connection.prepare(&query)?;
    let mut planned = HashMap::new();
    let mut calls = Vec::new();
    for call in statement.query_map([family], EarlierCall::of_row)? {
        let mut call = call?;
        if call.state == CallState::Planned {
            planned.insert(call.id, (call.run_started_ms, call.started_ms));
            continue;
        }
        // Its arguments were made when it was planned, and with them any time that they have.
        if let Some((place, times)) = call
            .identity
            .planned
            .and_then(|id| planned.get_key_value(&id))
        {
            call.place = *place;
            (call.run_started_ms, call.started_ms) = *times;
        }
        calls.push(call);
    }
    calls.sort_by_key(|call| call.place);
    Ok(calls)
}

/// Each other run of the project has one entry for each capability, with the time of its last such call.
pub(super) fn writes_beside_chain(
    connection: &Connection,
    family: i64,
    caller: &str,
    project: &str,
) -> rusqlite::Result<Vec<OthersWrite>> {
    let query = format!(
        "SELECT iif(caller = ?2, runs.id, NULL), capability, CAST(max(runs.started_ms + calls.started_ms) AS INTEGER) FROM runs, calls
         WHERE number > ?1 - {OVERLAPPING_RUNS} AND coalesce(family, number) != ?1 AND project = ?3 AND {CALLS_OF_RUN}
             AND repeatable != 1 AND state IN ('done', 'unknown')
         GROUP BY number, capability ORDER BY number"
    );
    let write = |row: &Row| {
        Ok(OthersWrite {
            run: row.get(0)?,
            capability: row.get(1)?,
            sent_at_ms: row.get(2)?,
        })
    };
    let mut statement = connection.prepare(&query)?;
    statement
        .query_map(params![family, caller, project], write)?
        .collect()
}

/// The failed runs whose writes a run must not repeat unawares.
#[derive(Debug, Clone, PartialEq)]
pub enum Failures {
    /// Those of its session.
    Known(Vec<Arc<str>>),
    /// For a command, which has no session: the caller's last run with writes in this project, if that failed.
    Last,
    /// For a server that has just started: the same, if that run's process died. Any other is another client's.
    LastInterrupted,
}

impl Failures {
    fn ids(
        &self,
        connection: &Connection,
        markers: &Markers,
        run: &RunStart,
    ) -> rusqlite::Result<Vec<Arc<str>>> {
        if let Self::Known(ids) = self {
            return Ok(ids.clone());
        }
        // The apply of a plan that ended early has succeeded, and yet its code has more to do, unless a last stage had no calls.
        let is_of_a_stage = format!(
            "status = 'success' AND (SELECT json_type(about, '$.end') = 'object' FROM plans
            WHERE run = (SELECT number FROM runs AS plan WHERE plan.id = runs.resumed_from))
            AND NOT EXISTS (SELECT 1 FROM runs AS later, plans WHERE run = later.number AND later.family = runs.family
                AND later.number > runs.number AND json_extract(about, '$.end') IS NULL AND NOT EXISTS
                (SELECT 1 FROM calls WHERE state = 'planned' AND calls.id BETWEEN later.number << {CALL_BITS} AND (later.number + 1 << {CALL_BITS}) - 1))"
        );
        let query = format!(
            "SELECT id, iif(backend = '' AND {is_of_a_stage}, 'partial', status) FROM runs WHERE caller = ?1 AND project = ?2 AND number > (SELECT max(number) FROM runs) - {RECENT_RUNS}
                 AND id != ?3 AND status IS NOT 'planned'
                 AND EXISTS (SELECT 1 FROM calls WHERE {CALLS_OF_RUN} AND repeatable != 1 AND state NOT IN ('failed', 'planned'))
             ORDER BY number DESC LIMIT 1"
        );
        let values = [&*run.caller, &run.project, &run.id];
        let last = connection.query_row(&query, values, |row| row.try_into());
        let has_failed = |(id, status): &(Arc<str>, Option<String>)| match status {
            Some(status) => status != "success" && *self == Self::Last,
            None => markers.is_running(id) != Some(true),
        };
        let failed = last.optional()?.filter(has_failed);
        Ok(Vec::from_iter(failed.map(|(id, _)| id)))
    }

    /// The calls of these runs and of all the others in their chains, except the chain that `run` is in.
    pub(super) fn calls(
        &self,
        connection: &Connection,
        markers: &Markers,
        run: &RunStart,
    ) -> rusqlite::Result<Vec<EarlierCall>> {
        const FAMILIES: &str = "SELECT coalesce(family, number) FROM runs WHERE id IN (SELECT value FROM json_each(?1))
            EXCEPT SELECT coalesce(family, number) FROM runs WHERE id = ?2";
        let ids = serde_json::json!(self.ids(connection, markers, run)?).to_string();
        let mut families = connection.prepare(FAMILIES)?;
        let mut calls = Vec::new();
        for family in families.query_map([&ids, &run.id], |row| row.get(0))? {
            calls.extend(calls_of_chain(connection, family?)?);
        }
        Ok(calls)
    }
}
