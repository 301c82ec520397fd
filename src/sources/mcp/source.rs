//! A server as a [`Source`].

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::call::ServerCall;
use super::endpoint::resolve_endpoint;
use super::server::Server;
use super::setup::{Environment, Setup};
use crate::catalog::{Capability, Kind, SourceId};
use crate::config::{Config, Inherited, ServerConfig};
use crate::credentials::oauth::{Start, Target};
use crate::credentials::references::{self, NamedValue};
use crate::policy::{Decision, Permissions, RuleFile, Subject, Verdict};
use crate::sources::binding;
use crate::sources::source::{Prepared, Request, Requester, Source, SourceContext};
use crate::sources::status::Status;
use crate::support::error::{Error, Result};
use crate::support::fault::Fault;
use crate::support::offload;

pub fn new_server(
    id: SourceId,
    table: ServerConfig,
    tags: Vec<String>,
    environment: Environment,
    config: &Config,
    context: &SourceContext,
) -> Arc<dyn Source> {
    let (mut configs, own) = config.origin.lineage();
    configs.push(own);
    let is_inherited = |inherited: &Inherited| match environment {
        Environment::Base => inherited.servers.contains(&id.name),
        Environment::Inherited => inherited.helpers.contains(&id.name),
    };
    let folder = config.origin.folder_of(is_inherited).to_owned();
    let mut stored = references::stored_names_of(&table);
    stored.extend(table.written_login_name());
    let follows_project = table.in_project && table.cwd.is_none();
    Arc::new(Server::new(Setup {
        id,
        project: config.origin.project.clone().filter(|_| follows_project),
        config: table,
        tags,
        environment,
        file: if folder == config.origin.folder {
            RuleFile::Own
        } else {
            RuleFile::Inherited
        },
        folder,
        renewals: config.renewals_of(&stored),
        lineage: configs.join(" "),
        context: context.clone(),
        owner: Default::default(),
        stderr: Default::default(),
        login_problem: Default::default(),
        callers: Default::default(),
    }))
}

pub fn from_config(config: &Config, context: &SourceContext) -> Vec<Arc<dyn Source>> {
    let server = |(name, table): (&String, &ServerConfig)| {
        let id = SourceId {
            kind: Kind::MCP,
            name: name.clone(),
        };
        new_server(
            id,
            table.clone(),
            Vec::new(),
            Environment::Base,
            config,
            context,
        )
    };
    config.mcp.servers.iter().map(server).collect()
}

/// For an embedding program, whose `table` has the keys of a server's table in the config.
pub fn from_table(
    name: &str,
    table: Value,
    tags: Vec<String>,
    config: &Config,
    context: &SourceContext,
) -> Result<Arc<dyn Source>> {
    let table: ServerConfig = serde_json::from_value(table).map_err(|error| {
        // The rest of serde's message would quote the value, which may be a secret.
        let expected = error
            .to_string()
            .rsplit_once(", expected ")
            .map(|(_, kind)| format!(": expected {kind}"));
        Error::usage(format!(
            "a key of the server `{name}` has the wrong kind of value{}",
            expected.unwrap_or_default()
        ))
        .with_hint("`args` is a list, and `env` and `headers` are tables of strings.")
    })?;
    if let Some(problem) = table.problem() {
        return Err(Error::usage(format!("the server `{name}` {problem}")));
    }
    let id = SourceId {
        kind: Kind::MCP,
        name: name.to_owned(),
    };
    Ok(new_server(
        id,
        table,
        tags,
        Environment::Base,
        config,
        context,
    ))
}

#[async_trait::async_trait]
impl Source for Server {
    fn id(&self) -> &SourceId {
        &self.setup.id
    }

    fn settings(&self) -> String {
        let setup = &self.setup;
        serde_json::json!([
            setup.config,
            setup.tags,
            setup.folder.to_string_lossy(),
            setup
                .project
                .as_ref()
                .map(|project| project.to_string_lossy()),
            setup.renewals
        ])
        .to_string()
    }

    fn destination(&self) -> String {
        let it = &self.setup.config;
        // A helper's variables hold our own code, which an upgrade may change.
        let env = (self.setup.environment == Environment::Base).then_some(&it.env);
        serde_json::json!([it.url, it.account, it.command, it.args, env, it.cwd]).to_string()
    }

    fn capabilities(&self) -> Vec<Arc<Capability>> {
        self.listing()
            .filter(|_| !self.is_template())
            .map(|listing| listing.capabilities.clone())
            .unwrap_or_default()
    }

