//! Allow, ask or deny, and the rule that says so. No I/O.

mod commands;
mod decision;
mod effects;
mod entries;
mod guards;
mod invocation;
mod leave;
mod permissions;
mod subject;
mod table;
#[cfg(test)]
mod tests;

pub use self::commands::CommandRules;
pub use self::decision::{Decision, RuleFile, Verdict};
pub use self::effects::{Basis, changing_statements, effect_of_any_sql, leaves_transaction_open};
pub use self::guards::runs_anything;
pub use self::invocation::Invocation;
pub use self::leave::Leave;
pub use self::permissions::{Permissions, Policies};
pub use self::subject::Subject;
