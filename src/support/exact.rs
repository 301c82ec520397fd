//! JSON in which integers of any size stay exact.
//!
//! A `serde_json::Value` rounds an integer beyond 64 bits to a float, and the feature that would prevent it breaks
//! rmcp's untagged enums. So [`from_slice`] reads such an integer as a *stand-in*: a string of a random prefix and the
//! digits. [`to_vec`] and [`to_string`] write it as a number again. Nobody outside this process knows the prefix, so
//! their strings stay strings.

use std::borrow::Cow;
use std::sync::LazyLock;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Every integer with fewer digits than this fits in 64 bits.
const LONG_DIGITS: usize = 19;

static PREFIX: LazyLock<String> = LazyLock::new(|| {
    let random = || getrandom::u64().expect("the operating system provides randomness");
    format!("integer-{:016x}{:016x}:", random(), random())
});

pub fn from_slice<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    serde_json::from_slice(&with_stand_ins(json))
}

pub fn to_vec(value: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec(value).map(without_stand_ins)
}

pub fn to_string(value: &Value) -> String {
    text_without_stand_ins(value.to_string())
}

pub fn to_string_pretty(value: &Value) -> String {
    text_without_stand_ins(format!("{value:#}"))
}

/// The digits that a string stands in for, if it is a stand-in.
pub fn digits(text: &str) -> Option<&str> {
    text.strip_prefix(PREFIX.as_str())
        .filter(|digits| is_integer(digits.as_bytes()))
}

/// A string as its text, and any other value as its JSON.
pub fn to_word(value: &Value) -> String {
    match value {
        Value::String(text) => digits(text).unwrap_or(text).to_owned(),
        other => to_string(other),
    }
}

fn has_stand_in(value: &Value) -> bool {
    match value {
        Value::String(text) => digits(text).is_some(),
        Value::Array(items) => items.iter().any(has_stand_in),
        Value::Object(fields) => fields.values().any(has_stand_in),
        Value::Null | Value::Bool(_) | Value::Number(_) => false,
    }
}

/// The value with the nearest float for each stand-in, for code that must see a number there.
pub fn rounded(value: &Value) -> Cow<'_, Value> {
    if !has_stand_in(value) {
        return Cow::Borrowed(value);
    }
    Cow::Owned(match value {
        Value::Array(items) => items
            .iter()
            .map(|item| rounded(item).into_owned())
            .collect(),
        Value::Object(fields) => fields
            .iter()
            .map(|(key, item)| (key.clone(), rounded(item).into_owned()))
            .collect(),
        stand_in => {
            let nearest: f64 = to_word(stand_in).parse().unwrap_or_default();
            nearest.clamp(f64::MIN, f64::MAX).into()
        }
    })
}

/// Undoes [`rounded`] in a copy that has been edited since, wherever the edit left the number as it was.
pub fn unround(edited: &mut Value, original: &Value) {
    match (edited, original) {
        (Value::Array(items), Value::Array(originals)) => {
            for (item, original) in items.iter_mut().zip(originals) {
                unround(item, original);
            }
        }
        (Value::Object(fields), Value::Object(originals)) => {
            for (key, item) in fields {
                unround(item, originals.get(key).unwrap_or(&Value::Null));
            }
        }
        (edited, Value::String(_)) if edited.is_f64() && *edited == *rounded(original) => {
            *edited = original.clone()
        }
        _ => {}
    }
}

fn is_integer(token: &[u8]) -> bool {
    let digits = token.strip_prefix(b"-").unwrap_or(token);
    digits.first().is_some_and(|first| *first != b'0') && digits.iter().all(u8::is_ascii_digit)
}

fn is_large_integer(token: &[u8]) -> bool {
    if token.len() < LONG_DIGITS || !is_integer(token) {
        return false;
    }
    let token = String::from_utf8_lossy(token);
    token.parse::<i64>().is_err() && token.parse::<u64>().is_err()
}

/// Nearly every message has no such run of digits, and this finds that out from a fraction of its bytes.
fn has_long_digits(json: &[u8]) -> bool {
    let mut start = 0;
    while let Some(window) = json.get(start..start + LONG_DIGITS) {
        match window.iter().rposition(|byte| !byte.is_ascii_digit()) {
            Some(other) => start += other + 1,
            None => return true,
        }
    }
    false
}

