//! Sending nothing twice: in a run that resumes another, and in one that should have.
//!
//! `ledger.rs` has the rules, `resuming.rs` applies them to one run's calls, and `words.rs` has what the agent is told.

mod calls;
mod changes;
mod ledger;
mod likeness;
mod made_up;
mod repeats;
mod resuming;
mod saying;
#[cfg(test)]
mod tests;
mod times;
mod undoing;
mod words;

pub use self::calls::{Candidate, source_of};
pub use self::changes::Named;
pub use self::ledger::Ledger;
pub use self::made_up::apply as apply_swaps;
pub use self::repeats::Repeats;
pub use self::resuming::Redrawn;
pub use self::resuming::{Decision, Reread, Resuming};
pub use self::words::amid_transaction;
pub use self::words::{Held, too_large_to_replay};
