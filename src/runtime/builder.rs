//! Putting a workbench together.

use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use super::registry::Registry;
use super::sessions::Sessions;
use super::{Caller, Connection, Function, Shared, Toolplane};
use crate::config::Config;
use crate::embeddings::Embeddings;
use crate::policy::Policy;
use crate::sandbox::Sandbox;
use crate::store::artifacts::Artifacts;
use crate::store::audit::Audit;
use crate::store::history::History;
use crate::support::error::Error;
use crate::support::text;

/// A call, as a hook sees it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct CallInfo<'a> {
    /// The canonical id, such as `mcp:linear/list_issues` or `cli:git`.
    pub capability: &'a str,
    /// As they will be sent. For a binary: `args`, and `cwd` and `stdin` where they are given.
    pub arguments: &'a Value,
    /// The run's id.
    pub run: &'a str,
}

type Before = dyn Fn(CallInfo) -> Result<(), String> + Send + Sync;
type After = dyn Fn(CallInfo, &mut Value) -> Result<(), String> + Send + Sync;

#[derive(Default)]
pub(super) struct Hooks {
    pub before: Vec<Box<Before>>,
    pub after: Vec<Box<After>>,
}

type Addition = Box<dyn FnOnce(&Registry) -> Result<(), Error> + Send>;

/// Makes a [`Toolplane`]. Nothing is started until it is first used.
#[must_use]
pub struct Builder {
    config: Config,
    additions: Vec<Addition>,
    hooks: Hooks,
}

impl Builder {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            config,
            additions: Vec::new(),
            hooks: Hooks::default(),
        }
    }

    /// Starts from a `toolplane.toml`.
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self, Error> {
        Config::load(path.as_ref()).map(Self::new)
    }

    fn add(
        mut self,
        addition: impl FnOnce(&Registry) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.additions.push(Box::new(addition));
        self
    }

    /// Adds a function of this program's.
    pub fn function(self, function: Function) -> Self {
        self.add(|registry| registry.add_function(function.capability, function.handler))
    }

    /// Allows a binary, as an entry of `cli.allow` does. `cli.deny` and the guarded options still apply.
    pub fn binary(self, name: &str) -> Self {
        let name = name.to_owned();
        self.add(move |registry| registry.add_binary(&name, &name, "", Vec::new()))
    }

    /// Adds an MCP server. `table` has the keys of a server's table in the config, such as `json!({"command": "npx", "args": [..]})`.
    pub fn mcp_server(self, name: &str, table: Value) -> Self {
        let name = name.to_owned();
        self.add(move |registry| registry.add_server(&name, table, Vec::new()))
    }

    /// Runs ahead of each call that policy allows. An `Err` refuses it: the snippet gets a `PermissionError` with that text.
    pub fn before_call(
        mut self,
        hook: impl Fn(CallInfo) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.before.push(Box::new(hook));
        self
    }

    /// Sees each result ahead of the snippet and the history, and may change it. An `Err` withholds it.
    pub fn after_call(
        mut self,
        hook: impl Fn(CallInfo, &mut Value) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.after.push(Box::new(hook));
        self
    }

    /// Fails if a name was added twice, or a server's table is not valid.
    pub fn build(self) -> Result<Toolplane, Error> {
        let config = Arc::new(self.config);
        let registry = Registry::new(&config);
        self.additions
            .into_iter()
            .try_for_each(|add| add(&registry))?;
        let shared = Arc::new(Shared {
            registry,
            sandbox: Sandbox::new(config.clone()),
            sessions: Sessions::new(&config),
            artifacts: Artifacts::new(config.clone()),
            history: config
                .history
                .enabled
                .then(|| Arc::new(History::new(&config.history))),
            audit: Audit::new(&config),
            embeddings: config.search.semantic.then(|| {
                Embeddings::new(
                    config
                        .search
                        .model
                        .as_ref()
                        .map(|folder| config.path(folder)),
                )
            }),
            policy: Policy::new("policy", &config.policy),
            hooks: self.hooks,
            secrets_learned: Default::default(),
            tidying: Default::default(),
            config,
        });
        let caller = Caller::local(&shared.config, &text::random_hex::<8>());
        Ok(Toolplane {
            connection: Arc::new(Connection::new(&shared, caller, true)),
            shared,
        })
    }
}
