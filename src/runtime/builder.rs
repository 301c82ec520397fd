//! Putting a workbench together.

use std::path::Path;

use serde_json::Value;

use super::call::{CallInfo, Hooks};
use super::function::Function;
use super::snapshot::Blueprint;
use super::toolplane::Toolplane;
use crate::config::Config;
use crate::support::error::Error;

impl Toolplane {
    /// Starts with no sources and the default limits.
    pub fn builder() -> Builder {
        Builder::new(Config::empty())
    }

    /// Reads a `toolplane.toml`. To add to it, use [`Builder::from_config`].
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self, Error> {
        Builder::from_config(path)?.build()
    }
}

/// Makes a [`Toolplane`]. Nothing is started until it is first used.
#[must_use]
pub struct Builder {
    blueprint: Blueprint,
    /// The first thing that could not be added. `build` reports it.
    problem: Option<Error>,
    hooks: Hooks,
}

impl Builder {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            blueprint: Blueprint::new(config),
            problem: None,
            hooks: Hooks::default(),
        }
    }

    /// Starts from a `toolplane.toml`.
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self, Error> {
        Config::load(path.as_ref()).map(Self::new)
    }

    /// Adds a function of this program's.
    pub fn function(mut self, function: Function) -> Self {
        let added = self
            .blueprint
            .add_function(function.capability, function.handler);
        self.problem = self.problem.or(added.err());
        self
    }

    /// Allows a binary, as an entry of `cli.allow` does. `cli.deny` and the guarded options still apply.
    pub fn binary(mut self, name: &str) -> Self {
        self.blueprint.add_binary(name, name, "", Vec::new());
        self
    }

    /// Adds an MCP server. `table` has the keys of a server's table in the config, such as `json!({"command": "npx", "args": [..]})`.
    pub fn mcp_server(mut self, name: &str, table: Value) -> Self {
        self.blueprint.add_server(name, table, Vec::new());
        self
    }

    /// Adds a REST API. `table` has the keys of an API's table in the config, such as `json!({"spec": "openapi.json"})`.
    pub fn openapi(mut self, name: &str, table: Value) -> Self {
        self.blueprint.add_api(name, table, Vec::new());
        self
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
        match self.problem {
            Some(problem) => Err(problem),
            None => Toolplane::new(self.blueprint, self.hooks),
        }
    }
}
