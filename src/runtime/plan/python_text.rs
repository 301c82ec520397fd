//! A JSON value as Python's `str` and `repr` write what `json.loads` makes of it.

use serde_json::Value;

use crate::support::exact;

pub fn str_of(value: &Value) -> String {
    match value {
        Value::String(_) => exact::to_word(value),
        _ => repr_of(value),
    }
}

pub fn repr_of(value: &Value) -> String {
    match value {
        Value::Null => "None".into(),
        Value::Bool(true) => "True".into(),
        Value::Bool(false) => "False".into(),
        Value::Number(number) => match number.as_f64().filter(|_| number.is_f64()) {
            Some(float) => repr_of_float(float),
            None => number.to_string(),
        },
        Value::String(text) => exact::digits(text).map_or_else(|| repr_of_text(text), Into::into),
        Value::Array(items) => {
            format!("[{}]", Vec::from_iter(items.iter().map(repr_of)).join(", "))
        }
        Value::Object(fields) => {
            let field =
                |(key, item): (&String, _)| format!("{}: {}", repr_of_text(key), repr_of(item));
            format!(
                "{{{}}}",
                Vec::from_iter(fields.iter().map(field)).join(", ")
            )
        }
    }
}

/// Rust takes the same digits, and changes to an exponent at the same sizes. Only that is spelt otherwise.
fn repr_of_float(float: f64) -> String {
    let written = format!("{float:?}");
    let exponent = written
        .split_once('e')
        .and_then(|(digits, it)| Some((digits, it.parse::<i32>().ok()?)));
    exponent.map_or(written.clone(), |(digits, exponent)| {
        format!("{digits}e{exponent:+03}")
    })
}

/// Inside a text, Rust's `Debug` escapes the same categories of Unicode as Python.
fn is_printable(character: char) -> bool {
    format!("a{character}").escape_debug().count() == 2
}

fn repr_of_text(text: &str) -> String {
    let quote = if text.contains('\'') && !text.contains('"') {
        '"'
    } else {
        '\''
    };
    let mut written = String::from(quote);
    for character in text.chars() {
        match (character, u32::from(character)) {
            _ if character == quote || character == '\\' => written.extend(['\\', character]),
            ('\n' | '\r' | '\t', _) => written.extend(character.escape_default()),
            (' '..='~', _) => written.push(character),
            (_, 0x80..) if is_printable(character) => written.push(character),
            (_, code @ ..0x100) => written += &format!("\\x{code:02x}"),
            (_, code @ ..0x10000) => written += &format!("\\u{code:04x}"),
            (_, code) => written += &format!("\\U{code:08x}"),
        }
    }
    written.push(quote);
    written
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_as_cpython_prints_them() {
        for (json, printed) in [
            (
                "[null, true, -3, 100000000000000000001]",
                "[None, True, -3, 100000000000000000001]",
            ),
            (
                "[1.0, 0.0001, 0.00001, 1e15, 1e16, 1.5e300]",
                "[1.0, 0.0001, 1e-05, 1000000000000000.0, 1e+16, 1.5e+300]",
            ),
            (r#"{"it's": "\"it's\"\n\\"}"#, r#"{"it's": '"it\'s"\n\\'}"#),
            (
                r#"["e\u0301\u00a0\u0000\u200b\ud83d\ude00\udb40\udc01"]"#,
                "['e\u{301}\\xa0\\x00\\u200b\u{1f600}\\U000e0001']",
            ),
            (r#""plain""#, "plain"),
        ] {
            assert_eq!(
                str_of(&exact::from_slice(json.as_bytes()).unwrap()),
                printed
            );
        }
    }
}
