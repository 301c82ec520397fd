//! What every layer needs and none owns.

pub mod awake;
pub mod budget;
pub mod client;
pub mod condition;
pub mod environment;
pub mod error;
pub mod exact;
pub mod fault;
pub mod files;
pub mod form;
pub mod lines;
pub mod memory;
pub mod net;
pub mod offload;
pub mod passwords;
pub mod path_patterns;
pub mod process;
pub mod python;
pub mod rate_refusal;
pub mod redact;
pub mod stand_in;
pub mod text;
pub mod trace;
