//! How a read has changed, apart from the items that a chain's own writes name. It has no clock and does no I/O.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;
use serde_json::{Map, Value};

use super::saying::{Leaf, is_name_of_an_id, words_in};
use crate::support::exact;
use crate::support::text::one_line;

/// The values, in lower case, that one argument has had in the writes of one kind.
#[derive(Default)]
struct Argument {
    name: String,
    values: HashSet<String>,
}

/// By the kind of write, and then by the argument's path.
#[derive(Default)]
pub struct Named(IndexMap<String, IndexMap<String, Argument>>);

/// An item of a list, as the text of each of its fields.
type Row = IndexMap<String, String>;

fn row_of(item: &Value) -> Row {
    let cell = |value: &Value| exact::to_word(value).to_lowercase();
    let is_plain = |value: &Value| value.is_string() || value.is_number();
    match item {
        Value::Object(fields) => {
            let plain = fields.iter().filter(|(_, value)| is_plain(value));
            plain
                .map(|(key, value)| (key.clone(), cell(value)))
                .collect()
        }
        Value::Array(values) => {
            let plain = values
                .iter()
                .enumerate()
                .filter(|(_, value)| is_plain(value));
            plain
                .map(|(at, value)| (at.to_string(), cell(value)))
                .collect()
        }
        // A line may be a name, or a row of a table.
        _ => {
            let line = cell(item);
            let words = words_in(&line).enumerate();
            let mut row: Row = words
                .map(|(at, word)| (at.to_string(), word.into()))
                .collect();
            row.shift_insert(0, String::new(), line.trim().to_owned());
            row
        }
    }
}

/// A text as a list: of its paragraphs, of its lines, or of the rows in a list that Python has printed.
fn items_of(text: &str) -> Vec<Value> {
    let separators = ["\n\n", "\n", "}, {", "), ("];
    let text = text.trim();
    let separator = separators.into_iter().find(|it| text.contains(it));
    let pieces = text.split(separator.unwrap_or("\n"));
    let pieces = pieces.map(|piece| piece.trim_matches(['[', ']', '{', '}', '(', ')']));
    let pieces = pieces.filter(|piece| !piece.is_empty());
    pieces.map(Value::from).collect()
}

fn shown(value: &Value) -> String {
    one_line(&exact::to_string(value), 120)
}

/// The first few changes, and how many others there are.
fn joined(mut changes: Vec<String>) -> Option<String> {
    const MAX_SHOWN: usize = 5;
    if changes.len() > MAX_SHOWN {
        let more = changes.split_off(MAX_SHOWN).len();
        changes.push(format!("and {more} other changes"));
    }
    (!changes.is_empty()).then(|| one_line(&changes.join("; "), 2000))
}

/// The items of `these` that `those` lacks.
fn without<'a>(these: &[&'a Value], those: &[&Value]) -> Vec<&'a Value> {
    let mut left = HashMap::<&Value, usize>::new();
    for item in those {
        *left.entry(item).or_default() += 1;
    }
    let is_missing = |item: &&Value| match left.get_mut(*item) {
        Some(count @ 1..) => {
            *count -= 1;
            false
        }
        _ => true,
    };
    these.iter().copied().filter(is_missing).collect()
}

impl Named {
    pub fn add(&mut self, kind: &str, leaf: &Leaf, value: String) {
        let arguments = self.0.entry(kind.to_owned()).or_default();
        let argument = arguments.entry(leaf.path.clone()).or_default();
        leaf.name().clone_into(&mut argument.name);
        argument.values.insert(value);
    }

    fn arguments(&self) -> impl Iterator<Item = &Argument> {
        self.0.values().flat_map(IndexMap::values)
    }

    /// Whether an argument of a read picks out an item: writes have had its value, among others, under the same name.
    pub fn is_the_item(&self, leaf: &Leaf) -> bool {
        let value = leaf.text.to_lowercase();
        self.arguments().any(|argument| {
            let is_telling = argument.values.len() > 1 || argument.name == "id";
            argument.name == leaf.name() && is_telling && argument.values.contains(&value)
        })
    }

