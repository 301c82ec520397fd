//! `save_script`.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use serde_json::json;

use super::run::Run;
use crate::catalog::{Effect, Kind, Lookup};
use crate::policy::Subject;
use crate::runtime::discover::{View, source_table};
use crate::sources::{Payload, scripts};
use crate::store::audit::AuditLine;
use crate::support::fault::{Class, Fault};
use crate::support::offload;

fn writable_folder(run: &Run, name: &str) -> Result<PathBuf, Fault> {
    let config = &run.snapshot.config;
    let refuse = |why: &str, hint: &str| Fault::new(Class::Permission, why).with_hint(hint);
    let Some(folder) = config.scripts_folder().filter(|_| config.scripts.writable) else {
        let hint = "Ask the user to set `path` and `writable = true` under [scripts], and run `toolplane reload`.";
        return Err(refuse(
            "this config has no writable folder for scripts",
            hint,
        ));
    };
    if run.caller.is_remote() && config.http.has_several_callers() {
        let why =
            "several callers share this server, and a script would run with each one's rights";
        return Err(refuse(why, "Give the code to the server's operator."));
    }
    // With the function's name unknown, this catches the rules that cover a whole file.
    let decision = run
        .view
        .requester
        .permissions
        .decide(&Subject::of_id(&format!("script:{name}/\u{1}")));
    if decision.is_denied() {
        return Err(decision.refusal("save_script"));
    }
    Ok(folder)
}

/// A script of the same name would take it from every snippet, or make it ambiguous.
fn refuse_taken_name(run: &Run, name: &str) -> Result<(), Fault> {
    let names = run.snapshot.sources.names_only().names;
    let is_free = match names.source(name) {
        Lookup::None => run.snapshot.sandbox.packages.provider(name).is_none(),
        Lookup::One(at) => names.sources[at].kind == Kind::SCRIPT && names.sources[at].name == name,
        Lookup::Ambiguous(_) => false,
    };
    is_free.then_some(()).ok_or_else(|| {
        Fault::new(
            Class::Value,
            format!("`{name}` names a source or a package already"),
        )
        .with_hint("Choose another name.")
    })
}

/// It answers with the script's entry in the table of sources, and the ids of its functions.
pub async fn save_script(
    run: &Run,
    name: String,
    replace: bool,
    code: Bytes,
) -> Result<Payload, Fault> {
    let folder = writable_folder(run, &name)?;
    if run.calls.planning.is_some() {
        return Err(Fault::new(Class::Value, "a plan cannot hold back a script")
            .with_hint("Save it in a run that is no plan."));
    }
    refuse_taken_name(run, &name)?;
    let (config, own_name) = (run.snapshot.config.clone(), name.clone());
    let save = move || {
        let code = String::from_utf8_lossy(&code);
        if code.len() as u64 <= scripts::folder::MAX_BYTES && scripts::public_functions(&code) == 0
        {
            return Err(Fault::new(
                Class::Value,
                "the code defines no public function, so there would be nothing to call",
            )
            .with_hint(
                "Put it into `async def name(...):`, with a docstring that a search can find.",
            ));
        }
        scripts::folder::save(&config, &folder, &own_name, &code, replace)
    };
    offload::work(true, save).await?;
    if let Some(audit) = &run.snapshot.audit {
        let line = AuditLine {
            caller: &run.caller.name,
            run: Some(&run.id),
            capability: &format!("script:{name}"),
            decision: "allow",
            effect: Some(Effect::Write),
            rule: "scripts.writable is true",
            duration: Duration::ZERO,
            outcome: "saved",
            arguments: json!({}),
        };
        audit
            .write(line)
            .unwrap_or_else(|problem| run.notes.add(problem));
    }
    let view = View::new(
        run.shared.fresh_snapshot().await,
        &run.caller,
        Some(run.id.clone()),
    );
    let catalog = view.catalog();
    let own = catalog.capabilities.iter().filter(|capability| {
        capability.source.kind == Kind::SCRIPT && capability.source.name == name
    });
    let answer = json!({"source": source_table(&view)[&name], "ids": Vec::from_iter(own.map(|capability| &capability.id))});
    run.calls.use_scripts_of(view);
    Ok(Payload::json(&answer))
}
