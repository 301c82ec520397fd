//! How much a package is needed, and who hears of its download.

use std::sync::Arc;
use std::time::Duration;

pub use crate::sandbox::protocol::Need;

/// Libraries try dozens of optional imports, which must not each wait for what has just failed.
pub const RETRY_OPTIONAL_AFTER: Duration = Duration::from_secs(300);

pub type Progress = Arc<dyn Fn(&str) + Send + Sync>;
