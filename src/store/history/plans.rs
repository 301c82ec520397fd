//! A plan on record: the run that made it, what the user has said of it, and how far it has been applied.
//!
//! Its calls are rows of `calls` in the state `planned`. A run that applies it resumes the run that made it, and each call
//! that it sends names its planned row. So a plan's progress is the history's ordinary record of those calls.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::database::{CALL_BITS, CALLS_OF_RUN, History, PATIENCE};
use super::earlier::EarlierCall;
use super::identity::Identity;
use super::rows::CallState;
use crate::support::error::Result;

/// What the user has said of a plan.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Consent {
    Unasked,
    /// The client could not ask, or said no, perhaps unseen. The user may still approve it at a terminal.
    Awaited,
    Approved,
    Rejected,
}

impl Consent {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unasked => "unasked",
            Self::Awaited => "awaited",
            Self::Approved => "approved",
            Self::Rejected => "rejected",
        }
    }

    fn named(name: &str) -> Self {
        let known = [Self::Awaited, Self::Approved, Self::Rejected];
        let found = known.into_iter().find(|consent| consent.name() == name);
        found.unwrap_or(Self::Unasked)
    }
}

/// A change to the workspace.
pub struct FileRow {
    pub id: i64,
    pub state: CallState,
    /// As JSON.
    pub step: String,
    pub content: Bytes,
    pub original: Option<Bytes>,
}

/// The last time that a planned call was sent.
#[derive(Clone)]
pub struct Attempt {
    pub id: i64,
    pub state: CallState,
    pub streak: Option<String>,
}

pub struct StoredPlan {
    pub number: i64,
    pub id: String,
    pub caller: String,
    pub project: String,
    pub started_ms: i64,
    /// As JSON.
    pub about: String,
    pub consent: Consent,
    /// When its reads were last made again, and how they had changed.
    pub checked_ms: i64,
    pub changed_reads: String,
    /// All of its run's calls, each with the earlier call that it would replace.
    pub calls: Vec<(EarlierCall, Option<i64>)>,
    /// By the id of the planned call.
    pub attempts: HashMap<i64, Attempt>,
    pub files: Vec<FileRow>,
    /// A later run of its chain that has planned or made changes of its own.
    pub superseded_by: Option<String>,
}

/// Whose plan is wanted. The user at a terminal may see anyone's.
#[derive(Clone)]
pub struct Whose {
    pub caller: Option<Arc<str>>,
    /// It counts only for `last`.
    pub project: Option<String>,
}

fn file_row(row: &Row) -> rusqlite::Result<FileRow> {
    Ok(FileRow {
        id: row.get("id")?,
        state: CallState::named(row.get_ref("state")?.as_str()?),
        step: row.get("step")?,
        content: row.get::<_, Vec<u8>>("content")?.into(),
        original: row.get::<_, Option<Vec<u8>>>("original")?.map(Into::into),
    })
}

pub(super) fn insert(
    connection: &Connection,
    number: i64,
    about: &str,
    files: &[FileRow],
) -> rusqlite::Result<()> {
    let transaction =
        rusqlite::Transaction::new_unchecked(connection, rusqlite::TransactionBehavior::Immediate)?;
    let mut insert = connection.prepare("INSERT INTO files VALUES (?1, ?2, ?3, ?4, ?5)")?;
    for file in files {
        let id = (number << CALL_BITS) + file.id;
        insert.execute(params![
            id,
            file.state.name(),
            file.step,
            &file.content[..],
            file.original.as_deref()
        ])?;
    }
    connection.execute(
        "INSERT INTO plans (run, about) VALUES (?1, ?2)",
        params![number, about],
    )?;
    transaction.commit()
}

