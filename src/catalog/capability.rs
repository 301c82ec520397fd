//! One thing that a snippet can call.

use std::sync::OnceLock;

use serde_json::Value;

use super::arguments::Signature;
use super::schema;
use crate::support::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Mcp,
    Cli,
    Python,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Mcp, Self::Cli, Self::Python];

    /// What its ids and its qualified names start with.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Mcp => "mcp",
            Self::Cli => "cli",
            Self::Python => "py",
        }
    }

    pub fn tag(self) -> &'static str {
        if self == Self::Python {
            "python"
        } else {
            self.prefix()
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct SourceId {
    pub kind: Kind,
    pub name: String,
}

impl std::fmt::Display for SourceId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}:{}", self.kind.prefix(), self.name)
    }
}

#[derive(Debug)]
pub struct Capability {
    pub id: String,
    pub source: SourceId,
    /// For a binary, its subcommand's words; empty for the binary itself.
    pub name: String,
    pub description: String,
    pub input: Value,
    pub output: Option<Value>,
    pub tags: Vec<String>,
    pub read_only: bool,
    pub idempotent: bool,
    /// Also answers to its name alone, without its source's.
    pub bare: bool,
    /// One of the functions for a server's resources and prompts, which read the same on every server.
    pub is_protocol_extra: bool,
    signature: OnceLock<Signature>,
}

impl Capability {
    pub const MAX_DESCRIPTION_CHARS: usize = 8000;

    pub fn new(source: &SourceId, name: &str, description: &str, input: Value) -> Self {
        Self {
            id: if source.kind == Kind::Cli {
                source.to_string()
            } else {
                format!("{source}/{name}")
            },
            source: source.clone(),
            name: name.to_owned(),
            description: text::redact_and_shorten(description.trim(), Self::MAX_DESCRIPTION_CHARS),
            input: schema::object_or_any(input),
            output: None,
            tags: vec![source.kind.tag().to_owned(), source.name.clone()],
            read_only: false,
            idempotent: false,
            bare: false,
            is_protocol_extra: false,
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
        capability.output = Some(&tool["outputSchema"])
            .filter(|schema| schema.is_object())
            .cloned();
        capability.read_only = tool["annotations"]["readOnlyHint"] == true;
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

    pub fn signature(&self) -> &Signature {
        self.signature.get_or_init(|| Signature::new(&self.input))
    }

    /// Whether sending it twice does no harm.
    pub fn is_repeatable(&self) -> bool {
        self.read_only || self.idempotent
    }

    /// Whether its results can teach more than it declares. Text that is declared as such may still hold data.
    pub fn is_worth_observing(&self) -> bool {
        let is_text = |output| {
            schema::type_names(schema::resolve(output, schema::unwrapped(output)))
                .contains(&"string")
        };
        self.source.kind != Kind::Cli && self.output.as_ref().is_none_or(is_text)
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
