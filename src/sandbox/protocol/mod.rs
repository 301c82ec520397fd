//! All that passes between the host and a worker. The guest's types are made from these (`guest_types.rs`).

mod files;
pub mod frame;
mod from_worker;
#[cfg(test)]
mod guest_types;
mod to_worker;

pub use self::files::{
    Attributes, EntryKind, FileAction, FileAnswer, FileOperation, LockAction, Mode, View,
};
pub use self::from_worker::{
    CallSite, Cause, EngineRequest, Fatal, Message, Need, Raised, Request,
};
pub use self::to_worker::{EngineAnswer, Order, Period, Planning, Zone};
