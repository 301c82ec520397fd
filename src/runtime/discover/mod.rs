//! Finding and describing capabilities, as one caller may see them.

mod describe;
mod explain;
mod logins;
mod near_misses;
mod notices;
mod overview;
mod render;
mod resolve;
mod search;
mod showcase;
#[cfg(test)]
mod tests;
mod view;

pub use self::describe::describe;
pub use self::explain::explain;
pub use self::overview::unlisted;
pub use self::render::Detail;
pub use self::resolve::{Target, meaning_of, members_of, source_table, target_of};
pub use self::search::{Search, search};
pub use self::showcase::{Showcase, showcase};
pub use self::view::View;
