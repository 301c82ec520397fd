//! The front of the runtime. It has the public API and what serving needs; `admin` has the rest.

use std::sync::Arc;

use futures::FutureExt;
use serde_json::Value;

use super::call::Hooks;
use super::caller::{Caller, Connection};
use super::discover::{self, Detail, Search, Showcase, View};
use super::execute::{self, Execute, Watch};
use super::function::Function;
use super::output::Outcome;
use super::plan::{self, Plan};
use super::session::Load;
use super::shared::Shared;
use super::snapshot::{Blueprint, Snapshot};
use crate::config::{Backend, Config};
use crate::credentials::oauth::Target;
use crate::credentials::personal::Logins;
use crate::store::artifacts::{Artifacts, Owner};
use crate::store::history::Whose;
use crate::support::error::Error;
use crate::support::text;

/// A workbench: sources, policy and sandboxed sessions. Clones share all of it, variables included.
///
/// It needs a Tokio runtime with I/O and time enabled, and a `main` that begins with [`run_worker_if_requested`].
///
/// [`run_worker_if_requested`]: crate::run_worker_if_requested
#[derive(Clone)]
pub struct Toolplane {
    shared: Arc<Shared>,
    connection: Arc<Connection>,
}

impl Toolplane {
    pub(super) fn new(blueprint: Blueprint, hooks: Hooks) -> Result<Self, Error> {
        let shared = Arc::new(Shared::new(blueprint, hooks)?);
        let caller = Caller::local(&text::random_hex::<8>());
        let connection = Arc::new(Connection::new(caller, &shared.sessions, true));
        Ok(Self { shared, connection })
    }

    /// The best matches, as text for an agent. It waits up to three seconds for sources that are starting.
    pub async fn search(&self, search: Search) -> String {
        discover::search(&self.fresh_view().await, search).await
    }

    /// For ids, aliases and source names. An unknown name is listed with its near misses.
    pub async fn schemas(&self, names: &[impl AsRef<str> + Sync], detail: Detail) -> String {
        let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
        let (text, _) = discover::describe(&self.fresh_view().await, &names, detail).await;
        text
    }

    /// Runs a snippet. Every failure is an [`Outcome`] too.
    ///
    /// Dropping the future cancels the run and its calls, and loses the session's variables.
    pub async fn execute(&self, request: Execute) -> Outcome {
        self.execute_watched(request, &Watch::new()).await
    }

    /// All that one of this caller's plans would change. `run` may be `last`.
    pub async fn inspect(&self, run: &str) -> Result<Plan, Error> {
        let snapshot = self.snapshot();
        let history = snapshot.history.as_ref();
        let history = history
            .ok_or_else(|| Error::usage("history.enabled is false, so no plan is on record"))?;
        let whose = Whose {
            caller: Some(self.caller().name.clone()),
            project: Some(snapshot.project.clone()),
        };
        plan::inspect(history, run, whose).await
    }

    pub(crate) async fn execute_watched(&self, request: Execute, watch: &Watch) -> Outcome {
        let outcome = execute::execute(&self.shared, &self.connection, request, watch).await;
        self.shared.tidy_up_soon();
        outcome
    }

    /// Ends the workers and the servers, and gives the servers a second to save their state.
    ///
    /// Dropping the last clone ends them too, without waiting.
    pub async fn shutdown(&self) {
        self.shared.shut_down().await;
    }

    pub(super) fn snapshot(&self) -> Arc<Snapshot> {
        self.shared.snapshot()
    }

    pub(super) fn view(&self) -> View {
        View::new(self.snapshot(), &self.connection.caller, None)
    }

    /// For an answer that the agent will read.
    pub(super) async fn fresh_view(&self) -> View {
        let mut view = View::new(
            self.shared.fresh_snapshot().await,
            &self.connection.caller,
            None,
        );
        view.introduced = Some(self.connection.introduced.clone());
        view
    }

    /// Calls that can be copied, in at most `room` characters of JSON.
    pub(crate) async fn showcase(&self, room: usize) -> Showcase {
        discover::showcase(&self.fresh_view().await, room).await
    }

    /// It grows with each change of the config or the scripts.
    pub(crate) fn generation(&self) -> usize {
        self.snapshot().sources.generation
    }

    /// A new connection of a caller's. Only a `lasting` one keeps variables without naming a session.
    pub(crate) fn connect(&self, caller: Arc<Caller>, lasting: bool) -> Self {
        let connection = Arc::new(Connection::new(caller, &self.shared.sessions, lasting));
        Self {
            shared: self.shared.clone(),
            connection,
        }
    }

    pub(crate) fn caller(&self) -> &Arc<Caller> {
        &self.connection.caller
    }