fn read_progress(
    connection: &Connection,
    plan: &mut StoredPlan,
    family: i64,
) -> rusqlite::Result<()> {
    let later = format!(
        "SELECT calls.id, runs.id, position, state FROM runs, calls
         WHERE family = ?1 AND number > ?2 AND {CALLS_OF_RUN} AND repeatable != 1 AND state != 'replayed' ORDER BY calls.id"
    );
    let mut statement = connection.prepare(&later)?;
    for row in statement.query_map([family, plan.number], |row| row.try_into())? {
        let (id, run, identity, state): (i64, String, Identity, String) = row?;
        let state = CallState::named(&state);
        match identity.planned.filter(|it| it >> CALL_BITS == plan.number) {
            // A call that failed says nothing of an earlier one whose outcome is unknown.
            Some(planned)
                if state == CallState::Failed
                    && plan
                        .attempts
                        .get(&planned)
                        .is_some_and(|it| it.state == CallState::Unknown) => {}
            Some(planned) => drop(plan.attempts.insert(
                planned,
                Attempt {
                    id,
                    state,
                    streak: identity.streak,
                },
            )),
            None if matches!(state, CallState::Done | CallState::Unknown) => {
                plan.superseded_by = Some(run)
            }
            None => {}
        }
    }
    const NEXT_PLAN: &str = "SELECT id FROM runs, plans WHERE run = number AND family = ?1 AND number > ?2 ORDER BY number DESC";
    let next = connection.query_row(NEXT_PLAN, [family, plan.number], |row| row.get(0));
    plan.superseded_by = next.optional()?.or(plan.superseded_by.take());
    Ok(())
}

fn read(connection: &Connection, run: &str, whose: &Whose) -> rusqlite::Result<Option<StoredPlan>> {
    const FIND: &str = "SELECT *, coalesce(family, number) AS first FROM runs, plans WHERE run = number AND (?2 IS NULL OR caller = ?2)
        AND (id = ?1 OR ?1 = 'last' AND (?3 IS NULL OR project = ?3)) ORDER BY number DESC LIMIT 1";
    let heading = |row: &Row| {
        let plan = StoredPlan {
            number: row.get("number")?,
            id: row.get("id")?,
            caller: row.get("caller")?,
            project: row.get("project")?,
            started_ms: row.get("started_ms")?,
            about: row.get("about")?,
            consent: Consent::named(row.get_ref("consent")?.as_str()?),
            checked_ms: row.get("checked_ms")?,
            changed_reads: row.get("changed_reads")?,
            calls: Vec::new(),
            attempts: HashMap::new(),
            files: Vec::new(),
            superseded_by: None,
        };
        Ok((plan, row.get("first")?))
    };
    // All that follows is of one moment, though another process may be pruning.
    let _snapshot = connection.unchecked_transaction()?;
    let found = connection.query_row(
        FIND,
        params![run, whose.caller.as_deref(), whose.project],
        heading,
    );
    let Some((mut plan, family)) = found.optional()? else {
        return Ok(None);
    };
    let calls = format!(
        "SELECT calls.id, runs.id AS run, capability, fingerprint, position, repeatable, state, replaces, arguments,
             runs.started_ms AS run_started_ms, calls.started_ms FROM runs, calls WHERE number = ?1 AND {CALLS_OF_RUN} ORDER BY calls.id"
    );
    let call = |row: &Row| Ok((EarlierCall::of_row(row)?, row.get("replaces")?));
    plan.calls = connection
        .prepare(&calls)?
        .query_map([plan.number], call)?
        .collect::<Result<_, _>>()?;
    let files = format!(
        "SELECT * FROM files WHERE id >= ?1 << {CALL_BITS} AND id < (?1 + 1) << {CALL_BITS} ORDER BY id"
    );
    plan.files = connection
        .prepare(&files)?
        .query_map([plan.number], file_row)?
        .collect::<Result<_, _>>()?;
    read_progress(connection, &mut plan, family)?;
    Ok(Some(plan))
}

