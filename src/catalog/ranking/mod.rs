//! Ranking by words. It depends on the catalog and the query alone, so it learns nothing from one caller for another.

mod bridges;
mod index;
mod query;
mod score;
mod terms;

pub use self::index::Index;
pub use self::score::{Scores, score};
