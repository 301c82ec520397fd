//! Command-line programs as sources. A binary is looked up and its help is read on first use, never at start.

mod argv;
mod binary;
pub mod help;
mod known;
mod run;
mod source;
#[cfg(test)]
mod tests;

pub use self::source::{Unlisted, from_config, registered};
