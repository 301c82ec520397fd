//! What outlives a run: artifacts, history and the audit log.

pub mod artifacts;
pub mod audit;
pub mod history;