    /// Whether variables last without a session's name.
    pub(crate) fn keeps_variables(&self) -> bool {
        self.connection.id.is_some()
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        self.snapshot().config.clone()
    }

    /// Whether this caller may run any binary.
    pub(crate) fn has_binaries(&self) -> bool {
        let view = self.view();
        view.snapshot.commands.is_ambient()
            || view
                .shown_sources()
                .iter()
                .any(|source| source.as_command().is_some())
    }

    /// Whether any of this caller's calls could need approval.
    pub(crate) fn may_ask(&self) -> bool {
        self.view().requester.permissions.may_ask()
    }

    /// The store, and this caller's part of it.
    pub(crate) fn artifacts(&self) -> (Arc<Artifacts>, &Owner) {
        (
            self.snapshot().artifacts.clone(),
            &self.connection.caller.owner,
        )
    }

    /// Whether any source has `per_caller`.
    pub(crate) fn has_callers_logins(&self) -> bool {
        self.view().sources().any(|source| source.is_per_caller())
    }

    /// From now on, callers log in for themselves where a source has `per_caller`. `address` is this server's.
    pub(crate) fn keep_callers_logins(&self, address: String) -> Arc<Logins> {
        let artifacts = self.snapshot().artifacts.clone();
        let connect = move || {
            let artifacts = artifacts.clone();
            async move { artifacts.store().await.cloned() }.boxed()
        };
        let new = || Arc::new(Logins::new(address, Box::new(connect)));
        self.shared.context.logins.get_or_init(new).clone()
    }

    pub(crate) async fn login_target(&self, id: &str, caller: &str) -> Result<Target, Error> {
        let snapshot = self.snapshot();
        let source = snapshot
            .sources
            .all()
            .find(|source| source.is_per_caller() && source.id().to_string() == id);
        let source = source
            .ok_or_else(|| Error::usage(format!("{id} no longer has a login for each caller")))?;
        source
            .for_caller(&caller.into())
            .unwrap_or(source.clone())
            .login_target()
            .await
    }

    pub(crate) fn load(&self) -> Load {
        self.shared.sessions.load()
    }

    /// Runs that begin from now on have this config. Sources whose settings are the same keep running.
    pub(crate) fn use_config(&self, config: Config) -> Result<(), Error> {
        self.shared.change(|blueprint| {
            blueprint.config = Arc::new(config);
            Ok(())
        })?;
        self.start_sources();
        Ok(())
    }

    /// What agents are told while the config's files say something else than is in force.
    pub(crate) fn set_notice(&self, notice: Option<String>) {
        *self.snapshot().notice.lock() = notice;
    }

    pub(crate) fn add_server(
        &self,
        name: &str,
        table: Value,
        tags: Vec<String>,
    ) -> Result<(), Error> {
        self.shared.change(|blueprint| {
            blueprint.add_server(name, table, tags);
            Ok(())
        })?;
        self.snapshot().sources.start();
        Ok(())
    }

    pub(crate) fn add_api(&self, name: &str, table: Value, tags: Vec<String>) -> Result<(), Error> {
        self.shared.change(|blueprint| {
            blueprint.add_api(name, table, tags);
            Ok(())
        })?;
        self.snapshot().sources.start();
        Ok(())
    }

    pub(crate) fn add_binary(
        &self,
        name: &str,
        program: &str,
        description: &str,
        tags: Vec<String>,
    ) -> Result<(), Error> {
        self.shared.change(|blueprint| {
            blueprint.add_binary(name, program, description, tags);
            Ok(())
        })
    }

    pub(crate) fn add_function(&self, function: Function) -> Result<(), Error> {
        self.shared
            .change(|blueprint| blueprint.add_function(function.capability, function.handler))
    }

    /// Starts the sources and a worker in the background, ahead of their first use.
    pub(crate) fn warm_up(&self) {
        let snapshot = self.snapshot();
        let config = &snapshot.config;
        if config.toolplane.default_backend == Backend::Pyodide {
            snapshot.sandbox.pyodide.keep_warm();
            if !config.packages.preload.is_empty() {
                let empty = Execute::new("").timeout(config.limits.max_timeout_seconds.duration());
                let this = self.clone();
                tokio::spawn(async move {
                    this.execute(Execute {
                        is_recorded: false,
                        ..empty
                    })
                    .await
                });
            }
        }
        self.start_sources();
    }

    fn start_sources(&self) {
        let snapshot = self.snapshot();
        snapshot.sources.start();
        if let Some(embeddings) = &snapshot.embeddings {
            embeddings.prepare(snapshot.sources.catalog());
        }
    }

    /// The caller's sources as a snippet writes them, in about `limit` characters.
    pub(crate) fn source_list(&self, limit: usize) -> String {
        self.view().source_list(limit)
    }
}
