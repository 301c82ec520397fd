//! One run, from the request to its outcome.

mod attempt;
mod backends;
mod drive;
mod ending;
mod folders;
mod request;
mod requests;
mod run;

pub use self::attempt::execute;
pub use self::request::Execute;
