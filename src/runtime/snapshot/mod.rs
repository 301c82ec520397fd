//! The config and all that is made from it, as one value. A run takes it when it starts, and a change swaps it whole.

mod blueprint;
mod secrets;
mod sources;

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

pub use self::blueprint::Blueprint;
use self::secrets::Secrets;
use self::sources::Sources;
use crate::config::Config;
use crate::embeddings::Embeddings;
use crate::policy::{CommandRules, Permissions, Policies};
use crate::sandbox::Sandbox;
use crate::sandbox::workspace::Workspace;
use crate::sources::scripts::folder::ScriptFile;
use crate::sources::{SourceContext, scripts};
use crate::store::artifacts::Artifacts;
use crate::store::audit::Audit;
use crate::store::history::History;
use crate::support::error::Result;
use crate::support::text;

pub struct Snapshot {
    pub config: Arc<Config>,
    pub sources: Sources,
    pub secrets: Arc<Secrets>,
    pub sandbox: Arc<Sandbox>,
    pub artifacts: Arc<Artifacts>,
    pub history: Option<Arc<History>>,
    pub audit: Option<Arc<Audit>>,
    pub embeddings: Option<Arc<Embeddings>>,
    pub commands: Arc<CommandRules>,
    /// A caller's workspace is made anew when this changes.
    pub workspace_settings: String,
    /// What the history knows its project by.
    pub project: String,
    /// The scripts' files as they were when it was made.
    pub scripts: Vec<ScriptFile>,
    /// What agents are told while the config's files say something else. All snapshots share it.
    pub notice: Arc<Mutex<Option<String>>>,
    pub policies: Policies,
}

impl Snapshot {
    /// It takes over from `previous` each part whose settings are the same, with its processes and caches.
    pub fn new(
        blueprint: &Blueprint,
        context: &SourceContext,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let config = &blueprint.config;
        let unchanged = |settings: fn(&Config) -> serde_json::Value| {
            previous.filter(|old| {
                old.config.origin.folder == config.origin.folder
                    && settings(&old.config) == settings(config)
            })
        };
        // This comes first, so that a file which changes in between is read again.
        let scripts = scripts::folder::list(config);
        let declared = blueprint.sources(context)?;
        let secrets = Secrets::new(config, &declared);
        secrets.learn(context);

        let sandbox =
            match unchanged(|config| json!([config.memory_mb(), config.packages, config.backends]))
            {
                Some(old) => old.sandbox.clone(),
                None => Arc::new(Sandbox::new(config.clone())),
            };
        let artifacts =
            match unchanged(|config| json!([config.store, config.artifacts, config.results])) {
                Some(old) => old.artifacts.clone(),
                None => Arc::new(Artifacts::new(config.clone())),
            };
        let history = match unchanged(|config| json!(config.history)) {
            Some(old) => old.history.clone(),
            None => config
                .history
                .enabled
                .then(|| Arc::new(History::new(&config.history))),
        };
        let model = config
            .search
            .model
            .as_ref()
            .map(|folder| config.path(folder));
        let embeddings = match unchanged(|config| json!(config.search)) {
            Some(old) => old.embeddings.clone(),
            None => config.search.semantic.then(|| Embeddings::new(model)),
        };
        Ok(Self {
            sources: Sources::new(declared, config, context, previous.map(|old| &old.sources))?,
            secrets: Arc::new(secrets),
            sandbox,
            artifacts,
            history,
            audit: Audit::new(config).map(Arc::new),
            embeddings,
            commands: Arc::new(blueprint.command_rules()),
            workspace_settings: Workspace::settings(config),
            project: text::fingerprint(
                config
                    .origin
                    .working_folder()
                    .as_os_str()
                    .as_encoded_bytes(),
            ),
            scripts,
            notice: previous.map(|old| old.notice.clone()).unwrap_or_default(),
            policies: Policies::new(config),
            config: config.clone(),
        })
    }

    pub fn permissions_of(&self, policy_names: &[String]) -> Permissions {
        Permissions {
            policies: self.policies.of_caller(policy_names),
            effects: self.policies.effects.clone(),
            commands: self.commands.clone(),
        }
    }

    pub fn idle_rules(&self) -> Vec<String> {
        let catalog = self.sources.catalog();
        let ids: Vec<&str> = catalog
            .capabilities
            .iter()
            .map(|capability| capability.id.as_str())
            .collect();
        self.policies.idle_rules(&ids)
    }
}
