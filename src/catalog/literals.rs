//! Untrusted values and text as Python source, which they cannot break out of.

use serde_json::Value;

use crate::support::exact;
use crate::support::text::{is_unprintable, one_line};

pub fn literal(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            '\n' => quoted.push_str("\\n"),
            _ if is_unprintable(character) => {
                quoted.push_str(&format!("\\U{:08x}", u32::from(character)))
            }
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

pub fn python_value(value: &Value) -> String {
    let join = |items: Vec<String>| items.join(", ");
    match value {
        Value::Null => "None".into(),
        Value::Bool(flag) => if *flag { "True" } else { "False" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => exact::digits(text).map_or_else(|| literal(text), Into::into),
        Value::Array(items) => format!("[{}]", join(items.iter().map(python_value).collect())),
        Value::Object(fields) => {
            format!(
                "{{{}}}",
                join(
                    fields
                        .iter()
                        .map(|(key, item)| format!("{}: {}", literal(key), python_value(item)))
                        .collect()
                )
            )
        }
    }
}

pub fn comment(text: &str, limit: usize) -> String {
    let line = one_line(text, limit);
    if line.is_empty() {
        line
    } else {
        format!("  # {line}")
    }
}
