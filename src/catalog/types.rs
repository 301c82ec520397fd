//! JSON Schemas as Python type expressions, with a `TypedDict` for each object.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;

use heck::ToUpperCamelCase;
use indexmap::IndexSet;
use serde_json::Value;

use super::identifiers::{identifier, is_identifier, is_reserved};
use super::literals::{comment, literal, python_value};
use super::schema::{self, Field};
use super::shapes;
use crate::support::exact;
use crate::support::text::redact_and_shorten;

/// Past these a stub says `Any` or `dict`, and `detail="full"` has the rest.
const MAX_NODES: usize = 2000;
const MAX_CLASSES: usize = 40;
const MAX_FIELDS: usize = 100;
const FIELD_COMMENT_CHARS: usize = 200;

/// Where in a document a schema stands.
#[derive(Clone, Copy)]
struct Place<'a, 'hint> {
    root: &'a Value,
    /// It names the class of an object that has no name of its own.
    hint: &'hint str,
    depth: usize,
}

impl<'a> Place<'a, '_> {
    fn below<'hint>(self, hint: &'hint str) -> Place<'a, 'hint> {
        Place {
            root: self.root,
            hint,
            depth: self.depth + 1,
        }
    }
}

/// One member of a union.
enum Member {
    /// A value as Python writes it, and its type for when there are too many values to show.
    Literal(String, &'static str),
    Type(String),
}

impl Member {
    fn of_value(value: &Value) -> Self {
        let name = match value {
            Value::Null => return Self::Type("None".into()),
            Value::Array(_) => return Self::Type("list".into()),
            Value::Object(_) => return Self::Type("dict".into()),
            Value::Bool(_) => "bool",
            Value::Number(number) if number.is_f64() => "float",
            Value::String(text) if exact::digits(text).is_none() => "str",
            Value::Number(_) | Value::String(_) => "int",
        };
        Self::Literal(python_value(value), name)
    }

    fn literal(&self) -> Option<&str> {
        if let Self::Literal(value, _) = self {
            Some(value)
        } else {
            None
        }
    }
}

fn listed_values<'a>(parts: &[&'a Value]) -> Option<&'a [Value]> {
    let listed = || {
        parts
            .iter()
            .find_map(|part| part["enum"].as_array().filter(|values| !values.is_empty()))
    };
    schema::keyword(parts, "const")
        .map(std::slice::from_ref)
        .or_else(|| listed().map(Vec::as_slice))
}

/// The types that all the parts agree on. Where they contradict each other, as real schemas do, any part's.
fn type_names<'a>(parts: &[&'a Value]) -> Vec<&'a str> {
    let lists: Vec<Vec<&str>> = parts
        .iter()
        .map(|part| schema::type_names(part))
        .filter(|names| !names.is_empty())
        .collect();
    let allows = |names: &Vec<&str>, name: &str| {
        names.contains(&name) || (name == "integer" && names.contains(&"number"))
    };
    let all: IndexSet<&str> = lists.iter().flatten().copied().collect();
    let agreed: Vec<&str> = all
        .iter()
        .copied()
        .filter(|name| lists.iter().all(|names| allows(names, name)))
        .collect();
    if agreed.is_empty() {
        all.into_iter().collect()
    } else {
        agreed
    }
}

/// What a schema with no `type` is meant to be.
fn implied_type(parts: &[&Value]) -> &'static str {
    let has_any = |keys: &[&str]| keys.iter().any(|key| schema::keyword(parts, key).is_some());
    if has_any(&["properties"]) {
        "object"
    } else if has_any(&["items", "prefixItems"]) {
        "array"
    } else {
        "any"
    }
}

fn shapes_an_object(part: &Value) -> bool {
    const KEYWORDS: &str = "properties required additionalProperties unevaluatedProperties patternProperties anyOf oneOf \
        then else dependentSchemas dependencies";
    KEYWORDS.split(' ').any(|key| part.get(key).is_some())
}

