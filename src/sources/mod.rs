//! Where capabilities come from. Each kind is a [`Source`] in a folder of its own, and knows nothing of the sandbox.

pub mod binaries;
mod binding;
#[cfg(test)]
pub mod fake;
pub mod functions;
pub mod helpers;
pub mod mcp;
pub mod openapi;
mod pacing;
mod payload;
pub mod scripts;
mod source;
mod status;
mod streak;

use std::sync::Arc;

pub use self::pacing::Pacer;
pub use self::payload::{Form, MEDIA_KEY, Payload};
pub use self::source::{
    FindFolder, Origin, Prepared, Reply, Request, Requester, Source, SourceContext,
};
pub use self::status::{State, Status};
pub use self::streak::Streak;
use crate::config::Config;

/// Every source that a config declares, in the order in which they are shown. A new kind adds its line here.
pub fn from_config(config: &Config, context: &SourceContext) -> Vec<Arc<dyn Source>> {
    [
        mcp::from_config,
        openapi::from_config,
        helpers::from_config,
        scripts::from_config,
        binaries::from_config,
    ]
    .iter()
    .flat_map(|kind: &fn(&Config, &SourceContext) -> Vec<Arc<dyn Source>>| kind(config, context))
    .collect()
}
