//! What policy would say of a call, without making it.

use serde_json::{Map, Value};

use super::resolve::resolve_any;
use super::view::View;
use crate::catalog::{Kind, Lookup};
use crate::policy::{Decision, Subject};
use crate::support::error::{Error, Result};
use crate::support::fault::Class;
use crate::support::{exact, text};

fn is_command_line(view: &View, name: &str, words: &[String]) -> bool {
    match (Kind::of_id(name), words) {
        (_, []) => false,
        (Some((kind, _)), _) => kind.is_command,
        (None, [word]) => {
            view.catalog().names.qualified_source(Kind::CLI, word) != Lookup::None
                || view.installed_program(word).is_some()
        }
        (None, _) => true,
    }
}

/// From one JSON object, or from words such as `limit=5` and `to=a@example.com`.
fn keywords_of(words: &[String]) -> Result<Map<String, Value>> {
    let wrong = |why: String| {
        let hint = r#"Write NAME=VALUE for each, or one JSON object such as '{"limit": 5}'."#;
        Error::usage(format!("the arguments cannot be read: {why}")).with_hint(hint)
    };
    if let [json] = words
        && json.trim_start().starts_with('{')
    {
        return exact::from_slice(json.as_bytes()).map_err(|error| wrong(error.to_string()));
    }
    let keyword = |word: &String| {
        let pair = word.split_once('=');
        let (name, value) = pair.ok_or_else(|| wrong(format!("{word:?} has no `=`")))?;
        let parsed = exact::from_slice(value.as_bytes());
        Ok((name.to_owned(), parsed.unwrap_or_else(|_| value.into())))
    };
    words.iter().map(keyword).collect()
}

/// For a command line, or an id or an alias and any arguments: what it is, and what would happen to such a call.
pub async fn explain(
    view: &View,
    words: &[String],
    arguments: Option<String>,
) -> Result<(String, Decision)> {
    let [first, rest @ ..] = words else {
        return Err(Error::usage("no call is named"));
    };
    let takes_keywords = match Kind::of_id(first) {
        Some((kind, _)) => !kind.is_command,
        None => {
            !is_command_line(view, first, &words[..1])
                && rest.iter().all(|word| word.contains(['=', '{']))
        }
    };
    let mut given = Vec::from_iter(arguments);
    let name = if takes_keywords || rest.is_empty() {
        given.extend_from_slice(rest);
        first.clone()
    } else {
        text::command_line(words)
    };
    let keywords = (!given.is_empty()).then(|| keywords_of(&given));
    explain_call(view, &name, keywords.transpose()?).await
}

async fn explain_call(
    view: &View,
    name: &str,
    keywords: Option<Map<String, Value>>,
) -> Result<(String, Decision)> {
    let permissions = &view.requester.permissions;
    let words = shlex::split(Kind::command_in(name).unwrap_or(name)).unwrap_or_default();
    if is_command_line(view, name, &words) {
        let source = view
            .program(&words[0])
            .map_err(|fault| Error::usage(fault.message))?;
        if let Some(command) = source.as_command() {
            let id = format!("{}:{}", source.id().kind.prefix, text::command_line(&words));
            return Ok((id, command.decide_arguments(&words[1..], permissions)));
        }
    }
    match resolve_any(view, name).await {
        Ok((catalog, at)) => {
            let capability = &catalog.capabilities[at];
            // Python's names become the tool's own. A call that is not whole can be judged all the same.
            let bind = |keywords: Map<String, Value>| {
                let bound =
                    capability
                        .signature()
                        .bind(capability.input(), Vec::new(), keywords.clone());
                Value::Object(bound.map_or(keywords, |bound| bound.arguments))
            };
            let decision = view.decide_call(capability, keywords.map(bind).as_ref());
            Ok((capability.id.clone(), decision))
        }
        // The rules can be tried on an id whose server is down.
        Err(fault) if fault.class == Class::Tool && name.contains(':') => {
            let arguments = keywords.map(Value::Object);
            let call = Subject::of_id(name).with(arguments.as_ref());
            Ok((name.to_owned(), permissions.decide(&call)))
        }
        Err(fault) => {
            Err(Error::failed(fault.message).with_hint("`toolplane policy` lists the ids."))
        }
    }
}
