//! The answers to a snippet's requests.

use bytes::Bytes;
use serde_json::{Map, json};

use super::earlier::get_run;
use super::folders::host_path;
use super::run::Run;
use super::saving::save_script;
use crate::runtime::call::{Manner, stale_stand_in};
use crate::runtime::discover::{self, Detail, Search};
use crate::runtime::output::Image;
use crate::sandbox::files::{FileReply, workspace};
use crate::sandbox::protocol::{
    EngineAnswer, EngineRequest, FileAction, FileAnswer, FileOperation, Request,
};
use crate::sandbox::worker::{Death, Service, Stream, out_of_turn};
use crate::sources::{Form, Payload};
use crate::store::artifacts::{Collection, Entry};
use crate::support::fault::{Class, Fault};
use crate::support::{offload, stand_in, text};

const MAX_IMAGES: usize = 8;
/// Model APIs refuse an image of more than 5 MB in base64.
const MAX_IMAGE_BYTES: usize = 3 << 20;
const IMAGE_TYPES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];
const MAX_FILES_NOTED: usize = 100_000;
const MAX_LOOKUPS: usize = 500;
const MAX_NAME_CHARS: usize = 4096;

fn within_limit(name: &str) -> String {
    text::redact_and_shorten(name, MAX_NAME_CHARS)
}

impl Service for Run {
    async fn answer(&self, request: Request, body: Bytes) -> Result<(Form, Bytes), Fault> {
        let payload = answer(self, request, body).await?;
        Ok((payload.form, payload.body))
    }

    async fn answer_engine(
        &self,
        request: EngineRequest,
        body: Bytes,
    ) -> Result<(EngineAnswer, Bytes), Death> {
        match request {
            EngineRequest::File(operation) => Ok(file(self, operation, body).await.for_engine()),
            _ => Err(out_of_turn()),
        }
    }

    fn printed(&self, stream: Stream, bytes: &[u8]) {
        // Code that goes on after its plan has ended prints nothing that is true.
        if self.calls.planning.iter().any(|it| it.ended.is_cancelled()) {
            return;
        }
        let bytes = &stand_in::labelled(bytes);
        match stream {
            Stream::Stdout => self.streams.lock().stdout.push(bytes),
            Stream::Stderr => self.streams.lock().stderr.push(bytes),
        }
    }

    fn report(&self, message: &str) {
        let message = text::redact_and_shorten(message, 300);
        self.progress()(&text::one_line(&message, 300));
    }

    async fn until_curious(&self) {
        self.calls.approvals.curious.notified().await;
    }

    fn is_idle(&self) {
        self.calls.approvals.idle.notify_waiters();
    }

    fn plan_ends(&self, line: Option<u32>, need: &str) {
        let need = stand_in::labelled(need.as_bytes());
        if let Some(planning) = &self.calls.planning {
            planning.end(line, &String::from_utf8_lossy(&need));
        }
    }

    fn all_sent(&self) {
        self.journal.iter().for_each(|journal| journal.flush_soon());
    }

    fn max_open_mb(&self) -> usize {
        self.snapshot.config.memory_mb() as usize / 2
    }

    fn may_stay_awake(&self) -> bool {
        // A busy server has better uses for its cores.
        !self.caller.is_remote()
    }
}

