//! Having a new worker import some modules and hand over its memory. It runs no snippet, and has no workspace.

use std::collections::HashSet;

use bytes::Bytes;
use serde_json::{Value, json};

use super::{Package, Preload};
use crate::sandbox::backends::pyodide::interpreter::Purpose;
use crate::sandbox::backends::pyodide::snapshot;
use crate::sandbox::files::timezone;
use crate::sandbox::packages::{self, Progress};
use crate::sandbox::protocol::{EngineRequest, Message, Request};
use crate::sandbox::worker::{Death, Event};
use crate::support::error::Error;
use crate::support::process::Tail;
use crate::support::text;

pub enum Failure {
    /// These imports raise, or leave something that no snapshot can hold.
    Lasting(String),
    Passing(Error),
}

struct Maker<'a> {
    preload: &'a Preload,
    progress: &'a Progress,
    folders: HashSet<String>,
    packages: Vec<Package>,
}

impl Maker<'_> {
    /// The form and the body of the answer.
    async fn answer(&mut self, request: Request) -> Result<(&'static str, Bytes), Error> {
        match request {
            Request::Package { module, need } => {
                let packages = &self.preload.packages;
                let found = packages
                    .for_module(&module, need, self.progress.clone())
                    .await?;
                let mut paths = Vec::new();
                for package in found {
                    paths.push(format!("{}/{}", packages::MOUNT, package.folder));
                    if self.folders.insert(package.folder.clone()) {
                        self.packages
                            .push((package.folder.clone(), package.checksum));
                    }
                }
                Ok(("json", json!(paths).to_string().into()))
            }
            Request::Bytecode { path } => {
                let compiled = self
                    .preload
                    .bytecode
                    .get(&path, &self.folders, self.progress)
                    .await;
                Ok(("bytes", compiled.unwrap_or_default()))
            }
            _ => Err(Error::failed("an import may ask only for packages")),
        }
    }
}

/// The parts of the new snapshot.
pub async fn make(
    preload: &Preload,
    modules: &[&str],
    progress: &Progress,
) -> Result<Vec<Bytes>, Failure> {
    let mut worker = preload
        .interpreter
        .start(Purpose::Save)
        .await
        .map_err(Failure::Passing)?;
    let order =
        json!({"op": "import_for_snapshot", "modules": modules, "seed": text::random_hex::<16>()});
    worker.send(&order, Bytes::new());
    let mut maker = Maker {
        preload,
        progress,
        folders: HashSet::new(),
        packages: Vec::new(),
    };
    let mut parts = Vec::new();
    let printed = Tail::default();
    // A package that could not be had may be there next time.
    let mut lacking = None;
    loop {
        let event = match (worker.next().await, &lacking) {
            (Ok(event), _) => event,
            (Err(death @ Death::Fatal(_)), None) => {
                return Err(Failure::Lasting(format!("{death} {}", printed.text())));
            }
            (Err(death), _) => {
                return Err(Failure::Passing(lacking.unwrap_or(Error::failed(death))));
            }
        };
        match event {
            Event::Message(Message::Request { id, request }, _) => {
                let is_required = matches!(
                    request,
                    Request::Package {
                        need: packages::Need::Required,
                        ..
                    }
                );
                match maker.answer(request).await {
                    Ok((form, body)) => {
                        worker.send(&json!({"op": "reply", "id": id, "as": form}), body)
                    }
                    Err(error) => {
                        let raised =
                            json!({"type": "ModuleNotFoundError", "message": error.to_string()});
                        worker.send(
                            &json!({"op": "reply", "id": id, "error": raised}),
                            Bytes::new(),
                        );
                        lacking = lacking.or(is_required.then_some(error));
                    }
                }
            }
            Event::Engine(EngineRequest::File(operation), _) => {
                let reply = operation.perform_without_workspace(&maker.folders);
                worker.answer_engine(&reply.answer, reply.body);
            }
            Event::Engine(EngineRequest::LocalTime { zone, seconds }, _) => {
                worker.answer_engine(&timezone::period(&zone, seconds), Bytes::new());
            }
            Event::Engine(EngineRequest::Ready, _) => break,
            Event::Engine(request, body) => {
                parts.extend(matches!(request, EngineRequest::SnapshotPart).then_some(body));
                worker.answer_engine(&Value::Null, Bytes::new());
            }
            Event::Printed(_, bytes) => printed.push(&bytes),
            Event::Message(..) | Event::AllSent => {}
        }
    }
    let machine_code = preload.interpreter.machine_code().await;
    let Some(machine_code) = machine_code.filter(|_| parts.len() > snapshot::PACKAGES) else {
        return Err(Failure::Passing(Error::failed("the snapshot is not whole")));
    };
    parts[snapshot::MACHINE_CODE] = machine_code;
    parts.insert(snapshot::PACKAGES, json!(maker.packages).to_string().into());
    Ok(parts)
}
