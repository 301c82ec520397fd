//! The public API: search, describe, execute. It knows neither MCP nor terminals.
//!
//! Each folder uses only those ahead of it in this list: `snapshot`, `session`, `output`, `discover`, `call`,
//! `plan`, `execute`. `Toolplane` is a thin front over all of them, and `admin` adds what only the user's commands need.

pub(crate) mod admin;
mod builder;
mod call;
mod caller;
mod discover;
mod execute;
mod failed_runs;
mod function;
mod introduced;
mod output;
mod plan;
mod session;
mod shared;
mod snapshot;
mod toolplane;

pub use self::builder::Builder;
pub use self::call::CallInfo;
pub(crate) use self::caller::Caller;
pub(crate) use self::discover::Showcase;
pub use self::discover::{Detail, Search};
pub use self::execute::Execute;
pub(crate) use self::execute::Watch;
pub use self::function::Function;
pub use self::output::{Image, Outcome, Status};
pub(crate) use self::plan::Asking;
pub use self::plan::{Plan, PlannedCall, PlannedFile};
pub(crate) use self::session::Load;
pub use self::toolplane::Toolplane;
