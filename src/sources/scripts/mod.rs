//! Python files whose functions run in the caller's own sandbox. The host only reads them, and hands over their text.

pub mod folder;
mod outline;

use std::sync::{Arc, OnceLock};

use serde_json::{Map, Value, json};

use self::folder::ScriptFile;
use super::payload::{Form, Payload};
use super::source::{Origin, Prepared, Reply, Request, Requester, Sender, Source, SourceContext};
use super::status::{State, Status};
use crate::catalog::stubs::Stub;
use crate::catalog::{Capability, Declared, Effect, Kind, Safety, SourceId};
use crate::config::Config;
use crate::store::history::CallState;
use crate::support::error::{Context, Error, Result};
use crate::support::fault::{Class, Fault};
use crate::support::{files, redact, text};

struct Contents {
    code: String,
    summary: String,
    capabilities: Vec<Arc<Capability>>,
    broken_line: Option<usize>,
}

struct Script {
    id: SourceId,
    file: ScriptFile,
    contents: OnceLock<Result<Contents>>,
}

pub fn from_config(config: &Config, _: &SourceContext) -> Vec<Arc<dyn Source>> {
    let source = |file: ScriptFile| -> Arc<dyn Source> {
        let id = SourceId {
            kind: Kind::SCRIPT,
            name: file.name.clone(),
        };
        Arc::new(Script {
            id,
            file,
            contents: OnceLock::new(),
        })
    };
    folder::list(config).into_iter().map(source).collect()
}

pub fn public_functions(code: &str) -> usize {
    outline::outline(code).tools.len()
}

impl Script {
    fn read(&self) -> Result<Contents> {
        if self.file.bytes > folder::MAX_BYTES {
            return Err(Error::failed(format!(
                "it is larger than the limit of {} KB",
                folder::MAX_BYTES >> 10
            ))
            .with_users_step("split it", ""));
        }
        let code = files::read_text(&self.file.path).cannot("read it")?;
        let code = redact::redact(&code).into_owned();
        let found = outline::outline(&code);
        let capability = |tool| {
            let mut capability = Capability::from_tool(&self.id, tool)?;
            // It does only what a snippet could, and policy judges each of its calls.
            capability.declared = Declared::exactly(Effect::Read);
            capability.layout = serde_json::from_value(tool["layout"].clone()).ok();
            Some(Arc::new(capability))
        };
        Ok(Contents {
            summary: text::one_line(found.docstring.lines().next().unwrap_or_default(), 200),
            capabilities: found.tools.iter().filter_map(capability).collect(),
            broken_line: found.broken_line,
            code,
        })
    }

    fn contents(&self) -> Result<&Contents, &Error> {
        self.contents.get_or_init(|| self.read()).as_ref()
    }
}

/// The reply is no result. It tells the worker what to run.
struct Handover(Payload);

#[async_trait::async_trait]
impl Sender for Handover {
    async fn send(&self, _: &Value, _: Origin<'_>) -> Result<Reply, Fault> {
        Ok(Reply {
            payload: self.0.clone(),
            state: CallState::Done,
        })
    }

    fn handover(&self) -> Option<Payload> {
        Some(self.0.clone())
    }
}

#[async_trait::async_trait]
impl Source for Script {
    fn id(&self) -> &SourceId {
        &self.id
    }

    fn settings(&self) -> String {
        format!("{:?}", self.file)
    }

    fn capabilities(&self) -> Vec<Arc<Capability>> {
        self.contents()
            .map(|contents| contents.capabilities.clone())
            .unwrap_or_default()
    }

    /// Python binds the arguments, which may be any objects. The host names them only for a question and the audit log.
    async fn prepare(
        self: Arc<Self>,
        request: Request,
        requester: &Requester,
    ) -> Result<Prepared, Fault> {
        let (catalog, at) = request
            .listed
            .ok_or_else(|| Fault::new(Class::Lookup, "the call names no function"))?;
        let capability = &catalog.capabilities[at];
        let code = self
            .contents()
            .map(|contents| &contents.code)
            .map_err(|error| Fault::from_error(Class::Tool, error))?;
        let signature = Stub {
            catalog: &catalog,
            at,
            observed: None,
        }
        .signature(1500);
        let order = json!({"script": self.id.name, "function": capability.name, "code": code, "signature": signature});
        let names = capability.input()["properties"]
            .as_object()
            .into_iter()
            .flat_map(Map::keys)
            .cloned();
        let names = names.chain((1..).map(|number| format!("*{number}")));
        let arguments = Value::from_iter(names.zip(request.positional).chain(request.keywords));
        Ok(Prepared {
            id: capability.id.clone(),
            decision: self.decide(capability, Some(&arguments), &requester.permissions),
            arguments,
            safety: Safety::Reads,
            notes: Vec::new(),
            time_limit: None,
            slots: None,
            pacer: None,
            is_worth_observing: false,
            sender: Box::new(Handover(Payload {
                form: Form::Script,
                ..Payload::json(&order)
            })),
        })
    }

    fn status(&self, _: &str) -> Status {
        match self.contents().map(|contents| contents.broken_line) {
            Ok(None) => Status::new(State::Ready),
            Ok(Some(line)) => {
                let error = Error::failed(format!(
                    "{} has a syntax error near line {line}",
                    self.file.path.display()
                ));
                Status::failed(
                    State::Failed,
                    &error.with_users_step("correct that line", ", or save it anew"),
                )
            }
            Err(error) => Status::failed(State::Failed, error),
        }
    }

    fn description(&self) -> &str {
        self.contents().map_or("", |contents| &contents.summary)
    }

    async fn until_ready(self: Arc<Self>, caller: &str) -> Result<(), Fault> {
        let status = self.status(caller);
        if status.state == State::Ready || !self.capabilities().is_empty() {
            return Ok(());
        }
        let fault = Fault::new(
            Class::Tool,
            format!("`{}` is not available: {}", self.id.name, status.detail),
        );
        Err(fault.with_hint(status.hint.unwrap_or_default()))
    }
}
