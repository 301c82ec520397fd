//! How a capability is shown. All its text is untrusted: it stays inside a comment or a string, and is capped.

use std::borrow::Cow;
use std::fmt::Write;

use indexmap::IndexSet;
use serde_json::{Value, json};

use super::identifiers::{identifier, skeleton};
use super::literals::{comment, literal, python_value};
use super::types::Types;
use super::{Capability, Catalog, schema, shapes};
use crate::support::text::{one_line, printable, redact_and_shorten};

const SUMMARY_CHARS: usize = 160;
/// An observed shape that takes more is left to the detailed stub.
const SKETCH_CHARS: usize = 260;
const DOCSTRING_CHARS: usize = 2000;
const PARAMETER_COMMENT_CHARS: usize = 400;
/// Optional parameters past this are left to the detailed stub.
const BRIEF_PARAMETER_CHARS: usize = 200;
const MAX_NAME_CHARS: usize = 64;
const MAX_PARAMETERS: usize = 200;

pub struct Stub<'a> {
    pub catalog: &'a Catalog,
    pub at: usize,
    /// The shape of its past results, for a capability that declares none, or only text.
    pub observed: Option<&'a Value>,
}

struct Shown<'a> {
    /// `name: type = default`.
    text: String,
    key: String,
    required: bool,
    description: Cow<'a, str>,
}

impl Shown<'_> {
    /// What stands in a signature without being a parameter.
    fn mark(text: String, key: String) -> Self {
        Self {
            text,
            key,
            required: true,
            description: "".into(),
        }
    }
}

