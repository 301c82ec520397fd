//! The one path that every call takes. It needs no worker, so a fake source is enough to test it.

mod applied;
mod approval;
mod approvals;
mod audited;
mod clock;
mod context;
mod hold;
mod hooks;
mod login;
mod observe;
mod pipeline;
mod prepare;
mod refusals;
mod replay;
mod replays;
mod resume;
mod send;
mod summary;
#[cfg(test)]
mod tests;

pub use self::applied::Applied;
pub use self::clock::{Clock, Timed};
pub use self::context::{CallContext, Tally};
pub use self::hold::{EarlyEnd, Planning};
pub use self::hooks::{CallInfo, Hooks};
pub use self::pipeline::Pipeline;
pub use self::prepare::{Manner, stale_stand_in};
pub use self::resume::{Ledger, Named, source_of};
pub use self::resume::{Redrawn, amid_transaction};
pub use self::summary::{Summary, fields_of};
