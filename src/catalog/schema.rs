//! Reading JSON Schemas that may be wrong in any way. What cannot be read counts as "anything".

use indexmap::IndexMap;
use serde_json::{Value, json};

/// How deep references and nested schemas are followed.
pub const MAX_DEPTH: usize = 12;
const MAX_BRANCHES: usize = 64;

pub fn object_or_any(schema: Value) -> Value {
    if schema.is_object() { schema } else { json!({"type": "object"}) }
}

/// Follows references within the document; any other is never fetched, and gives `Null`.
pub fn resolve<'a>(root: &'a Value, mut schema: &'a Value) -> &'a Value {
    for _ in 0..MAX_DEPTH {
        let lone_part =
            schema["allOf"].as_array().filter(|parts| parts.len() == 1 && schema.get("properties").is_none());
        schema = match (schema["$ref"].as_str(), lone_part) {
            (Some(reference), _) => {
                reference.strip_prefix('#').and_then(|pointer| root.pointer(pointer)).unwrap_or(&Value::Null)
            }
            (None, Some(parts)) => &parts[0],
            (None, None) => return schema,
        };
    }
    &Value::Null
}

pub struct Field<'a> {
    pub schema: &'a Value,
    pub required: bool,
}

/// An object's properties in their order, with those of its `allOf`, `anyOf` and `oneOf` parts.
pub fn fields<'a>(root: &'a Value, schema: &'a Value) -> IndexMap<&'a str, Field<'a>> {
    let schema = resolve(root, schema);
    let parts =
        |key: &str| schema[key].as_array().into_iter().flatten().take(MAX_BRANCHES).map(|part| resolve(root, part));
    let certain: Vec<&Value> = std::iter::once(schema).chain(parts("allOf")).collect();
    let mut fields = IndexMap::new();
    for part in certain.iter().copied().chain(parts("anyOf")).chain(parts("oneOf")) {
        for (name, schema) in part["properties"].as_object().into_iter().flatten() {
            fields.entry(name.as_str()).or_insert(Field { schema, required: false });
        }
    }
    for name in certain.iter().filter_map(|part| part["required"].as_array()).flatten().filter_map(Value::as_str) {
        fields.entry(name).or_insert(Field { schema: &Value::Null, required: true }).required = true;
    }
    fields
}

pub fn type_names(schema: &Value) -> Vec<&str> {
    match &schema["type"] {
        Value::String(name) => vec![name],
        Value::Array(names) => names.iter().filter_map(Value::as_str).take(MAX_BRANCHES).collect(),
        _ => Vec::new(),
    }
}

pub fn alternatives(schema: &Value) -> Option<&[Value]> {
    let list = schema["anyOf"].as_array().or(schema["oneOf"].as_array()).filter(|list| !list.is_empty())?;
    Some(&list[..list.len().min(MAX_BRANCHES)])
}

/// Whether the schema names `null` as a value.
pub fn is_nullable(root: &Value, schema: &Value) -> bool {
    let plainly = |schema| {
        let schema = resolve(root, schema);
        schema["nullable"] == true
            || type_names(schema).contains(&"null")
            || schema["enum"].as_array().is_some_and(|values| values.contains(&Value::Null))
    };
    plainly(schema) || alternatives(resolve(root, schema)).is_some_and(|list| list.iter().any(plainly))
}

pub fn description<'a>(root: &'a Value, schema: &'a Value) -> &'a str {
    schema["description"].as_str().or(resolve(root, schema)["description"].as_str()).unwrap_or_default()
}

/// The schema of what a snippet receives: a lone `result` property is a wrapper, and is taken off.
pub fn unwrapped(output: &Value) -> &Value {
    match output["properties"].as_object() {
        Some(properties) if properties.len() == 1 => properties.get("result").unwrap_or(output),
        _ => output,
    }
}
