//! Secrets and OAuth. Whatever is resolved or loaded here is also made known to `redact`.

pub mod login_steps;
pub mod login_store;
pub mod oauth;
mod oauth_client;
pub mod personal;
pub mod references;
pub mod sealed;
pub mod shapes;
pub mod vault;
