//! From a Python call's arguments to a capability's, refusing only what certainly cannot fit.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::OnceLock;

use jsonschema::error::ValidationErrorKind as Problem;
use serde_json::{Map, Value};

use super::identifiers::{identifier, is_identifier, skeleton};
use super::schema;
use crate::support::text::{nearest, one_line};
use crate::support::{exact, stand_in};

/// A key of an input schema: for a parameter, the required ones that a call which gives it may leave out.
pub const REPLACED_BY: &str = "x-toolplane-replaces";

/// A key of a parameter's schema: text is let through as well as its declared types.
pub const TAKES_TEXT: &str = "x-toolplane-takes-text";

/// The key of an object that stands for bytes or a file. It is also in the guest's uploads.py.
pub const ATTACHMENT_KEY: &str = "$toolplane.file";

#[derive(Debug)]
pub struct Parameter {
    /// As the schema spells it, and as Python can.
    pub name: String,
    pub python: String,
    /// Whether a call must give it. Servers that list a parameter with a default as required fill it in all the same.
    pub required: bool,
    nullable: bool,
}

#[derive(Debug)]
pub struct Signature {
    /// Those that the schema lists as required first, otherwise in its order. Positional arguments fill them in this order.
    pub parameters: Vec<Parameter>,
    validator: OnceLock<Option<jsonschema::Validator>>,
}

pub struct Bound {
    pub arguments: Map<String, Value>,
    /// Keywords that the schema neither lists nor forbids.
    pub unlisted: Vec<String>,
}

impl Signature {
    pub fn new(input: &Value) -> Self {
        let fields = schema::fields(input, &[input]);
        let mut taken: HashSet<String> = fields.keys().map(|name| (*name).to_owned()).collect();
        let mut parameters = Vec::new();
        for (name, field) in &fields {
            let mut python = (*name).to_owned();
            if !is_identifier(name) {
                let base = identifier(name, "arg");
                let others = (2..).map(|number| format!("{base}_{number}"));
                python = [base.clone(), format!("{base}_")]
                    .into_iter()
                    .chain(others)
                    .find(|free| !taken.contains(free))
                    .unwrap_or(base);
                taken.insert(python.clone());
            }
            let required = field.required && field.default_value(input).is_none();
            parameters.push(Parameter {
                name: (*name).to_owned(),
                python,
                required,
                nullable: field.is_nullable(input),
            });
        }
        parameters.sort_by_key(|parameter| !fields[parameter.name.as_str()].required);
        Self {
            parameters,
            validator: OnceLock::new(),
        }
    }

    fn find(&self, keyword: &str) -> Option<&Parameter> {
        self.parameters
            .iter()
            .find(|parameter| parameter.name == keyword || parameter.python == keyword)
            .or_else(|| {
                let wanted = skeleton(keyword);
                let mut alike = self
                    .parameters
                    .iter()
                    .filter(|parameter| skeleton(&parameter.name) == wanted);
                alike.next().filter(|_| alike.next().is_none())
            })
    }

    pub fn suggestion(&self, keyword: &str) -> String {
        let near = nearest(
            keyword,
            self.parameters.iter().map(|parameter| &parameter.python),
            1,
        );
        near.first()
            .map(|near| format!(" (did you mean `{near}`?)"))
            .unwrap_or_default()
    }

    /// `tool({"a": 1})`, as in JavaScript, where the dict cannot be meant for the first parameter.
    fn is_whole_arguments(&self, input: &Value, positional: &[Value]) -> bool {
        let [Value::Object(given)] = positional else {
            return false;
        };
        let Some(first) = self.parameters.first() else {
            return true;
        };
        let types = schema::type_names(schema::resolve(input, &input["properties"][&first.name]));
        !types.is_empty()
            && !types.contains(&"object")
            && given.keys().all(|key| self.find(key).is_some())
    }

    pub fn bind(
        &self,
        input: &Value,
        mut positional: Vec<Value>,
        mut keywords: Map<String, Value>,
    ) -> Result<Bound, String> {
        if keywords.is_empty()
            && self.is_whole_arguments(input, &positional)
            && let Some(Value::Object(given)) = positional.pop()
        {
            keywords = given;
        }
        if positional.len() > self.parameters.len() {
            return Err(format!(
                "takes at most {} positional arguments, but got {}",
                self.parameters.len(),
                positional.len()
            ));
        }
        let mut bound = Bound {
            arguments: Map::new(),
            unlisted: Vec::new(),
        };
        let by_position = self
            .parameters
            .iter()
            .zip(positional)
            .map(|(parameter, value)| (parameter.name.clone(), value));
        for (keyword, value) in by_position.chain(keywords) {
            let name = match self.find(&keyword) {
                // `None` is how a stub shows an argument that may be left out.
                Some(parameter)
                    if value.is_null() && !parameter.required && !parameter.nullable =>
                {
                    continue;
                }
                Some(parameter) => parameter.name.clone(),
                None if input["additionalProperties"] == false
                    && input.get("patternProperties").is_none() =>
                {
                    return Err(format!(
                        "has no parameter `{}`{}",
                        one_line(&keyword, 80),
                        self.suggestion(&keyword)
                    ));
                }
                None => {
                    let open = self.parameters.is_empty()
                        || !schema::other_fields(input, &[input]).is_empty();
                    bound.unlisted.extend((!open).then(|| keyword.clone()));
                    keyword
                }
            };
            if bound.arguments.insert(name.clone(), value).is_some() {
                return Err(format!("got two values for `{name}`"));
            }
        }
        self.check(input, bound)
    }

