//! The one path that every call takes. It needs no worker, so a fake source is enough to test it.

mod approval;
mod audited;
mod clock;
mod hooks;
mod observe;
mod pipeline;
mod prepare;
mod replay;
#[cfg(test)]
mod tests;

pub use self::approval::Timed;
pub use self::clock::Clock;
pub use self::hooks::{CallInfo, Hooks};
pub use self::pipeline::{CallContext, Pipeline};
