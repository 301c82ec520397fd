//! A source for unit tests, and the smallest example of one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::binding;
use super::payload::Payload;
use super::source::{Origin, Prepared, Reply, Request, Requester, Sender, Source};
use crate::catalog::{Capability, Kind, SourceId};
use crate::store::history::CallState;
use crate::support::fault::{Class, Fault};

/// `mcp:fake` has `read`, `put` (idempotent) and `post`. Each gives back its `x`, and fails if that is "fail".
pub struct Fake {
    id: SourceId,
    pub received: Mutex<Vec<Value>>,
    pub is_stopped: AtomicBool,
}

impl Fake {
    pub fn new() -> Arc<Self> {
        let id = SourceId {
            kind: Kind::MCP,
            name: "fake".into(),
        };
        Arc::new(Self {
            id,
            received: Mutex::default(),
            is_stopped: AtomicBool::new(false),
        })
    }
}

#[async_trait::async_trait]
impl Sender for Arc<Fake> {
    async fn send(&self, arguments: &Value, _: Origin<'_>) -> Result<Reply, Fault> {
        self.received.lock().push(arguments.clone());
        if arguments["x"] == "fail" {
            return Err(Fault::new(Class::Tool, "it failed"));
        }
        Ok(Reply {
            payload: Payload::json(&arguments["x"]),
            state: CallState::Done,
        })
    }
}

#[async_trait::async_trait]
impl Source for Fake {
    fn id(&self) -> &SourceId {
        &self.id
    }

    fn settings(&self) -> String {
        String::new()
    }

    fn capabilities(&self) -> Vec<Arc<Capability>> {
        let tool = |name| {
            let annotations =
                json!({"readOnlyHint": name == "read", "idempotentHint": name == "put"});
            let input = json!({"properties": {"x": {}}, "required": ["x"]});
            let tool = json!({"name": name, "inputSchema": input, "annotations": annotations});
            Capability::from_tool(&self.id, &tool).map(Arc::new)
        };
        ["read", "put", "post"]
            .into_iter()
            .filter_map(tool)
            .collect()
    }

    async fn prepare(
        self: Arc<Self>,
        request: Request,
        requester: &Requester,
    ) -> Result<Prepared, Fault> {
        binding::prepare(&*self.clone(), request, requester, |_, _| self)
    }

    fn stop(&self) {
        self.is_stopped.store(true, Ordering::SeqCst);
    }
}
