//! The private wire of the Python library, which ships with this very binary: one JSON object a line, both ways.
//!
//! It sends an id, a space and `{method, ...}`, and gets `{id, result}` or `{id, error}`. For a function that it registered we send
//! `{call, of, function, arguments}`, and it answers with the method `return` and an MCP tool result.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::arguments::{self, Order};
use crate::catalog::{Kind, SourceId};
use crate::config::{Backend, CliMode, Config};
use crate::support::error::{Context, Error, Result};
use crate::support::exact;
use crate::support::fault::{Class, Fault};
use crate::{Builder, Execute, Function, Toolplane};

#[derive(Deserialize)]
#[serde(tag = "method", rename_all = "snake_case")]
enum Request {
    Open {
        config: Option<PathBuf>,
        ambient_cli: Option<bool>,
        allowlist: Option<Vec<String>>,
        backend: Option<Backend>,
    },
    AddFunction {
        is_mcp: bool,
        source: String,
        bare: bool,
        tool: Value,
        tags: Vec<String>,
    },
    AddServer {
        name: String,
        table: Value,
        tags: Vec<String>,
    },
    AddApi {
        name: String,
        table: Value,
        tags: Vec<String>,
    },
    AddBinary {
        name: String,
        binary: String,
        description: String,
        tags: Vec<String>,
    },
    Search {
        arguments: Map<String, Value>,
    },
    Schemas {
        arguments: Map<String, Value>,
    },
    Execute {
        arguments: Map<String, Value>,
        #[serde(default)]
        approved: bool,
    },
    Inspect {
        run: String,
    },
    Cancel,
    /// The end of the input does not do: a forked child may hold the pipe open.
    Close,
    Return {
        result: Value,
    },
}

tokio::task_local! {
    /// The `execute` that a call belongs to, whose event loop Python runs the function on.
    static REQUEST: u64;
}

struct Wire {
    outgoing: mpsc::UnboundedSender<String>,
    calls: Mutex<HashMap<u64, oneshot::Sender<Value>>>,
    next_call: AtomicU64,
    runs: Mutex<HashMap<u64, CancellationToken>>,
}

/// Tells Python to stop a function that nobody waits for any more.
struct Awaited<'a>(&'a Wire, u64);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        if self.0.calls.lock().remove(&self.1).is_some() {
            self.0.send(json!({"abandon": self.1}));
        }
    }
}

impl Wire {
    fn send(&self, message: impl std::fmt::Display) {
        let _ = self.outgoing.send(format!("{message}\n"));
    }

