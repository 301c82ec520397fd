//! A server's capabilities: fetched page by page, and kept on disk for the next start.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use rmcp::ServiceError;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::connection::{Connection, Route};
use super::setup::{Failure, Setup};
use crate::catalog::identifiers::skeleton;
use crate::catalog::{Capability, Declared, Effect};
use crate::config::ServerConfig;
use crate::credentials::login_store::Owner;
use crate::support::error::Error;
use crate::support::{environment, exact, files, redact, text};

const MAX_PAGES: usize = 10_000;
const MAX_ITEMS: usize = 20_000;

/// What a server offers beside its tools.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Extra {
    ListResources,
    ReadResource,
    ListPrompts,
    GetPrompt,
}

impl Extra {
    fn method(self) -> &'static str {
        match self {
            Self::ListResources => "resources/list",
            Self::ReadResource => "resources/read",
            Self::ListPrompts => "prompts/list",
            Self::GetPrompt => "prompts/get",
        }
    }
}

/// The cache's format. It holds nothing of the config, and no known secret outside a tool's name.
#[derive(Serialize, Deserialize)]
struct Offer {
    route: Route,
    tools: Vec<Value>,
    instructions: String,
    has_resources: bool,
    has_prompts: bool,
    problem: String,
}

pub struct Listing {
    pub capabilities: Vec<Arc<Capability>>,
    pub instructions: String,
    /// Why the list may be incomplete.
    pub problem: String,
    pub(super) extras: HashMap<String, Extra>,
    /// The tools that can only be called as tasks, in the older era.
    pub(super) task_tools: HashSet<String>,
    pub(super) digest: u32,
}

fn cache_path(server: &Setup) -> PathBuf {
    // These keys do not change what a server offers, and `mcp status` must fill the cache of a lazy one.
    let table = ServerConfig {
        lazy: false,
        stateful: false,
        idle_seconds: None,
        enabled: None,
        description: None,
        timeout: None,
        rate_limit: None,
        max_concurrency: None,
        ..server.config.clone()
    };
    // What a server offers may depend on who has logged in.
    let name = match &server.owner {
        Owner::User => server.id.to_string(),
        Owner::Caller(_, caller) => json!([server.id.to_string(), caller]).to_string(),
    };
    let key = json!([1, name, table, server.folder.display().to_string()]);
    environment::cache_dir()
        .join("catalogs")
        .join(text::fingerprint(key.to_string()))
}

/// All items under `key`, and a remark if a limit cut them short.
pub async fn all_pages(
    connection: &Connection,
    method: &str,
    key: &str,
) -> Result<(Vec<Value>, String), ServiceError> {
    let (mut items, mut cursors, mut params) = (Vec::new(), HashSet::new(), json!({}));
    loop {
        let after_empty_cursor = params["cursor"] == "";
        let mut page = connection.request(method, params).await?;
        if let Some(Value::Array(found)) = page.get_mut(key).map(Value::take) {
            // An empty cursor is a cursor, but some servers mean the end by it, and start over.
            if after_empty_cursor && !found.is_empty() && items.starts_with(&found) {
                return Ok((items, String::new()));
            }
            items.extend(found);
        }
        match page["nextCursor"].as_str() {
            _ if items.len() > MAX_ITEMS || cursors.len() >= MAX_PAGES => {
                items.truncate(MAX_ITEMS);
                return Ok((
                    items,
                    format!(
                        "its list was cut at the limit of {MAX_ITEMS} {key} or {MAX_PAGES} pages"
                    ),
                ));
            }
            Some(cursor) if cursors.insert(cursor.to_owned()) => params = json!({"cursor": cursor}),
            _ => return Ok((items, String::new())),
        }
    }
}

impl Listing {
    pub(super) fn forget(server: &Setup) {
        let _ = std::fs::remove_file(cache_path(server));
    }

    pub(super) fn cached(server: &Setup) -> Option<(Route, Self)> {
        let bytes = files::read_cached(&cache_path(server))?;
        let offer: Offer = exact::from_slice(&bytes).ok()?;
        offer.tools.iter().for_each(remember_names);
        Some((
            offer.route,
            Self::new(server, offer, crc32fast::hash(&bytes)),
        ))
    }

