//! A plan once it has been made: showing it, getting the user's yes, and applying it. None of it needs a worker.
//!
//! `call/hold.rs` records a plan's calls, and `sandbox/files/overlay` its files.

mod checks;
mod consent;
mod files;
mod fill;
mod python_text;
mod record;
mod review;
mod sending;

use std::sync::Arc;

pub use self::files::{changes_by_path, file_rows, steps_of};
pub use self::record::{About, MAX_AGE, Record};
pub use self::review::{Plan, PlannedCall, PlannedFile, inspect};
pub use self::sending::Progress;
use super::call::Pipeline;
use crate::sandbox::workspace::Workspace;
use crate::store::history::{History, Journal, Whose};
use crate::support::fault::{Class, Fault};

/// How an apply comes by the user's yes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Asking {
    /// Where policy asks. If the client cannot, the user can approve at a terminal.
    ByPolicy,
    /// In any case, at the terminal that the command runs in.
    Always,
    /// Whoever started it has said yes already.
    Approved,
}

/// One run that applies a plan.
pub struct Applying<'a> {
    pub calls: &'a Pipeline,
    pub history: &'a Arc<History>,
    pub journal: &'a Arc<Journal>,
    pub workspace: &'a Arc<Workspace>,
    pub asking: Asking,
}

/// A plan that may be sent now.
pub struct Ready {
    pub plan: Record,
    judged: checks::Judged,
    is_approved: bool,
}

fn of_error(error: crate::Error) -> Fault {
    Fault::from_error(Class::Value, &error)
}

impl Applying<'_> {
    /// All that comes ahead of the first change.
    pub async fn get_ready(&self, run: &str) -> Result<Ready, Fault> {
        let view = &self.calls.context.view;
        let whose = Whose {
            caller: Some(view.requester.name.clone()),
            project: Some(view.snapshot.project.clone()),
        };
        let id = Record::load(self.history, run, whose.clone())
            .await
            .map_err(of_error)?
            .id;
        // From here on no other run of its chain can begin, so what has been sent of it stays as it is read now.
        let chain = self.journal.resume(&id).await.map_err(of_error)?;
        let mut plan = Record::load(self.history, &id, whose)
            .await
            .map_err(of_error)?;
        self.check_record(&plan)?;
        self.check_files(&mut plan).await?;
        let judged = self.judge_calls(&plan).await?;
        self.check_reads(&mut plan, chain).await?;
        let is_approved = self.consent(&plan, judged.asks).await?;
        // The user may have taken a while.
        self.check_files(&mut plan).await?;
        Ok(Ready {
            plan,
            judged,
            is_approved,
        })
    }
}
