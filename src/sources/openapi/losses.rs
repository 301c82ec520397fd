//! What a request could not carry as the snippet gave it. The server will report success all the same, so each gets a note.

use http::Method;
use http::header::CONTENT_TYPE;
use serde_json::{Map, Value, json};

use super::body::{self, Body, WHOLE_BODY};
use super::content::{Attachment, Format};
use super::operation::{Operation, Parameter};
use super::request::Outgoing;
use super::styles::Place;
use crate::catalog::identifiers::skeleton;
use crate::support::text;

type Arguments = Map<String, Value>;

fn listed<'a>(names: impl Iterator<Item = &'a String>) -> Option<String> {
    let quoted = Vec::from_iter(names.map(|name| format!("`{}`", text::one_line(name, 60))));
    (!quoted.is_empty()).then(|| text::list_within(&quoted, 200))
}

/// The query parameters that were given as an empty list, which leaves no trace in a request.
pub fn empty_filters(operation: &Operation, arguments: &Arguments) -> Option<String> {
    let vanishes = |(keyword, parameter): &(&String, &Parameter)| {
        let Parameter { name, style, .. } = parameter;
        let list = arguments.get(*keyword).filter(|value| **value == json!([]));
        let pairs = list.and_then(|list| style.pairs(name, list).ok());
        parameter.place == Place::Query && pairs.is_some_and(|pairs| pairs.is_empty())
    };
    let found = operation.parameters.iter().filter(vanishes);
    let names = listed(found.map(|(keyword, _)| keyword))?;
    Some(format!("a query cannot hold the empty list in {names}"))
}

fn holds_null(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(holds_null),
        Value::Object(fields) if Attachment::of(value).is_none() => fields.values().any(holds_null),
        other => other.is_null(),
    }
}

fn missing_from_form(body: &Body, arguments: &Arguments) -> Option<String> {
    let whole = body.gather(arguments).ok()??;
    let is_missing = |(name, value): &(&String, &Value)| match body.style_of(name, value) {
        style if style.is_deep() => holds_null(value),
        style => value.is_null() || **value == json!([]) && !style.is_json(),
    };
    let fields = whole
        .as_object()
        .filter(|_| Attachment::of(&whole).is_none())?;
    let names = listed(fields.iter().filter(is_missing).map(|(name, _)| name))?;
    Some(format!(
        "a form cannot hold None or an empty list, so that was left out of {names}. To clear a field, most servers take \"\"."
    ))
}

/// `nones` has the keywords that the snippet gave as `None`, of which only the nullable ones are among the arguments.
fn not_cleared(body: &Body, arguments: &Arguments, nones: &[String]) -> Option<String> {
    let is_dropped = |keyword: &&String| {
        let was_none = nones
            .iter()
            .any(|given| skeleton(given) == skeleton(keyword));
        was_none && !arguments.contains_key(*keyword)
    };
    let names = listed(body.fields.keys().filter(is_dropped))?;
    Some(format!(
        "None left {names} out, and cleared nothing. To send null, put None inside `body={{...}}`."
    ))
}

fn paths_as_text(arguments: &Arguments) -> Option<String> {
    let is_meant_as_file = |(keyword, value): &(&String, &Value)| {
        let word = keyword.to_lowercase();
        let takes_name = word == WHOLE_BODY || word.contains("path") || word.contains("name");
        !takes_name && Attachment::of(value).is_some_and(|file| file.is_existing_path())
    };
    let found = arguments.iter().filter(is_meant_as_file);
    let names = listed(found.map(|(keyword, _)| keyword))?;
    Some(format!(
        "the path in {names} was sent as its own text, since the description takes no file there. To send what the file holds, read it first."
    ))
}

/// Amazon's descriptions call every upload XML, and the server would store it as that.
fn doubtful_type(arguments: &Arguments, sent_as: &str, bytes: &[u8]) -> Option<String> {
    let file = Attachment::of(arguments.get(WHOLE_BODY)?)?;
    let is_other = |guess: &str| !sent_as.contains(guess.rsplit(['/', '-']).next().unwrap_or(""));
    let is_doubtful = file.media_type().is_some_and(is_other) || str::from_utf8(bytes).is_err();
    (is_doubtful && !arguments.contains_key(body::CONTENT_TYPE)).then(|| {
        format!(
            "the body was sent as {sent_as}, as the description has it. If it is something else, pass `{}`.",
            body::CONTENT_TYPE
        )
    })
}

/// Each is the rest of a sentence that starts with the operation's name.
pub fn notes(
    operation: &Operation,
    arguments: &Arguments,
    nones: &[String],
    request: &Outgoing,
) -> Vec<String> {
    let mut notes = Vec::from_iter(empty_filters(operation, arguments).map(|problem| {
        format!("{problem}. The call went without it, so the result is not filtered by it.")
    }));
    let sent_as = request.headers.get(CONTENT_TYPE);
    let sent_as = sent_as.and_then(|value| value.to_str().ok()).unwrap_or("");
    let format = Format::of(sent_as);
    if format != Format::Multipart {
        notes.extend(paths_as_text(arguments));
    }
    let Some(body) = &operation.body else {
        return notes;
    };
    if request.method == Method::PATCH {
        notes.extend(not_cleared(body, arguments, nones));
    }
    notes.extend(match (format, &request.body) {
        (Format::Form | Format::Multipart, _) => missing_from_form(body, arguments),
        (Format::Text, Some(bytes)) => doubtful_type(arguments, sent_as, bytes),
        _ => None,
    });
    notes
}
