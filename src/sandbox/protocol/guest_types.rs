//! Spells the protocol's types in Python and TypeScript, so that mypy and tsc hold the guest to them.

use schemars::generate::{SchemaGenerator, SchemaSettings};
use serde_json::{Map, Value};

use super::{Attributes, EngineRequest, EntryKind, FileAction, Message, Order, Period};

const NOTICE: &str =
    "The types of src/sandbox/protocol, which says what they mean. `make schema` writes this file.";

#[derive(Clone, Copy, PartialEq)]
enum Language {
    Python,
    TypeScript,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

impl Language {
    fn either<T>(self, python: T, typescript: T) -> T {
        if self == Self::Python {
            python
        } else {
            typescript
        }
    }

    fn literal(self, value: &Value) -> String {
        self.either(format!("Literal[{value}]"), value.to_string())
    }

    fn of_kind(self, kind: &Value, schema: &Value) -> String {
        let item = || self.spell(&schema["items"]);
        match kind.as_str().unwrap() {
            "array" => self.either(format!("Sequence[{}]", item()), format!("{}[]", item())),
            "boolean" => self.either("bool", "boolean").into(),
            "integer" => self.either("int", "number").into(),
            "number" => self.either("float", "number").into(),
            "string" => self.either("str", "string").into(),
            "null" => self.either("None", "null").into(),
            other => panic!("a field of the kind {other} needs a type with a name"),
        }
    }

    fn spell(self, schema: &Value) -> String {
        let mut choices = Vec::new();
        choices.extend(schema["$ref"].as_str().map(|to| to.replace("#/$defs/", "")));
        let constants = list(&schema["enum"]).iter().chain(schema.get("const"));
        choices.extend(constants.map(|value| self.literal(value)));
        let alternatives = list(&schema["anyOf"]).iter().chain(list(&schema["oneOf"]));
        choices.extend(alternatives.map(|one| self.spell(one)));
        if choices.is_empty() {
            let one = schema.get("type").filter(|kind| kind.is_string());
            let kinds = list(&schema["type"]).iter().chain(one);
            choices.extend(kinds.map(|kind| self.of_kind(kind, schema)));
        }
        if choices.is_empty() {
            choices.push(self.either("Any", "any").into());
        }
        choices.join(" | ")
    }

    fn record(self, name: &str, schema: &Value) -> String {
        let field = |(key, value): (&String, &Value)| {
            let spelt = self.spell(value);
            match list(&schema["required"]).contains(&key.as_str().into()) {
                true => self.either(format!("\"{key}\": '{spelt}'"), format!("{key}: {spelt}")),
                false => self.either(
                    format!("\"{key}\": NotRequired['{spelt}']"),
                    format!("{key}?: {spelt}"),
                ),
            }
        };
        let fields = Vec::from_iter(schema["properties"].as_object().unwrap().iter().map(field));
        let fields = fields.join(", ");
        let base = schema.get("$ref").map(|_| self.spell(schema) + " & ");
        self.either(
            format!("{name} = TypedDict(\"{name}\", {{{fields}}})\n"),
            format!(
                "type {name} = {}{{ {fields} }};\n",
                base.unwrap_or_default()
            ),
        )
    }

    /// Each variant of an enum becomes a record that is named after its tag, as in `OrderRun`.
    fn define(self, name: &str, schema: &Value) -> String {
        if schema.get("properties").is_some() {
            return self.record(name, schema);
        }
        let mut text = String::new();
        let mut names = Vec::new();
        for variant in list(&schema["oneOf"]) {
            let mut fields = variant["properties"]
                .as_object()
                .into_iter()
                .flat_map(Map::values);
            if let Some(tag) = fields.find_map(|field| field["const"].as_str()) {
                let words = tag
                    .split('_')
                    .map(|word| word[..1].to_uppercase() + &word[1..]);
                let own = name.to_owned() + &String::from_iter(words);
                text += &self.record(&own, variant);
                names.push(own);
            }
        }
        let union = if names.is_empty() {
            self.spell(schema)
        } else {
            names.join(" | ")
        };
        text + &self.either(
            format!("{name} = {union}\n"),
            format!("type {name} = {union};\n"),
        )
    }

    fn check(
        self,
        path: &str,
        mut text: String,
        sent: fn(&mut SchemaGenerator),
        received: fn(&mut SchemaGenerator),
    ) {
        for (settings, add) in [
            (SchemaSettings::default().for_deserialize(), sent),
            (SchemaSettings::default().for_serialize(), received),
        ] {
            let mut generator = settings.into_generator();
            add(&mut generator);
            for (name, schema) in generator.definitions() {
                text = text + "\n" + &self.define(name, schema);
            }
        }
        let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
        if std::env::var_os("TOOLPLANE_WRITE_TYPES").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        let written = std::fs::read_to_string(&path)
            .unwrap()
            .replace("\r\n", "\n");
        assert!(
            written == text,
            "{} is out of date: run `make schema`",
            path.display()
        );
    }
}

#[test]
fn python_has_the_types_of_the_protocol() {
    Language::Python.check(
        "src/sandbox/guest/core/frames.py",
        format!("\"\"\"{NOTICE}\"\"\"\n\nfrom collections.abc import Sequence\nfrom typing import Any, Literal, NotRequired, TypedDict\n"),
        |sent| drop([sent.subschema_for::<Message>(), sent.subschema_for::<FileAction>()]),
        |received| drop(received.subschema_for::<Order>()),
    );
}

#[test]
fn javascript_has_the_types_of_the_protocol() {
    Language::TypeScript.check(
        "js/frames.d.ts",
        format!("// {NOTICE}\n"),
        |sent| {
            drop([
                sent.subschema_for::<EngineRequest>(),
                sent.subschema_for::<FileAction>(),
            ])
        },
        |received| {
            drop([
                received.subschema_for::<Attributes>(),
                received.subschema_for::<Period>(),
                received.subschema_for::<EntryKind>(),
            ])
        },
    );
}
