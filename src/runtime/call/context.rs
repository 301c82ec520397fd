//! What all the calls of one run share.

use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

use super::clock::Clock;
use super::hooks::Hooks;
use crate::catalog::SourceId;
use crate::policy::Leave;
use crate::runtime::caller::Connection;
use crate::runtime::discover::View;
use crate::runtime::output::Notes;
use crate::sources::FindFolder;
use crate::store::history::{CallStart, Journal, OpenCall};
use crate::support::client::{Client, OptionNames};
use crate::support::error::Error;
use crate::support::fault::{Class, Fault};
use crate::support::trace::Span;

/// The run that the calls belong to.
pub struct CallContext {
    pub run: Arc<str>,
    pub view: View,
    pub connection: Arc<Connection>,
    pub hooks: Arc<Hooks>,
    pub client: Arc<dyn Client>,
    pub clock: Arc<Clock>,
    pub notes: Arc<Notes>,
    pub journal: Option<Arc<Journal>>,
    pub find_folder: FindFolder,
    pub option_names: OptionNames,
    /// The calls that need no question in this run.
    pub leave: Option<Leave>,
    /// The run's.
    pub span: Span,
}

impl CallContext {
    /// With `ahead`, the call is on record as in flight before this returns. There is no record without a history.
    pub(super) async fn begin_record(
        &self,
        record: &mut CallStart<'_>,
        ahead: bool,
    ) -> Result<Option<OpenCall<'_>>, Fault> {
        let Some(journal) = &self.journal else {
            return Ok(None);
        };
        let id = record.capability;
        // A run that ends during the wait has only this to say why.
        let mut waiting = self.notes.if_abandoned();
        let tell = |why: &Error| {
            self.client.progress(&format!("{id} waits: {why}"));
            let hint = why.hint().unwrap_or_default();
            waiting.set(format!(
                "{id} was not sent, and was still waiting: {why}. {hint}"
            ));
        };
        let open = journal.begin(record, ahead, tell).await;
        waiting.forget();
        open.map(Some).map_err(|error| {
            let message = format!("{id} was not sent, since it could not be recorded: {error}");
            let fault = Fault::new(Class::Runtime, &message);
            self.notes.add(format!(
                "Calls were not sent, since they could not be recorded: {error}."
            ));
            fault.with_hint(error.hint().unwrap_or_default())
        })
    }
}

#[derive(Clone, Default)]
pub struct Tally {
    pub made: usize,
    /// Those that a call was meant for.
    pub sources: IndexSet<SourceId>,
    /// By capability.
    pub completed: IndexMap<String, usize>,
    /// The calls that are in flight, and those that ended with no word of their outcome.
    pub unknown: IndexMap<String, usize>,
    /// The calls with effects that have completed, or may have.
    pub effects: usize,
    pub replayed: usize,
}

/// Adds to a capability's count. One that is back at zero is not listed.
pub fn count(counts: &mut IndexMap<String, usize>, id: &str, change: isize) {
    match counts.get_mut(id) {
        Some(count) if count.saturating_add_signed(change) > 0 => {
            *count = count.saturating_add_signed(change)
        }
        Some(_) => drop(counts.shift_remove(id)),
        None => counts.extend(
            usize::try_from(change)
                .ok()
                .map(|first| (id.to_owned(), first)),
        ),
    }
}
