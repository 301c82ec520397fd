//! REST APIs, from their OpenAPI descriptions.
//!
//! Real descriptions are large and often invalid. So the text is kept as it is, an operation is read in full only when
//! it is first shown or called, and whatever cannot be read counts as absent.

mod access;
mod body;
mod call;
mod content;
mod declared;
mod document;
mod keywords;
mod listing;
mod load;
mod losses;
mod operation;
mod pages;
mod request;
mod response;
mod schemas;
mod security;
mod source;
mod styles;
mod tokens;

pub use self::source::{from_config, from_table, login_of};
