//! All sources, and the catalog that is made of their lists.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::{Mutex, RwLock};
use serde_json::Value;

use crate::catalog::{Capability, Catalog, Kind, SourceId};
use crate::config::{Config, ServerConfig};
use crate::credentials::references;
use crate::policy::CommandRules;
use crate::sources::binaries::{Binary, Settings};
use crate::sources::functions::{Functions, Handler};
use crate::sources::mcp::{Server, Surroundings};
use crate::sources::{Source, helpers};
use crate::support::environment;
use crate::support::error::{Error, Result};

pub struct Registry {
    sources: RwLock<IndexMap<SourceId, Source>>,
    /// In ambient mode, binaries that no rule names. They never take a name from a source.
    ambient: Mutex<IndexMap<String, Arc<Binary>>>,
    pub rules: RwLock<CommandRules>,
    binary_settings: Arc<Settings>,
    around: Surroundings,
    catalog: Mutex<Option<(u64, Arc<Catalog>)>>,
}

/// The configs of the toolplane processes above this one, and then its own.
pub fn lineage(config: &Config) -> (Vec<String>, String) {
    let own = config
        .origin
        .file
        .as_ref()
        .map(|file| crate::support::text::fingerprint(file.as_os_str().as_encoded_bytes()));
    let parents = environment::var(environment::PARENTS).unwrap_or_default();
    (
        parents.split_whitespace().map(Into::into).collect(),
        own.unwrap_or_default(),
    )
}

impl Registry {
    pub fn new(config: &Config) -> Self {
        let (parents, own) = lineage(config);
        let around = Surroundings {
            folder: config.origin.folder.clone(),
            lineage: [parents, vec![own]].concat().join(" "),
            withheld: Arc::new(references::learn(config).into()),
            ..Surroundings::default()
        };
        let binary_settings = Arc::new(Settings::new(
            around.folder.clone(),
            config.cli.env.clone(),
            around.withheld.clone(),
        ));
        let rules = CommandRules::new(&config.cli);
        let server = |kind, name: &String, table| {
            Source::Server(Server::new(
                SourceId {
                    kind,
                    name: name.clone(),
                },
                table,
                Vec::new(),
                around.clone(),
            ))
        };
        let servers = config
            .mcp
            .servers
            .iter()
            .filter(|(_, table)| table.is_enabled())
            .map(|(name, table)| server(Kind::Mcp, name, table.clone()));
        let helpers = config
            .python
            .iter()
            .map(|(name, helper)| server(Kind::Python, name, helpers::as_server(config, helper)));
        let binary = |name: &str| {
            Binary::new(
                name,
                name,
                rules.named_subcommands(name),
                binary_settings.clone(),
                around.revision.clone(),
            )
        };
        let binaries = rules
            .binaries()
            .into_iter()
            .map(|name| Source::Binary(Arc::new(binary(name))));
        let sources = servers
            .chain(helpers)
            .chain(binaries)
            .map(|source| (source.id().clone(), source))
            .collect();
        Self {
            sources: RwLock::new(sources),
            ambient: Mutex::default(),
            rules: rules.into(),
            binary_settings,
            around,
            catalog: Mutex::default(),
        }
    }

    fn insert(&self, source: Source) -> Result<()> {
        let mut sources = self.sources.write();
        if sources.contains_key(source.id()) {
            return Err(
                Error::usage(format!("there is already a source {}", source.id()))
                    .with_hint("Choose another name."),
            );
        }
        sources.insert(source.id().clone(), source);
        self.around.revision.bump();
        Ok(())
    }

    pub fn add_server(&self, name: &str, table: Value, tags: Vec<String>) -> Result<()> {
        let table: ServerConfig = serde_json::from_value(table).map_err(|error| {
            // The rest would quote the value, which may be a secret.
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
        crate::support::redact::remember_name(name);
        self.around
            .withheld
            .write()
            .extend(references::learn_server(&table));
        let id = SourceId {
            kind: Kind::Mcp,
            name: name.to_owned(),
        };
        if table.is_enabled() {
            self.insert(Source::Server(Server::new(
                id,
                table,
                tags,
                self.around.clone(),
            )))
        } else {
            Ok(())
        }
    }

    fn new_binary(&self, name: &str, program: &str) -> Binary {
        Binary::new(
            name,
            program,
            Vec::new(),
            self.binary_settings.clone(),
            self.around.revision.clone(),
        )
    }

    pub fn add_binary(
        &self,
        name: &str,
        program: &str,
        description: &str,
        tags: Vec<String>,
    ) -> Result<()> {
        let mut binary = self.new_binary(name, program);
        (binary.description, binary.tags) = (description.to_owned(), tags);
        self.insert(Source::Binary(Arc::new(binary)))?;
        self.rules.write().also_allow(program);
        Ok(())
    }

    pub fn add_function(&self, capability: Capability, handler: Handler) -> Result<()> {
        let (source, id) = (capability.source.clone(), capability.id.clone());
        let new = || Source::Functions(Arc::new(Functions::new(source.clone())));
        let added = matches!(self.sources.write().entry(source.clone()).or_insert_with(new), Source::Functions(functions) if functions.add(capability, handler));
        self.around.revision.bump();
        if added {
            Ok(())
        } else {
            Err(Error::usage(format!("{id} is already taken")).with_hint("Choose another name."))
        }
    }

    pub fn sources(&self) -> Vec<Source> {
        self.sources.read().values().cloned().collect()
    }

    /// Sources are only ever added, so this also tells whether their names have changed.
    pub fn source_count(&self) -> usize {
        self.sources.read().len()
    }

    pub fn source(&self, id: &SourceId) -> Option<Source> {
        self.sources.read().get(id).cloned()
    }

    pub fn servers(&self) -> Vec<Arc<Server>> {
        self.sources
            .read()
            .values()
            .filter_map(Source::as_server)
            .cloned()
            .collect()
    }

    /// A binary that is no source. Policy has yet to allow it.
    pub fn unlisted_binary(&self, name: &str) -> Arc<Binary> {
        const REMEMBERED: usize = 256;
        let mut ambient = self.ambient.lock();
        if ambient.len() >= REMEMBERED {
            ambient.clear();
        }
        ambient
            .entry(name.to_owned())
            .or_insert_with(|| Arc::new(self.new_binary(name, name)))
            .clone()
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        let (revision, mut cached) = (self.around.revision.get(), self.catalog.lock());
        if let Some((_, catalog)) = cached.as_ref().filter(|(made, _)| *made == revision) {
            return catalog.clone();
        }
        let sources = self.sources();
        let catalog = Arc::new(Catalog::new(
            sources.iter().map(|source| source.id().clone()).collect(),
            sources.iter().flat_map(Source::capabilities).collect(),
        ));
        cached.insert((revision, catalog)).1.clone()
    }

    pub fn start_servers(&self) {
        self.servers().iter().for_each(Server::start_unless_lazy);
    }

    pub async fn shut_down(&self) {
        self.around.shutdown.cancel();
        self.around.tasks.close();
        let _ = tokio::time::timeout(Duration::from_secs(2), self.around.tasks.wait()).await;
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.around.shutdown.cancel();
    }
}