fn extends_a_reference(part: &Value) -> bool {
    part.get("$ref").is_some() && part.get("properties").is_some()
}

/// Without the parts that only list alternatives of which one has been chosen, so that the others add no fields.
fn without_chosen<'a>(parts: &[&'a Value], chosen: &[&'a Value]) -> Vec<&'a Value> {
    let leads_to_choice = |part: &Value| {
        ["anyOf", "oneOf"]
            .iter()
            .any(|key| schema::contains(chosen, &part[key]))
    };
    let only_leads_on = |part: &Value| {
        let has_fields = [
            "properties",
            "items",
            "prefixItems",
            "additionalProperties",
            "then",
            "else",
        ]
        .iter()
        .any(|key| part.get(key).is_some());
        !has_fields && (leads_to_choice(part) || part.get("$ref").or(part.get("allOf")).is_some())
    };
    parts
        .iter()
        .copied()
        .filter(|part| !only_leads_on(part))
        .collect()
}

/// What any item of a tuple may be: each of its first items, and whatever may follow them.
fn item_variants(part: &Value) -> Option<Vec<Vec<&Value>>> {
    let (first, rest) = match (part["prefixItems"].as_array(), part["items"].as_array()) {
        (Some(first), _) => (first, &part["items"]),
        (None, first) => (first?, &part["additionalItems"]),
    };
    let is_closed = *rest == false
        || part["maxItems"]
            .as_u64()
            .is_some_and(|most| most <= first.len() as u64);
    Some(
        first
            .iter()
            .chain((!is_closed).then_some(rest))
            .map(|item| vec![item])
            .collect(),
    )
}

pub struct Types<'a> {
    /// Definitions, each before its first use.
    pub classes: Vec<String>,
    /// The same shape is one class, wherever it stands.
    named: Vec<(Vec<&'a Value>, String)>,
    bodies: HashMap<String, String>,
    unfinished: Vec<String>,
    taken: HashSet<String>,
    nodes: usize,
    max_literal_chars: usize,
    /// Whether the schema at hand describes an argument, where a field with a default may be left out.
    is_input: bool,
}

impl<'a> Types<'a> {
    pub fn new(max_literal_chars: usize) -> Self {
        let taken = ["Any", "Literal", "TypedDict", "NotRequired"]
            .map(String::from)
            .into();
        Self {
            classes: Vec::new(),
            named: Vec::new(),
            bodies: HashMap::new(),
            unfinished: Vec::new(),
            taken,
            nodes: 0,
            max_literal_chars,
            is_input: true,
        }
    }

    /// `hint` names the class of an object that has no name of its own.
    pub fn of_field(&mut self, root: &'a Value, field: &Field<'a>, hint: &str) -> String {
        self.is_input = true;
        self.union(
            Place {
                root,
                hint,
                depth: 0,
            },
            &field.variants,
        )
    }

    /// The type of the arguments that a schema invites beyond those that it names.
    pub fn of_other_fields(&mut self, root: &'a Value) -> Option<String> {
        self.is_input = true;
        self.other_fields(
            Place {
                root,
                hint: "value",
                depth: 0,
            },
            &[root],
        )
    }

    pub fn of_result(&mut self, root: &'a Value, schema: &'a Value, hint: &str) -> String {
        self.is_input = false;
        self.union(
            Place {
                root,
                hint,
                depth: 0,
            },
            &[vec![schema]],
        )
    }

    /// The type of a value that fits all the schemas of any one variant.
    fn union(&mut self, place: Place<'a, '_>, variants: &[Vec<&'a Value>]) -> String {
        let members: Vec<Member> = variants
            .iter()
            .flat_map(|schemas| self.members(place, schemas, &[]))
            .collect();
        let literals: IndexSet<&str> = members.iter().filter_map(Member::literal).collect();
        let listed = Vec::from_iter(literals).join(", ");
        let written = members.iter().map(|member| match member {
            Member::Literal(..) if listed.len() <= self.max_literal_chars => {
                format!("Literal[{listed}]")
            }
            Member::Literal(_, name) => (*name).to_owned(),
            Member::Type(name) => name.clone(),
        });
        let written: IndexSet<String> = written.collect();
        if written.is_empty() || written.contains("Any") {
            "Any".into()
        } else {
            Vec::from_iter(written).join(" | ")
        }
    }

    /// The members of the type of a value that fits all of `schemas`. One of those has been taken from each list of
    /// alternatives in `chosen`.
    fn members(
        &mut self,
        place: Place<'a, '_>,
        schemas: &[&'a Value],
        chosen: &[&'a Value],
    ) -> Vec<Member> {
        self.nodes += 1;
        if place.depth > schema::MAX_DEPTH || self.nodes > MAX_NODES {
            return vec![Member::Type("Any".into())];
        }
        let parts = schema::parts(place.root, schemas);
        let mut references = schemas.iter().filter_map(|schema| schema["$ref"].as_str());
        let definition =
            references.rfind(|target| target.contains("efs/") || target.contains("definitions/"));
        let definition = definition.and_then(|target| target.rsplit('/').next());
        // A class with more keys than its definition must not pass for that definition.
        let extended = definition
            .filter(|_| schemas.iter().any(|schema| extends_a_reference(schema)))
            .map(|name| format!("extended_{name}"));
        let hint = extended.as_deref().or(definition).unwrap_or(place.hint);
        let place = Place { hint, ..place };

        let mut lists = parts
            .iter()
            .flat_map(|part| [&part["anyOf"], &part["oneOf"]]);
        let alternatives = lists.find(|list| {
            list.as_array().is_some_and(|list| !list.is_empty()) && !schema::contains(chosen, list)
        });
        let names = type_names(&parts);
        // One class with the fields of all its branches reads better than a class for each.
        let is_one_object = schema::keyword(&parts, "properties").is_some()
            && names == ["object"]
            && chosen.is_empty();
        let mut members: Vec<Member> = match (listed_values(&parts), alternatives) {
            (Some(values), _) => values.iter().map(Member::of_value).collect(),
            (None, Some(list)) if !is_one_object => {
                let chosen = [chosen, &[list]].concat();
                let each = list
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter(|branch| **branch != false);
                each.flat_map(|branch| {
                    self.members(place.below(hint), &[schemas, &[branch]].concat(), &chosen)
                })
                .collect()
            }
            (None, _) => {
                let own = without_chosen(&parts, chosen);
                let names = if names.is_empty() {
                    vec![implied_type(&parts)]
                } else {
                    names
                };
                names
                    .iter()
                    .map(|name| Member::Type(self.named_type(place, &own, name)))
                    .collect()
            }
        };
        if parts.iter().any(|part| part["nullable"] == true) {
            members.push(Member::Type("None".into()));
        }
        members
    }

    fn named_type(&mut self, place: Place<'a, '_>, parts: &[&'a Value], name: &str) -> String {
        match name {
            "string" => "str".into(),
            "integer" => "int".into(),
            "number" => "float".into(),
            "boolean" => "bool".into(),
            "null" => "None".into(),
            "object" => self.object(place, parts),
            "array" => self.list(place, parts),
            _ => "Any".into(),
        }
    }

    fn list(&mut self, place: Place<'a, '_>, parts: &[&'a Value]) -> String {
        let hint = place.hint;
        let singular = hint.strip_suffix("ies").map(|stem| format!("{stem}y"));
        let singular = singular.as_deref().or(hint
            .strip_suffix('s')
            .filter(|stem| !stem.ends_with(['s', 'u'])));
        let variants = match parts.iter().find_map(|part| item_variants(part)) {
            Some(variants) => variants,
            None => vec![parts.iter().filter_map(|part| part.get("items")).collect()],
        };
        let place = place.below(singular.unwrap_or(hint));
        let item = self.union(place, &variants);
        if item != "Any" {
            return format!("list[{item}]");
        }
        // Anything may follow the first items of an open tuple, but their types are still worth showing.
        let first_items = &variants[..variants.len().saturating_sub(1)];
        match self.union(place, first_items).as_str() {
            "Any" => "list".into(),
            first => format!("list[{first} | Any]"),
        }
    }

    fn other_fields(&mut self, place: Place<'a, '_>, parts: &[&'a Value]) -> Option<String> {
        let variants: Vec<_> = schema::other_fields(place.root, parts)
            .into_iter()
            .map(|schema| vec![schema])
            .collect();
        (!variants.is_empty()).then(|| self.union(place.below(place.hint), &variants))
    }

    fn object(&mut self, place: Place<'a, '_>, parts: &[&'a Value]) -> String {
        let root = place.root;
        // What only refers to a schema, or describes it, makes no class of its own.
        let identity: Vec<&Value> = parts
            .iter()
            .copied()
            .filter(|part| shapes_an_object(part))
            .collect();
        if let Some((_, name)) = self.named.iter().find(|(known, _)| *known == identity) {
            return if self.unfinished.contains(name) {
                literal(name)
            } else {
                name.clone()
            };
        }
        let fields = schema::fields(root, parts);
        if fields.is_empty() {
            let values = self
                .other_fields(place, parts)
                .filter(|values| values != "Any");
            // A pattern says nothing of the keys that it does not match.
            let is_bounded = schema::keyword(parts, "patternProperties").is_none()
                || schema::keyword(parts, "additionalProperties").is_some();
            return values
                .filter(|_| is_bounded)
                .map_or("dict".into(), |values| format!("dict[str, {values}]"));
        }
        if self.named.len() >= MAX_CLASSES {
            return "dict".into();
        }
        let title = match identity.iter().find(|part| extends_a_reference(part)) {
            Some(extension) => extension["title"].as_str(),
            None => identity.iter().find_map(|part| part["title"].as_str()),
        };
        let title = title
            .filter(|title| is_identifier(title))
            .unwrap_or(place.hint);
        let base = identifier(&redact_and_shorten(title, 60).to_upper_camel_case(), "Item");
        let names =
            std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}{number}")));
        let name = names
            .into_iter()
            .find(|name| !self.taken.contains(name) && !is_reserved(name))
            .unwrap_or_default();
        self.taken.insert(name.clone());
        let own = self.named.len();
        self.named.push((identity, name.clone()));
        self.unfinished.push(name.clone());

        let as_class = fields
            .keys()
            .all(|key| is_identifier(key) && !key.starts_with("__"));
        let is_input = self.is_input;
        let is_required = |field: &Field<'a>| {
            field.required && !(is_input && field.default_value(root).is_some())
        };
        let any_required = fields.values().any(is_required);
        let total = if any_required { "" } else { ", total=False" };
        let mut body = String::new();
        for (key, field) in fields.iter().take(MAX_FIELDS) {
            let mut annotation = self.union(place.below(key), &field.variants);
            if any_required && !is_required(field) {
                annotation = format!("NotRequired[{annotation}]");
            }
            let advice = field
                .parts(root)
                .into_iter()
                .find_map(shapes::how_to_read)
                .filter(|_| !is_input);
            let note = comment(
                advice.unwrap_or(field.description(root)),
                FIELD_COMMENT_CHARS,
            );
            let _ = if as_class {
                writeln!(body, "    {key}: {annotation}{note}")
            } else {
                writeln!(body, "    {}: {annotation},{note}", literal(key))
            };
        }
        if fields.len() > MAX_FIELDS {
            let _ = writeln!(body, "    # and {} more", fields.len() - MAX_FIELDS);
        }
        if let Some(values) = self.other_fields(place, parts) {
            let _ = writeln!(body, "    # and any other key: {values}");
        }
        self.unfinished.pop();
        // Schemas that differ only in what a stub leaves out are one class too.
        if let Some(twin) = self
            .bodies
            .get(&format!("{total}{body}"))
            .filter(|_| !self.classes.concat().contains(&literal(&name)))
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