/// The position after the string that opens at `start`.
fn end_of_string(json: &[u8], start: usize) -> usize {
    let mut at = start + 1;
    while let Some(offset) = json
        .get(at..)
        .and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
    {
        if json[at + offset] == b'"' {
            return at + offset + 1;
        }
        at += offset + 2;
    }
    json.len()
}

/// For text that another parser will read. Whatever is not JSON in it stays as it is.
pub fn with_stand_ins(json: &[u8]) -> Cow<'_, [u8]> {
    if !has_long_digits(json) {
        return Cow::Borrowed(json);
    }
    let is_in_number = |byte: &&u8| byte.is_ascii_digit() || b"+-.eE".contains(byte);
    let mut changed = Vec::new();
    let mut copied = 0;
    let mut at = 0;
    while at < json.len() {
        if json[at] == b'"' {
            at = end_of_string(json, at);
            continue;
        }
        let end = at + json[at..].iter().take_while(is_in_number).count().max(1);
        if is_large_integer(&json[at..end]) {
            for part in [
                &json[copied..at],
                b"\"",
                PREFIX.as_bytes(),
                &json[at..end],
                b"\"",
            ] {
                changed.extend_from_slice(part);
            }
            copied = end;
        }
        at = end;
    }
    if copied == 0 {
        return Cow::Borrowed(json);
    }
    changed.extend_from_slice(&json[copied..]);
    Cow::Owned(changed)
}

fn without_stand_ins(json: Vec<u8>) -> Vec<u8> {
    static OPENING: LazyLock<memchr::memmem::Finder> =
        LazyLock::new(|| memchr::memmem::Finder::new(&format!("\"{}", *PREFIX)).into_owned());
    let mut changed = Vec::new();
    let mut copied = 0;
    for start in OPENING.find_iter(&json) {
        let end = end_of_string(&json, start);
        let digits = json
            .get(start + OPENING.needle().len()..end - 1)
            .unwrap_or_default();
        let is_escaped = json[..start].ends_with(b"\\");
        if start >= copied && !is_escaped && is_integer(digits) {
            changed.extend_from_slice(&json[copied..start]);
            changed.extend_from_slice(digits);
            copied = end;
        }
    }
    if copied == 0 {
        return json;
    }
    changed.extend_from_slice(&json[copied..]);
    changed
}

fn text_without_stand_ins(json: String) -> String {
    // Only ASCII is taken out, so the text is still UTF-8.
    String::from_utf8(without_stand_ins(json.into_bytes())).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn text_survives_being_a_value() {
        let huge = format!("[-{}]", "7".repeat(5000));
        for json in [
            "100000000000000000001",
            r#"{"a":[18446744073709551615,18446744073709551616,-9223372036854775808,-9223372036854775809]}"#,
            r#"["100000000000000000001","a\"100000000000000000001 \\",100000000000000000001]"#,
            &huge,
        ] {
            assert_eq!(to_string(&from_slice(json.as_bytes()).unwrap()), json);
        }
    }

    #[test]
    fn floats_and_integers_that_fit_stay_numbers() {
        let json = b"[100000000000000000001.0, 0.100000000000000000001, 100000000000000000001e1, 18446744073709551615]";
        assert_eq!(
            from_slice::<Value>(json).unwrap(),
            json!([1e20, 0.1, 1e21, u64::MAX])
        );
    }

    #[test]
    fn an_edit_of_the_rounded_copy_keeps_the_other_integers() {
        let original: Value =
            from_slice(br#"{"a":100000000000000000001,"b":100000000000000000001}"#).unwrap();
        let mut edited = rounded(&original).into_owned();
        assert_eq!(edited, json!({"a": 1e20, "b": 1e20}));
        edited["b"] = 2.into();
        unround(&mut edited, &original);
        assert_eq!(to_string(&edited), r#"{"a":100000000000000000001,"b":2}"#);
    }

    proptest::proptest! {
        #![proptest_config(proptest::prelude::ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        })]

        #[test]
        fn any_text_comes_back_as_it_was(text in r#"([0-9]{17,23}|["\\,.e\[ -]){0,12}"#) {
            // A backslash outside a string is no JSON, and would pass for the escape of a quote.
            let text = text.replace('\\', r#""\\""#);
            let back = without_stand_ins(with_stand_ins(text.as_bytes()).into_owned());
            proptest::prop_assert_eq!(String::from_utf8(back).unwrap(), text);
        }
    }
}
