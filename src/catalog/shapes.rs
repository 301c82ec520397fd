//! The shape of a result, as a JSON Schema: field names and types, and never a value or a key that is data.

use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::literals::literal;

const MAX_DEPTH: usize = 6;
const SAMPLED_ITEMS: usize = 30;
const MAX_FIELDS: usize = 100;
/// An object with one of these is a record, and not a table keyed by names.
const FIELD_WORDS: &str = "id name type title status data items results result value text content message error count \
    total url path description ok success rows state key";

/// The kinds of data that servers put into text: each one's `contentMediaType`, and how a snippet reads it.
const ENCODINGS: [(&str, &str); 2] = [
    ("application/json", "JSON text: read it with json.loads"),
    (
        "text/x-python",
        "a Python repr: read it with ast.literal_eval",
    ),
];

pub fn shape_of(result: &[u8], is_text: bool) -> Value {
    let sampled = if is_text {
        encoding_of(&String::from_utf8_lossy(result)).into()
    } else {
        sample(serde_json::from_slice(result).ok(), 0)
    };
    shape(&[&sampled], 0)
}

/// An empty page, or "no results", must not wipe out what a full one taught.
pub fn supersedes(shape: &Value, known: &Value) -> bool {
    let is_much_smaller = shape.to_string().len() <= known.to_string().len() / 2;
    let is_empty_list = *shape == json!({"type": "array", "items": {}});
    shape != known && !is_much_smaller && !is_empty_list
}

/// A shape as the Python value would look, such as `[{"id": int, "tags": [str]}]`. Below `depth` an object is `dict`.
fn sketch_to(shape: &Value, depth: usize) -> String {
    if let Some(options) = shape["anyOf"].as_array() {
        return Vec::from_iter(options.iter().map(|option| sketch_to(option, depth))).join(" | ");
    }
    let one = |kind: &str| match (kind, shape["properties"].as_object()) {
        ("object", Some(fields)) if depth > 0 => {
            let fields = fields
                .iter()
                .map(|(name, field)| format!("{}: {}", literal(name), sketch_to(field, depth - 1)));
            format!("{{{}}}", Vec::from_iter(fields).join(", "))
        }
        ("object", _) => "dict".to_owned(),
        ("array", _)
            if shape["items"]
                .as_object()
                .is_some_and(|items| !items.is_empty()) =>
        {
            format!("[{}]", sketch_to(&shape["items"], depth))
        }
        ("array", _) => "list".to_owned(),
        ("string", _) => "str".to_owned(),
        ("integer", _) => "int".to_owned(),
        ("number", _) => "float".to_owned(),
        ("boolean", _) => "bool".to_owned(),
        _ => "None".to_owned(),
    };
    match &super::schema::type_names(shape)[..] {
        [] => "Any".to_owned(),
        kinds => Vec::from_iter(kinds.iter().map(|kind| one(kind))).join(" | "),
    }
}

/// The deepest sketch that fits, if the shape has fields to show.
pub fn sketch(shape: &Value, max_chars: usize) -> Option<String> {
    let mut sketches = (1..=MAX_DEPTH).rev().map(|depth| sketch_to(shape, depth));
    sketches
        .find(|sketch| sketch.len() <= max_chars)
        .filter(|sketch| sketch.contains('{'))
}

/// How to read the text that a schema describes, if it holds data.
pub fn how_to_read(schema: &Value) -> Option<&'static str> {
    ENCODINGS
        .into_iter()
        .find(|(media_type, _)| schema["contentMediaType"] == *media_type)
        .map(|(_, advice)| advice)
}

/// The media type of the list or mapping that a text holds, or "".
fn encoding_of(text: &str) -> &'static str {
    let text = text.trim();
    let is_bracketed = matches!(
        text.as_bytes(),
        [b'[', .., b']'] | [b'{', .., b'}'] | [b'(', .., b')']
    );
    // A log line such as `[INFO] done [ok]` has brackets too, but no literal after them.
    let inside = text.trim_start_matches(['[', '{', '(', ' ', '\n']);
    if !is_bracketed {
        ""
    } else if serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() {
        // An empty list is a repr as well, and must not decide between the two.
        if inside.len() > 1 { ENCODINGS[0].0 } else { "" }
    } else if inside.starts_with('\'') || (text.starts_with("[(") && text.ends_with(")]")) {
        ENCODINGS[1].0
    } else {
        ""
    }
}

/// The first items of each list, without building the rest of a result that may be very large. Of a string, only
/// its encoding is kept.
fn sample(json: Option<&RawValue>, depth: usize) -> Value {
    let Some(json) = json.map(RawValue::get).filter(|_| depth <= MAX_DEPTH + 1) else {
        return Value::Null;
    };
    let nested = |json| sample(Some(json), depth + 1);
    match json.as_bytes()[0] {
        b'[' => serde_json::from_str::<Vec<&RawValue>>(json)
            .unwrap_or_default()
            .into_iter()
            .take(SAMPLED_ITEMS)
            .map(nested)
            .collect(),
        b'{' => {
            let fields = serde_json::from_str::<indexmap::IndexMap<String, &RawValue>>(json)
                .unwrap_or_default();
            fields
                .into_iter()
                .take(MAX_FIELDS + 1)
                .map(|(key, json)| (key, nested(json)))
                .collect()
        }
        b'"' if json[1..].starts_with(['[', '{', '(']) => {
            encoding_of(&serde_json::from_str::<String>(json).unwrap_or_default()).into()
        }
        b'"' => "".into(),
        b'-' | b'0'..=b'9' if !json.contains(['.', 'e', 'E']) => 0.into(),
        _ => serde_json::from_str(json).unwrap_or_default(),
    }
}

