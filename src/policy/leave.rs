//! The calls that a command's `--approve` lets through without their question.

use serde_json::Value;

use super::entries::{Entries, Entry, Fit};
use super::invocation::Invocation;
use super::subject::Subject;
use crate::catalog::{Effect, Kind};

/// Its entries are written as those of `policy.approved`, except that `effect:write` does not cover a destroy.
pub struct Leave(Entries<()>);

impl Leave {
    pub fn new(entries: &[String]) -> Self {
        Self(entries.iter().map(|text| Entry::new(text, ())).collect())
    }

    pub fn covers(&self, id: &str, arguments: &Value, effect: Effect) -> bool {
        let args: Vec<String> =
            serde_json::from_value(arguments["args"].clone()).unwrap_or_default();
        let subject = match Kind::command_in(id) {
            Some(binary) => Subject::of_command(
                id,
                Invocation {
                    binary,
                    args: &args,
                },
            ),
            None => Subject::of_id(id),
        };
        let covers = |(entry, fit): &(&Entry<()>, Fit)| {
            *fit == Fit::Exact && Effect::of_entry(&entry.text).is_none_or(|most| effect <= most)
        };
        self.0.fitting(&subject, effect).iter().any(covers)
    }
}