impl<'a> Stub<'a> {
    fn capability(&self) -> &'a Capability {
        &self.catalog.capabilities[self.at]
    }

    fn as_written(&self, layout: &[String], types: &mut Types<'a>) -> Vec<Shown<'a>> {
        let input = self.capability().input();
        let fields = schema::fields(input, &[input]);
        let show = |written: &String| {
            let (name, default) = written.split_once('=').unwrap_or((written, ""));
            let Some(field) = fields.get(name) else {
                return Shown::mark(written.clone(), String::new());
            };
            let annotation = types.of_field(input, field, name);
            let equals = if default.is_empty() { "" } else { " = " };
            Shown {
                text: format!("{name}: {annotation}{equals}{default}"),
                key: format!("{}: {annotation}", literal(name)),
                required: default.is_empty(),
                description: field.description(input).into(),
            }
        };
        layout.iter().take(MAX_PARAMETERS).map(show).collect()
    }

    fn parameters(&self, types: &mut Types<'a>) -> Vec<Shown<'a>> {
        if let Some(layout) = &self.capability().layout {
            return self.as_written(layout, types);
        }
        let input = self.capability().input();
        let fields = schema::fields(input, &[input]);
        let show = |parameter: &super::arguments::Parameter| {
            let field = &fields[parameter.name.as_str()];
            let annotation = types.of_field(input, field, &parameter.name);
            let default = field.default_value(input).map(python_value);
            let default = match default {
                _ if parameter.required => String::new(),
                Some(default) if default.len() > 60 => " = ...".to_owned(),
                default => format!(" = {}", default.as_deref().unwrap_or("None")),
            };
            let mut description = Cow::from(field.description(input));
            // Python's spelling does not show which of `date<` and `date>` this is.
            let is_alike = |other: &&str| {
                *other != parameter.name && skeleton(other) == skeleton(&parameter.name)
            };
            if parameter.python != parameter.name && fields.keys().any(is_alike) {
                description = format!("{}. {description}", literal(&parameter.name)).into();
            }
            Shown {
                text: format!("{}: {annotation}{default}", parameter.python),
                key: format!("{}: {annotation}", literal(&parameter.name)),
                required: parameter.required,
                description,
            }
        };
        let parameters = &self.capability().signature().parameters;
        let mut shown: Vec<Shown> = parameters.iter().take(MAX_PARAMETERS).map(show).collect();
        // Python lets a required parameter follow an optional one only as a keyword.
        if let Some(before) = shown
            .windows(2)
            .position(|pair| !pair[0].required && pair[1].required)
        {
            shown.insert(before + 1, Shown::mark("*".into(), String::new()));
        }
        let others = if parameters.len() > MAX_PARAMETERS {
            Some("Any".into())
        } else {
            types.of_other_fields(input)
        };
        if let Some(annotation) = others {
            let is_free =
                |name: &String| parameters.iter().all(|parameter| parameter.python != *name);
            let name = (0..)
                .map(|count| format!("more{}", "_".repeat(count)))
                .find(is_free)
                .unwrap_or_default();
            shown.push(Shown::mark(
                format!("**{name}: {annotation}"),
                format!("...: {annotation}"),
            ));
        }
        shown
    }

    /// A signature shows the parameters of every alternative as optional, though one set of them must be given.
    fn required_choice(&self) -> Option<String> {
        let input = self.capability().input();
        let parts = schema::parts(input, &[input]);
        let alternatives =
            schema::keyword(&parts, "oneOf").or_else(|| schema::keyword(&parts, "anyOf"))?;
        let parameters = &self.capability().signature().parameters;
        let mut choices = IndexSet::new();
        for alternative in alternatives.as_array()? {
            let own_parts = schema::parts(input, &[alternative]);
            let required: Vec<&Value> = own_parts
                .iter()
                .filter_map(|part| part["required"].as_array())
                .flatten()
                .collect();
            let names: Vec<&str> = parameters
                .iter()
                .filter(|parameter| !parameter.required)
                .filter(|parameter| {
                    required
                        .iter()
                        .any(|name| name.as_str() == Some(parameter.name.as_str()))
                })
                .map(|parameter| parameter.python.as_str())
                .collect();
            if names.is_empty() {
                return None;
            }
            choices.insert(format!("({})", names.join(", ")));
        }
        let listed = Vec::from_iter(choices).join(" or ");
        (!listed.is_empty()).then(|| format!("One of these is required: {listed}"))
    }

    fn returns(&self, types: &mut Types<'a>) -> Option<String> {
        let name = &self.capability().name;
        let noun = name
            .split_once(['_', '-'])
            .map_or("result", |(_, noun)| noun);
        let found = match (self.capability().output(), self.observed) {
            (Some(output), _) => types.of_result(output, schema::unwrapped(output), noun),
            (None, observed) => types.of_result(observed?, observed?, noun),
        };
        (found != "Any").then_some(found)
    }

    /// What past results have shown beyond the declaration. `of_a_type` is said if that is only its type.
    fn observation(&self, of_a_type: &str) -> Option<String> {
        match shapes::how_to_read(self.observed?) {
            Some(advice) => Some(format!("observed to return {advice}")),
            None => self
                .capability()
                .output()
                .is_none()
                .then(|| of_a_type.to_owned()),
        }
    }

    fn id(&self) -> String {
        printable(&self.capability().id).replace('\n', "\\n")
    }

    /// The id stays last, where agents and programs look for it.
    fn label(&self, mark: Option<&str>) -> String {
        let mark = mark.map(|mark| format!("({mark}) ")).unwrap_or_default();
        format!("{mark}[{}]", self.id())
    }

    /// `linear.list_issues(query: str, limit: int = 50) -> list[Issue]`
    pub fn signature(&self, max_optional_chars: usize) -> String {
        let mut types = Types::new(80);
        let form = self.catalog.names.call_form(self.at);
        let (mut shown, mut length) = (Vec::new(), 0);
        let parameters = self.parameters(&mut types);
        let last_required = parameters
            .iter()
            .rposition(|parameter| parameter.required && !parameter.text.starts_with('*'));
        for (at, parameter) in parameters.into_iter().enumerate() {
            let text = if form.is_some() {
                parameter.text
            } else {
                parameter.key
            };
            length += text.len() + 2;
            if length > max_optional_chars && Some(at) > last_required {
                shown.push("...".to_owned());
                break;
            }
            shown.extend(Some(text).filter(|text| !text.is_empty()));
        }
        if self.capability().source.kind.is_command {
            shown.insert(0, "*args: str".into());
            return format!(
                "{}({}).text() -> str",
                form.unwrap_or_default(),
                shown.join(", ")
            );
        }
        let returns = self
            .returns(&mut types)
            .map(|returns| format!(" -> {returns}"))
            .unwrap_or_default();
        match form {
            Some(form) => format!("{form}({}){returns}", shown.join(", ")),
            None => format!(
                "call_tool({}, {{{}}}){returns}",
                literal(&self.capability().id),
                shown.join(", ")
            ),
        }
    }

    /// `linear.list_issues(query, limit=None)`: names alone, with `...` for the optional parameters past `max_optional`.
    pub fn bare_call(&self, max_optional: usize) -> Option<String> {
        let form = self.catalog.names.call_form(self.at)?;
        if self.capability().source.kind.is_command {
            return Some(format!("{form}(*args)"));
        }
        let shown = match &self.capability().layout {
            Some(layout) => layout.clone(),
            None => self.bare_parameters(max_optional),
        };
        // A name can be made long enough to be a sentence.
        let is_name = |word: &str| word.len() <= MAX_NAME_CHARS;
        (form.split('.').all(is_name) && shown.iter().all(|word| is_name(word)))
            .then(|| format!("{form}({})", shown.join(", ")))
    }

    fn bare_parameters(&self, max_optional: usize) -> Vec<String> {
        let parameters = &self.capability().signature().parameters;
        let (required, optional): (Vec<_>, Vec<_>) =
            parameters.iter().partition(|parameter| parameter.required);
        let mut shown = Vec::from_iter(required.iter().map(|parameter| parameter.python.clone()));
        // A required one that is listed after an optional one can only be given by keyword.
        let mut leading = parameters.iter().take(required.len());
        if leading.any(|parameter| !parameter.required) {
            shown.insert(0, "*".to_owned());
        }
        let first_optional = optional.iter().take(max_optional);
        shown.extend(first_optional.map(|parameter| format!("{}=None", parameter.python)));
        shown.extend((optional.len() > max_optional).then(|| "...".to_owned()));
        shown
    }

    /// `mark` says what a call of it does, unless that only reads.
    pub fn brief(&self, mark: Option<&str>) -> String {
        let paragraph = self
            .capability()
            .description
            .split("\n\n")
            .next()
            .unwrap_or_default();
        let mut summary = one_line(paragraph, SUMMARY_CHARS);
        let mut ends = summary.match_indices(". ").map(|(at, _)| at + 1).chain(
            summary
                .match_indices('。')
                .map(|(at, stop)| at + stop.len()),
        );
        if let Some(end) = ends.find(|end| {
            *end > 30 && !summary[..*end].ends_with(".g.") && !summary[..*end].ends_with(".e.")
        }) {
            summary.truncate(end);
        }
        let sketch = self
            .observed
            .and_then(|shape| shapes::sketch(shape, SKETCH_CHARS));
        let sketch = sketch
            .map(|sketch| format!(": {sketch}"))
            .unwrap_or_default();
        let observed = self
            .observation(&format!("return type observed{sketch}"))
            .map(|words| format!("({words})"))
            .unwrap_or_default();
        let words: Vec<&str> = [summary.as_str(), &observed]
            .into_iter()
            .filter(|words| !words.is_empty())
            .collect();
        format!(
            "await {}  # {}{}",
            self.signature(BRIEF_PARAMETER_CHARS),
            words
                .iter()
                .flat_map(|words| [*words, " "])
                .collect::<String>(),
            self.label(mark)
        )
    }

    pub fn detailed(&self, mark: Option<&str>) -> String {
        let capability = self.capability();
        let mut types = Types::new(1500);
        let parameters = self.parameters(&mut types);
        let mut returns = self
            .returns(&mut types)
            .map(|returns| format!(" -> {returns}"))
            .unwrap_or_default();
        let form = self.catalog.names.call_form(self.at);
        let call = form.as_ref().map_or_else(
            || format!("call_tool({}, {{...}})", literal(&capability.id)),
            |form| format!("{form}(...)"),
        );
        let name = form
            .as_deref()
            .and_then(|form| form.rsplit('.').next())
            .filter(|name| !name.contains('('));
        let name = name.map_or_else(|| identifier(&capability.name, "tool"), Into::into);

        let mut lines: Vec<(String, String)> = parameters
            .into_iter()
            .map(|parameter| {
                (
                    parameter.text,
                    comment(&parameter.description, PARAMETER_COMMENT_CHARS),
                )
            })
            .collect();
        if capability.source.kind.is_command {
            lines.insert(0, ("*args: str".into(), String::new()));
            lines.push(("**other_flags".into(), String::new()));
            returns = " -> CommandResult".into();
        }
        let listed = if lines.iter().all(|(_, note)| note.is_empty()) {
            lines
                .into_iter()
                .map(|(text, _)| text)
                .collect::<Vec<_>>()
                .join(", ")
        } else {
            lines.iter().fold(String::from("\n"), |all, (text, note)| {
                format!("{all}    {text},{note}\n")
            })
        };

        let mut stub = format!("# await {call}  {}\n", self.label(mark));
        stub.extend(types.classes);
        if let Some(choice) = self.required_choice() {
            stub += &comment_block(&choice, PARAMETER_COMMENT_CHARS);
        }
        let observed = self
            .observation("return type observed in past results, not declared")
            .map(|words| format!("  # {words}"))
            .unwrap_or_default();
        let _ = write!(
            stub,
            "async def {name}({listed}){returns}:{observed}\n    {}",
            docstring(&capability.description)
        );
        stub
    }

    pub fn full(&self) -> Value {
        let capability = self.capability();
        let mut aliases = self.catalog.names.flat_aliases(self.at);
        aliases.extend(
            self.catalog
                .names
                .call_form(self.at)
                .filter(|form| !aliases.contains(form)),
        );
        let mut entry = json!({"name": capability.id, "description": capability.description, "inputSchema": capability.input()});
        if let Some(output) = capability.output() {
            entry["outputSchema"] = output.clone();
        }
        entry["source"] = capability.source.to_string().into();
        entry["aliases"] = aliases.into();
        entry["tags"] = capability.tags.clone().into();
        entry
    }
}

fn docstring(description: &str) -> String {
    let text = printable(&redact_and_shorten(description, DOCSTRING_CHARS).replace('\r', ""))
        .replace('\\', "\\\\")
        .replace("\"\"\"", "\\\"\\\"\\\"");
    let lines: Vec<&str> = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .collect();
    match lines.join("\n    ") {
        text if text.is_empty() => "...".into(),
        text if text.ends_with('"') => format!("\"\"\"{text} \"\"\""),
        text => format!("\"\"\"{text}\"\"\""),
    }
}

/// Untrusted text as comment lines.
pub fn comment_block(text: &str, limit: usize) -> String {
    let text = printable(&redact_and_shorten(text, limit).replace('\r', ""));
    text.lines()
        .filter(|line| !line.trim().is_empty())
        .map(|line| format!("# {}\n", line.trim_end()))
        .collect()
}