    /// `result` is JSON text, so that no number is rounded on its way.
    fn reply(&self, id: u64, result: Result<String>) {
        match result {
            Ok(result) => self.send(format_args!(r#"{{"id":{id},"result":{result}}}"#)),
            Err(error) => self.send(json!({"id": id, "error": error.sentence()})),
        }
    }

    async fn call(&self, function: &str, arguments: Map<String, Value>) -> Result<Value, Fault> {
        let (number, (sender, result)) = (
            self.next_call.fetch_add(1, Ordering::Relaxed),
            oneshot::channel(),
        );
        self.calls.lock().insert(number, sender);
        let _awaited = Awaited(self, number);
        let call = json!({"call": number, "of": REQUEST.try_get().ok(), "function": function, "arguments": arguments});
        self.send(exact::to_string(&call));
        result.await.map_err(|_| {
            Fault::new(Class::Tool, format!("{function} got no answer")).with_unknown_outcome()
        })
    }

    fn add_function(
        self: &Arc<Self>,
        toolplane: &Toolplane,
        source: &SourceId,
        tool: &Value,
        bare: bool,
        tags: Vec<String>,
    ) -> Result<()> {
        let wire = self.clone();
        let call = move |id: String, arguments| {
            let wire = wire.clone();
            async move { wire.call(&id, arguments).await }
        };
        toolplane.add_function(Function::of_tool(source, tool, bare, tags, call)?)
    }

    /// What may take time runs beside the reading of further requests.
    fn spawn(self: &Arc<Self>, id: u64, work: impl Future<Output = String> + Send + 'static) {
        let wire = self.clone();
        tokio::spawn(async move {
            wire.reply(id, Ok(work.await));
            wire.runs.lock().remove(&id);
        });
    }

    fn handle(
        self: &Arc<Self>,
        id: u64,
        request: Request,
        opened: &mut Option<Toolplane>,
    ) -> Result<()> {
        let done = |result: Result<()>| result.map(|()| self.reply(id, Ok("null".into())));
        if let Request::Open {
            config,
            ambient_cli,
            allowlist,
            backend,
        } = request
        {
            let mut config =
                config.map_or_else(|| Ok(Config::empty()), |path| Config::load(&path))?;
            config
                .origin
                .warnings
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
            config.toolplane.default_backend = backend.unwrap_or(config.toolplane.default_backend);
            match (ambient_cli, allowlist) {
                (_, Some(allowed)) => {
                    (config.cli.mode, config.cli.allow) = (CliMode::Allowlist, allowed)
                }
                (Some(true), None) => config.cli.mode = CliMode::Ambient,
                _ => {}
            }
            opened.insert(Builder::new(config).build()?).warm_up();
            return done(Ok(()));
        }
        let toolplane = opened
            .clone()
            .ok_or_else(|| Error::usage("the first request must be `open`"))?;
        match request {
            Request::Open { .. } | Request::Close => {}
            Request::AddFunction {
                is_mcp,
                source,
                bare,
                tool,
                tags,
            } => {
                let source = SourceId {
                    kind: if is_mcp { Kind::MCP } else { Kind::PYTHON },
                    name: source,
                };
                done(self.add_function(&toolplane, &source, &tool, bare, tags))?;
            }
            Request::AddServer { name, table, tags } => {
                done(toolplane.add_server(&name, table, tags))?;
            }
            Request::AddApi { name, table, tags } => done(toolplane.add_api(&name, table, tags))?,
            Request::AddBinary {
                name,
                binary,
                description,
                tags,
            } => done(toolplane.add_binary(&name, &binary, &description, tags))?,
            Request::Search { arguments } => {
                let search = arguments::search(arguments).map_err(Error::usage)?;
                self.spawn(id, async move {
                    json!(toolplane.search(search).await).to_string()
                });
            }
            Request::Schemas { arguments } => {
                let (names, detail) = arguments::schemas(arguments).map_err(Error::usage)?;
                self.spawn(id, async move {
                    json!(toolplane.schemas(&names, detail).await).to_string()
                });
            }
            Request::Execute {
                arguments,
                approved,
            } => {
                let Order::Run(request) = arguments::execute(arguments).map_err(Error::usage)?
                else {
                    return Err(Error::usage(
                        "here a run is awaited, so `wait` and `stop` do not apply",
                    ));
                };
                self.runs.lock().insert(id, request.cancel.clone());
                let request = if approved {
                    request.approved()
                } else {
                    *request
                };
                self.spawn(id, REQUEST.scope(id, execute(toolplane, request)));
            }
            Request::Inspect { run } => {
                let wire = self.clone();
                tokio::spawn(async move {
                    let plan = toolplane.inspect(&run).await;
                    wire.reply(id, plan.map(|plan| exact::to_string(&plan.to_value())));
                });
            }
            Request::Cancel => self
                .runs
                .lock()
                .get(&id)
                .iter()
                .for_each(|run| run.cancel()),
            Request::Return { result } => drop(
                self.calls
                    .lock()
                    .remove(&id)
                    .map(|waiting| waiting.send(result)),
            ),
        }
        Ok(())
    }
}

async fn execute(toolplane: Toolplane, request: Execute) -> String {
    let outcome = toolplane.execute(request).await;
    let images: Value = outcome
        .images
        .iter()
        .map(|image| json!([image.mime_type, BASE64_STANDARD.encode(&image.data)]))
        .collect();
    format!("[{},{images}]", outcome.to_json())
}

/// Until the input ends.
pub async fn serve() -> Result<()> {
    let ((input, mut output), (outgoing, mut lines)) = (
        rmcp::transport::io::stdio_pipes(),
        mpsc::unbounded_channel::<String>(),
    );
    tokio::spawn(async move {
        while let Some(line) = lines.recv().await {
            let _ = (
                output.write_all(line.as_bytes()).await,
                output.flush().await,
            );
        }
    });
    let wire = Arc::new(Wire {
        outgoing,
        calls: Mutex::default(),
        next_call: AtomicU64::new(0),
        runs: Mutex::default(),
    });
    let (mut input, mut opened) = (BufReader::new(input).lines(), None);
    while let Some(line) = input.next_line().await.cannot("read a request")? {
        // The id stands apart, so that a request that cannot be parsed can still be answered.
        let (id, json) = line
            .split_once(' ')
            .and_then(|(id, json)| Some((id.parse().ok()?, json)))
            .ok_or_else(|| Error::usage("a request has no id"))?;
        let handled = match exact::from_slice(json.as_bytes()) {
            Ok(Request::Close) => break,
            Ok(request) => wire.handle(id, request, &mut opened),
            Err(error) if json.starts_with(r#"{"method":"return""#) => {
                let result = json!({"isError": true, "content": [{"type": "text", "text": format!("its result cannot be sent: {error}")}]});
                wire.handle(id, Request::Return { result }, &mut opened)
            }
            Err(error) => Err(Error::usage(error)),
        };
        handled.unwrap_or_else(|error| wire.reply(id, Err(error)));
    }
    if let Some(toolplane) = opened {
        toolplane.shutdown().await;
    }
    Ok(())
}
