//! The one path that every call takes. It needs no worker, so a fake source is enough to test it.

mod approval;
mod audited;
mod clock;
mod context;
mod hooks;
mod login;
mod observe;
mod pipeline;
mod prepare;
mod replay;
mod replays;
mod resume;
mod send;
#[cfg(test)]
mod tests;

pub use self::approval::Timed;
pub use self::clock::Clock;
pub use self::context::{CallContext, Tally};
pub use self::hooks::{CallInfo, Hooks};
pub use self::pipeline::Pipeline;
pub use self::prepare::Manner;
