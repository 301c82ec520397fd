//! Secrets and OAuth. Whatever is resolved or loaded here is also made known to `redact`.

pub mod oauth;
mod oauth_client;
pub mod references;
pub mod vault;
