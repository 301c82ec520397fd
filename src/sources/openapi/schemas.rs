//! Copying a description's schemas into one that stands by itself, as far as a stub or a check has use for them.

use std::collections::{HashMap, HashSet, VecDeque};

use serde_json::{Map, Value};

use super::document::Node;

/// After this many schemas, one that is nested in a value counts as "anything". Microsoft Graph's all refer to each other.
const NESTED_SCHEMAS: usize = 400;
/// The same for those that describe the value itself.
const ALL_SCHEMAS: usize = 5000;
const KEPT: [&str; 14] = [
    "type",
    "format",
    "description",
    "enum",
    "const",
    "default",
    "required",
    "nullable",
    "readOnly",
    "minimum",
    "maximum",
    "minItems",
    "maxItems",
    "contentMediaType",
];

#[derive(Default)]
pub struct Bundle<'a> {
    names: HashMap<usize, String>,
    taken: HashSet<String>,
    /// What is referred to and not yet copied, and whether it is nested in a value.
    waiting: VecDeque<(String, Node<'a>, bool)>,
    copied: usize,
}

impl<'a> Bundle<'a> {
    /// The schema, with references that lead into what `finish` returns.
    pub fn add(&mut self, schema: Node<'a>) -> Value {
        self.copy(&schema.value(), schema, false)
    }

    /// The `$defs` for all that was added.
    pub fn finish(mut self) -> Value {
        let mut definitions = Map::new();
        while let Some((name, node, is_nested)) = self.waiting.pop_front() {
            let limit = if is_nested {
                NESTED_SCHEMAS
            } else {
                ALL_SCHEMAS
            };
            let schema = if self.copied < limit {
                self.copy(&node.value(), node, is_nested)
            } else {
                self.copy(&outline(node), node, is_nested)
            };
            definitions.insert(name, schema);
        }
        definitions.into()
    }

    fn refer(&mut self, reference: &str, from: Node<'a>, is_nested: bool) -> Option<String> {
        let target = Some(from.resolve(reference)).filter(|target| target.exists())?;
        if let Some(name) = self.names.get(&target.identity()) {
            let waits = self.waiting.iter_mut().find(|(other, ..)| other == name);
            waits.into_iter().for_each(|waits| waits.2 &= is_nested);
            return Some(format!("#/$defs/{name}"));
        }
        let last = reference.rsplit('/').next().unwrap_or_default();
        let stem = last
            .trim_end_matches(".json")
            .trim_end_matches(".yaml")
            .trim_end_matches(".yml");
        let stem = stem.rsplit('.').next().unwrap_or_default();
        let mut name = stem.replace(|c: char| !c.is_alphanumeric(), "_");
        if !self.taken.insert(name.clone()) {
            name += &format!("-{}", self.taken.len());
            self.taken.insert(name.clone());
        }
        self.names.insert(target.identity(), name.clone());
        if is_nested {
            self.waiting.push_back((name.clone(), target, true));
        } else {
            self.waiting.push_front((name.clone(), target, false));
        }
        Some(format!("#/$defs/{name}"))
    }

    fn copy(&mut self, schema: &Value, from: Node<'a>, is_nested: bool) -> Value {
        self.copied += 1;
        let mut kept = Map::new();
        for (key, value) in schema.as_object().into_iter().flatten() {
            let value = match (key.as_str(), value) {
                ("$ref", Value::String(reference)) => self.refer(reference, from, is_nested).into(),
                ("properties", Value::Object(fields)) => fields
                    .iter()
                    .map(|(name, field)| (name.clone(), self.copy(field, from, true)))
                    .collect(),
                ("allOf" | "anyOf" | "oneOf", Value::Array(parts)) => parts
                    .iter()
                    .map(|part| self.copy(part, from, is_nested))
                    .collect(),
                ("items" | "additionalProperties", Value::Object(_)) => {
                    self.copy(value, from, true)
                }
                ("additionalProperties", Value::Bool(_)) => value.clone(),
                (key, _) if KEPT.contains(&key) => value.clone(),
                _ => continue,
            };
            if !value.is_null() || key == "const" {
                kept.insert(key.clone(), value);
            }
        }
        let mut kept = Value::Object(kept);
        mend(&mut kept, schema);
        kept
    }
}

/// What decides how a value is sent. Without it, a `None` that should clear a field would be left out.
fn outline(schema: Node) -> Value {
    let members = schema.members().into_iter();
    let deciding = ["type", "format", "nullable", "x-nullable", "readOnly"];
    let kept = members.filter(|(key, _)| deciding.contains(&key.as_str()));
    kept.map(|(key, node)| (key, node.value())).collect()
}

fn has_type(value: &Value, name: &str) -> bool {
    match name {
        "string" => value.is_string(),
        "integer" | "number" => value.is_number(),
        "boolean" => value.is_boolean(),
        "array" => value.is_array(),
        _ => true,
    }
}

/// Turns OpenAPI's own words into JSON Schema's, and drops what would refuse every value.
fn mend(kept: &mut Value, original: &Value) {
    if original["x-nullable"] == true {
        kept["nullable"] = true.into();
    }
    let encodes = original.get("contentEncoding").is_some();
    let has_media_type = kept.get("contentMediaType").is_some() && !encodes;
    if kept["type"] == "file" || has_media_type {
        kept["format"] = "binary".into();
    }
    let kind = kept["type"].as_str().unwrap_or_default().to_owned();
    let values = kept["enum"].as_array();
    let has_wrong_enum =
        values.is_some_and(|values| !values.iter().any(|value| has_type(value, &kind)));
    let is_read_only = |name: &str| original["properties"][name]["readOnly"] == true;
    if let Some(Value::Array(names)) = kept.get_mut("required") {
        names.retain(|name| !name.as_str().is_some_and(is_read_only));
    }
    let is_bytes = kept["format"] == "binary" || kept["format"] == "byte" || encodes;
    let Some(kept) = kept.as_object_mut() else {
        return;
    };
    // Bytes reach us as an object, so no type can be checked.
    if is_bytes {
        kept.shift_remove("type");
    }
    if has_wrong_enum {
        kept.shift_remove("enum");
    }
    if !kept.get("required").is_some_and(Value::is_array) {
        kept.shift_remove("required");
    }
}