impl History {
    async fn for_plans<T: Send + 'static>(
        self: &Arc<Self>,
        is_heavy: bool,
        work: impl Fn(&Connection) -> rusqlite::Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let attempt = move |history: &Self| history.with(&work);
        let outcome = self.patiently(is_heavy, PATIENCE, attempt).await;
        outcome.map_err(|failure| self.file.explain(failure))
    }

    /// `run` may be `last`.
    pub async fn plan(self: &Arc<Self>, run: &str, whose: Whose) -> Result<Option<StoredPlan>> {
        let run = run.to_owned();
        self.for_plans(true, move |connection| read(connection, &run, &whose))
            .await
    }

    /// The plans that were made since then, and that the user has neither approved nor rejected. The newest comes first.
    pub async fn undecided_plans(self: &Arc<Self>, since_ms: i64) -> Result<Vec<String>> {
        const QUERY: &str = "SELECT id FROM runs, plans WHERE run = number AND started_ms >= ?1
            AND consent NOT IN ('approved', 'rejected') ORDER BY number DESC";
        let list = move |connection: &Connection| {
            connection
                .prepare(QUERY)?
                .query_map([since_ms], |row| row.get(0))?
                .collect()
        };
        self.for_plans(true, list).await
    }

    /// A plan that has been deleted counts as rejected.
    pub async fn consent(self: &Arc<Self>, plan: i64) -> Result<Consent> {
        const QUERY: &str = "SELECT consent FROM plans WHERE run = ?1";
        let find = move |connection: &Connection| {
            connection
                .query_row(QUERY, [plan], |row| row.get::<_, String>(0))
                .optional()
        };
        let name = self.for_plans(false, find).await?;
        Ok(name.map_or(Consent::Rejected, |name| Consent::named(&name)))
    }

    /// It says whether that took effect. It does not if the plan was rejected, or if `seen` is no longer how its reads
    /// have changed. Nor does waiting undo an approval.
    pub async fn set_consent(
        self: &Arc<Self>,
        plan: i64,
        consent: Consent,
        seen: String,
    ) -> Result<bool> {
        const UPDATE: &str = "UPDATE plans SET consent = ?2 WHERE run = ?1 AND (?2 = 'rejected'
            OR consent != 'rejected' AND changed_reads = ?3 AND (?2 = 'approved' OR consent != 'approved'))";
        let update = move |connection: &Connection| {
            connection.execute(UPDATE, params![plan, consent.name(), seen])
        };
        Ok(self.for_plans(false, update).await? > 0)
    }

    /// An approval does not outlast a change that the user has not seen.
    pub async fn note_reads_checked(
        self: &Arc<Self>,
        plan: i64,
        now_ms: i64,
        changed: String,
    ) -> Result<()> {
        const UPDATE: &str = "UPDATE plans SET checked_ms = ?2, changed_reads = ?3,
            consent = iif(consent = 'approved' AND ?3 NOT IN ('', changed_reads), 'unasked', consent) WHERE run = ?1";
        let update = move |connection: &Connection| {
            connection.execute(UPDATE, params![plan, now_ms, changed])
        };
        self.for_plans(false, update).await.map(drop)
    }

    pub async fn set_file_state(self: &Arc<Self>, file: i64, state: CallState) -> Result<()> {
        const UPDATE: &str = "UPDATE files SET state = ?2 WHERE id = ?1";
        let update = move |connection: &Connection| {
            connection
                .prepare_cached(UPDATE)?
                .execute(params![file, state.name()])
        };
        self.count_written(0);
        self.for_plans(true, update).await.map(drop)
    }

    /// The changes that the plans of this run's chain have made or begun, in their order.
    pub async fn applied_files(self: &Arc<Self>, run: &str) -> Result<Vec<FileRow>> {
        let run = run.to_owned();
        let query = format!(
            "WITH chain AS (SELECT coalesce(family, number) AS first FROM runs WHERE id = ?1)
             SELECT files.* FROM chain, runs, files WHERE (number = first OR family = first) AND state != 'planned'
                 AND files.id >= number << {CALL_BITS} AND files.id < (number + 1) << {CALL_BITS} ORDER BY files.id"
        );
        let list = move |connection: &Connection| {
            connection
                .prepare(&query)?
                .query_map([&run], file_row)?
                .collect()
        };
        self.for_plans(true, list).await
    }
}
