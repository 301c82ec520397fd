//! Asking a client on stdio which folders it has open, to find the project.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rmcp::model::{CallToolRequestParams, CustomRequest, InputRequiredResult, ServerRequest};
use rmcp::service::RequestContext;
use rmcp::{Peer, RoleServer};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::attend::is_modern;
use super::reloader::Reloader;

/// How long calls wait for a client that has declared roots and does not list them.
const PATIENCE: Duration = Duration::from_secs(2);
/// On 2026-07-28 this is both the question's key and the call's state.
const KEY: &str = "roots";
const MAX_ROOTS: usize = 1000;

fn folders_in(result: &Value) -> Vec<PathBuf> {
    let folder = |root: &Value| {
        url::Url::parse(root["uri"].as_str()?)
            .ok()
            .filter(|url| url.scheme() == "file")?
            .to_file_path()
            .ok()
    };
    let roots = result["roots"].as_array().into_iter().flatten();
    roots.take(MAX_ROOTS).filter_map(folder).collect()
}

/// What a call must wait for, so that it runs under the right config and in the right project.
pub struct Roots {
    reloader: Arc<Reloader>,
    asked: OnceCell<()>,
}

impl Roots {
    pub fn new(reloader: Arc<Reloader>) -> Self {
        Self {
            reloader,
            asked: OnceCell::new(),
        }
    }

    /// Up to 2025-11-25. An answer that comes late still counts.
    pub async fn ask(&self, peer: &Peer<RoleServer>) {
        let has_roots = peer
            .peer_info()
            .is_some_and(|info| info.capabilities.roots.is_some());
        if !has_roots || !self.reloader.wants_roots {
            return;
        }
        let (peer, reloader) = (peer.clone(), self.reloader.clone());
        let asking = tokio::spawn(async move {
            let request =
                ServerRequest::CustomRequest(CustomRequest::new("roots/list", Some(json!({}))));
            if let Ok(result) = peer.send_request(request).await {
                reloader.set_roots(folders_in(&json!(result))).await;
            }
        });
        let _ = tokio::time::timeout(PATIENCE, asking).await;
    }

    pub async fn ask_once(&self, peer: &Peer<RoleServer>) {
        self.asked.get_or_init(|| self.ask(peer)).await;
    }

    /// On 2026-07-28 the first call is answered with the question, and comes again with the roots.
    pub async fn before_call(
        &self,
        params: &mut CallToolRequestParams,
        context: &RequestContext<RoleServer>,
    ) -> Option<InputRequiredResult> {
        self.reloader.catch_up().await;
        if !is_modern(context) {
            self.ask_once(&context.peer).await;
            return None;
        }
        if params.request_state.take_if(|state| state == KEY).is_some() {
            let answer = params
                .input_responses
                .take()
                .and_then(|mut answers| answers.remove(KEY));
            let roots = folders_in(&answer.unwrap_or_default());
            self.asked
                .get_or_init(|| self.reloader.set_roots(roots))
                .await;
        }
        let has_roots = context
            .client_capabilities()
            .is_some_and(|declared| declared.roots.is_some());
        if self.asked.initialized() || !has_roots || !self.reloader.wants_roots {
            return None;
        }
        let question =
            serde_json::from_value(json!({KEY: {"method": "roots/list", "params": {}}})).ok()?;
        Some(InputRequiredResult::new(
            Some(question),
            Some(KEY.to_owned()),
        ))
    }
}
