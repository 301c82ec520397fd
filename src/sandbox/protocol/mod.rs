//! All that passes between the host and a worker.

pub mod frame;
mod from_worker;

pub use self::from_worker::{
    CallSite, EngineRequest, FileAction, FileOperation, Message, Raised, Request,
};
