//! What policy would say of a call, without making it.

use super::resolve::resolve_any;
use super::view::View;
use crate::catalog::{Kind, Lookup};
use crate::policy::Decision;
use crate::support::error::{Error, Result};
use crate::support::fault::Class;
use crate::support::text;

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

/// For an id, an alias or a command line: what it is, and what would happen to a call of it.
pub async fn explain(view: &View, name: &str) -> Result<(String, Decision)> {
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
        Ok((catalog, at)) => Ok((
            catalog.capabilities[at].id.clone(),
            view.decide(&catalog.capabilities[at]),
        )),
        // The rules can be tried on an id whose server is down.
        Err(fault) if fault.class == Class::Tool && name.contains(':') => {
            Ok((name.to_owned(), permissions.decide(name, false)))
        }
        Err(fault) => {
            Err(Error::failed(fault.message).with_hint("`toolplane policy` lists the ids."))
        }
    }
}