    fn check(&self, input: &Value, mut bound: Bound) -> Result<Bound, String> {
        let replacers = input[REPLACED_BY].as_object().into_iter().flatten();
        let given = replacers.filter(|(name, _)| bound.arguments.contains_key(*name));
        let replaced: Vec<&Value> = given
            .filter_map(|(_, names)| names.as_array())
            .flatten()
            .collect();
        let is_missing = |parameter: &&Parameter| {
            parameter.required
                && !bound.arguments.contains_key(&parameter.name)
                && !replaced.iter().any(|name| **name == *parameter.name)
        };
        let missing: Vec<String> = self
            .parameters
            .iter()
            .filter(is_missing)
            .map(|parameter| format!("`{}`", parameter.python))
            .collect();
        if !missing.is_empty() {
            let unlisted = bound
                .unlisted
                .first()
                .map(|keyword| format!("; it has no `{keyword}`{}", self.suggestion(keyword)));
            return Err(format!(
                "is missing {}{}",
                missing.join(", "),
                unlisted.unwrap_or_default()
            ));
        }
        let Some(validator) = self.validator.get_or_init(|| {
            jsonschema::validator_for(&exact::rounded(&certain_part(input, input, &mut 2000, 0)))
                .ok()
        }) else {
            return Ok(bound);
        };
        let instance = Value::Object(bound.arguments);
        if let Some(error) = first_error(
            validator,
            &exact::rounded(&with_attachments_as_text(&instance)),
        ) {
            let place = error
                .instance_path()
                .as_str()
                .trim_start_matches('/')
                .replace('/', ".");
            let problem = match error.kind() {
                Problem::AnyOf { .. } => {
                    format!(
                        "{} fits none of its types",
                        one_line(&error.instance().to_string(), 80)
                    )
                }
                Problem::Enum { options } => format!(
                    "{} is not one of {}",
                    one_line(&error.instance().to_string(), 80),
                    one_line(&options.to_string(), 600)
                ),
                _ => error
                    .masked_with(one_line(&error.instance().to_string(), 80))
                    .to_string(),
            };
            return Err(format!(
                "cannot take that `{place}`: {}",
                one_line(&problem, 800)
            ));
        }
        bound.arguments = if let Value::Object(arguments) = instance {
            arguments
        } else {
            Map::new()
        };
        Ok(bound)
    }
}

/// What depends on a value that a plan does not have yet is checked when the plan is applied.
fn first_error<'a>(
    validator: &'a jsonschema::Validator,
    instance: &'a Value,
) -> Option<jsonschema::ValidationError<'a>> {
    let is_certain = |error: &jsonschema::ValidationError| match error.kind() {
        Problem::AnyOf { .. } | Problem::Enum { .. } | Problem::Constant { .. } => {
            !stand_in::is_in_value(error.instance())
        }
        _ => !stand_in::is_blank(error.instance()),
    };
    match validator.validate(instance).err()? {
        error if is_certain(&error) => Some(error),
        _ => validator.iter_errors(instance).find(is_certain),
    }
}

fn has_attachment(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_attachment),
        Value::Object(fields) => {
            fields.contains_key(ATTACHMENT_KEY) || fields.values().any(has_attachment)
        }
        _ => false,
    }
}

/// In JSON, a path is its text and bytes are base64.
pub fn with_attachments_as_text(value: &Value) -> Cow<'_, Value> {
    let inner = |value| with_attachments_as_text(value).into_owned();
    Cow::Owned(match value {
        _ if !has_attachment(value) => return Cow::Borrowed(value),
        Value::Array(items) => items.iter().map(inner).collect(),
        Value::Object(fields) => match fields.get(ATTACHMENT_KEY) {
            Some(data) => fields.get("path").unwrap_or(data).clone(),
            None => fields
                .iter()
                .map(|(name, value)| (name.clone(), inner(value)))
                .collect(),
        },
        other => other.clone(),
    })
}

