//! `get_run`: an earlier run's calls, as far as today's policy lets its caller see them.

use serde_json::{Value, json};

use super::run::Run;
use crate::catalog::{Kind, SourceId};
use crate::policy::Subject;
use crate::runtime::discover::View;
use crate::sources::{Form, Payload};
use crate::store::history::{FoundCall, Lookup};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, offload, text};

/// All of a user's projects share one history, and this one's config may deny what another's allowed.
fn is_allowed(view: &View, id: &str, arguments: &Value) -> bool {
    let permissions = &view.requester.permissions;
    if let Some(program) = Kind::command_in(id) {
        let args: Vec<String> =
            serde_json::from_value(arguments["args"].clone()).unwrap_or_default();
        let source = view.program(program).ok();
        let command = source.as_ref().and_then(|source| source.as_command());
        return command
            .is_some_and(|command| !command.decide_arguments(&args, permissions).is_denied());
    }
    let catalog = view.catalog();
    if let crate::catalog::Lookup::One(at) = catalog.names.capability(id) {
        return !view
            .decide_call(&catalog.capabilities[at], Some(arguments))
            .is_denied();
    }
    // Its server may be down, which is just when a run has to be looked at.
    let has_it = |source: &SourceId| id.starts_with(&format!("{source}/"));
    catalog.names.sources.iter().any(has_it)
        && !permissions
            .decide(&Subject::of_id(id).with(Some(arguments)))
            .is_denied()
}

fn describe(view: &View, call: FoundCall) -> Value {
    let mut entry = json!({"capability": call.capability, "state": call.state, "arguments": null, "result": null});
    let arguments = call
        .arguments
        .and_then(|json| exact::from_slice::<Value>(json.as_bytes()).ok());
    let result = call.result.and_then(|(form, body)| {
        Some(Payload {
            form: Form::named(&form)?,
            body: body.into(),
        })
    });
    if arguments
        .as_ref()
        .is_some_and(|arguments| !is_allowed(view, &call.capability, arguments))
    {
        entry["omitted"] = "this config does not allow the call".into();
        return entry;
    }
    if arguments.is_none() || result.is_none() && !matches!(&*call.state, "unknown" | "planned") {
        entry["omitted"] = "it is too large".into();
    }
    if let Some(arguments) = arguments {
        entry["arguments"] = arguments;
        entry["result"] = result.map(|result| result.to_value()).unwrap_or_default();
    }
    entry
}

pub async fn get_run(run: &Run, id: &str) -> Result<Payload, Fault> {
    let Some(history) = &run.snapshot.history else {
        return Err(Fault::new(
            Class::Value,
            "history.enabled is false, so no run is on record",
        ));
    };
    let room = (run.calls.results.limit / 4).min(64 << 20);
    let _charge = run.calls.results.reserve(room).await;
    let lookup = Lookup {
        run: id.trim().to_owned(),
        caller: run.caller.name.clone(),
        project: run.snapshot.project.clone(),
        asker: run.id.clone(),
        room,
    };
    let found = history
        .look_up(lookup)
        .await
        .map_err(|error| Fault::from_error(Class::Runtime, &error))?;
    let found = found.ok_or_else(|| {
        Fault::new(Class::Value, format!("there is no run {:?} on record", text::one_line(id, 60)))
            .with_hint("Pass the `run` of an earlier result, or \"last\". One that is still going is on record from its first call.")
    })?;
    let view = run.view.clone();
    let render = move || {
        let calls = Vec::from_iter(found.calls.into_iter().map(|call| describe(&view, call)));
        let error = found
            .error
            .and_then(|json| serde_json::from_str::<Value>(&json).ok());
        let whole = json!({"run": found.id, "status": found.status, "resumed_from": found.resumed_from, "code": found.code, "error": error, "calls": calls});
        Payload {
            form: Form::Media,
            ..Payload::json(&whole).redacted()
        }
    };
    Ok(offload::work(true, render).await)
}
