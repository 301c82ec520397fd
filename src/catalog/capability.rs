//! One thing that a snippet can call.

use std::sync::OnceLock;

use serde_json::Value;

use super::arguments::Signature;
use super::effect::Declared;
use super::schema;
use crate::support::text;

/// How the names of one kind of source are spelt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Kind {
    /// What its ids and its qualified names start with.
    pub prefix: &'static str,
    /// What a search finds all of its capabilities by.
    pub tag: &'static str,
    /// What a message calls one source of it.
    pub noun: &'static str,
    /// Whether a source is one program that takes a command line. Its capabilities are then subcommands under one id.
    pub is_command: bool,
}

impl Kind {
    pub const MCP: Self = Self {
        prefix: "mcp",
        tag: "mcp",
        noun: "server",
        is_command: false,
    };
    pub const CLI: Self = Self {
        prefix: "cli",
        tag: "cli",
        noun: "binary",
        is_command: true,
    };
    pub const PYTHON: Self = Self {
        prefix: "py",
        tag: "python",
        noun: "helper",
        is_command: false,
    };
    pub const SCRIPT: Self = Self {
        prefix: "script",
        tag: "script",
        noun: "script",
        is_command: false,
    };
    pub const API: Self = Self {
        prefix: "api",
        tag: "openapi",
        noun: "API",
        is_command: false,
    };
    pub const ALL: [Self; 5] = [Self::MCP, Self::CLI, Self::PYTHON, Self::SCRIPT, Self::API];

    /// The kind of an id, and what follows its prefix.
    pub fn of_id(id: &str) -> Option<(Self, &str)> {
        let (prefix, rest) = id.split_once(':')?;
        Self::ALL
            .into_iter()
            .find(|kind| kind.prefix == prefix)
            .map(|kind| (kind, rest))
    }

    /// The program in an id such as `cli:git`.
    pub fn command_in(id: &str) -> Option<&str> {
        Self::of_id(id)
            .filter(|(kind, _)| kind.is_command)
            .map(|(_, program)| program)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct SourceId {
    pub kind: Kind,
    pub name: String,
}

impl std::fmt::Display for SourceId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}:{}", self.kind.prefix, self.name)
    }
}

#[derive(Debug, Default)]
pub struct Schemas {
    pub input: Value,
    pub output: Option<Value>,
}

/// What stands in for schemas that are read only when they are needed.
struct Deferred {
    /// For search.
    parameter_names: String,
    read: Box<dyn Fn() -> Schemas + Send + Sync>,
}

impl std::fmt::Debug for Deferred {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.parameter_names)
    }
}

#[derive(Debug)]
pub struct Capability {
    pub id: String,
    pub source: SourceId,
    /// For a binary, its subcommand's words; empty for the binary itself.
    pub name: String,
    /// A few words that say what it does, if it has any beside its description. Only search reads them.
    pub title: String,
    pub description: String,
    schemas: OnceLock<Schemas>,
    deferred: Option<Deferred>,
    pub tags: Vec<String>,
    pub declared: Declared,
    pub idempotent: bool,
    /// Also answers to its name alone, without its source's.
    pub bare: bool,
    /// For the functions over a server's resources and prompts, which read the same on every server: their MCP request.
    pub protocol_method: Option<&'static str>,
    /// For a function whose arguments Python binds: its parameters as they are written, without hints.
    pub layout: Option<Vec<String>>,
    signature: OnceLock<Signature>,
}

impl Capability {
    pub const MAX_DESCRIPTION_CHARS: usize = 8000;

    pub fn new(source: &SourceId, name: &str, description: &str, input: Value) -> Self {
        Self {
            id: if source.kind.is_command {
                source.to_string()
            } else {
                format!("{source}/{name}")
            },
            source: source.clone(),
            name: name.to_owned(),
            title: String::new(),
            description: text::redact_and_shorten(description.trim(), Self::MAX_DESCRIPTION_CHARS),
            schemas: OnceLock::from(Schemas {
                input: schema::object_or_any(input),
                output: None,
            }),
            deferred: None,
            tags: vec![source.kind.tag.to_owned(), source.name.clone()],
            declared: Declared::NOTHING,
            idempotent: false,
            bare: false,
            protocol_method: None,
            layout: None,
            signature: OnceLock::new(),
        }
    }

