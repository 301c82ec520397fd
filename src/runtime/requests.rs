//! The answers to a snippet's requests.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::{Map, Value, json};

use super::run::Run;
use super::{Detail, Image, Search};
use crate::catalog::Lookup;
use crate::sandbox::FileReply;
use crate::sandbox::messages::{FileOperation, Request};
use crate::sandbox::packages::{self, Installed};
use crate::sources::{Form, Payload};
use crate::store::artifacts::{Collection, Entry};
use crate::support::fault::{Class, Fault};
use crate::support::text;

const MAX_IMAGES: usize = 8;
/// Of one image. Model APIs refuse more than 5 MB of base64.
const MAX_IMAGE_BYTES: usize = 3 << 20;
const IMAGE_TYPES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];
const MAX_FILES_NOTED: usize = 100_000;
const MAX_LOOKUPS: usize = 500;

impl Run {
    pub(super) async fn answer(&self, request: Request, body: Bytes) -> Result<Payload, Fault> {
        let (toolplane, shared) = (&self.toolplane, &self.toolplane.shared);
        match request {
            Request::Call { name, raw } => {
                self.call(&text::redact_and_shorten(&name, 4096), &body, raw)
                    .await
            }
            Request::Lookup { names, called } => {
                let mut meanings = Map::new();
                for name in names.into_iter().take(MAX_LOOKUPS) {
                    let meaning = toolplane.meaning_of(&name, called.contains(&name)).await;
                    meanings.insert(name, json!(meaning));
                }
                Ok(Payload::json(&meanings.into()))
            }
            Request::Which { binary } => {
                let binary = toolplane
                    .binary(&binary)
                    .ok()
                    .filter(|binary| toolplane.has_allowed_use(binary));
                let path = binary.and_then(|binary| binary.locate().ok());
                Ok(Payload::json(&json!(
                    path.as_deref().map(std::path::Path::to_string_lossy)
                )))
            }
            Request::Members { source } => {
                let catalog = toolplane.catalog_for(&format!("{source}.")).await?;
                let Lookup::One(source) = catalog.names.source(&source) else {
                    return Ok(Payload::json(&json!([])));
                };
                let own = catalog.capabilities.iter().enumerate().filter(|(_, own)| {
                    own.source == catalog.names.sources[source] && toolplane.is_visible(own)
                });
                Ok(Payload::json(
                    &own.filter_map(|(at, _)| catalog.names.member_form(at))
                        .collect(),
                ))
            }
            Request::Help { name } => {
                Ok(Payload::text(toolplane.schemas(&[name], Detail::Detailed).await).redacted())
            }
            Request::SearchCapabilities { query } => {
                Ok(Payload::text(toolplane.search(Search::new(query)).await).redacted())
            }
            Request::SaveResult { label } => Ok(Payload::text(
                self.save(Collection::Results, (None, label.as_deref()), body)
                    .await?
                    .handle,
            )),
            Request::SaveArtifact { filename, label } => {
                let entry = self
                    .save(
                        Collection::Artifacts,
                        (filename.as_deref(), label.as_deref()),
                        body,
                    )
                    .await?;
                self.tally.lock().artifacts.push(entry.clone());
                Ok(Payload::text(entry.handle))
            }
            Request::LoadResult { handle } => Ok(Payload {
                form: Form::Json,
                body: self.load(&handle, true).await?,
            }),
            Request::LoadArtifact { handle } => self.load(&handle, false).await.map(Payload::bytes),
            Request::ListArtifacts => {
                let entries = shared
                    .artifacts
                    .list(&toolplane.connection.caller.owner)
                    .await;
                Ok(Payload::json(&json!(entries.map_err(|error| {
                    Fault::from_error(Class::Runtime, &error)
                })?)))
            }
            Request::ShowImage { mime_type } => self.show(mime_type, body).await.map(Payload::text),
            Request::Package { module, need } => {
                let found = shared
                    .sandbox
                    .packages
                    .for_module(&module, need, self.progress())
                    .await;
                Ok(Payload::json(
                    &self
                        .mount(
                            &found.map_err(|error| {
                                Fault::from_error(Class::ModuleNotFound, &error)
                            })?,
                        )
                        .into(),
                ))
            }
            Request::Bytecode { path } => {
                let packages = self.tally.lock().packages.clone();
                Ok(Payload::bytes(
                    shared
                        .sandbox
                        .bytecode
                        .get(&path, &packages)
                        .await
                        .unwrap_or_default(),
                ))
            }
            Request::File { operation } => Ok(Payload::json(&self.file(&operation, &body).answer)),
        }
    }

