//! JSON Schemas as Python type expressions, with a `TypedDict` for each object.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;

use heck::ToUpperCamelCase;
use serde_json::Value;

use super::identifiers::{identifier, is_identifier, is_reserved};
use super::schema;
use crate::support::exact;
use crate::support::text::{is_unprintable, one_line, shorten};

/// Past these a stub says `Any` or `dict`, and `detail="full"` has the rest.
const MAX_NODES: usize = 2000;
const MAX_CLASSES: usize = 40;
const MAX_FIELDS: usize = 100;
const FIELD_COMMENT_CHARS: usize = 200;

pub fn literal(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            '\n' => quoted.push_str("\\n"),
            _ if is_unprintable(character) => quoted.push_str(&format!("\\U{:08x}", u32::from(character))),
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
                join(fields.iter().map(|(key, item)| format!("{}: {}", literal(key), python_value(item))).collect())
            )
        }
    }
}

pub fn comment(text: &str, limit: usize) -> String {
    let line = one_line(text, limit);
    if line.is_empty() { line } else { format!("  # {line}") }
}

pub struct Types<'a> {
    /// Definitions, each before its first use.
    pub classes: Vec<String>,
    /// The same shape is one class, wherever it stands.
    named: Vec<(&'a Value, String)>,
    bodies: HashMap<String, String>,
    unfinished: Vec<String>,
    taken: HashSet<String>,
    nodes: usize,
    max_literal_chars: usize,
}

impl<'a> Types<'a> {
    pub fn new(max_literal_chars: usize) -> Self {
        let taken = ["Any", "Literal", "TypedDict", "NotRequired"].map(String::from).into();
        Self {
            classes: Vec::new(),
            named: Vec::new(),
            bodies: HashMap::new(),
            unfinished: Vec::new(),
            taken,
            nodes: 0,
            max_literal_chars,
        }
    }

    /// `hint` names the class of an object that has no name of its own.
    pub fn of(&mut self, root: &'a Value, schema: &'a Value, hint: &str) -> String {
        self.expression(root, schema, hint, 0)
    }

    fn expression(&mut self, root: &'a Value, original: &'a Value, hint: &str, depth: usize) -> String {
        self.nodes += 1;
        let schema = schema::resolve(root, original);
        if depth > schema::MAX_DEPTH || self.nodes > MAX_NODES {
            return "Any".into();
        }
        let hint = original["$ref"]
            .as_str()
            .filter(|target| target.contains("efs/") || target.contains("definitions/"))
            .and_then(|target| target.rsplit('/').next())
            .unwrap_or(hint);
        let values = schema.get("const").map(std::slice::from_ref).or(schema["enum"].as_array().map(Vec::as_slice));
        if let Some(values) =
            values.filter(|values| !values.is_empty() && values.iter().all(|v| !v.is_array() && !v.is_object()))
        {
            let listed = values.iter().map(python_value).collect::<Vec<_>>().join(", ");
            if listed.len() <= self.max_literal_chars {
                return format!("Literal[{listed}]");
            }
        }
        let mut members: Vec<String> = match (schema::alternatives(schema), schema::type_names(schema)) {
            (Some(list), _) if schema.get("properties").is_none() => {
                list.iter().map(|member| self.expression(root, member, hint, depth + 1)).collect()
            }
            (_, names) if !names.is_empty() => {
                names.iter().map(|name| self.named_type(root, schema, name, hint, depth)).collect()
            }
            _ if schema.get("properties").or(schema.get("allOf")).is_some() => {
                vec![self.object(root, schema, hint, depth)]
            }
            _ if schema.get("items").is_some() => vec![self.named_type(root, schema, "array", hint, depth)],
            _ => vec!["Any".into()],
        };
        members.extend((schema["nullable"] == true).then(|| "None".into()));
        let mut seen = HashSet::new();
        members.retain(|member| seen.insert(member.clone()));
        if seen.contains("Any") { "Any".into() } else { members.join(" | ") }
    }

    fn named_type(&mut self, root: &'a Value, schema: &'a Value, name: &str, hint: &str, depth: usize) -> String {
        match name {
            "string" => "str".into(),
            "integer" => "int".into(),
            "number" => "float".into(),
            "boolean" => "bool".into(),
            "null" => "None".into(),
            "object" => self.object(root, schema, hint, depth),
            "array" => {
                let singular = hint.strip_suffix("ies").map(|stem| format!("{stem}y"));
                let singular =
                    singular.as_deref().or(hint.strip_suffix('s').filter(|stem| !stem.ends_with(['s', 'u'])));
                match self.expression(root, &schema["items"], singular.unwrap_or(hint), depth + 1).as_str() {
                    "Any" => "list".into(),
                    item => format!("list[{item}]"),
                }
            }
            _ => "Any".into(),
        }
    }

    fn object(&mut self, root: &'a Value, schema: &'a Value, hint: &str, depth: usize) -> String {
        if let Some((_, name)) = self.named.iter().find(|(known, _)| std::ptr::eq(*known, schema) || *known == schema) {
            return if self.unfinished.contains(name) { literal(name) } else { name.clone() };
        }
        let fields = schema::fields(root, schema);
        if fields.is_empty() || self.named.len() >= MAX_CLASSES {
            return match self.expression(root, &schema["additionalProperties"], hint, depth + 1).as_str() {
                "Any" => "dict".into(),
                value => format!("dict[str, {value}]"),
            };
        }
        let title = schema["title"].as_str().filter(|title| is_identifier(title)).unwrap_or(hint);
        let base = identifier(&shorten(title, 60).to_upper_camel_case(), "Item");
        let names = std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}{number}")));
        let name = names.into_iter().find(|name| !self.taken.contains(name) && !is_reserved(name)).unwrap_or_default();
        self.taken.insert(name.clone());
        let own = self.named.len();
        self.named.push((schema, name.clone()));
        self.unfinished.push(name.clone());

        let as_class = fields.keys().all(|key| is_identifier(key) && !key.starts_with("__"));
        let any_required = fields.values().any(|field| field.required);
        let total = if any_required { "" } else { ", total=False" };
        let mut body = String::new();
        for (key, field) in fields.iter().take(MAX_FIELDS) {
            let mut annotation = self.expression(root, field.schema, key, depth + 1);
            if any_required && !field.required {
                annotation = format!("NotRequired[{annotation}]");
            }
            let note = comment(schema::description(root, field.schema), FIELD_COMMENT_CHARS);
            let _ = if as_class {
                writeln!(body, "    {key}: {annotation}{note}")
            } else {
                writeln!(body, "    {}: {annotation},{note}", literal(key))
            };
        }
        if fields.len() > MAX_FIELDS {
            let _ = writeln!(body, "    # and {} more", fields.len() - MAX_FIELDS);
        }
        self.unfinished.pop();
        // Schemas that differ only in what a stub leaves out are one class too.
        if let Some(twin) =
            self.bodies.get(&format!("{total}{body}")).filter(|_| !self.classes.concat().contains(&literal(&name)))
        {
            self.named[own].1 = twin.clone();
            return twin.clone();
        }
        self.bodies.insert(format!("{total}{body}"), name.clone());
        self.classes.push(if as_class {
            format!("class {name}(TypedDict{total}):\n{body}")
        } else {
            format!("{name} = TypedDict(\"{name}\", {{\n{body}}}{total})\n")
        });
        name
    }
}
