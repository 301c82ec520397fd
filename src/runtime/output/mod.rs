//! What a run comes to, and how that is cut to fit an agent's context.

mod capture;
mod changes;
mod fit;
mod notes;
mod outcome;

pub use self::capture::Streams;
pub use self::changes::{Changes, Sample};
pub use self::fit::Fitter;
pub use self::notes::Notes;
pub use self::outcome::{Image, Outcome, Status};
