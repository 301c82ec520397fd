//! Host helpers: a Python file's functions, served by a small MCP server that needs only the standard library.

use std::sync::Arc;

use super::mcp::{Environment, new_server};
use super::source::{Source, SourceContext};
use crate::catalog::{Kind, SourceId};
use crate::config::{Config, Helper, ServerConfig};
use crate::support::python;

const SERVER: &str = include_str!("server.py");
const SOURCE_VARIABLE: &str = "TOOLPLANE_HELPER_SOURCE";

pub const DEFAULT_PYTHON: &str = if cfg!(windows) { "python" } else { "python3" };

pub fn from_config(config: &Config, context: &SourceContext) -> Vec<Arc<dyn Source>> {
    let source = |(name, helper): (&String, &Helper)| {
        let id = SourceId {
            kind: Kind::PYTHON,
            name: name.clone(),
        };
        new_server(
            id,
            as_server(config, helper),
            Vec::new(),
            Environment::Inherited,
            config,
            context,
        )
    };
    config.python.iter().map(source).collect()
}

fn as_server(config: &Config, helper: &Helper) -> ServerConfig {
    let mut env = helper.env.clone();
    env.insert(SOURCE_VARIABLE.to_owned(), python::self_contained(SERVER));
    // The working directory leaves the import path first: a snippet may be able to write there.
    let boot = format!(
        "import os, sys; sys.path[:] = filter(None, sys.path); exec(os.environ.pop('{SOURCE_VARIABLE}'))"
    );
    ServerConfig {
        command: Some(
            helper
                .python
                .clone()
                .unwrap_or_else(|| DEFAULT_PYTHON.to_owned()),
        ),
        args: vec![
            "-c".to_owned(),
            boot,
            config.path(&helper.path).display().to_string(),
        ],
        env,
        rate_limit: helper.rate_limit,
        max_concurrency: helper.max_concurrency,
        ..ServerConfig::default()
    }
}
