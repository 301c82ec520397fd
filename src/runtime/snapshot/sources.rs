//! A snapshot's sources, and the catalog that is made of their lists.

use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;

use crate::catalog::{Catalog, SourceId};
use crate::config::Config;
use crate::sources::binaries::Unlisted;
use crate::sources::{Source, SourceContext};
use crate::support::error::{Error, Result};

/// It stops its source once no snapshot has it any more, which is when the last run that could call it has ended.
struct Running(Arc<dyn Source>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}

pub struct Sources {
    running: IndexMap<SourceId, Arc<Running>>,
    /// In ambient mode, the binaries that no rule names. They never take a name from a source.
    pub unlisted: Unlisted,
    /// It counts the snapshots, so that a worker can tell whether it knows these sources' names.
    pub generation: usize,
    context: SourceContext,
    /// With the revision that it was made at.
    catalog: Mutex<Option<(u64, Arc<Catalog>)>>,
}

impl Sources {
    pub fn new(
        declared: Vec<Arc<dyn Source>>,
        config: &Config,
        context: &SourceContext,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let mut running = IndexMap::new();
        for source in declared.into_iter().filter(|source| source.is_enabled()) {
            let id = source.id().clone();
            if running.contains_key(&id) {
                return Err(Error::usage(format!("there is already a source {id}"))
                    .with_hint("Choose another name."));
            }
            let old = previous.and_then(|previous| previous.running.get(&id));
            let kept = old.filter(|old| old.0.settings() == source.settings());
            running.insert(
                id,
                kept.cloned().unwrap_or_else(|| Arc::new(Running(source))),
            );
        }
        Ok(Self {
            running,
            unlisted: Unlisted::new(config, context),
            generation: previous.map_or(0, |previous| previous.generation + 1),
            context: context.clone(),
            catalog: Mutex::default(),
        })
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<dyn Source>> {
        self.running.values().map(|running| &running.0)
    }

    pub fn get(&self, id: &SourceId) -> Option<&Arc<dyn Source>> {
        self.running.get(id).map(|running| &running.0)
    }

    pub fn start(&self) {
        self.all().cloned().for_each(Source::start);
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        let revision = self.context.revision.get();
        let mut cached = self.catalog.lock();
        cached.take_if(|(made_at, _)| *made_at != revision);
        let new = || {
            let capabilities = self
                .all()
                .flat_map(|source| source.capabilities())
                .collect();
            (
                revision,
                Arc::new(Catalog::new(
                    self.running.keys().cloned().collect(),
                    capabilities,
                )),
            )
        };
        cached.get_or_insert_with(new).1.clone()
    }

    /// A catalog of the sources' names alone, for which no list has to be read.
    pub fn names_only(&self) -> Catalog {
        Catalog::new(self.running.keys().cloned().collect(), Vec::new())
    }
}