    pub(super) async fn fetch(
        server: &Setup,
        known_digest: Option<u32>,
        connection: &Connection,
    ) -> Result<Self, Failure> {
        let info = connection.service.peer_info();
        let declares = |offered: fn(&rmcp::model::ServerCapabilities) -> bool| {
            info.as_ref()
                .is_some_and(|info| offered(&info.capabilities))
        };
        // Some servers have tools and forget to say so.
        let (mut tools, mut problem) = match all_pages(connection, "tools/list", "tools").await {
            Err(ServiceError::McpError(_)) if !declares(|offers| offers.tools.is_some()) => {
                Default::default()
            }
            Err(error) => {
                let refusal = connection.refusal(server, &error).await;
                return Err(refusal.unwrap_or_else(|| match error {
                    ServiceError::McpError(error) => {
                        Error::failed(format!("it would not list its tools: {}", error.message))
                            .into()
                    }
                    other => {
                        server.with_stderr(format!("it failed while listing its tools: {other}"))
                    }
                }));
            }
            Ok(found) => found,
        };
        for tool in &mut tools {
            tool.as_object_mut()
                .and_then(|fields| fields.shift_remove("icons"));
            remember_names(tool);
            // Policy and the server know a tool by its real name.
            let name = tool.get("name").cloned().unwrap_or_default();
            redact::redact_value(tool);
            if let Some(changed) = tool.get_mut("name").filter(|changed| **changed != name) {
                *changed = name;
                problem = format!(
                    "one of its tools' names holds a secret, and is shown with {}; the user should change that secret",
                    redact::MARK
                );
            }
        }
        let offer = Offer {
            route: connection.route,
            tools,
            instructions: redact::redact(
                info.as_ref()
                    .and_then(|info| info.instructions.as_deref())
                    .unwrap_or_default(),
            )
            .into(),
            has_resources: declares(|offers| offers.resources.is_some()),
            has_prompts: declares(|offers| offers.prompts.is_some()),
            problem,
        };
        let bytes = exact::to_vec(&offer).unwrap_or_default();
        let digest = crc32fast::hash(&bytes);
        if known_digest != Some(digest) {
            files::write_cached(&cache_path(server), &bytes);
        }
        Ok(Self::new(server, offer, digest))
    }

    fn new(server: &Setup, offer: Offer, digest: u32) -> Self {
        let (config, mut seen) = (&server.config, HashSet::new());
        let mut all: Vec<Capability> = offer
            .tools
            .iter()
            .filter_map(|tool| Capability::from_tool(&server.id, tool))
            .collect();
        all.retain(|tool| seen.insert(tool.name.clone()));
        let taken: HashSet<String> = seen.iter().map(|name| skeleton(name)).collect();
        let has_any = |tool: &Capability, tags: &[String]| {
            tags.iter().any(|tag| tool.tags[2..].contains(tag))
        };
        all.retain(|tool| {
            (config.include_tags.is_empty() || has_any(tool, &config.include_tags))
                && !has_any(tool, &config.exclude_tags)
        });

        let mut extras = HashMap::new();
        for (extra, name, description, input) in extras_of(&offer) {
            // A tool keeps its name, in every spelling.
            let name = if taken.contains(&skeleton(name)) {
                format!("mcp_{name}")
            } else {
                name.to_owned()
            };
            if !taken.contains(&skeleton(&name)) {
                let mut capability = Capability::new(&server.id, &name, description, input);
                capability.declared = Declared::exactly(Effect::Read);
                capability.protocol_method = Some(extra.method());
                all.push(capability);
                extras.insert(name, extra);
            }
        }
        all.iter_mut()
            .for_each(|capability| capability.tags.extend(server.tags.clone()));
        let capabilities = all.into_iter().map(Arc::new).collect();
        let as_tasks = offer
            .tools
            .iter()
            .filter(|tool| tool["execution"]["taskSupport"] == "required");
        Self {
            task_tools: as_tasks
                .filter_map(|tool| tool["name"].as_str())
                .map(Into::into)
                .collect(),
            capabilities,
            instructions: offer.instructions,
            problem: offer.problem,
            extras,
            digest,
        }
    }
}

/// A weak password may be part of a tool's name or of a parameter's, and an agent must still see those.
fn remember_names(tool: &Value) {
    let parameters = tool["inputSchema"]["properties"]
        .as_object()
        .into_iter()
        .flat_map(|fields| fields.keys());
    for name in tool["name"]
        .as_str()
        .into_iter()
        .chain(parameters.map(String::as_str))
    {
        redact::remember_name(name);
    }
}

fn extras_of(offer: &Offer) -> Vec<(Extra, &'static str, &'static str, Value)> {
    let taking = |name: &str, more: bool| json!({"type": "object", "properties": {name: {"type": "string"}}, "required": [name], "additionalProperties": more});
    let nothing = || json!({"type": "object", "additionalProperties": false});
    let resources = [
        (
            Extra::ListResources,
            "list_resources",
            "List this server's resources, and its templates (those with `uriTemplate`).",
            nothing(),
        ),
        (
            Extra::ReadResource,
            "read_resource",
            "Read one of this server's resources.",
            taking("uri", false),
        ),
    ];
    let prompts = [
        (
            Extra::ListPrompts,
            "list_prompts",
            "List this server's prompts and their arguments.",
            nothing(),
        ),
        (
            Extra::GetPrompt,
            "get_prompt",
            "Get a prompt's `messages`; pass its arguments as further keywords.",
            taking("name", true),
        ),
    ];
    resources
        .into_iter()
        .filter(|_| offer.has_resources)
        .chain(prompts.into_iter().filter(|_| offer.has_prompts))
        .collect()
}
