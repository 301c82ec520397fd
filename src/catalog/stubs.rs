//! How a capability is shown. All its text is untrusted: it stays inside a comment or a string, and is capped.

use std::fmt::Write;

use serde_json::{Value, json};

use super::identifiers::identifier;
use super::types::{Types, comment, literal, python_value};
use super::{Capability, Catalog, Kind, schema};
use crate::support::text::{one_line, printable, shorten};

const SUMMARY_CHARS: usize = 160;
const DOCSTRING_CHARS: usize = 2000;
const PARAMETER_COMMENT_CHARS: usize = 400;
/// Optional parameters past this are left to the detailed stub.
const BRIEF_PARAMETER_CHARS: usize = 200;
const MAX_PARAMETERS: usize = 200;

pub struct Stub<'a> {
    pub catalog: &'a Catalog,
    pub at: usize,
    /// The shape of its past results, for a capability that declares none.
    pub observed: Option<&'a Value>,
}

struct Shown<'a> {
    /// `name: type = default`.
    text: String,
    key: String,
    required: bool,
    description: &'a str,
}

impl<'a> Stub<'a> {
    fn capability(&self) -> &'a Capability {
        &self.catalog.capabilities[self.at]
    }

    fn parameters(&self, types: &mut Types<'a>) -> Vec<Shown<'a>> {
        let input = &self.capability().input;
        let fields = schema::fields(input, input);
        let show = |parameter: &super::arguments::Parameter| {
            let field = fields[parameter.name.as_str()].schema;
            let annotation = types.of(input, field, &parameter.name);
            let default = field.get("default").or(schema::resolve(input, field).get("default")).map(python_value);
            let default = match default.filter(|default| default.len() <= 60) {
                _ if parameter.required => String::new(),
                default => format!(" = {}", default.as_deref().unwrap_or("None")),
            };
            Shown {
                text: format!("{}: {annotation}{default}", parameter.python),
                key: format!("{}: {annotation}", literal(&parameter.name)),
                required: parameter.required,
                description: schema::description(input, field),
            }
        };
        self.capability().signature().parameters.iter().take(MAX_PARAMETERS).map(show).collect()
    }

    fn returns(&self, types: &mut Types<'a>) -> Option<String> {
        let name = &self.capability().name;
        let noun = name.split_once(['_', '-']).map_or("result", |(_, noun)| noun);
        let found = match (&self.capability().output, self.observed) {
            (Some(output), _) => types.of(output, schema::unwrapped(output), noun),
            (None, observed) => types.of(observed?, observed?, noun),
        };
        (found != "Any").then_some(found)
    }

    fn is_observed(&self) -> bool {
        self.capability().output.is_none() && self.observed.is_some()
    }

    fn id(&self) -> String {
        printable(&self.capability().id).replace('\n', "\\n")
    }

    /// `linear.list_issues(query: str, limit: int = 50) -> list[Issue]`
    pub fn signature(&self, max_optional_chars: usize) -> String {
        let mut types = Types::new(80);
        let form = self.catalog.names.call_form(self.at);
        let (mut shown, mut length) = (Vec::new(), 0);
        for parameter in self.parameters(&mut types) {
            let text = if form.is_some() { parameter.text } else { parameter.key };
            length += text.len() + 2;
            if length > max_optional_chars && !parameter.required {
                shown.push("...".to_owned());
                break;
            }
            shown.push(text);
        }
        if self.capability().source.kind == Kind::Cli {
            shown.insert(0, "*args: str".into());
            return format!("{}({}).text() -> str", form.unwrap_or_default(), shown.join(", "));
        }
        let returns = self.returns(&mut types).map(|returns| format!(" -> {returns}")).unwrap_or_default();
        match form {
            Some(form) => format!("{form}({}){returns}", shown.join(", ")),
            None => format!("call_tool({}, {{{}}}){returns}", literal(&self.capability().id), shown.join(", ")),
        }
    }

    pub fn brief(&self) -> String {
        let paragraph = self.capability().description.split("\n\n").next().unwrap_or_default();
        let mut summary = one_line(paragraph, SUMMARY_CHARS);
        let mut ends = summary
            .match_indices(". ")
            .map(|(at, _)| at + 1)
            .chain(summary.match_indices('。').map(|(at, stop)| at + stop.len()));
        if let Some(end) =
            ends.find(|end| *end > 30 && !summary[..*end].ends_with(".g.") && !summary[..*end].ends_with(".e."))
        {
            summary.truncate(end);
        }
        let observed = if self.is_observed() { "(return type observed)" } else { "" };
        let words: Vec<&str> = [summary.as_str(), observed].into_iter().filter(|words| !words.is_empty()).collect();
        format!(
            "await {}  # {}[{}]",
            self.signature(BRIEF_PARAMETER_CHARS),
            words.iter().flat_map(|words| [*words, " "]).collect::<String>(),
            self.id()
        )
    }

    pub fn detailed(&self) -> String {
        let capability = self.capability();
        let mut types = Types::new(1500);
        let parameters = self.parameters(&mut types);
        let mut returns = self.returns(&mut types).map(|returns| format!(" -> {returns}")).unwrap_or_default();
        let form = self.catalog.names.call_form(self.at);
        let call = form
            .as_ref()
            .map_or_else(|| format!("call_tool({}, {{...}})", literal(&capability.id)), |form| format!("{form}(...)"));
        let name = form.as_deref().and_then(|form| form.rsplit('.').next()).filter(|name| !name.contains('('));
        let name = name.map_or_else(|| identifier(&capability.name, "tool"), Into::into);

        let mut lines: Vec<(String, String)> = parameters
            .into_iter()
            .map(|parameter| (parameter.text, comment(parameter.description, PARAMETER_COMMENT_CHARS)))
            .collect();
        if capability.source.kind == Kind::Cli {
            lines.insert(0, ("*args: str".into(), String::new()));
            lines.push(("**other_flags".into(), String::new()));
            returns = " -> CommandResult".into();
        }
        let listed = if lines.iter().all(|(_, note)| note.is_empty()) {
            lines.into_iter().map(|(text, _)| text).collect::<Vec<_>>().join(", ")
        } else {
            lines.iter().fold(String::from("\n"), |all, (text, note)| format!("{all}    {text},{note}\n"))
        };

        let mut stub = format!("# await {call}  [{}]\n", self.id());
        stub.extend(types.classes);
        let observed = if self.is_observed() { "  # return type observed in past results, not declared" } else { "" };
        let _ =
            write!(stub, "async def {name}({listed}){returns}:{observed}\n    {}", docstring(&capability.description));
        stub
    }

    pub fn full(&self) -> Value {
        let capability = self.capability();
        let mut aliases = self.catalog.names.flat_aliases(self.at);
        aliases.extend(self.catalog.names.call_form(self.at).filter(|form| !aliases.contains(form)));
        let mut entry =
            json!({"name": capability.id, "description": capability.description, "inputSchema": capability.input});
        if let Some(output) = &capability.output {
            entry["outputSchema"] = output.clone();
        }
        entry["source"] = capability.source.to_string().into();
        entry["aliases"] = aliases.into();
        entry["tags"] = capability.tags.clone().into();
        entry
    }
}

fn docstring(description: &str) -> String {
    let text = printable(&shorten(description, DOCSTRING_CHARS).replace('\r', ""))
        .replace('\\', "\\\\")
        .replace("\"\"\"", "\\\"\\\"\\\"");
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    match lines.join("\n    ") {
        text if text.is_empty() => "...".into(),
        text if text.ends_with('"') => format!("\"\"\"{text} \"\"\""),
        text => format!("\"\"\"{text}\"\"\""),
    }
}

/// Untrusted text as comment lines.
pub fn comment_block(text: &str, limit: usize) -> String {
    let text = printable(&shorten(text, limit).replace('\r', ""));
    text.lines().filter(|line| !line.trim().is_empty()).map(|line| format!("# {}\n", line.trim_end())).collect()
}
