//! Sessions, each a worker with its variables, and the one place that decides which run goes next.

mod pool;
mod sessions;

pub use self::pool::{Name, Queue, Wanted};
pub use self::sessions::{Lease, Load, Sessions};