    /// Lets the worker read these packages, and returns where it will find them.
    pub(super) fn mount(&self, found: &[Arc<Installed>]) -> Vec<String> {
        packages::conflicts(found)
            .iter()
            .for_each(|conflict| self.note(conflict));
        Arc::make_mut(&mut self.tally.lock().packages)
            .extend(found.iter().map(|package| package.folder.clone()));
        found
            .iter()
            .map(|package| format!("{}/{}", packages::MOUNT, package.folder))
            .collect()
    }

    pub(super) fn file(&self, operation: &FileOperation, body: &[u8]) -> FileReply {
        let mut tally = self.tally.lock();
        let mut reply = operation.perform(
            body,
            &self.toolplane.connection.caller.workspace,
            &tally.packages,
        );
        if tally.files_written.len() < MAX_FILES_NOTED {
            tally.files_written.extend(reply.written.take());
        }
        tally.file_refusal = reply.explanation.take().or(tally.file_refusal.take());
        reply
    }

    async fn save(
        &self,
        collection: Collection,
        names: (Option<&str>, Option<&str>),
        body: Bytes,
    ) -> Result<Entry, Fault> {
        let saved = self
            .toolplane
            .shared
            .artifacts
            .save(
                &self.toolplane.connection.caller.owner,
                collection,
                names,
                body.len() as u64,
                &body[..],
            )
            .await;
        saved.map_err(|error| Fault::from_error(Class::Value, &error))
    }

    async fn load(&self, handle: &str, is_result: bool) -> Result<Bytes, Fault> {
        let (shown, collection) = (text::one_line(handle, 100), Collection::of(handle));
        if is_result && collection.is_some_and(|collection| collection != Collection::Results) {
            return Err(Fault::new(
                Class::Value,
                format!("{shown} is an artifact, not a result"),
            )
            .with_hint("Read it with load_artifact."));
        }
        let found = match collection.is_some() || !is_result {
            true => {
                self.toolplane
                    .shared
                    .artifacts
                    .load(&self.toolplane.connection.caller.owner, handle)
                    .await
            }
            false => Ok(None),
        };
        found
            .map_err(|error| Fault::from_error(Class::Runtime, &error))?
            .ok_or_else(|| {
                let hint = if is_result {
                    "Use the handle that save_result returned, or compute the value again."
                } else {
                    "`await list_artifacts()` shows what there is."
                };
                Fault::new(Class::Value, format!("{shown:?} is unknown or has expired"))
                    .with_hint(hint)
            })
    }

    /// Returns what stands for the image in the value. One that cannot be shown is saved.
    async fn show(&self, mime_type: String, data: Bytes) -> Result<String, Fault> {
        {
            let images = &mut self.tally.lock().images;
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
        let entry = self
            .save(
                Collection::Overflow,
                (Some(&format!("image.{extension}")), None),
                data,
            )
            .await?;
        self.note(format!(
            "A run can show {MAX_IMAGES} images (PNG, JPEG, GIF or WebP) of {} MB each; the others are in `artifacts`.",
            MAX_IMAGE_BYTES >> 20
        ));
        self.tally.lock().artifacts.push(entry.clone());
        Ok(format!("<image saved as {}>", entry.handle))
    }
}

/// The frame that answers request `id`.
pub fn reply(id: u64, answer: Result<Payload, Fault>) -> (Value, Bytes) {
    match answer {
        Ok(payload) => (
            json!({"op": "reply", "id": id, "as": payload.form}),
            payload.body,
        ),
        Err(fault) => (
            json!({"op": "reply", "id": id, "error": fault.to_json()}),
            Bytes::new(),
        ),
    }
}
