//! A Python workbench over an agent's tools: search them, read their stubs, and run sandboxed code that calls them.
//!
//! ```standalone_crate
//! use toolplane::{Execute, Function, Toolplane};
//!
//! #[derive(serde::Deserialize, schemars::JsonSchema)]
//! struct Pair {
//!     x: i64,
//!     y: i64,
//! }
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // Snippets run in this same executable, started again.
//!     toolplane::run_worker_if_requested();
//!     tokio::runtime::Runtime::new()?.block_on(async {
//!         let add = Function::new("calc", "add", "Add two numbers.", |pair: Pair| async move { Ok(pair.x + pair.y) });
//!         let workbench = Toolplane::builder().function(add).build()?;
//!         let outcome = workbench.execute(Execute::new("await calc.add(2, 3)")).await;
//!         assert_eq!(outcome.value(), 5);
//!         workbench.shutdown().await;
//!         Ok(())
//!     })
//! }
//! ```

mod catalog;
mod cli;
mod config;
mod credentials;
mod embeddings;
#[cfg(fuzzing)]
pub mod fuzzing;
mod policy;
mod runtime;
mod sandbox;
mod server;
mod sources;
mod store;
mod support;

#[doc(hidden)]
pub use cli::main;
pub use runtime::{
    Builder, CallInfo, Detail, Execute, Function, Image, Outcome, Plan, PlannedCall, PlannedFile,
    Search, Status, Toolplane,
};
pub use sandbox::backends::pyodide::engine::run_worker_if_requested;
pub use sandbox::protocol::Raised;
pub use store::artifacts::Entry as Artifact;
pub use support::error::Error;
