//! A Rust closure as a capability.

use std::sync::Arc;

use futures::FutureExt;
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::catalog::{Capability, Declared, Effect, Kind, SourceId};
use crate::sources::functions::{self, Handler};
use crate::sources::{Form, Payload, Reply};
use crate::store::history::CallState;
use crate::support::error::Error;
use crate::support::exact;
use crate::support::fault::{Class, Fault};

/// An async closure that snippets call as `await namespace.name(...)`. Its id is `py:<namespace>/<name>`.
#[must_use]
pub struct Function {
    pub(super) capability: Capability,
    pub(super) handler: Handler,
}

impl Function {
    /// The fields of `A` are its parameters, and their doc comments show in its stub. An `Err` becomes a `ToolError`.
    pub fn new<A, R, F>(
        namespace: &str,
        name: &str,
        description: &str,
        function: impl Fn(A) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned + JsonSchema + Send + 'static,
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        let source = SourceId {
            kind: Kind::PYTHON,
            name: namespace.to_owned(),
        };
        let mut capability = Capability::new(
            &source,
            name,
            description,
            schemars::schema_for!(A).to_value(),
        );
        // Wrapped as a server would, so that a type with a lone field called `result` is shown as it is.
        let mut generator = schemars::SchemaGenerator::default();
        let result = generator.subschema_for::<R>();
        capability.set_output(
            json!({"properties": {"result": result}, "$defs": generator.take_definitions(true)}),
        );
        let (function, id) = (Arc::new(function), capability.id.clone());
        let handler: Handler = Arc::new(move |arguments, _raw| {
            let (function, id) = (function.clone(), id.clone());
            async move {
                let failed = |why: String| Fault::new(Class::Tool, format!("{id} failed: {why}"));
                let arguments = serde_json::from_str(&exact::to_string(&Value::Object(arguments)))
                    .map_err(|error| Fault::new(Class::Type, format!("{id}: {error}")))?;
                let outcome = std::panic::AssertUnwindSafe(async { function(arguments).await })
                    .catch_unwind()
                    .await;
                let result = outcome
                    .map_err(|_| failed("it panicked".into()).with_unknown_outcome())?
                    .map_err(|error| failed(error.to_string()))?;
                let body =
                    serde_json::to_vec(&result).map_err(|error| failed(error.to_string()))?;
                Ok(Reply {
                    payload: Payload {
                        form: Form::Json,
                        body: body.into(),
                    },
                    state: CallState::Done,
                })
            }
            .boxed()
        });
        Self {
            capability,
            handler,
        }
    }

    /// One of the Python library's, which is described as a tool. A `bare` one also answers to its name alone.
    pub(crate) fn of_tool<F: Future<Output = Result<Value, Fault>> + Send + 'static>(
        source: &SourceId,
        tool: &Value,
        bare: bool,
        tags: Vec<String>,
        call: impl Fn(String, Map<String, Value>) -> F + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let (mut capability, handler) = functions::of_tool(source, tool, call)?;
        capability.bare = bare;
        capability.tags.extend(tags);
        Ok(Self {
            capability,
            handler,
        })
    }

    /// Marks it as having no effects, for `policy.read_only` and for `resume`.
    pub fn read_only(mut self) -> Self {
        self.capability.declared = Declared::exactly(Effect::Read);
        self
    }

    /// Adds a tag to search by.
    pub fn tag(mut self, tag: &str) -> Self {
        self.capability.tags.push(tag.to_owned());
        self
    }
}
