//! One client's requests.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use rmcp::model::{
    CacheScope, CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock,
    Implementation, InitializeRequestParams, InitializeResult, ListResourceTemplatesResult,
    ListResourcesResult, ListToolsResult, PaginatedRequestParams, ReadResourceRequestParams,
    ReadResourceResponse, ServerCapabilities, ServerConfig,
};
use rmcp::service::{NotificationContext, RequestContext};
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::arguments::Order;
use super::attend::{Attendance, Attended, Parked, is_modern};
use super::jobs::{Job, Jobs};
use super::roots::Roots;
use super::runs::Runs;
use super::{arguments, resources, tools};
use crate::support::trace::{self, Span};
use crate::support::{redact, text};
use crate::{Execute, Outcome, Toolplane};

/// The three tools stay the same, but their descriptions name the sources, which can change.
const LIST_TTL_MS: u64 = 60_000;

const STATELESS_LIST_LASTS: Duration = Duration::from_secs(3600);
const ROOTS_PATIENCE: Duration = Duration::from_millis(250);
/// Longer than code that ignores an interrupt is given.
const TIME_TO_STOP: Duration = Duration::from_secs(5);

/// What one caller's connections share.
pub struct CallerState {
    /// As this caller sees it.
    pub toolplane: Toolplane,
    /// Over HTTP, where runs are counted and drained.
    pub runs: Option<Arc<Runs>>,
    /// The tool list of requests that have no connection, with its age and its config's generation.
    pub stateless_definitions: tokio::sync::Mutex<Option<(Instant, usize, Value)>>,
    pub jobs: Jobs,
    pub parked: Parked,
    /// On stdio, where the one client says which project is open.
    pub roots: Option<Roots>,
}

pub struct Handler {
    state: Arc<CallerState>,
    connection: OnceLock<Toolplane>,
    definitions: tokio::sync::OnceCell<Value>,
    arriving: tokio::sync::Mutex<()>,
}

fn typed<T: DeserializeOwned>(value: Value) -> Result<T, ErrorData> {
    serde_json::from_value(value)
        .map_err(|error| ErrorData::internal_error(error.to_string(), None))
}

fn of_text(text: Result<String, String>) -> CallToolResult {
    match text {
        Ok(text) => CallToolResult::success(vec![ContentBlock::text(redact::redact(&text))]),
        Err(problem) => CallToolResult::error(vec![ContentBlock::text(format!(
            "Nothing was done: {problem}"
        ))]),
    }
}

fn of_outcome(outcome: &Outcome) -> CallToolResult {
    let images = outcome
        .images
        .iter()
        .map(|image| ContentBlock::image(BASE64_STANDARD.encode(&image.data), &image.mime_type));
    let content = std::iter::once(ContentBlock::text(outcome.to_json()))
        .chain(images)
        .collect();
    if outcome.status.is_error() {
        CallToolResult::error(content)
    } else {
        CallToolResult::success(content)
    }
}

/// Continues the client's trace, which MCP carries in `_meta`. A proxy may have put it in a header instead.
fn traced(mut request: Execute, context: &RequestContext<RoleServer>) -> Execute {
    if !trace::is_on() {
        return request;
    }
    let parts = context.extensions.get::<http::request::Parts>();
    let meta = json!(context.meta);
    let has_own = meta["traceparent"].is_string();
    let value = |key: &str| {
        if has_own {
            meta[key].as_str()
        } else {
            parts?.headers.get(key)?.to_str().ok()
        }
    };
    let field = |key: &str| Some((key.to_owned(), value(key)?.to_owned()));
    request.parent = Span::remote(&trace::CARRIER_KEYS.into_iter().filter_map(field).collect());
    request.attributes = vec![
        (
            "jsonrpc.request.id",
            text::one_line(&context.id.to_string(), 100),
        ),
        (
            "network.transport",
            parts.map_or("pipe", |_| "tcp").to_owned(),
        ),
    ];
    let version = context.protocol_version();
    request
        .attributes
        .extend(version.map(|version| ("mcp.protocol.version", version.to_string())));
    request
}