    /// From an entry of MCP's `tools/list`. Only a missing name loses the tool; any other oddity loses that field.
    pub fn from_tool(source: &SourceId, tool: &Value) -> Option<Self> {
        let name = tool["name"]
            .as_str()
            .filter(|name| !name.is_empty() && name.len() <= 1024)?;
        let texts = [
            &tool["description"],
            &tool["title"],
            &tool["annotations"]["title"],
        ];
        let description = texts
            .into_iter()
            .filter_map(Value::as_str)
            .find(|text| !text.trim().is_empty());
        let mut capability = Self::new(
            source,
            name,
            description.unwrap_or_default(),
            tool["inputSchema"].clone(),
        );
        let title = texts[1..].iter().find_map(|title| title.as_str());
        capability.title = text::redact_and_shorten(title.unwrap_or_default(), 200);
        if tool["outputSchema"].is_object() {
            capability.set_output(tool["outputSchema"].clone());
        }
        capability.declared = Declared::by_annotations(&tool["annotations"]);
        capability.idempotent = tool["annotations"]["idempotentHint"] == true;
        for tags in [
            &tool["_meta"]["fastmcp"]["tags"],
            &tool["_meta"]["_fastmcp"]["tags"],
        ] {
            capability.tags.extend(
                tags.as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(Value::as_str)
                    .map(Into::into),
            );
        }
        Some(capability)
    }

    /// For a source with thousands of large schemas, of which few are ever looked at.
    pub fn deferred(
        source: &SourceId,
        name: &str,
        description: &str,
        parameter_names: String,
        read: impl Fn() -> Schemas + Send + Sync + 'static,
    ) -> Self {
        Self {
            schemas: OnceLock::new(),
            deferred: Some(Deferred {
                parameter_names,
                read: Box::new(read),
            }),
            ..Self::new(source, name, description, Value::Object(Default::default()))
        }
    }

    /// There are some only if its schemas are deferred.
    pub fn parameter_names(&self) -> Option<&str> {
        Some(&self.deferred.as_ref()?.parameter_names)
    }

    fn schemas(&self) -> &Schemas {
        let read = || self.deferred.as_ref().map(|deferred| (deferred.read)());
        self.schemas.get_or_init(|| read().unwrap_or_default())
    }

    pub fn input(&self) -> &Value {
        &self.schemas().input
    }

    pub fn output(&self) -> Option<&Value> {
        self.schemas().output.as_ref()
    }

    pub fn set_output(&mut self, output: Value) {
        if let Some(schemas) = self.schemas.get_mut() {
            schemas.output = Some(output);
        }
    }

    pub fn signature(&self) -> &Signature {
        self.signature.get_or_init(|| Signature::new(self.input()))
    }

    /// Whether its results can teach more than it declares. Text that is declared as such may still hold data.
    pub fn is_worth_observing(&self) -> bool {
        let is_text = |output| {
            schema::type_names(schema::resolve(output, schema::unwrapped(output)))
                .contains(&"string")
        };
        !self.source.kind.is_command && self.output().is_none_or(is_text)
    }

    pub fn has_tag(&self, tag: &str) -> bool {
        self.tags.iter().any(|own| own.eq_ignore_ascii_case(tag))
    }

    /// What an embedding model reads.
    pub fn gist(&self) -> String {
        use heck::ToTitleCase;
        let words = |name: &str| name.to_title_case().to_lowercase();
        format!(
            "{} {}: {}",
            words(&self.source.name),
            words(&self.name),
            text::one_line(&self.description, 1000)
        )
    }
}
