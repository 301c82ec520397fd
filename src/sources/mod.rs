//! Where capabilities come from. Each kind can list its capabilities and call one, and knows nothing of the sandbox.

pub mod binaries;
pub mod functions;
pub mod helpers;
pub mod mcp;
mod payload;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

pub use self::payload::{Form, Payload};
use crate::catalog::{Capability, SourceId};

/// Counts changes to any source's list, so that the catalog knows when it is stale.
#[derive(Clone, Default)]
pub struct Revision(Arc<AtomicU64>);

impl Revision {
    pub fn bump(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Starts on its first call.
    Idle,
    Starting,
    Ready,
    NeedsLogin,
    Failed,
}

#[derive(Debug, Clone, Serialize)]
pub struct Status {
    pub state: State,
    /// Why it failed, or what else is worth knowing.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
    #[serde(skip)]
    pub users_hint: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<String>,
}

impl Status {
    pub fn new(state: State) -> Self {
        Self {
            state,
            detail: String::new(),
            hint: None,
            users_hint: None,
            protocol: None,
        }
    }

    pub fn failed(state: State, error: &crate::Error) -> Self {
        let [hint, users_hint] =
            [error.hint(), error.users_hint()].map(|hint| hint.map(Into::into));
        Self {
            detail: error.to_string(),
            hint,
            users_hint,
            ..Self::new(state)
        }
    }

    pub fn word(&self) -> &'static str {
        match self.state {
            State::Idle => "starts when called",
            State::Starting => "starting",
            State::Ready => "ready",
            State::NeedsLogin => "needs login",
            State::Failed => "failed",
        }
    }
}

#[derive(Clone)]
pub enum Source {
    /// An MCP server, or a host helper, which is served as one.
    Server(Arc<mcp::Server>),
    Binary(Arc<binaries::Binary>),
    Functions(Arc<functions::Functions>),
}

impl Source {
    pub fn id(&self) -> &SourceId {
        match self {
            Self::Server(server) => &server.id,
            Self::Binary(binary) => &binary.id,
            Self::Functions(functions) => &functions.id,
        }
    }

    /// What is known now, without waiting.
    pub fn capabilities(&self) -> Vec<Arc<Capability>> {
        match self {
            Self::Server(server) => server
                .listing()
                .map(|listing| listing.capabilities.clone())
                .unwrap_or_default(),
            Self::Binary(binary) => binary.capabilities(),
            Self::Functions(functions) => functions.capabilities(),
        }
    }

    pub fn status(&self) -> Status {
        match self {
            Self::Server(server) => server.status(),
            Self::Binary(binary) => binary.locate().map_or_else(
                |error| Status::failed(State::Failed, &error),
                |_| Status::new(State::Ready),
            ),
            Self::Functions(_) => Status::new(State::Ready),
        }
    }

    pub fn as_server(&self) -> Option<&Arc<mcp::Server>> {
        if let Self::Server(server) = self {
            Some(server)
        } else {
            None
        }
    }
}