    async fn prepare(
        self: Arc<Self>,
        request: Request,
        requester: &Requester,
    ) -> Result<Prepared, Fault> {
        let sender = |capability, raw| ServerCall {
            server: self.clone(),
            capability,
            raw,
        };
        let mut prepared = binding::prepare(&*self, request, requester, sender)?;
        if !prepared.decision.is_denied() && self.idling.take_news() {
            prepared.notes.push(format!(
                "`{}` was stopped while it was not used (its idle_seconds) and has started anew, without what it held in memory.",
                self.setup.id.name
            ));
        }
        let timeout = self
            .setup
            .config
            .timeout
            .map(|millis| Duration::from_millis(millis.get().into()));
        Ok(Prepared {
            time_limit: timeout.map(|timeout| (timeout, "the server's `timeout`")),
            slots: Some(self.slots.clone()),
            pacer: Some(self.pacer.clone()),
            ..prepared
        })
    }

    fn decide(
        &self,
        capability: &Capability,
        arguments: Option<&Value>,
        permissions: &Permissions,
    ) -> Decision {
        let decision = permissions.decide(&Subject::of(capability).with(arguments));
        let Some(key) = self
            .setup
            .config
            .key_against(&capability.name)
            .filter(|_| capability.protocol_method.is_none())
        else {
            return decision;
        };
        let name = &self.setup.id.name;
        let rule = format!("the {key} of the server `{name}` rule it out");
        let switched_off =
            Decision::new(Verdict::Deny, rule, format!("change that server's {key}"));
        decision.after(switched_off.in_file(self.setup.file))
    }

    fn is_per_caller(&self) -> bool {
        self.setup.config.per_caller
    }

    fn for_caller(&self, caller: &Arc<str>) -> Option<Arc<dyn Source>> {
        self.is_template().then(|| self.of_caller(caller) as _)
    }

    fn list_version(&self) -> u32 {
        self.listing().map_or(0, |listing| listing.digest)
    }

    async fn login_target(self: Arc<Self>) -> Result<Target> {
        let server = self.setup.config.clone();
        if server.url.is_none() {
            let error = Error::usage(format!(
                "`{}` is a command, and has no login",
                self.setup.id.name
            ));
            return Err(error.with_hint("Only a server with a `url` has one."));
        }
        let table = server.clone();
        let url = offload::work(true, move || resolve_endpoint(&table))
            .await?
            .url;
        // The server's refusal says where its OAuth settings are, and which scopes it wants.
        if self.status_for("").challenge.is_none() {
            let _ = self.connection("").await;
        }
        let challenge = self.status_for("").challenge;
        let start = Start::Challenge(challenge.filter(|challenge| !challenge.is_empty()));
        Ok(Target { url, server, start })
    }

    async fn after_log_out(&self) {
        self.end_session().await;
    }

    fn is_enabled(&self) -> bool {
        self.setup.config.is_enabled()
    }

    fn secrets(&self) -> Vec<NamedValue> {
        let config = &self.setup.config;
        match self.setup.environment {
            Environment::Base => references::named_values(config),
            // Its command line is ours.
            Environment::Inherited => {
                let own = config
                    .env
                    .iter()
                    .filter(|(name, _)| !name.starts_with("TOOLPLANE_HELPER_"));
                own.map(|(name, value)| (name.clone(), value.clone()))
                    .collect()
            }
        }
    }

    fn status(&self, caller: &str) -> Status {
        self.status_for(caller)
    }

    fn description(&self) -> &str {
        self.setup.config.description.as_deref().unwrap_or_default()
    }

    fn instructions(&self) -> String {
        self.listing()
            .map(|listing| listing.instructions.trim().to_owned())
            .unwrap_or_default()
    }

    fn start(self: Arc<Self>) {
        let waits_for_call = self.setup.config.lazy || self.idling.has_stopped_it();
        if !self.is_template() && (!waits_for_call || self.listing().is_none()) {
            self.connect_in_background();
        }
    }

    fn stop(&self) {
        self.stopping.cancel();
    }

    async fn until_settled(&self, limit: Duration) {
        self.until_settled_within(limit).await;
    }

    async fn gather(self: Arc<Self>, patience: Duration, _: &Requester) {
        // One that hangs must not slow every search.
        if self.listing().is_none() {
            self.until_settled_within(patience * 3).await;
        }
    }

    async fn until_ready(self: Arc<Self>, caller: &str) -> Result<(), Fault> {
        self.connection(caller).await?.until_listed().await;
        Ok(())
    }
}