/// The keywords that all dialects and servers agree on, with references written out as far as `budget` reaches.
/// Patterns and formats are left to the server, and so is any part that is not valid schema.
fn certain_part(root: &Value, schema: &Value, budget: &mut usize, depth: usize) -> Value {
    const TYPES: [&str; 7] = [
        "string", "number", "integer", "boolean", "array", "object", "null",
    ];
    let mut kept = Map::new();
    let nullable = schema["nullable"] == true;
    let takes_text = schema[TAKES_TEXT] == true;
    let schema = resolve_within(root, schema, budget, depth);
    let mut types = schema::type_names(schema);
    if !types.is_empty() && types.iter().all(|name| TYPES.contains(name)) {
        types.extend((nullable || schema["nullable"] == true).then_some("null"));
        types.extend(takes_text.then_some("string"));
        types.sort_unstable();
        types.dedup();
        kept.insert("type".into(), types.into());
    }
    for (key, value) in schema.as_object().into_iter().flatten() {
        let mut nested = |schema| certain_part(root, schema, budget, depth + 1);
        let (key, value) = match (key.as_str(), value) {
            ("enum", Value::Array(values))
                if !values.is_empty() && !schema::is_nullable(root, schema) && !nullable =>
            {
                ("enum", value.clone())
            }
            (key @ "const", _) | (key @ ("minimum" | "maximum"), Value::Number(_)) => {
                (key, value.clone())
            }
            (key @ ("minItems" | "maxItems"), count) if count.is_u64() => (key, value.clone()),
            ("items", Value::Object(_)) if schema.get("prefixItems").is_none() => {
                ("items", nested(value))
            }
            ("anyOf" | "oneOf", Value::Array(list)) if !list.is_empty() && !nullable => {
                ("anyOf", list.iter().map(nested).collect())
            }
            ("properties", Value::Object(fields)) => (
                "properties",
                fields
                    .iter()
                    .map(|(name, field)| (name.clone(), nested(field)))
                    .collect(),
            ),
            ("required", Value::Array(names)) if depth > 0 => {
                let fields = schema::fields(root, &[schema]);
                let lacks_default = |name: &&str| {
                    fields
                        .get(name)
                        .is_none_or(|field| field.default_value(root).is_none())
                };
                let names: std::collections::BTreeSet<&str> = names
                    .iter()
                    .filter_map(Value::as_str)
                    .filter(lacks_default)
                    .collect();
                ("required", names.into_iter().collect())
            }
            _ => continue,
        };
        kept.insert(key.to_owned(), value);
    }
    kept.into()
}

fn resolve_within<'a>(
    root: &'a Value,
    schema: &'a Value,
    budget: &mut usize,
    depth: usize,
) -> &'a Value {
    *budget = budget.saturating_sub(1);
    if *budget == 0 || depth > schema::MAX_DEPTH {
        &Value::Null
    } else {
        schema::resolve(root, schema)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn arguments_bind_or_say_why_not() {
        let input = json!({"additionalProperties": false, "required": ["from", "n"], "properties": {
            "resource-group": {"type": "string"},
            "from": {"type": "string", "pattern": "^x"},
            "n": {"type": "integer", "maximum": 9},
            "perPage": {"$ref": "https://example.com/remote"},
            "tree": {"$ref": "#/properties/tree"},
            "note": {"type": ["string", "null"]},
        }});
        let cases = [
            (json!(["a", 1]), json!({}), Ok(json!({"from": "a", "n": 1}))),
            (
                json!([{"from": "a", "n": 1}]),
                json!({}),
                Ok(json!({"from": "a", "n": 1})),
            ),
            (
                json!([]),
                json!({"from_": "a", "n": 1, "resource_group": "g", "per_page": [], "tree": 1}),
                Ok(json!({"from": "a", "n": 1, "resource-group": "g", "perPage": [], "tree": 1})),
            ),
            (
                json!(["a", 1]),
                json!({"resource_group": null, "note": null}),
                Ok(json!({"from": "a", "n": 1, "note": null})),
            ),
            (json!(["a"]), json!({}), Err("is missing `n`")),
            (
                json!(["a", 1]),
                json!({"from_": "b"}),
                Err("got two values for `from`"),
            ),
            (
                json!(["a", 1]),
                json!({"notes": ""}),
                Err("has no parameter `notes` (did you mean `note`?)"),
            ),
            (
                json!(["a", "1"]),
                json!({}),
                Err("cannot take that `n`: \"1\" is not of type \"integer\""),
            ),
            (
                json!(["a", 10]),
                json!({}),
                Err("cannot take that `n`: 10 is greater than the maximum of 9"),
            ),
        ];
        for (positional, keywords, expected) in cases {
            let bound = Signature::new(&input).bind(
                &input,
                serde_json::from_value(positional).unwrap(),
                serde_json::from_value(keywords).unwrap(),
            );
            assert_eq!(
                bound.map(|bound| Value::Object(bound.arguments)),
                expected.map_err(String::from)
            );
        }
    }
}
