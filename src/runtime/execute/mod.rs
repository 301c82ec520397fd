//! One run, from the request to its outcome.

mod admission;
mod applying;
mod attempt;
mod backends;
mod checks;
mod deaths;
mod earlier;
mod ending;
mod folders;
mod planning;
mod request;
mod requests;
mod run;
mod saving;
mod watch;

pub use self::attempt::execute;
pub use self::request::Execute;
pub use self::watch::Watch;
