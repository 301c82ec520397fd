//! What to run, and how.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};
use tokio_util::sync::CancellationToken;

use crate::runtime::plan::Asking;
use crate::support::client::{Client, Nobody, OptionNames};
use crate::support::trace::Span;

/// A request for [`Toolplane::execute`](crate::Toolplane::execute).
#[derive(Clone)]
#[must_use]
pub struct Execute {
    pub(crate) code: String,
    pub(crate) backend: Option<String>,
    pub(crate) packages: Vec<String>,
    pub(crate) inputs: Map<String, Value>,
    pub(crate) session: Option<String>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) resume: Option<String>,
    pub(crate) is_plan: bool,
    /// The plan to apply, in place of code.
    pub(crate) apply: Option<String>,
    pub(crate) asking: Asking,
    /// Globs for the calls that need no question.
    pub(crate) leave: Vec<String>,
    pub(crate) for_agent: bool,
    pub(crate) option_names: OptionNames,
    /// Whether an agent chose the backend, and so may only have one that the config offers.
    pub(crate) restricts_backend: bool,
    /// Off for the runs that toolplane makes for itself.
    pub(crate) is_recorded: bool,
    /// Whether it is a command at a terminal, whose session is made of the project's earlier runs.
    pub(crate) is_command: bool,
    pub(crate) client: Arc<dyn Client>,
    pub(crate) cancel: CancellationToken,
    /// Whether it may outlast the reply, and so has the longest timeout unless it names one.
    pub(crate) is_background: bool,
    /// What its result is to say besides.
    pub(crate) notes: Vec<String>,
    /// The client's span, and what its request adds to the run's.
    pub(crate) parent: Span,
    pub(crate) attributes: Vec<(&'static str, String)>,
}

impl Execute {
    /// Python, with top-level `await` and `return`.
    pub fn new(code: impl Into<String>) -> Self {
        Self {
            code: code.into(),
            backend: None,
            packages: Vec::new(),
            inputs: Map::new(),
            session: None,
            timeout: None,
            resume: None,
            is_plan: false,
            apply: None,
            asking: Asking::ByPolicy,
            leave: Vec::new(),
            for_agent: false,
            option_names: OptionNames::default(),
            restricts_backend: false,
            is_recorded: true,
            is_command: false,
            client: Arc::new(Nobody),
            cancel: CancellationToken::new(),
            is_background: false,
            notes: Vec::new(),
            parent: Span::default(),
            attributes: Vec::new(),
        }
    }

    /// `pyodide`, `bwrap`, `docker`, `remote` or `local_unsafe`. Any is accepted, so do not pass on an agent's choice unchecked.
    pub fn backend(self, name: impl Into<String>) -> Self {
        Self {
            backend: Some(name.into()),
            ..self
        }
    }

    /// Installs a package ahead of the code. Importing it does the same.
    pub fn package(mut self, name: impl Into<String>) -> Self {
        self.packages.push(name.into());
        self
    }

    /// Sets a variable ahead of the code.
    pub fn input(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.inputs.insert(name.into(), value.into());
        self
    }

    /// Uses a separate set of variables, which can run in parallel with others.
    pub fn session(self, name: impl Into<String>) -> Self {
        Self {
            session: Some(name.into()),
            ..self
        }
    }

    /// Default: `limits.timeout_seconds`. At most `limits.max_timeout_seconds`.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self {
            timeout: Some(timeout),
            ..self
        }
    }

    /// Calls that the run with this id had finished get their recorded results, and are not sent again.
    pub fn resume(self, run: impl Into<String>) -> Self {
        Self {
            resume: Some(run.into()),
            ..self
        }
    }

    /// Sends the code's reads, and only records its changes. The outcome's `run` names the plan.
    pub fn plan(self) -> Self {
        Self {
            is_plan: true,
            ..self
        }
    }

    /// Makes the changes of the plan with this id, or goes on with them. No Python runs.
    pub fn apply(plan: impl Into<String>) -> Self {
        Self {
            apply: Some(plan.into()),
            ..Self::new("")
        }
    }

    /// For [`apply`](Self::apply): the user has seen the plan and said yes, so its calls under `ask` are sent.
    pub fn approved(self) -> Self {
        Self {
            asking: Asking::Approved,
            ..self
        }
    }

    /// Cuts the outcome to `limits.max_output_chars`, as `execute_code` does. By default it is whole.
    pub fn for_agent(self) -> Self {
        Self {
            for_agent: true,
            ..self
        }
    }
}
