//! Downstream MCP servers. Whatever goes wrong with one costs only itself.

mod call;
mod connect;
mod connection;
mod endpoint;
mod events;
mod exchange;
mod failure;
mod handler;
mod http;
mod idling;
mod input;
mod listing;
mod message;
mod round;
mod server;
mod setup;
mod source;
mod sse;
mod stdio;
mod tasks;
pub mod values;

pub use self::endpoint::resolve_endpoint;
#[cfg(fuzzing)]
pub use self::message::parse as parse_line;
pub use self::setup::Environment;
pub use self::source::{from_config, from_table, new_server};
