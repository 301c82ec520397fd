//! One run's entries in the history. A call with effects is written before it is sent, and again when it has ended.
//!
//! Rows wait in a queue here while another process holds the database's lock, so that no thread has to.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::task::TaskTracker;

use super::database::{History, PATIENCE};
use super::earlier::{EarlierCall, Failures};
use super::file::Failure;
use super::identity::Identity;
use super::plans::FileRow;
use super::rows::{CallRow, CallState, RunEnd, RunStart};
use super::writer::{Resumed, Writer};
use crate::catalog::Safety;
use crate::support::error::{Error, Result};
use crate::support::offload::LARGE_BYTES;
use crate::support::text::milliseconds;

/// A larger result is not kept.
const MAX_RESULT_BYTES: usize = 64 << 20;
/// With more than this unwritten, even a call that only reads waits for the database.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// How long a finished run waits for a locked database before it leaves its end to the background.
const PATIENCE_AT_END: Duration = Duration::from_millis(300);
/// A call that has waited this long for a locked database says so.
const QUIET_WAIT: Duration = Duration::from_secs(1);
const PATIENCE_IN_BACKGROUND: Duration = Duration::from_secs(600);

pub struct CallStart<'a> {
    pub capability: &'a str,
    pub fingerprint: &'a str,
    pub identity: Arc<Identity>,
    pub safety: Safety,
    pub replaces: Option<i64>,
    /// Its place among the run's calls, once it has one. A call that is sent again keeps its row.
    pub index: Option<i64>,
    /// As JSON, without secrets.
    pub arguments: Bytes,
}

#[derive(Default)]
struct Queue {
    rows: VecDeque<CallRow>,
    bytes: usize,
    /// How many calls have been given a row.
    calls: i64,
    /// Whether a task is on its way to write the rows.
    is_flush_due: bool,
    /// Why the record has gaps. Once it has, no more rows are written.
    problem: Option<Error>,
    /// Whether a call has waited for the lock in vain, and none has got it since. The next ones do not wait again.
    is_locked_out: bool,
}

pub struct Journal {
    history: Arc<History>,
    started: Instant,
    code_bytes: usize,
    /// It is never held across a write.
    queue: Mutex<Queue>,
    /// It is only ever tried, since a blocking thread may hold it for long.
    writer: Mutex<Writer>,
}

/// A call from its start to its end. If it is dropped before it has been sent, it counts as failed.
pub struct OpenCall<'a> {
    journal: &'a Journal,
    row: CallRow,
    began: Instant,
    is_unsent: bool,
}

impl OpenCall<'_> {
    pub fn set_streak(&mut self, streak: String) {
        Arc::make_mut(&mut self.row.identity).streak = Some(streak);
    }

    /// The row waits for the next flush, so that writing it overlaps with the worker's reading of the result.
    pub fn end(self, state: CallState, result: Option<(&'static str, Bytes)>) {
        let room = MAX_RESULT_BYTES.min((self.journal.history.max_bytes() / 4) as usize);
        let result = result.filter(|(_, body)| body.len() <= room);
        let duration_ms = Some(milliseconds(self.began.elapsed()));
        self.journal.push(CallRow {
            state,
            duration_ms,
            result,
            ..self.row.clone()
        });
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        if self.is_unsent {
            self.journal.push(CallRow {
                state: CallState::Failed,
                ..self.row.clone()
            });
        }
    }
}

impl Journal {
    pub fn new(history: Arc<History>, run: RunStart) -> Arc<Self> {
        let code_bytes = run.code.len();
        let writer = Mutex::new(Writer::new(history.clone(), run));
        Arc::new(Self {
            history,
            started: Instant::now(),
            code_bytes,
            queue: Mutex::default(),
            writer,
        })
    }

    fn push(&self, row: CallRow) {
        let mut queue = self.queue.lock();
        if queue.problem.is_none() {
            queue.bytes += row.size();
            queue.rows.push_back(row);
        }
    }

