//! Where a run takes place: its backend, a new worker, and that worker's packages.

use std::time::Duration;

use super::execute::{failed_with, refusal};
use super::run::Run;
use super::sessions::Live;
use super::{Execute, Outcome, Status, Toolplane};
use crate::config::Backend;
use crate::credentials::references;
use crate::support::text;

const KEYCHAIN_PATIENCE: Duration = Duration::from_secs(5);

impl Toolplane {
    /// What an agent may pick, the default first.
    pub(crate) fn offered_backends(&self) -> Vec<&'static str> {
        let general = &self.shared.config.toolplane;
        let all = std::iter::once(&general.default_backend)
            .chain(&general.backends)
            .map(|backend| backend.name());
        all.collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }

    pub(super) fn choose_backend(&self, request: &Execute) -> Result<Backend, Box<Outcome>> {
        let general = &self.shared.config.toolplane;
        let Some(name) = request.backend.as_deref().filter(|name| !name.is_empty()) else {
            return Ok(general.default_backend);
        };
        let offered = self.offered_backends();
        let hint = format!(
            "Leave `backend` out, or use one of: {}.",
            offered.join(", ")
        );
        match Backend::parse(name) {
            Some(backend) if !request.restricts_backend || offered.contains(&backend.name()) => {
                Ok(backend)
            }
            Some(_) => Err(refusal(
                "PermissionError",
                format!("the backend {name} is not in toolplane.backends"),
                hint,
            )),
            None if request.restricts_backend => Err(refusal(
                "ValueError",
                format!("there is no backend {:?}", text::one_line(name, 60)),
                hint,
            )),
            None => Err(refusal(
                "ValueError",
                format!("there is no backend {:?}", text::one_line(name, 60)),
                "Use pyodide, bwrap, docker or local_unsafe.",
            )),
        }
    }
}

impl Run {
    pub(super) async fn start_worker(&self, backend: Backend) -> Result<Live, Box<Outcome>> {
        let (shared, caller) = (&self.toolplane.shared, &self.toolplane.connection.caller);
        let place = shared.sessions.place().await;
        // Our start-up is not the snippet's time.
        let _pause = self.clock.pause();
        let config = shared.config.clone();
        // Ahead of the first snippet, which could come across one. A keychain that prompts must not hold it up for long.
        let learn = async {
            drop(
                tokio::time::timeout(
                    KEYCHAIN_PATIENCE,
                    tokio::task::spawn_blocking(move || references::learn_stored(&config)),
                )
                .await,
            )
        };
        shared.secrets_learned.get_or_init(|| learn).await;
        let worker = shared
            .sandbox
            .start(backend, &caller.workspace)
            .await
            .map_err(|error| failed_with(Status::SandboxError, "SandboxError", &error))?;
        if caller.is_remote && backend == Backend::Pyodide {
            shared.sandbox.keep_warm();
        }
        Ok(Live {
            worker,
            _place: place,
        })
    }

    /// The folders to import from, and the modules to import at once.
    pub(super) async fn install(
        &self,
        request: &Execute,
        backend: Backend,
        is_new_worker: bool,
    ) -> Result<(Vec<String>, Vec<String>), Box<Outcome>> {
        let shared = &self.toolplane.shared;
        if backend != Backend::Pyodide {
            if !request.packages.is_empty() {
                self.note(format!(
                    "`packages` installs nothing on {}: it has what its Python environment has.",
                    backend.name()
                ));
            }
            return Ok(Default::default());
        }
        let (mut found, mut preload) = (Vec::new(), Vec::new());
        for name in shared
            .config
            .packages
            .preload
            .iter()
            .filter(|_| is_new_worker)
        {
            match shared
                .sandbox
                .packages
                .install(vec![name.clone()], self.progress())
                .await
            {
                Ok(packages) => {
                    preload.extend(
                        packages
                            .first()
                            .and_then(|package| package.modules.first().cloned()),
                    );
                    found.extend(packages);
                }
                Err(error) => self.note(format!("packages.preload: {}", error.sentence())),
            }
        }
        if !request.packages.is_empty() {
            let packages = shared
                .sandbox
                .packages
                .install(request.packages.clone(), self.progress())
                .await;
            found
                .extend(packages.map_err(|error| {
                    failed_with(Status::Failure, "ModuleNotFoundError", &error)
                })?);
        }
        Ok((self.mount(&found), preload))
    }
}
