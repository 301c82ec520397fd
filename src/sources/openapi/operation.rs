//! One operation in full: where each of its arguments goes, and the schemas that a snippet sees.

use http::Method;
use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::body::{Body, WHOLE_BODY};
use super::declared::{best_content, body_of, declared, result_of, server_of};
use super::document::Node;
use super::keywords::{ALL_PAGES, Keywords, add_body, allow_digits_as_text, described};
use super::schemas::Bundle;
use super::security::{Configured, KeyPlace};
use super::styles::{Place, Style};
use crate::catalog::arguments::REPLACED_BY;
use crate::catalog::{Schemas, schema};

/// HTTP itself, or the rest of the description, decides these.
const OWN_HEADERS: [&str; 7] = [
    "accept",
    "content-type",
    "content-length",
    "transfer-encoding",
    "connection",
    "host",
    "cookie",
];

#[derive(Clone)]
pub struct Route {
    pub method: Method,
    /// The method as the description spells it.
    pub key: String,
    pub path: String,
}

pub struct Parameter {
    pub name: String,
    pub place: Place,
    pub style: Style,
    /// It is sent for a required parameter that a call leaves out.
    pub default: Option<Value>,
}

pub struct Operation {
    pub route: Route,
    /// The address of its server, which may be relative to the description.
    pub server: Option<String>,
    /// By keyword.
    pub parameters: IndexMap<String, Parameter>,
    pub body: Option<Body>,
    pub accept: String,
    /// Where the description wants a token.
    pub key_place: KeyPlace,
}

/// The names between braces.
pub fn placeholders(template: &str) -> impl Iterator<Item = &str> {
    let rests = template.split('{').skip(1);
    rests.filter_map(|rest| Some(rest.split_once('}')?.0))
}

/// A path's value says which thing is meant. If `None` became the default, a call would read or delete another.
fn without_default(parts: &[&Value], default: &Value) -> Value {
    let members = parts.iter().rev().filter_map(|part| part.as_object());
    let mut merged: Map<String, Value> = members.flat_map(Clone::clone).collect();
    merged.retain(|key, _| !["default", "$ref", "allOf"].contains(&key.as_str()));
    let about = merged.get("description").and_then(Value::as_str);
    let about = format!("{} For example {default}.", about.unwrap_or_default());
    described(merged.into(), about.trim().to_owned())
}

impl Operation {
    pub fn read(root: Node, route: &Route, configured: &Configured) -> (Self, Schemas) {
        let written = root.get("paths").get(&route.path);
        let item = written.followed().or(written);
        let additional = item.get("additionalOperations").get(&route.key);
        let operation = item
            .get(&route.key)
            .or(written.get(&route.key))
            .or(additional)
            .followed();
        let declared = declared(item, operation);
        let (mut bundle, mut keywords) = (Bundle::default(), Keywords::default());
        let mut parameters = IndexMap::new();
        let security = operation.get("security").or(root.get("security")).items();
        let schemes: Vec<_> = security
            .iter()
            .flat_map(|choice| choice.members().into_keys())
            .collect();
        let key_place = configured.key_place(root, &schemes);

        // The path's come first and in its order, whether they are declared or not.
        let mut wanted = IndexMap::new();
        for name in placeholders(&route.path) {
            let node = declared.get(&("path".to_owned(), name.to_owned()));
            wanted.insert(
                (Place::Path, name.to_owned()),
                node.copied().unwrap_or(root.nothing()),
            );
        }
        for ((place, name), node) in &declared {
            let is_own = place == "header" && OWN_HEADERS.contains(&name.to_lowercase().as_str());
            let is_free = !is_own && !name.is_empty() && !configured.fills(&key_place, place, name);
            let place = Place::named(place).filter(|place| is_free && *place != Place::Path);
            wanted.extend(place.map(|place| ((place, name.clone()), *node)));
        }
        for ((place, name), node) in wanted {
            let in_content =
                best_content(node.get("content")).map(|(_, media)| media.get("schema"));
            let schema = bundle.add(in_content.unwrap_or(node.get("schema").or(node)));
            let is_credential = configured.may_stand_for(place.word(), &name);
            let is_required =
                place == Place::Path || node.get("required").flag() == Some(true) && !is_credential;
            let schema = described(schema, node.get("description").text());
            let keyword = keywords.add(&name, place.word(), schema, is_required);
            let style = Style::of(node, place);
            parameters.insert(
                keyword,
                Parameter {
                    name,
                    place,
                    style,
                    default: None,
                },
            );
        }

        let body = body_of(root, operation, &declared, &mut bundle);
        let mut input =
            json!({"type": "object", "additionalProperties": false, "$defs": bundle.finish()});
        for keyword in &keywords.required {
            let parts = schema::parts(&input, &[&keywords.properties[keyword]]);
            let default = schema::keyword(&parts, "default").cloned();
            match (parameters[keyword].place, default) {
                (Place::Path, Some(default)) => {
                    keywords.properties[keyword] = without_default(&parts, &default);
                }
                (_, default) => parameters[keyword].default = default,
            }
        }
        for schema in keywords.properties.values_mut() {
            allow_digits_as_text(&input, schema);
        }
        let body = body.map(|body| add_body(body, &input, &mut keywords));
        if let Some(body) = &body {
            input[REPLACED_BY] = json!({WHOLE_BODY: Vec::from_iter(body.fields.keys())});
        } else if matches!(route.method.as_str(), "POST" | "PUT" | "PATCH" | "DELETE") {
            // Descriptions leave bodies out.
            let about = "A JSON body. The description names none.";
            keywords
                .properties
                .insert(WHOLE_BODY.to_owned(), json!({"description": about}));
        }
        if route.method == Method::GET {
            let about = "Follow Link headers, and join the pages.";
            let all = json!({"type": "boolean", "default": false, "description": about});
            keywords.properties.insert(ALL_PAGES.to_owned(), all);
        }
        input["properties"] = keywords.properties.into();
        input["required"] = keywords.required.into();

        let (accept, output) = result_of(root, operation);
        let read = Self {
            route: route.clone(),
            server: server_of(root, &[operation, item]),
            parameters,
            body,
            accept,
            key_place,
        };
        (read, Schemas { input, output })
    }
}
