//! Noticing that a run repeats the writes of a failed one which it does not resume.

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::calls::Candidate;
use super::ledger::Ledger;
use super::words;
use crate::runtime::call::CallContext;
use crate::store::history::Failures;
use crate::support::fault::{Class, Fault};
use crate::support::offload;

struct Repeated {
    first: usize,
    count: usize,
}

pub struct Repeats {
    failures: Failures,
    /// It is read at the run's first write.
    ledger: OnceCell<Option<Mutex<Ledger>>>,
    repeated: Mutex<Option<Repeated>>,
}

impl Repeats {
    pub fn new(failures: Failures) -> Self {
        Self {
            failures,
            ledger: OnceCell::new(),
            repeated: Mutex::default(),
        }
    }

    /// Whether there is any write that could be repeated.
    pub async fn is_possible(&self, context: &CallContext) -> Result<bool, Fault> {
        let Some(journal) = &context.journal else {
            return Ok(false);
        };
        let read = async || {
            let calls = journal.calls_of(self.failures.clone()).await?;
            if calls.is_empty() {
                return Ok(None);
            }
            Ok(Some(
                offload::work(true, || Ledger::new(calls)).await.into(),
            ))
        };
        let ledger = self.ledger.get_or_try_init(|| Box::pin(read())).await;
        let ledger = ledger.map_err(|error| Fault::from_error(Class::Runtime, &error))?;
        Ok(ledger.is_some())
    }

    /// For a write that is about to be sent. A run that `is_careful` resumes another, and so wants nothing twice.
    pub fn check(
        &self,
        call: &Candidate,
        context: &CallContext,
        is_careful: bool,
    ) -> Result<(), Fault> {
        let Some(Some(ledger)) = self.ledger.get().filter(|_| !call.again) else {
            return Ok(());
        };
        let mut ledger = ledger.lock();
        let Some(at) = ledger.find(call) else {
            return Ok(());
        };
        if is_careful && !call.is_harmless() {
            return Err(words::made_by_another_run(ledger.record(at)));
        }
        if context.view.snapshot.config.history.refuse_repeats {
            let record = ledger.record(at);
            let resume = (context.option_names.resume)(&record.call.run);
            return Err(words::repeat_refused(record, &resume));
        }
        ledger.claim(at);
        let mut repeated = self.repeated.lock();
        repeated
            .get_or_insert(Repeated {
                first: at,
                count: 0,
            })
            .count += 1;
        Ok(())
    }

    pub fn note(&self, context: &CallContext) -> Option<String> {
        let ledger = self.ledger.get()?.as_ref()?.lock();
        let Repeated { first, count } = *self.repeated.lock().as_ref()?;
        let record = ledger.record(first);
        let resume = (context.option_names.resume)(&record.call.run);
        Some(words::repeated(record, count, &resume))
    }
}
