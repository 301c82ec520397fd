//! The record of runs, in one SQLite file that several processes share. `file.rs` describes its format.

mod database;
mod earlier;
mod file;
mod identity;
mod journal;
mod lookup;
mod marker;
mod plans;
mod rows;
#[cfg(test)]
mod tests;
mod writer;

pub use self::database::{CallRecord, History, RunRecord};
pub use self::earlier::{EarlierCall, Failures, OthersWrite};
pub use self::identity::{Identity, Step};
pub use self::journal::{CallStart, Journal, OpenCall};
pub use self::lookup::{FoundCall, Lookup};
pub use self::plans::{Attempt, Consent, FileRow, StoredPlan, Whose};
pub use self::rows::{CallState, RunStart};
pub use self::writer::Resumed;
