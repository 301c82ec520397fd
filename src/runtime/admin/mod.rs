//! What the user's own commands need of the runtime. It shows what policy hides, so nothing that serves may use it.

pub mod logins;
pub mod packages;
pub mod plans;

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::discover::{self, Detail};
use super::toolplane::Toolplane;
use crate::catalog::{Capability, Catalog, SourceId};
use crate::policy::Decision;
use crate::sandbox::backends::pyodide::engine;
pub use crate::sources::State;
use crate::sources::{Source, Status};
use crate::support::error::Result;

/// The name of what runs Pyodide in this build.
pub const ENGINE: &str = engine::NAME;

/// How a source is doing at one moment.
pub struct SourceReport {
    pub id: SourceId,
    pub status: Status,
    /// The functions for a server's resources and prompts do not count.
    pub tools: usize,
    pub is_per_caller: bool,
}

/// A look into a workbench, for a person who would rather wait than get half an answer.
#[derive(Clone, Copy)]
pub struct Admin<'a>(&'a Toolplane);

impl<'a> Admin<'a> {
    pub fn of(toolplane: &'a Toolplane) -> Self {
        Self(toolplane)
    }

    /// Starts all sources, and waits at most `patience` for those whose lists are not known yet.
    pub async fn gather(self, patience: Duration) {
        let view = self.0.view();
        let sources = view.sources().cloned().collect();
        view.gather(sources, patience).await;
    }

    /// Starts all sources, and waits at most `patience` for each to be up or down.
    pub async fn until_settled(self, patience: Duration) {
        let sources = &self.0.snapshot().sources;
        sources.start();
        join_all(sources.all().map(|source| source.until_settled(patience))).await;
    }

    /// A command asks once, and so cannot benefit from a model that loads in the background.
    pub async fn until_embedded(self) {
        let snapshot = self.0.snapshot();
        if let Some(embeddings) = &snapshot.embeddings {
            embeddings.until_ready(snapshot.sources.catalog()).await;
        }
    }

    pub fn sources(self) -> Vec<SourceReport> {
        let view = self.0.view();
        let is_tool = |capability: &&Arc<Capability>| capability.protocol_method.is_none();
        let report = |source: &Arc<dyn Source>| SourceReport {
            id: source.id().clone(),
            status: source.status(&view.requester.name),
            tools: source.capabilities().iter().filter(is_tool).count(),
            is_per_caller: source.is_per_caller(),
        };
        view.sources().map(report).collect()
    }

    /// The sources whose lists are not known: those that are still starting, and those that are down.
    pub fn unlisted_sources(self) -> [Option<String>; 2] {
        let view = self.0.view();
        let sources = Vec::from_iter(view.sources().cloned());
        discover::unlisted(&view, &sources)
    }

    pub fn catalog(self) -> Arc<Catalog> {
        self.0.snapshot().sources.catalog()
    }

    /// The same as [`Toolplane::schemas`], and whether every name was found.
    pub async fn describe(self, names: &[String], detail: Detail) -> (String, bool) {
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        discover::describe(&self.0.fresh_view().await, &names, detail).await
    }

    pub fn decide(self, capability: &Capability) -> Decision {
        self.0.view().decide(capability)
    }

    /// For an id, an alias or a command line: what it is, and what would happen to a call of it.
    pub async fn explain(
        self,
        words: &[String],
        arguments: Option<String>,
    ) -> Result<(String, Decision)> {
        discover::explain(&self.0.view(), words, arguments).await
    }

    /// A warning for each rule of the policy that matches nothing.
    pub fn idle_rules(self) -> Vec<String> {
        self.0.snapshot().idle_rules()
    }

    pub fn needs_keychain(self) -> bool {
        self.0.snapshot().secrets.needs_keychain()
    }

    /// The places that have a secret which is also a word or a name. It gives none if the keychain takes too long.
    pub async fn places_of_weak_secrets(self, patience: Duration) -> Vec<String> {
        let secrets = self.0.snapshot().secrets.clone();
        let places = tokio::task::spawn_blocking(move || secrets.places_of_words());
        match tokio::time::timeout(patience, places).await {
            Ok(Ok(places)) => places,
            _ => Vec::new(),
        }
    }
}
