//! A snapshot through one caller's eyes. Whatever lists sources or capabilities asks it which may be shown.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use serde_json::Value;

use crate::catalog::{Capability, Catalog, Kind, Lookup, SourceId};
use crate::policy::{Decision, Subject};
use crate::runtime::caller::Caller;
use crate::runtime::introduced::Introduced;
use crate::runtime::snapshot::Snapshot;
use crate::sources::{Requester, Source};
use crate::support::fault::{Class, Fault};
use crate::support::text::{list_within, one_line};

/// How long an agent's search waits for sources that are still starting.
pub const BRIEF_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct View {
    pub snapshot: Arc<Snapshot>,
    pub requester: Requester,
    /// The sources of which this caller has a connection of their own.
    own: Vec<Arc<dyn Source>>,
    /// Whether `[http.policy]` narrows what this caller sees.
    pub(super) has_own_policy: bool,
    /// There is none where the agent may never read what is said, as inside a snippet.
    pub introduced: Option<Arc<Introduced>>,
}

impl View {
    pub fn new(snapshot: Arc<Snapshot>, caller: &Caller, run: Option<Arc<str>>) -> Self {
        let policy_names = caller.policy_names();
        let requester = Requester {
            name: caller.name.clone(),
            permissions: snapshot.permissions_of(&policy_names),
            audit: snapshot.audit.clone(),
            run,
        };
        Self {
            has_own_policy: snapshot.policies.narrows(&policy_names),
            own: snapshot.sources.own_of(&caller.name),
            introduced: None,
            snapshot,
            requester,
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.snapshot.sources.catalog_with(&self.own)
    }

    pub fn source(&self, id: &SourceId) -> Option<&Arc<dyn Source>> {
        let own = self.own.iter().find(|own| own.id() == id);
        own.or_else(|| self.snapshot.sources.get(id))
    }

    /// Whatever policy says.
    pub fn sources(&self) -> impl Iterator<Item = &Arc<dyn Source>> {
        self.snapshot.sources.all_with(&self.own)
    }

    pub fn shows(&self, source: &Arc<dyn Source>) -> bool {
        source.is_of_use(&self.requester.permissions)
    }

    pub fn shows_id(&self, id: &SourceId) -> bool {
        self.source(id).is_some_and(|source| self.shows(source))
    }

    pub fn shown_sources(&self) -> Vec<Arc<dyn Source>> {
        self.sources()
            .filter(|source| self.shows(source))
            .cloned()
            .collect()
    }

    pub fn decide(&self, capability: &Capability) -> Decision {
        self.decide_call(capability, None)
    }

    pub fn decide_call(&self, capability: &Capability, arguments: Option<&Value>) -> Decision {
        let permissions = &self.requester.permissions;
        match self.source(&capability.source) {
            Some(source) => source.decide(capability, arguments, permissions),
            None => permissions.decide(&Subject::of(capability).with(arguments)),
        }
    }

    pub fn is_visible(&self, capability: &Capability) -> bool {
        !self.decide(capability).is_denied()
    }

    /// The places in the catalog of a source's capabilities that may be shown.
    pub fn visible_in(&self, catalog: &Catalog, source: &SourceId) -> Vec<usize> {
        let is_wanted = |at: &usize| {
            let capability = &catalog.capabilities[*at];
            capability.source == *source && self.is_visible(capability)
        };
        (0..catalog.capabilities.len()).filter(is_wanted).collect()
    }

    /// Starts these sources, and waits at most `patience` for those whose lists are not known yet.
    pub async fn gather(&self, sources: Vec<Arc<dyn Source>>, patience: Duration) {
        sources.iter().cloned().for_each(Source::start);
        let gathering: Vec<_> = sources
            .into_iter()
            .map(|source| source.gather(patience, &self.requester))
            .collect();
        let _ = tokio::time::timeout(patience, join_all(gathering)).await;
    }

    /// The sources as a snippet writes them, in about `limit` characters.
    pub fn source_list(&self, limit: usize) -> String {
        let names = self.snapshot.sources.names_only().names;
        let mut forms = Vec::new();
        if self.snapshot.commands.is_ambient() {
            forms.push("any binary on PATH".to_owned());
        }
        for (at, id) in names
            .sources
            .iter()
            .enumerate()
            .filter(|(_, id)| self.shows_id(id))
        {
            forms.push(names.source_form(at).unwrap_or_else(|| id.to_string()));
        }
        if forms.is_empty() {
            "none".into()
        } else {
            list_within(&forms, limit)
        }
    }

    /// The source that takes this program's command lines. Policy has yet to allow them.
    pub fn program(&self, name: &str) -> Result<Arc<dyn Source>, Fault> {
        let catalog = self.catalog();
        match catalog.names.qualified_source(Kind::CLI, name) {
            Lookup::Ambiguous(all) => Err(Fault::new(
                Class::Lookup,
                self.ambiguous_source(&catalog, name, &all),
            )),
            Lookup::One(at) if let Some(source) = self.source(&catalog.names.sources[at]) => {
                Ok(source.clone())
            }
            _ => Ok(self.snapshot.sources.unlisted.find(name)),
        }
    }

    pub fn installed_program(&self, name: &str) -> Option<Arc<dyn Source>> {
        let source = self.program(name).ok()?;
        source.as_command()?.path().map(|_| source.clone())
    }

    pub fn ambiguous_source(&self, catalog: &Catalog, name: &str, sources: &[usize]) -> String {
        let names = &catalog.names;
        let form = |at: &usize| {
            names
                .qualified_form(*at)
                .unwrap_or_else(|| format!("call_tool(\"{}/...\")", names.sources[*at]))
        };
        let forms: Vec<String> = sources
            .iter()
            .filter(|at| self.shows_id(&names.sources[**at]))
            .map(form)
            .collect();
        if forms.is_empty() {
            return format!("`{}` has nothing that you may call", one_line(name, 80));
        }
        format!(
            "`{}` is ambiguous: write {}",
            one_line(name, 80),
            forms.join(" or ")
        )
    }
}