    /// For each kind of write, the field by which it names these rows, and the values that it names.
    ///
    /// It is the field that has the most of one argument's values, among those in which no two rows agree. Any other
    /// field may have such a value by chance, as an amount of 25 would with the id 25.
    fn naming_fields<'a>(&self, lists: [&'a [Row]; 2]) -> Vec<(&'a str, &HashSet<String>)> {
        let mut fields = IndexMap::<&str, Option<HashSet<&str>>>::new();
        for rows in lists {
            let mut seen = HashSet::new();
            for (field, cell) in rows.iter().flatten() {
                let cells = fields.entry(field).or_insert_with(|| Some(HashSet::new()));
                cells.iter_mut().for_each(|cells| _ = cells.insert(cell));
                if !seen.insert((field, cell)) {
                    *cells = None;
                }
            }
        }
        let mut naming = Vec::new();
        for arguments in self.0.values() {
            let mut pairs = Vec::new();
            for (field, cells) in fields.iter().rev() {
                for argument in arguments.values() {
                    let cells = cells.iter().flatten();
                    let hits = cells
                        .filter(|cell| argument.values.contains(**cell))
                        .count();
                    let rank = (hits, argument.name == *field, is_name_of_an_id(field));
                    pairs.extend((hits > 0).then_some((rank, *field, &argument.values)));
                }
            }
            let best = pairs.into_iter().max_by_key(|(rank, ..)| *rank);
            naming.extend(best.map(|(_, field, values)| (field, values)));
        }
        naming
    }

    fn change_in_list(&self, before: &[Value], now: &[Value]) -> Option<String> {
        let rows = [before, now].map(|items| Vec::from_iter(items.iter().map(row_of)));
        let naming = self.naming_fields([&rows[0], &rows[1]]);
        let is_named = |row: &Row| {
            let has_name = |(field, values): &(&str, &HashSet<String>)| {
                row.get(*field).is_some_and(|cell| values.contains(cell))
            };
            naming.iter().any(has_name)
        };
        let [before, now] = [(before, &rows[0]), (now, &rows[1])].map(|(items, rows)| {
            let others = items.iter().zip(rows).filter(|(_, row)| !is_named(row));
            Vec::from_iter(others.map(|(item, _)| item))
        });
        let gone = without(&before, &now);
        let new = without(&now, &before);
        if gone.len() == new.len() && gone.iter().all(|item| !item.is_string()) {
            // By each change: the first item that has it, and how many more do.
            let mut changes = IndexMap::<String, (&Value, usize)>::new();
            for (was, is) in gone.iter().zip(&new) {
                if let Some(change) = self.change(was, is) {
                    let known = changes.entry(change).and_modify(|(_, more)| *more += 1);
                    known.or_insert((was, 0));
                }
            }
            let describe = |(change, (item, more))| match more {
                0 => format!("in {}, {change}", shown(item)),
                _ => format!("in {} and {more} more, {change}", shown(item)),
            };
            return joined(changes.into_iter().map(describe).collect());
        }
        if let ([was], [is]) = (&gone[..], &new[..]) {
            return Some(format!("{} is now {}", shown(was), shown(is)));
        }
        let listed = |items: &[&Value], how: &str| match items {
            [] => None,
            [only] => Some(format!("{} is {how}", shown(only))),
            [first, ..] => Some(format!(
                "{} items are {how}, such as {}",
                items.len(),
                shown(first)
            )),
        };
        let parts = [listed(&gone, "gone or changed"), listed(&new, "new")];
        let parts = Vec::from_iter(parts.into_iter().flatten());
        (!parts.is_empty()).then(|| parts.join(", and "))
    }

    fn change_in_fields(
        &self,
        before: &Map<String, Value>,
        now: &Map<String, Value>,
    ) -> Option<String> {
        let growth_of_list = |(key, items): (&String, &Value)| {
            let lengths = items.as_array().zip(now.get(key)?.as_array());
            lengths.map(|(before, now)| now.len() as i64 - before.len() as i64)
        };
        let growths = Vec::from_iter(before.iter().filter_map(growth_of_list));
        let added = now.keys().filter(|key| !before.contains_key(*key));
        let changes = before.keys().chain(added).filter_map(|key| {
            let was = before.get(key).unwrap_or(&Value::Null);
            let is = now.get(key).unwrap_or(&Value::Null);
            let counts = was.as_i64().zip(is.as_i64());
            let is_total = counts.is_some_and(|(was, is)| growths.contains(&is.wrapping_sub(was)));
            let is_named =
                |it: &Argument| it.values.len() > 1 && it.values.contains(&key.to_lowercase());
            if is_total || self.arguments().any(is_named) {
                return None;
            }
            Some(format!(
                "`{}`: {}",
                one_line(key, 60),
                self.change(was, is)?
            ))
        });
        joined(changes.collect())
    }

    /// What has changed that is not the writes' own doing, in words.
    pub fn change(&self, before: &Value, now: &Value) -> Option<String> {
        let parsed = |text: &str| {
            let value = exact::from_slice::<Value>(text.as_bytes()).ok();
            value.filter(|value| value.is_array() || value.is_object())
        };
        match (before, now) {
            _ if before == now => None,
            (Value::Array(before), Value::Array(now)) => self.change_in_list(before, now),
            (Value::Object(before), Value::Object(now)) => self.change_in_fields(before, now),
            (Value::String(was), Value::String(is)) => match parsed(was).zip(parsed(is)) {
                Some((before, now)) => self.change(&before, &now),
                None => self.change_in_list(&items_of(was), &items_of(is)),
            },
            _ => Some(format!("{} is now {}", shown(before), shown(now))),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::saying::Saying;
    use super::*;

    #[test]
    fn only_the_items_that_the_writes_name_may_change() {
        let mut named = Named::default();
        for id in ["1", "2"] {
            let saying = Saying::new("cancel", format!(r#"{{"id":{id}}}"#).as_bytes(), &[], false);
            named.add("cancel", &saying.leaves[0], id.into());
        }
        let order = |id: u32| json!({"id": id, "amount": 5 - id});
        let orders = |ids: &[u32]| Value::from_iter(ids.iter().copied().map(order));
        let page = |ids: &[u32]| json!({"total": ids.len(), "orders": orders(ids)});
        let printed = |ids: &[u32]| {
            let rows = Vec::from_iter(ids.iter().map(|id| format!("{{'id': {id}, 's': 'open'}}")));
            Value::from(format!("[{}]", rows.join(", ")))
        };
        let lines = |ids: &[u32]| {
            Value::from(String::from_iter(
                ids.iter().map(|id| format!("#{id}\topen\n")),
            ))
        };
        let bare = |ids: &[u32]| json!(ids);
        let keyed = |ids: &[u32]| Value::from_iter(ids.iter().map(|id| (id.to_string(), "open")));
        type Shape<'a> = &'a dyn Fn(&[u32]) -> Value;
        let shapes: [Shape; 6] = [&orders, &page, &printed, &lines, &bare, &keyed];
        for shape in shapes {
            let before = shape(&[1, 2, 3, 4]);
            for (now, has_changed) in [(&[3, 4][..], false), (&[3], true), (&[3, 4, 5], true)] {
                let change = named.change(&before, &shape(now));
                assert_eq!(change.is_some(), has_changed, "{before} {now:?} {change:?}");
            }
        }
        let state = |id: u32, state: &str| json!([{"id": id, "state": state}, {"id": 9}]);
        assert_eq!(named.change(&state(1, "open"), &state(1, "closed")), None);
        let rows = |first: &str, rest: &str| {
            Value::from_iter(
                (5..9).map(|id| json!({"id": id, "s": if id == 5 { first } else { rest }})),
            )
        };
        let change = named
            .change(&rows("a", "open"), &rows("b", "paid"))
            .unwrap();
        assert!(
            change.ends_with(r#"and 2 more, `s`: "open" is now "paid""#),
            "{change}"
        );
        let change = named.change(&state(3, "open"), &state(3, "paid")).unwrap();
        assert!(
            change.ends_with(r#"`state`: "open" is now "paid""#),
            "{change}"
        );
    }
}