impl Handler {
    /// Over HTTP a handler serves one stateless request, unless it sees the handshake of a session.
    pub fn new(state: Arc<CallerState>) -> Self {
        Self {
            state,
            connection: OnceLock::new(),
            definitions: Default::default(),
            arriving: Default::default(),
        }
    }

    /// The first use decides whether the connection keeps variables.
    pub fn connection(&self, lasting: bool) -> &Toolplane {
        let toolplane = &self.state.toolplane;
        self.connection
            .get_or_init(|| toolplane.connect(toolplane.caller().clone(), lasting))
    }

    /// They hold still within a connection, since a change would cost the client its cached prompt.
    async fn definitions(&self) -> Value {
        let toolplane = self.connection(false);
        if toolplane.keeps_variables() {
            return self
                .definitions
                .get_or_init(|| tools::definitions(toolplane))
                .await
                .clone();
        }
        let mut shared = self.state.stateless_definitions.lock().await;
        let generation = toolplane.generation();
        match &*shared {
            Some((since, known, list))
                if *known == generation && since.elapsed() < STATELESS_LIST_LASTS =>
            {
                list.clone()
            }
            _ => shared
                .insert((
                    Instant::now(),
                    generation,
                    tools::definitions(toolplane).await,
                ))
                .2
                .clone(),
        }
    }

    fn start(&self, request: Execute) -> Result<Attendance, Box<Outcome>> {
        let toolplane = self.connection(false).clone();
        let runs = self.state.runs.clone();
        let patience = request
            .is_background
            .then(|| toolplane.config().limits.reply_seconds.duration());
        let untold = self.state.jobs.untold();
        let request = Execute {
            restricts_backend: true,
            notes: untold.iter().map(|job| job.farewell()).collect(),
            ..request.for_agent()
        };
        let job = self
            .state
            .jobs
            .start(request, async move |request, watch| match runs {
                Some(runs) => runs.execute(&toolplane, request, &watch).await,
                None => toolplane.execute_watched(request, &watch).await,
            });
        let job = job.map_err(|why| {
            Outcome::refusal(
                "ServerBusy",
                why,
                "Nothing ran. Collect one with `wait`, or end one with `stop`.",
            )
        })?;
        Ok(Attendance::of_new(job, patience, untold))
    }

    fn find(&self, run: &str) -> Result<Arc<Job>, Box<Outcome>> {
        self.state.jobs.find(run.trim()).ok_or_else(|| {
            let run = text::one_line(run, 60);
            let going = match &self.state.jobs.going()[..] {
                [] => String::new(),
                going => format!("Still going: {}. ", text::list_within(going, 300)),
            };
            let hint = format!("{going}If it began before a restart, on another replica or long ago, `await get_run({run:?})` shows its calls, and `resume` goes on from them.");
            Outcome::refusal("ValueError", format!("this server has no run {run:?} of yours"), hint)
        })
    }

    fn attendance(
        &self,
        params: CallToolRequestParams,
        context: &RequestContext<RoleServer>,
    ) -> Result<Attendance, Box<Outcome>> {
        if let Some(state) = &params.request_state {
            return self.state.parked.answer(state, params.input_responses.as_ref()).ok_or_else(|| {
                Outcome::refusal(
                    "ValueError",
                    "the run that asked this question has ended",
                    "Calls that it had made are not undone; `await get_run(\"last\")` shows them.",
                )
            });
        }
        let order =
            arguments::execute(params.arguments.unwrap_or_default()).map_err(|problem| {
                Outcome::refusal(
                    "ValueError",
                    problem,
                    "Nothing ran. Correct the arguments and call again.",
                )
            })?;
        let longest = self
            .state
            .toolplane
            .config()
            .limits
            .reply_seconds
            .duration();
        match order {
            Order::Run(request) => self.start(traced(*request, context)),
            Order::Wait { run, at_most } => Ok(Attendance::of_earlier(
                self.find(&run)?,
                at_most.unwrap_or(longest).min(longest),
            )),
            Order::Stop { run } => {
                let job = self.find(&run)?;
                job.cancel.cancel();
                Ok(Attendance::of_earlier(job, longest.max(TIME_TO_STOP)))
            }
        }
    }

