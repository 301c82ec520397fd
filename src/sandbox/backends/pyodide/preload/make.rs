//! Having a new worker import some modules and hand over its memory. It runs no snippet, and has no workspace.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::json;

use super::Preload;
use crate::sandbox::backends::pyodide::interpreter::Purpose;
use crate::sandbox::backends::pyodide::snapshot;
use crate::sandbox::packages::{self, Progress};
use crate::sandbox::protocol::{EngineAnswer, EngineRequest, Need, Order, Request};
use crate::sandbox::worker::{Death, Service, Stream, out_of_turn};
use crate::support::error::Error;
use crate::support::fault::{Class, Fault};
use crate::support::form::Form;
use crate::support::process::Tail;
use crate::support::text;

pub enum Failure {
    /// These imports raise, or leave something that no snapshot can hold.
    Lasting(String),
    Passing(Error),
}

#[derive(Default)]
struct Made {
    /// The checksums of its packages, by their folders.
    packages: BTreeMap<String, u32>,
    folders: std::sync::Arc<HashSet<String>>,
    parts: Vec<Bytes>,
    /// A package that could not be had, and may be there next time.
    lacking: Option<Error>,
}

struct Maker<'a> {
    preload: &'a Preload,
    progress: &'a Progress,
    made: Mutex<Made>,
    printed: Tail,
}

impl Maker<'_> {
    async fn package(&self, module: &str, need: Need) -> Result<Bytes, Fault> {
        let found = self
            .preload
            .packages
            .for_module(module, need, self.progress.clone())
            .await;
        let mut made = self.made.lock();
        let found = found.map_err(|error| {
            let fault = Fault::from_error(Class::ModuleNotFound, &error);
            if need == Need::Required {
                made.lacking.get_or_insert(error);
            }
            fault
        })?;
        let mut paths = Vec::new();
        for package in found {
            paths.push(format!("{}/{}", packages::MOUNT, package.folder));
            made.packages
                .insert(package.folder.clone(), package.checksum);
        }
        made.folders = HashSet::from_iter(made.packages.keys().cloned()).into();
        Ok(json!(paths).to_string().into())
    }
}

impl Service for Maker<'_> {
    async fn answer(&self, request: Request, _: Bytes) -> Result<(Form, Bytes), Fault> {
        match request {
            Request::Package { module, need } => {
                Ok((Form::Json, self.package(&module, need).await?))
            }
            Request::Bytecode { path } => {
                let folders = self.made.lock().folders.clone();
                let compiled = self.preload.bytecode.get(&path, &folders, self.progress);
                Ok((Form::Bytes, compiled.await.unwrap_or_default()))
            }
            _ => Err(Fault::new(
                Class::ModuleNotFound,
                "an import may ask only for packages",
            )),
        }
    }

    async fn answer_engine(
        &self,
        request: EngineRequest,
        body: Bytes,
    ) -> Result<(EngineAnswer, Bytes), Death> {
        let mut made = self.made.lock();
        match request {
            EngineRequest::File(operation) => Ok(operation
                .perform_without_workspace(&made.folders)
                .for_engine()),
            EngineRequest::SnapshotPart => {
                made.parts.push(body);
                Ok((EngineAnswer::Nothing, Bytes::new()))
            }
            _ => Err(out_of_turn()),
        }
    }

    fn printed(&self, _: Stream, bytes: &[u8]) {
        self.printed.push(bytes);
    }
}

/// The parts of the new snapshot.
pub async fn make(
    preload: &Preload,
    modules: &[&str],
    progress: &Progress,
) -> Result<Vec<Bytes>, Failure> {
    let started = preload.interpreter.start(Purpose::Save).await;
    let mut worker = started.map_err(Failure::Passing)?;
    let seed = &text::random_hex::<16>();
    worker.send(&Order::ImportForSnapshot { modules, seed }, Bytes::new());
    let maker = Maker {
        preload,
        progress,
        made: Mutex::default(),
        printed: Tail::default(),
    };
    let ending = worker.until_ready(&maker).await;
    let mut made = maker.made.into_inner();
    match (ending, made.lacking) {
        (Ok(()), _) => {}
        (Err(death @ Death::Fatal(_)), None) => {
            return Err(Failure::Lasting(format!(
                "{death} {}",
                maker.printed.text()
            )));
        }
        (Err(death), lacking) => {
            return Err(Failure::Passing(lacking.unwrap_or(Error::failed(death))));
        }
    }
    let machine_code = preload.interpreter.machine_code().await;
    let Some(machine_code) = machine_code.filter(|_| made.parts.len() > snapshot::PACKAGES) else {
        return Err(Failure::Passing(Error::failed("the snapshot is not whole")));
    };
    made.parts[snapshot::MACHINE_CODE] = machine_code;
    let packages = json!(Vec::from_iter(made.packages)).to_string();
    made.parts.insert(snapshot::PACKAGES, packages.into());
    Ok(made.parts)
}
