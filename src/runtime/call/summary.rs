//! Many calls in a few lines, for the person who is to approve them. It is made from their arguments alone.

use std::collections::HashSet;
use std::fmt::Write;
use std::hash::{BuildHasher, RandomState};

use indexmap::IndexMap;
use serde_json::Value;

use crate::catalog::{Effect, Kind};
use crate::policy::changing_statements;
use crate::support::{exact, text};

const MAX_GROUPS_IN_DETAIL: usize = 12;
const MAX_FIELDS: usize = 30;
const MAX_DEPTH: usize = 3;
/// The room for the values of one argument, and the least of it that each gets.
const FIELD_CHARS: usize = 600;
const VALUE_CHARS: usize = 100;
const MAX_VALUES: usize = 12;
const EXAMPLES_CHARS: usize = 30;

#[derive(Default)]
struct Field {
    /// The first few, each with the number of calls that have it.
    values: IndexMap<String, usize>,
    different: HashSet<u64>,
    calls: usize,
}

#[derive(Default)]
struct Group {
    calls: usize,
    fields: IndexMap<String, Field>,
}

#[derive(Default)]
pub struct Summary {
    /// By effect, tool and kinds of SQL statement, so that one DROP stands out among many DELETEs.
    groups: IndexMap<(Effect, String, String), Group>,
    hasher: RandomState,
}

/// Each argument by its path, as JSON on one line. A program's words are its command line.
pub fn fields_of(id: &str, arguments: &Value) -> Vec<(String, String)> {
    fn add(path: String, value: &Value, depth: usize, fields: &mut Vec<(String, String)>) {
        match value
            .as_object()
            .filter(|it| depth == 0 || depth < MAX_DEPTH && !it.is_empty())
        {
            Some(inner) => {
                for (key, value) in inner {
                    let dot = if depth == 0 { "" } else { "." };
                    add(
                        format!("{path}{dot}{}", text::one_line(key, 60)),
                        value,
                        depth + 1,
                        fields,
                    );
                }
            }
            None => fields.push((path, text::printable(&exact::to_string(value)))),
        }
    }
    let mut fields = Vec::new();
    add(String::new(), arguments, 0, &mut fields);
    if let Some(program) = Kind::command_in(id)
        && let Some(words) = arguments["args"].as_array()
        && let Some(field) = fields.iter_mut().find(|(name, _)| name == "args")
    {
        let words = [program.to_owned()]
            .into_iter()
            .chain(words.iter().map(exact::to_word));
        let line = text::printable(&text::command_line(words)).replace('\n', "\\n");
        *field = ("command".to_owned(), format!("`{line}`"));
    }
    fields
}

impl Field {
    /// It says whether that is all of it.
    fn describe(&self, calls: usize, line: &mut String) -> bool {
        let each = (FIELD_CHARS / self.different.len()).max(VALUE_CHARS);
        let mut is_whole = true;
        let mut shown = Vec::<String>::new();
        // Where all cannot be shown, a few examples say as much as many.
        let room = if self.different.len() > MAX_VALUES {
            EXAMPLES_CHARS
        } else {
            FIELD_CHARS
        };
        for (value, count) in &self.values {
            if shown.iter().map(String::len).sum::<usize>() > room && shown.len() >= 2 {
                break;
            }
            let cut = text::redact_and_shorten(value, each);
            is_whole &= cut == *value;
            shown.push(if *count > 1 && *count < calls {
                format!("{cut} ({count} times)")
            } else {
                cut
            });
        }
        *line += &shown.join(", ");
        let more = self.different.len() - shown.len();
        if more > 0 {
            let _ = write!(line, " and {more} more");
        }
        if self.calls < calls {
            let _ = write!(line, " (absent in {})", calls - self.calls);
        }
        is_whole && more == 0
    }
}

impl Summary {
    pub fn add(&mut self, id: &str, effect: Effect, arguments: &Value) {
        let key = (effect, id.to_owned(), changing_statements(arguments));
        let group = self.groups.entry(key).or_default();
        group.calls += 1;
        for (name, value) in fields_of(id, arguments) {
            let field = group.fields.entry(name).or_default();
            field.calls += 1;
            field.different.insert(self.hasher.hash_one(&value));
            if field.values.len() < MAX_VALUES || field.values.contains_key(&value) {
                *field.values.entry(value).or_default() += 1;
            }
        }
    }

    /// Destroys come first. It also says whether every value is shown in full.
    pub fn describe(&self) -> (String, bool) {
        let mut groups = Vec::from_iter(&self.groups);
        groups.sort_by_key(|((effect, ..), _)| std::cmp::Reverse(*effect));
        let mut lines = Vec::new();
        let mut is_whole = true;
        for (at, ((effect, id, statements), group)) in groups.into_iter().enumerate() {
            let with = if statements.is_empty() { "" } else { ", with " };
            lines.push(format!(
                "{} × {} ({}){with}{statements}",
                group.calls,
                text::one_line(id, 200),
                effect.name()
            ));
            let room = if at < MAX_GROUPS_IN_DETAIL {
                MAX_FIELDS
            } else {
                0
            };
            let mut same = Vec::new();
            let mut differing = Vec::new();
            for (name, field) in group.fields.iter().take(room) {
                let is_same = field.different.len() == 1 && field.calls == group.calls;
                let mut line = if is_same {
                    format!("{name} = ")
                } else {
                    format!("    {name} differs: ")
                };
                is_whole &= field.describe(group.calls, &mut line);
                (if is_same { &mut same } else { &mut differing }).push(line);
            }
            let label = if group.calls > 1 {
                "the same in all: "
            } else {
                ""
            };
            lines.extend((!same.is_empty()).then(|| format!("    {label}{}", same.join(", "))));
            lines.extend(differing);
            if let Some(more @ 1..) = group.fields.len().checked_sub(room) {
                is_whole = false;
                lines.push(format!(
                    "    {} not shown",
                    text::count(more, "argument is", "arguments are")
                ));
            }
        }
        (lines.join("\n"), is_whole)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn it_has_counts_with_destroys_first_then_what_is_the_same_and_what_differs() {
        let mut summary = Summary::default();
        for number in 1..=20 {
            let state = if number == 17 {
                "open\nAsked"
            } else {
                "closed"
            };
            let arguments = json!({"repo": "app", "index": number, "body": {"state": state}});
            summary.add("api:git/edit", Effect::Write, &arguments);
        }
        summary.add("cli:rm", Effect::Destroy, &json!({"args": ["-r", "a b"]}));
        let expected = r#"1 × cli:rm (destroy)
    command = `rm -r 'a b'`
20 × api:git/edit (write)
    the same in all: repo = "app"
    index differs: 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12 and 8 more
    body.state differs: "closed" (19 times), "open\nAsked""#;
        assert_eq!(summary.describe(), (expected.to_owned(), false));
    }
}
