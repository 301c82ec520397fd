//! Reading JSON Schemas that may be wrong in any way. What cannot be read counts as "anything".

use std::collections::{HashSet, VecDeque};
use std::sync::LazyLock;

use indexmap::IndexMap;
use serde_json::{Value, json};

/// How deep references and nested schemas are followed.
pub const MAX_DEPTH: usize = 12;
/// How many schemas are read of those that apply to one value: those that always do, and those of its branches.
const MAX_PARTS: usize = 256;
const MAX_BRANCH_PARTS: usize = 1024;

/// It stands for the branches that were not read.
static ANY_FIELDS: LazyLock<Value> = LazyLock::new(|| json!({"additionalProperties": true}));

pub fn object_or_any(schema: Value) -> Value {
    if schema.is_object() {
        schema
    } else {
        json!({"type": "object"})
    }
}

/// What a reference within the document leads to. Any other is never fetched, and gives `Null`.
fn target<'a>(root: &'a Value, reference: &str) -> &'a Value {
    let Some(pointer) = reference.strip_prefix('#') else {
        return &Value::Null;
    };
    let decoded = || percent_encoding::percent_decode_str(pointer).decode_utf8_lossy();
    root.pointer(pointer)
        .or_else(|| root.pointer(&decoded()))
        .unwrap_or(&Value::Null)
}

/// Follows references, and an `allOf` that only wraps one schema.
pub fn resolve<'a>(root: &'a Value, mut schema: &'a Value) -> &'a Value {
    for _ in 0..MAX_DEPTH {
        let lone_part = schema["allOf"]
            .as_array()
            .filter(|parts| parts.len() == 1 && schema.get("properties").is_none());
        schema = match (schema["$ref"].as_str(), lone_part) {
            (Some(reference), _) => target(root, reference),
            (None, Some(parts)) => &parts[0],
            (None, None) => return schema,
        };
    }
    &Value::Null
}

pub fn contains(parts: &[&Value], schema: &Value) -> bool {
    parts.iter().any(|part| std::ptr::eq(*part, schema))
}

/// These schemas and all that they take in by `$ref` and `allOf`, the nearest first. A value must fit every one.
pub fn parts<'a>(root: &'a Value, schemas: &[&'a Value]) -> Vec<&'a Value> {
    let mut found = Vec::new();
    let mut queue = VecDeque::from_iter(schemas.iter().copied());
    while let Some(schema) = queue.pop_front().filter(|_| found.len() < MAX_PARTS) {
        if schema.is_object() && !contains(&found, schema) {
            found.push(schema);
            queue.extend(
                schema["$ref"]
                    .as_str()
                    .map(|reference| target(root, reference)),
            );
            queue.extend(
                schema["allOf"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .take(MAX_PARTS),
            );
        }
    }
    found
}

/// The first value that any of the parts has for a keyword.
pub fn keyword<'a>(parts: &[&'a Value], name: &str) -> Option<&'a Value> {
    parts.iter().find_map(|part| part.get(name))
}

/// The schemas that apply to some of a schema's values and not to others.
fn branches(schema: &Value) -> impl Iterator<Item = &Value> {
    let listed = ["anyOf", "oneOf"]
        .into_iter()
        .filter_map(|key| schema[key].as_array())
        .flatten();
    let conditional = ["then", "else"]
        .into_iter()
        .filter_map(|key| schema.get(key));
    let dependent = ["dependentSchemas", "dependencies"]
        .into_iter()
        .filter_map(|key| schema[key].as_object());
    listed
        .chain(conditional)
        .chain(dependent.flat_map(|schemas| schemas.values()))
}

/// The parts of each branch of these parts, and of the branches within those.
pub fn branch_parts<'a>(root: &'a Value, certain: &[&'a Value]) -> Vec<Vec<&'a Value>> {
    let mut found = Vec::new();
    let mut seen: HashSet<*const Value> = certain
        .iter()
        .map(|part| std::ptr::from_ref(*part))
        .collect();
    let mut queue = VecDeque::from_iter(certain.iter().flat_map(|part| branches(part)));
    while let Some(branch) = queue.pop_front().filter(|_| seen.len() < MAX_BRANCH_PARTS) {
        let own = parts(root, &[branch]);
        for part in own
            .iter()
            .filter(|part| seen.insert(std::ptr::from_ref(**part)))
        {
            queue.extend(branches(part));
        }
        found.push(own);
    }
    if !queue.is_empty() {
        found.push(vec![&*ANY_FIELDS]);
    }
    found
}

#[derive(Default)]
pub struct Field<'a> {
    /// A value of the field fits all the schemas of at least one of these lists.
    pub variants: Vec<Vec<&'a Value>>,
    /// Whether the object lists it as required in every case.
    pub required: bool,
}

