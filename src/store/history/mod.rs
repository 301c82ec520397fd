//! The record of runs, in one SQLite file that several processes share. `database.rs` describes its format.

mod database;
mod journal;
mod lookup;
mod marker;
mod writer;

pub use self::database::{CallRecord, History, RunRecord};
pub use self::journal::{CallStart, Journal};
pub use self::lookup::{FoundCall, Lookup};
pub use self::writer::{CallState, EarlierCall, RunStart};