/// `values` all stand in the same place, such as the items of one list.
fn shape(values: &[&Value], depth: usize) -> Value {
    if depth > MAX_DEPTH {
        return json!({});
    }
    let mut members = Vec::new();
    let objects: Vec<&Map<String, Value>> = values
        .iter()
        .filter_map(|value| value.as_object())
        .collect();
    if !objects.is_empty() {
        members.push(object_shape(&objects, depth));
    }
    if values.iter().any(|value| value.is_array()) {
        let items: Vec<&Value> = values
            .iter()
            .filter_map(|value| value.as_array())
            .flatten()
            .take(SAMPLED_ITEMS)
            .collect();
        members.push(json!({"type": "array", "items": shape(&items, depth + 1)}));
    }
    let has = |name| values.iter().any(|value| type_name(value) == name);
    let scalars = ["string", "number", "integer", "boolean", "null"].into_iter();
    members.extend(
        scalars
            .filter(|name| has(*name) && !(*name == "integer" && has("number")))
            .map(|name| json!({"type": name})),
    );
    let encoding = values
        .iter()
        .filter_map(|value| value.as_str())
        .find(|encoding| !encoding.is_empty());
    if let (Some(encoding), [only]) = (encoding, &mut members[..]) {
        only["contentMediaType"] = encoding.into();
    }
    match members.len() {
        0 => json!({}),
        1 => members.remove(0),
        _ => json!({"anyOf": members}),
    }
}

fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

fn looks_like_a_field(key: &str) -> bool {
    let letters = key.trim_start_matches(['_', '$', '@']);
    key.len() <= 40
        && letters.starts_with(|c: char| c.is_ascii_alphabetic())
        && letters
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || c == '_')
        && letters.chars().filter(char::is_ascii_digit).count() <= 2
}

fn object_shape(objects: &[&Map<String, Value>], depth: usize) -> Value {
    let mut fields = indexmap::IndexMap::<&str, Vec<&Value>>::new();
    for (key, value) in objects
        .iter()
        .flat_map(|object| object.iter().take(MAX_FIELDS + 1))
    {
        fields.entry(key).or_default().push(value);
    }
    let all: Vec<&Value> = fields
        .values()
        .flatten()
        .copied()
        .filter(|value| !value.is_null())
        .collect();
    // In doubt, keys are data: {"alice": 3, "bob": 5} cannot be told from {"open": 3, "closed": 5}.
    let numeric = |name| if name == "integer" { "number" } else { name };
    let mixed_types = all
        .iter()
        .any(|value| numeric(type_name(value)) != numeric(type_name(all[0])));
    let has_field_word = fields.keys().any(|key| {
        FIELD_WORDS
            .split(' ')
            .any(|word| word.eq_ignore_ascii_case(key))
    });
    let keys_recur =
        objects.len() > 2 && fields.values().all(|values| values.len() == objects.len());
    let plausible = fields.len() <= MAX_FIELDS
        && fields.keys().filter(|key| looks_like_a_field(key)).count() * 4 >= fields.len() * 3;
    if !plausible || !(mixed_types || has_field_word || keys_recur) {
        return json!({"type": "object", "additionalProperties": shape(&all[..all.len().min(SAMPLED_ITEMS)], depth + 1)});
    }
    fields.retain(|key, _| looks_like_a_field(key));
    let required: Vec<&str> = fields
        .iter()
        .filter(|(_, values)| values.len() == objects.len())
        .map(|(key, _)| *key)
        .collect();
    let properties: Map<String, Value> = fields
        .iter()
        .map(|(key, values)| ((*key).to_owned(), shape(values, depth + 1)))
        .collect();
    json!({"type": "object", "properties": properties, "required": required})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_holds_data_says_how_to_read_it() {
        let cases = [
            ("[{'id': 1, 'note': None}]", Some("ast.literal_eval")),
            ("[(1, 'a')]", Some("ast.literal_eval")),
            (r#"{"rows": [[1]]}"#, Some("json.loads")),
            ("[]", None),
            ("[INFO] done [ok]", None),
            ("plain", None),
        ];
        for (text, expected) in cases {
            for shape in [
                shape_of(text.as_bytes(), true),
                shape_of(json!(text).to_string().as_bytes(), false),
            ] {
                assert_eq!(shape["type"], "string");
                assert_eq!(
                    how_to_read(&shape).and_then(|advice| advice.rsplit(' ').next()),
                    expected,
                    "{text}"
                );
            }
        }
    }

    #[test]
    fn keys_that_are_data_are_not_kept() {
        let result = json!({
            "total": 2,
            "by_user": {"alice": {"id": 1}, "bob": {"id": 2}},
            "by_mail": {"carol@example.com": 1, "dave@example.com": "x"},
            "scores": {"erin": 3, "frank": 5.5},
            "rows": [{"id": 1, "note": "private"}, {"id": 2, "note": null}],
        });
        let shape = shape_of(result.to_string().as_bytes(), false);
        for data in ["alice", "carol", "erin", "private"] {
            assert!(!shape.to_string().contains(data), "{data} in {shape}");
        }
        assert_eq!(
            shape["properties"]["by_user"]["additionalProperties"]["properties"],
            json!({"id": {"type": "integer"}})
        );
        assert_eq!(
            shape["properties"]["rows"]["items"]["properties"]["note"],
            json!({"anyOf": [{"type": "string"}, {"type": "null"}]})
        );
    }
}