    fn is_heavy(&self) -> bool {
        self.code_bytes + self.queue.lock().bytes > LARGE_BYTES
    }

    /// Writes the queue as far as the database lets it. The only failure that it returns is `Busy`.
    fn write_queue(&self, writer: &mut Writer) -> Result<(), Failure> {
        loop {
            let Some(row) = self.queue.lock().rows.front().cloned() else {
                return Ok(());
            };
            match writer.write(&row) {
                Ok(()) => {
                    let mut queue = self.queue.lock();
                    queue.rows.pop_front();
                    queue.bytes -= row.size();
                }
                Err(Failure::Busy) => return Err(Failure::Busy),
                Err(Failure::Broken(error)) => self.give_up(writer, error),
            }
        }
    }

    /// The run goes on without a record, and its result will say so.
    fn give_up(&self, writer: &mut Writer, error: Error) {
        tracing::warn!("{error}");
        writer.give_up();
        let mut queue = self.queue.lock();
        *queue = Queue {
            calls: queue.calls,
            problem: Some(error),
            ..Queue::default()
        };
    }

    async fn with_writer<T: Send + 'static>(
        self: &Arc<Self>,
        is_heavy: bool,
        patience: Duration,
        work: impl Fn(&Self, &mut Writer) -> Result<T, Failure> + Send + Sync + 'static,
    ) -> Result<T, Failure> {
        let this = self.clone();
        let attempt =
            move |_: &History| work(&this, &mut *this.writer.try_lock().ok_or(Failure::Busy)?);
        self.history.patiently(is_heavy, patience, attempt).await
    }

    /// Until every row so far is on record. `waiting` is told why, if that takes a while.
    async fn flush(self: &Arc<Self>, waiting: impl FnOnce(&Error)) -> Result<()> {
        let write = |patience| self.with_writer(self.is_heavy(), patience, Self::write_queue);
        let was_locked_out = self.queue.lock().is_locked_out;
        let mut written = write(if was_locked_out {
            Duration::ZERO
        } else {
            QUIET_WAIT
        })
        .await;
        if written.is_err() && !was_locked_out {
            waiting(&self.history.file.locked());
            written = write(PATIENCE - QUIET_WAIT).await;
        }
        self.queue.lock().is_locked_out = written.is_err();
        written.map_err(|failure| self.history.file.explain(failure))
    }

    /// Writes what has ended now if that is quick, and otherwise in the background.
    pub fn flush_soon(self: &Arc<Self>) {
        if self.queue.lock().rows.is_empty() {
            return;
        }
        let is_quick = !self.is_heavy() && self.history.is_at_hand();
        if is_quick
            && self
                .writer
                .try_lock()
                .is_some_and(|mut writer| self.write_queue(&mut writer).is_ok())
        {
            return;
        }
        if !std::mem::replace(&mut self.queue.lock().is_flush_due, true) {
            let this = self.clone();
            tokio::spawn(async move {
                let _ = this
                    .with_writer(true, PATIENCE_IN_BACKGROUND, Self::write_queue)
                    .await;
                this.queue.lock().is_flush_due = false;
            });
        }
    }

    /// With `ahead`, the call is on record as in flight before this returns, and so is the end of every call before it.
    ///
    /// It fails if another process keeps the history locked. The call must then not be sent.
    pub async fn begin<'a>(
        self: &'a Arc<Self>,
        call: &mut CallStart<'_>,
        ahead: bool,
        waiting: impl FnOnce(&Error),
    ) -> Result<OpenCall<'a>> {
        let (index, is_backed_up) = {
            let mut queue = self.queue.lock();
            let index = *call.index.get_or_insert_with(|| {
                queue.calls += 1;
                queue.calls - 1
            });
            (index, queue.bytes > MAX_QUEUED_BYTES)
        };
        let row = CallRow {
            index,
            capability: call.capability.into(),
            fingerprint: call.fingerprint.into(),
            identity: call.identity.clone(),
            safety: call.safety,
            replaces: call.replaces,
            arguments: call.arguments.clone(),
            started_ms: milliseconds(self.started.elapsed()),
            state: CallState::Unknown,
            duration_ms: None,
            result: None,
        };
        let mut open = OpenCall {
            journal: self,
            row,
            began: Instant::now(),
            is_unsent: ahead,
        };
        if ahead {
            self.push(open.row.clone());
        }
        if ahead || is_backed_up {
            self.flush(waiting).await?;
        }
        open.is_unsent = false;
        Ok(open)
    }

    /// Joins the chain of `run`, which may be `last`. It returns what the chain has sent so far.
    pub async fn resume(self: &Arc<Self>, run: &str) -> Result<Resumed> {
        let run = run.to_owned();
        let resumed = self
            .with_writer(true, PATIENCE, move |_, writer| writer.resume(&run))
            .await;
        resumed.map_err(|failure| self.history.file.explain(failure))
    }

    /// Makes the run a plan that can be applied, unless its record has gaps.
    pub async fn save_plan(self: &Arc<Self>, about: String, files: Vec<FileRow>) -> Result<()> {
        let save = move |this: &Self, writer: &mut Writer| {
            this.write_queue(writer)?;
            match this.problem() {
                Some(problem) => Err(problem.into()),
                None => writer.write_plan(&about, &files),
            }
        };
        let saved = self.with_writer(true, PATIENCE, save).await;
        saved.map_err(|failure| self.history.file.explain(failure))
    }

    /// Why the record has gaps, if it has.
    pub fn problem(&self) -> Option<Error> {
        self.queue.lock().problem.clone()
    }

    /// It fails only if another process keeps the history locked.
    pub async fn calls_of(self: &Arc<Self>, failures: Failures) -> Result<Vec<EarlierCall>> {
        if failures == Failures::Known(Vec::new()) {
            return Ok(Vec::new());
        }
        let read = move |this: &Self, writer: &mut Writer| match writer.calls_of(&failures) {
            Err(Failure::Broken(error)) => {
                this.give_up(writer, error);
                Ok(Vec::new())
            }
            outcome => outcome,
        };
        let calls = self.with_writer(true, PATIENCE, read).await;
        calls.map_err(|failure| self.history.file.explain(failure))
    }

    /// The form and bytes of an earlier call's result, unless it was too large to keep.
    pub async fn result_of(&self, call: i64) -> Result<Option<(String, Vec<u8>)>> {
        let read = move |history: &History| history.result_of(call);
        let result = self.history.patiently(true, PATIENCE, read).await;
        result.map_err(|failure| self.history.file.explain(failure))
    }

    /// Records the run's end, and says why the record has gaps if it has. `background` takes over from a long wait.
    pub async fn finish(
        self: &Arc<Self>,
        status: &'static str,
        error: Option<Value>,
        background: &TaskTracker,
    ) -> Option<Error> {
        let end = RunEnd {
            status,
            error: error.map(|error| error.to_string()),
            duration_ms: milliseconds(self.started.elapsed()),
        };
        let is_heavy = self.is_heavy()
            || self.history.is_prune_due()
            || end
                .error
                .as_ref()
                .is_some_and(|error| error.len() > LARGE_BYTES);
        let write_end = move |this: &Self, writer: &mut Writer| {
            this.write_queue(writer)?;
            writer.finish(&end)
        };
        let failure = match self
            .with_writer(is_heavy, PATIENCE_AT_END, write_end.clone())
            .await
        {
            Ok(()) => None,
            Err(Failure::Broken(error)) => Some(error),
            Err(Failure::Busy) => {
                let this = self.clone();
                background.spawn(async move {
                    this.with_writer(true, PATIENCE_IN_BACKGROUND, write_end)
                        .await
                });
                None
            }
        };
        self.problem().or(failure)
    }
}
