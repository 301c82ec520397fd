//! Where a run takes place: a new worker, and that worker's packages.

use super::request::Execute;
use super::run::Run;
use crate::config::Backend;
use crate::runtime::output::{Outcome, Status};
use crate::sandbox::backends::abilities;
use crate::sandbox::worker::Worker;

pub async fn start_worker(run: &Run, backend: Backend, code: &str) -> Result<Worker, Box<Outcome>> {
    let sandbox = &run.snapshot.sandbox;
    let started = sandbox
        .start(backend, &run.workspace, code, &run.progress())
        .await;
    let worker =
        started.map_err(|error| Outcome::of_error(Status::SandboxError, "SandboxError", &error))?;
    if run.caller.is_remote() {
        sandbox.keep_warm(backend);
    }
    Ok(worker)
}

#[derive(Default)]
pub struct Installed {
    /// Where to import from.
    pub folders: Vec<String>,
    /// The modules to import at once.
    pub preload: Vec<String>,
}

pub async fn install(
    run: &Run,
    request: &Execute,
    backend: Backend,
    is_new_worker: bool,
) -> Result<Installed, Box<Outcome>> {
    if !abilities(backend).gets_packages {
        if !request.packages.is_empty() {
            run.notes.add(format!(
                "`packages` installs nothing on {}: it has what its Python environment has.",
                backend.name()
            ));
        }
        return Ok(Installed::default());
    }
    let packages = &run.snapshot.sandbox.packages;
    let mut found = Vec::new();
    let mut preload = Vec::new();
    for name in run
        .snapshot
        .config
        .packages
        .preload
        .iter()
        .filter(|_| is_new_worker)
    {
        match packages.install(vec![name.clone()], run.progress()).await {
            Ok(installed) => {
                preload.extend(
                    installed
                        .first()
                        .and_then(|package| package.modules.first().cloned()),
                );
                found.extend(installed);
            }
            Err(error) => run
                .notes
                .add(format!("packages.preload: {}", error.sentence())),
        }
    }
    if !request.packages.is_empty() {
        let installed = packages
            .install(request.packages.clone(), run.progress())
            .await;
        found.extend(
            installed.map_err(|error| {
                Outcome::of_error(Status::Failure, "ModuleNotFoundError", &error)
            })?,
        );
    }
    Ok(Installed {
        folders: run.mount(&found),
        preload,
    })
}