impl<'a> Field<'a> {
    /// Everything that describes the field in any of its variants.
    pub fn parts(&self, root: &'a Value) -> Vec<&'a Value> {
        parts(root, &self.variants.concat())
    }

    pub fn description(&self, root: &'a Value) -> &'a str {
        self.parts(root)
            .into_iter()
            .find_map(|part| part["description"].as_str())
            .unwrap_or_default()
    }

    pub fn default_value(&self, root: &'a Value) -> Option<&'a Value> {
        keyword(&self.parts(root), "default")
    }

    /// Whether a variant names `null` as a value.
    pub fn is_nullable(&self, root: &'a Value) -> bool {
        self.variants
            .iter()
            .flatten()
            .any(|schema| is_nullable(root, schema))
    }
}

/// The properties of an object that fits all of `schemas`, in their order, and then those of its branches.
pub fn fields<'a>(root: &'a Value, schemas: &[&'a Value]) -> IndexMap<&'a str, Field<'a>> {
    let declared = |parts: &[&'a Value]| {
        let mut by_name = IndexMap::<&str, Vec<&Value>>::new();
        for (name, schema) in parts
            .iter()
            .filter_map(|part| part["properties"].as_object())
            .flatten()
        {
            by_name.entry(name).or_default().push(schema);
        }
        by_name
    };
    let required = |parts: &[&'a Value]| -> Vec<&'a str> {
        parts
            .iter()
            .filter_map(|part| part["required"].as_array())
            .flatten()
            .filter_map(Value::as_str)
            .collect()
    };
    let certain = parts(root, schemas);
    let branches = branch_parts(root, &certain);
    let always = declared(&certain);
    let mut fields: IndexMap<&str, Field> = always
        .iter()
        .map(|(name, own)| {
            (
                *name,
                Field {
                    variants: vec![own.clone()],
                    required: false,
                },
            )
        })
        .collect();
    let is_cut = branches
        .last()
        .is_some_and(|last| contains(last, &ANY_FIELDS));
    for (name, own) in branches.iter().flat_map(|branch| declared(branch)) {
        let common = always.get(name).map(Vec::as_slice).unwrap_or_default();
        let variants = &mut fields.entry(name).or_default().variants;
        variants.push([common, &own].concat());
        if is_cut && common.is_empty() {
            // A branch that was not read may allow more.
            *variants = vec![Vec::new()];
        }
    }
    for name in required(&certain) {
        fields.entry(name).or_default().required = true;
    }
    for name in branches.iter().flat_map(|branch| required(branch)) {
        fields.entry(name).or_default();
    }
    fields
}

/// The schemas of the properties that an object invites beyond its fields. Saying nothing of them is no invitation.
pub fn other_fields<'a>(root: &'a Value, schemas: &[&'a Value]) -> Vec<&'a Value> {
    let certain = parts(root, schemas);
    let all = [certain.clone(), branch_parts(root, &certain).concat()].concat();
    let mut found = Vec::new();
    for part in all {
        found.extend(
            ["additionalProperties", "unevaluatedProperties"]
                .into_iter()
                .filter_map(|key| part.get(key)),
        );
        found.extend(
            part["patternProperties"]
                .as_object()
                .into_iter()
                .flat_map(|patterns| patterns.values()),
        );
    }
    found.retain(|schema| **schema != false);
    found
}

pub fn type_names(schema: &Value) -> Vec<&str> {
    match &schema["type"] {
        Value::String(name) => vec![name],
        Value::Array(names) => names
            .iter()
            .filter_map(Value::as_str)
            .take(MAX_PARTS)
            .collect(),
        _ => Vec::new(),
    }
}

/// Whether the schema names `null` as a value.
pub fn is_nullable(root: &Value, schema: &Value) -> bool {
    let names_null = |part: &&Value| {
        part["nullable"] == true
            || type_names(part).contains(&"null")
            || part.get("const") == Some(&Value::Null)
            || part["enum"]
                .as_array()
                .is_some_and(|values| values.contains(&Value::Null))
    };
    let certain = parts(root, &[schema]);
    certain.iter().any(names_null)
        || branch_parts(root, &certain)
            .iter()
            .flatten()
            .any(names_null)
}

/// The schema of what a snippet receives: a lone `result` property is a wrapper, and is taken off.
pub fn unwrapped(output: &Value) -> &Value {
    match output["properties"].as_object() {
        Some(properties) if properties.len() == 1 && fields(output, &[output]).len() == 1 => {
            properties.get("result").unwrap_or(output)
        }
        _ => output,
    }
}
