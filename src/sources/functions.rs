//! Functions that an embedding program registers.

use std::sync::Arc;

use futures::future::BoxFuture;
use indexmap::IndexMap;
use parking_lot::RwLock;
use serde_json::{Map, Value};

use super::Payload;
use crate::catalog::{Capability, SourceId};
use crate::support::fault::{Class, Fault};

/// Takes the arguments, and whether the caller wants an MCP result untouched.
pub type Handler = Arc<
    dyn Fn(Map<String, Value>, bool) -> BoxFuture<'static, Result<Payload, Fault>> + Send + Sync,
>;

pub struct Functions {
    pub id: SourceId,
    entries: RwLock<IndexMap<String, (Arc<Capability>, Handler)>>,
}

impl Functions {
    pub fn new(id: SourceId) -> Self {
        Self {
            id,
            entries: RwLock::default(),
        }
    }

    /// False if the name is taken.
    pub fn add(&self, capability: Capability, handler: Handler) -> bool {
        let mut entries = self.entries.write();
        !entries.contains_key(&capability.name)
            && entries
                .insert(capability.name.clone(), (Arc::new(capability), handler))
                .is_none()
    }

    pub fn capabilities(&self) -> Vec<Arc<Capability>> {
        self.entries
            .read()
            .values()
            .map(|(capability, _)| capability.clone())
            .collect()
    }

    pub async fn call(
        &self,
        name: &str,
        arguments: Map<String, Value>,
        raw: bool,
    ) -> Result<Payload, Fault> {
        let handler = self
            .entries
            .read()
            .get(name)
            .map(|(_, handler)| handler.clone());
        handler.ok_or_else(|| {
            Fault::new(Class::Lookup, format!("{} has no function {name}", self.id))
        })?(arguments, raw)
        .await
    }
}