async fn answer(run: &Run, request: Request, body: Bytes) -> Result<Payload, Fault> {
    let view = &run.view;
    let sandbox = &run.snapshot.sandbox;
    match request {
        Request::Call {
            name,
            raw,
            patient,
            site,
            batch,
            after,
        } => {
            let manner = Manner {
                raw,
                is_patient: patient,
                site: site.within_limits().into(),
                batch,
                plan: run.calls.planning.as_ref().map(|_| run.id.clone()),
                after,
                ..Manner::default()
            };
            run.calls.call(&within_limit(&name), body, manner).await
        }
        Request::Batch {
            number,
            items,
            name,
        } => {
            let foreseen = name.map(|name| (within_limit(&name), body));
            run.calls
                .approvals
                .answers
                .lock()
                .add_batch(number, items, foreseen);
            Ok(Payload::json(&json!(null)))
        }
        Request::SaveScript { name, replace } => {
            save_script(run, within_limit(&name), replace, body).await
        }
        Request::GetRun { run: id } => get_run(run, &within_limit(&id)).await,
        Request::FinishLogin { code } => {
            let source = view.finish_login(&within_limit(&code)).await;
            source
                .map(Payload::text)
                .map_err(|error| Fault::from_error(Class::Value, &error))
        }
        Request::LogOut { source } => {
            let had_login = view.log_out(&within_limit(&source)).await;
            let had_login = had_login.map_err(|error| Fault::from_error(Class::Value, &error))?;
            Ok(Payload::json(&had_login.into()))
        }
        Request::Lookup { names, called } => {
            let called = &called[..called.len().min(MAX_LOOKUPS)];
            let mut meanings = Map::new();
            for name in names.into_iter().take(MAX_LOOKUPS) {
                let meaning =
                    discover::meaning_of(view, &within_limit(&name), called.contains(&name)).await;
                meanings.insert(name, meaning.unwrap_or_default());
            }
            Ok(Payload::json(&meanings.into()))
        }
        Request::Which { binary } => {
            let source = view
                .program(&within_limit(&binary))
                .ok()
                .filter(|source| view.shows(source));
            let path = source.and_then(|source| source.as_command()?.path());
            Ok(Payload::json(&json!(
                path.as_deref().map(std::path::Path::to_string_lossy)
            )))
        }
        Request::HostPath { path } => {
            let path = host_path(
                &within_limit(&path),
                &run.snapshot.config.origin,
                &run.workspace,
            )?;
            Ok(Payload::text(path.display().to_string()))
        }
        Request::Members { source } => Ok(Payload::json(
            &discover::members_of(view, &within_limit(&source))
                .await?
                .into(),
        )),
        Request::Help { name } => Ok(Payload::text(
            discover::describe(view, &[&name], Detail::Detailed).await.0,
        )
        .redacted()),
        Request::SearchCapabilities { query } => {
            Ok(Payload::text(discover::search(view, Search::new(query)).await).redacted())
        }
        Request::SaveResult { label } => {
            let entry = save(run, Collection::Results, (None, label.as_deref()), body).await?;
            Ok(Payload::text(entry.handle))
        }
        Request::SaveArtifact { filename, label } => {
            let entry = save(
                run,
                Collection::Artifacts,
                (filename.as_deref(), label.as_deref()),
                body,
            )
            .await?;
            run.effects.lock().artifacts.push(entry.clone());
            Ok(Payload::text(entry.handle))
        }
        Request::LoadResult { handle } => Ok(Payload {
            form: Form::Json,
            body: load_result(run, &handle).await?,
        }),
        Request::LoadArtifact { handle } => {
            let found = load(run, &handle).await?;
            found
                .map(Payload::bytes)
                .ok_or_else(|| unknown(&handle, "`await list_artifacts()` shows what there is."))
        }
        Request::ListArtifacts => {
            let entries = run.snapshot.artifacts.list(&run.caller.owner).await;
            Ok(Payload::json(&json!(entries.map_err(|error| {
                Fault::from_error(Class::Runtime, &error)
            })?)))
        }
        Request::ShowImage { mime_type } => show(run, mime_type, body).await.map(Payload::text),
        Request::Package { module, need } => {
            let found = sandbox
                .packages
                .for_module(&within_limit(&module), need, run.progress())
                .await;
            let found = found.map_err(|error| Fault::from_error(Class::ModuleNotFound, &error))?;
            Ok(Payload::json(&run.mount(&found).into()))
        }
        Request::Bytecode { path } => {
            let packages = run.effects.lock().packages.clone();
            let compiled = sandbox
                .pyodide
                .bytecode
                .get(&path, &packages, &run.progress())
                .await;
            if compiled.is_some() {
                sandbox.pyodide.preload.note_import(&path);
            }
            Ok(Payload::bytes(compiled.unwrap_or_default()))
        }
        Request::File { operation } => {
            let is_read = matches!(operation.action, FileAction::Read { .. });
            let reply = file(run, operation, body).await;
            if is_read && matches!(reply.answer, FileAnswer::Done {}) {
                return Ok(Payload::bytes(reply.body));
            }
            Ok(Payload::json(&json!(reply.answer)))
        }
    }
}

/// Whether the user's files, and not ours, decide how long it takes.
fn is_heavy(operation: &FileOperation, body: &[u8], workspace: &workspace::Workspace) -> bool {
    let is_large = match operation.action {
        FileAction::List | FileAction::Truncate { .. } => true,
        FileAction::Read { length, .. } => length > offload::LARGE_BYTES as u64,
        FileAction::Rename { .. } | FileAction::Rmdir => workspace.hides_files(),
        _ => body.len() > offload::LARGE_BYTES,
    };
    is_large && operation.path.starts_with(workspace::MOUNT)
}

/// For content that has the token of a stand-in, which must not be kept as text.
fn refuse_stand_in(run: &Run, place: &str) -> Fault {
    match &run.calls.planning {
        Some(planning) => planning.end(None, &format!("a result that goes into {place}")),
        None => stale_stand_in(),
    }
}

