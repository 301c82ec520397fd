//! Functions that an embedding program registers.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use indexmap::IndexMap;
use serde_json::{Map, Value};

use super::binding;
use super::mcp::values;
use super::source::{Origin, Prepared, Reply, Request, Requester, Sender, Source};
use crate::catalog::{Capability, SourceId};
use crate::support::error::{Error, Result};
use crate::support::fault::{Class, Fault};

/// It takes the arguments, and whether the caller wants an MCP result untouched.
pub type Handler =
    Arc<dyn Fn(Map<String, Value>, bool) -> BoxFuture<'static, Result<Reply, Fault>> + Send + Sync>;

/// The functions of one namespace.
#[derive(Clone)]
pub struct Functions {
    id: SourceId,
    entries: IndexMap<String, (Arc<Capability>, Handler)>,
}

impl Functions {
    pub fn new(id: SourceId) -> Self {
        Self {
            id,
            entries: IndexMap::new(),
        }
    }

    pub fn add(&mut self, capability: Capability, handler: Handler) -> Result<()> {
        if self.entries.contains_key(&capability.name) {
            return Err(Error::usage(format!("{} is already taken", capability.id))
                .with_hint("Choose another name."));
        }
        self.entries
            .insert(capability.name.clone(), (Arc::new(capability), handler));
        Ok(())
    }
}

/// A function that is described as an MCP tool. `call` takes its id and arguments, and gives an MCP tool result.
pub fn of_tool<F: Future<Output = Result<Value, Fault>> + Send + 'static>(
    source: &SourceId,
    tool: &Value,
    call: impl Fn(String, Map<String, Value>) -> F + Send + Sync + 'static,
) -> Result<(Capability, Handler)> {
    let capability = Capability::from_tool(source, tool)
        .ok_or_else(|| Error::usage("a function needs a name"))?;
    let id = capability.id.clone();
    let handler: Handler = Arc::new(move |arguments, raw| {
        let result = call(id.clone(), arguments);
        let id = id.clone();
        async move { values::of_tool_result(&id, result.await?, raw) }.boxed()
    });
    Ok((capability, handler))
}

struct FunctionCall {
    handler: Option<Handler>,
    raw: bool,
}

#[async_trait::async_trait]
impl Sender for FunctionCall {
    async fn send(&self, arguments: &Value, _: Origin<'_>) -> Result<Reply, Fault> {
        let handler = self
            .handler
            .as_ref()
            .ok_or_else(|| Fault::new(Class::Lookup, "there is no such function"))?;
        handler(arguments.as_object().cloned().unwrap_or_default(), self.raw).await
    }
}

#[async_trait::async_trait]
impl Source for Functions {
    fn id(&self) -> &SourceId {
        &self.id
    }

    /// Functions are only ever added, so their number tells two sets apart.
    fn settings(&self) -> String {
        format!("{} functions", self.entries.len())
    }

    fn capabilities(&self) -> Vec<Arc<Capability>> {
        self.entries
            .values()
            .map(|(capability, _)| capability.clone())
            .collect()
    }

    async fn prepare(
        self: Arc<Self>,
        request: Request,
        requester: &Requester,
    ) -> Result<Prepared, Fault> {
        binding::prepare(&*self, request, requester, |capability, raw| {
            let handler = self
                .entries
                .get(&capability.name)
                .map(|(_, handler)| handler.clone());
            FunctionCall { handler, raw }
        })
    }
}