    async fn execute(
        &self,
        params: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> CallToolResponse {
        let attendance = match self.attendance(params, &context) {
            Ok(attendance) => attendance,
            Err(refusal) => return of_outcome(&refusal).into(),
        };
        match attendance.attend(&context, &self.state.parked).await {
            Attended::Answered(outcome) => of_outcome(&outcome).into(),
            Attended::Asking(result) => result.into(),
        }
    }
}

impl ServerHandler for Handler {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(
            ServerCapabilities::builder()
                .enable_resources()
                .enable_tools()
                .build(),
        )
        .with_server_info(Implementation::new("toolplane", env!("CARGO_PKG_VERSION")))
        .with_instructions(tools::instructions(&self.state.toolplane))
    }

    async fn initialize(
        &self,
        request: InitializeRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<InitializeResult, ErrorData> {
        self.connection(true);
        context.peer.set_peer_info(request.clone());
        self.negotiate_initialize(&request)
    }

    async fn on_initialized(&self, context: NotificationContext<RoleServer>) {
        if let Some(roots) = &self.state.roots {
            roots.ask_once(&context.peer).await;
        }
    }

    async fn on_roots_list_changed(&self, context: NotificationContext<RoleServer>) {
        if let Some(roots) = &self.state.roots {
            roots.ask(&context.peer).await;
        }
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        context: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        if let Some(roots) = self.state.roots.as_ref().filter(|_| !is_modern(&context)) {
            // The text says whether the workspace is the project, which the client may be about to name.
            let _ = tokio::time::timeout(ROOTS_PATIENCE, roots.ask_once(&context.peer)).await;
        }
        let list = ListToolsResult::with_all_items(typed(self.definitions().await)?);
        Ok(list
            .with_ttl_ms(LIST_TTL_MS)
            .with_cache_scope(CacheScope::Private))
    }

    async fn call_tool(
        &self,
        mut params: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        if let Some(roots) = &self.state.roots {
            // Calls pass this one by one, so that none overtakes another that waits for the config.
            let _turn = self.arriving.lock().await;
            if let Some(question) = roots.before_call(&mut params, &context).await {
                return Ok(question.into());
            }
        }
        let toolplane = self.connection(false);
        let text = match &*params.name {
            tools::EXECUTE => return Ok(self.execute(params, context).await),
            tools::SEARCH => {
                async {
                    Ok(toolplane
                        .search(arguments::search(params.arguments.unwrap_or_default())?)
                        .await)
                }
                .await
            }
            tools::SCHEMAS => match arguments::schemas(params.arguments.unwrap_or_default()) {
                Ok((names, detail)) => Ok(toolplane.schemas(&names, detail).await),
                Err(problem) => Err(problem),
            },
            other => {
                let (other, execute) = (text::one_line(other, 80), tools::EXECUTE);
                let message = format!(
                    "There is no tool `{other}`. Find capabilities with {}, and call them from {execute}.",
                    tools::SEARCH
                );
                return Err(ErrorData::invalid_params(message, None));
            }
        };
        Ok(of_text(text).into())
    }

    async fn list_resources(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListResourcesResult, ErrorData> {
        let list = ListResourcesResult::with_all_items(typed(
            resources::list(self.connection(false)).await?,
        )?);
        Ok(list.with_ttl_ms(0).with_cache_scope(CacheScope::Private))
    }

    async fn list_resource_templates(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListResourceTemplatesResult, ErrorData> {
        let list = ListResourceTemplatesResult::with_all_items(typed(resources::templates())?);
        Ok(list
            .with_ttl_ms(LIST_TTL_MS)
            .with_cache_scope(CacheScope::Private))
    }

    async fn read_resource(
        &self,
        params: ReadResourceRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<ReadResourceResponse, ErrorData> {
        let content = resources::read(self.connection(false), &params.uri).await?;
        Ok(ReadResourceResponse::Complete(typed(
            json!({"contents": [content], "ttlMs": 0, "cacheScope": "private"}),
        )?))
    }
}