async fn file(run: &Run, operation: FileOperation, body: Bytes) -> FileReply {
    let overlay = run.calls.planning.as_ref().map(|it| it.overlay.clone());
    let has_token = |bytes: &[u8]| match str::from_utf8(bytes) {
        Ok(text) if overlay.is_some() => stand_in::has_trace(text),
        _ => stand_in::is_in(bytes),
    };
    let target = match &operation.action {
        FileAction::Rename { to } => to,
        _ => "",
    };
    if [&body[..], operation.path.as_bytes(), target.as_bytes()]
        .into_iter()
        .any(has_token)
    {
        let fault = refuse_stand_in(run, "a file");
        let reply = FileReply::refusal_of_stand_in(format!(
            "{} {}",
            fault.message,
            fault.hint.unwrap_or_default()
        ));
        return note_file(run, reply);
    }
    let workspace = run.workspace.clone();
    let packages = run.effects.lock().packages.clone();
    let open_files = run.effects.lock().open_files.clone();
    // In a plan, any change may have to copy a large file first.
    let is_planned = overlay.is_some() && operation.path.starts_with(workspace::MOUNT);
    let is_read = matches!(
        operation.action,
        FileAction::Open { .. } | FileAction::Read { .. } | FileAction::List
    );
    if let Some(planning) = run
        .calls
        .planning
        .as_ref()
        .filter(|_| is_planned && is_read)
    {
        planning.note_read_of_file(&run.calls.context);
    }
    let is_heavy = is_planned || is_heavy(&operation, &body, &workspace);
    let perform = move || {
        let mut overlay = overlay.as_ref().filter(|_| is_planned).map(|it| it.lock());
        operation.perform(
            &body,
            &workspace,
            &packages,
            &mut open_files.lock(),
            overlay.as_deref_mut(),
        )
    };
    note_file(run, offload::work(is_heavy, perform).await)
}

fn note_file(run: &Run, mut reply: FileReply) -> FileReply {
    if let Some(note) = reply.note.take() {
        run.notes.add(note);
    }
    let mut effects = run.effects.lock();
    if effects.files_written.len() < MAX_FILES_NOTED {
        effects.files_written.extend(reply.written.take());
    }
    if let (&FileAnswer::Refused { errno }, Some(reason)) =
        (&reply.answer, reply.explanation.take())
    {
        effects.file_refusal = Some((errno.to_owned(), reason));
    }
    reply
}

async fn save(
    run: &Run,
    collection: Collection,
    names: (Option<&str>, Option<&str>),
    body: Bytes,
) -> Result<Entry, Fault> {
    if stand_in::is_in(&body) {
        return Err(refuse_stand_in(run, "an artifact"));
    }
    let saved = run
        .snapshot
        .artifacts
        .save(
            &run.caller.owner,
            collection,
            names,
            body.len() as u64,
            &body[..],
        )
        .await;
    saved.map_err(|error| Fault::from_error(Class::Value, &error))
}

fn unknown(handle: &str, hint: &str) -> Fault {
    Fault::new(
        Class::Value,
        format!(
            "{:?} is unknown or has expired",
            text::one_line(handle, 100)
        ),
    )
    .with_hint(hint)
}

/// It is read only once there is room for it among the results that the worker has yet to take.
async fn load(run: &Run, handle: &str) -> Result<Option<Bytes>, Fault> {
    let failed = |error| Fault::from_error(Class::Runtime, &error);
    let Some(found) = run
        .snapshot
        .artifacts
        .find(&run.caller.owner, handle)
        .await
        .map_err(failed)?
    else {
        return Ok(None);
    };
    let charge = run.calls.results.reserve(found.size()).await;
    Ok(Some(charge.attach(found.read().await.map_err(failed)?)))
}

async fn load_result(run: &Run, handle: &str) -> Result<Bytes, Fault> {
    let found = match Collection::of(handle) {
        Some(Collection::Results) => load(run, handle).await?,
        Some(_) => {
            let message = format!(
                "{} is an artifact, not a result",
                text::one_line(handle, 100)
            );
            return Err(Fault::new(Class::Value, message).with_hint("Read it with load_artifact."));
        }
        None => None,
    };
    found.ok_or_else(|| {
        unknown(
            handle,
            "Use the handle that save_result returned, or compute the value again.",
        )
    })
}

/// It returns what stands for the image in the value. One that cannot be shown is saved.
async fn show(run: &Run, mime_type: String, data: Bytes) -> Result<String, Fault> {
    {
        let images = &mut run.effects.lock().images;
        if images.len() < MAX_IMAGES
            && data.len() <= MAX_IMAGE_BYTES
            && IMAGE_TYPES.contains(&mime_type.as_str())
        {
            images.push(Image {
                mime_type,
                data: data.into(),
            });
            return Ok(format!("<image {}>", images.len()));
        }
    }
    let extension: String = mime_type
        .trim_start_matches("image/")
        .chars()
        .take_while(char::is_ascii_alphanumeric)
        .take(8)
        .collect();
    let entry = save(
        run,
        Collection::Overflow,
        (Some(&format!("image.{extension}")), None),
        data,
    )
    .await?;
    run.notes.add(format!(
        "A run can show {MAX_IMAGES} images (PNG, JPEG, GIF or WebP) of {} MB each; the others are in `artifacts`.",
        MAX_IMAGE_BYTES >> 20
    ));
    run.effects.lock().artifacts.push(entry.clone());
    Ok(format!("<image saved as {}>", entry.handle))
}
