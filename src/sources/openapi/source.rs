//! An API as a [`Source`].

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use tokio::sync::{Semaphore, watch};
use url::Url;

use super::access::{self, Access};
use super::call::ApiCall;
use super::declared::server_of;
use super::document::{Document, Node};
use super::keywords::ALL_PAGES;
use super::listing::Listing;
use super::load::{self, Freshness};
use super::losses;
use super::request::Outgoing;
use super::security;
use super::tokens::Tokens;
use crate::catalog::{Capability, Effect, Kind, Safety, SourceId};
use crate::config::{ApiConfig, Config};
use crate::credentials::oauth::Target;
use crate::credentials::references::{self, NamedValue};
use crate::policy::{Decision, Permissions, Subject};
use crate::sources::binding;
use crate::sources::pacing::Pacer;
use crate::sources::source::{Prepared, Request, Requester, Source, SourceContext};
use crate::sources::status::{State, Status};
use crate::support::error::{Error, Result};
use crate::support::fault::{Class, Fault};
use crate::support::files::RealPath;
use crate::support::{files, offload, text};

/// More calls than this to one API wait their turn, unless its `max_concurrency` is higher.
const MAX_CALLS_IN_FLIGHT: usize = 32;
/// It stands in the recorded arguments, since a raw result is another result.
const RAW: &str = "_raw";

#[derive(Clone)]
struct Loaded {
    access: Arc<Access>,
    listing: Arc<Listing>,
}

struct Api {
    id: SourceId,
    config: ApiConfig,
    tags: Vec<String>,
    folder: PathBuf,
    /// It grows when one of its stored secrets is replaced.
    renewals: u64,
    /// When a spec on disk was last changed.
    modified: Option<std::time::SystemTime>,
    context: SourceContext,
    /// It is `None` until the first attempt has ended, and during any later one.
    state: watch::Sender<Option<Result<Loaded>>>,
    loading: Mutex<Option<tokio::task::AbortHandle>>,
    first_search: OnceLock<Instant>,
    slots: Arc<Semaphore>,
    pacer: Arc<Pacer>,
}

fn new_api(
    name: &str,
    table: ApiConfig,
    tags: Vec<String>,
    config: &Config,
    context: &SourceContext,
) -> Arc<Api> {
    let folder = config
        .origin
        .folder_of(|inherited| inherited.apis.contains(name));
    let metadata = files::resolve(folder, &table.spec).metadata();
    let most = table.max_concurrency.map_or(0, |most| most.get().into());
    Arc::new(Api {
        id: SourceId {
            kind: Kind::API,
            name: name.to_owned(),
        },
        tags,
        folder: folder.to_owned(),
        renewals: config.renewals_of(&references::stored_names(&access::named_values(&table))),
        modified: metadata.and_then(|metadata| metadata.modified()).ok(),
        context: context.clone(),
        state: watch::Sender::new(None),
        loading: Mutex::default(),
        first_search: OnceLock::new(),
        slots: Arc::new(Semaphore::new(MAX_CALLS_IN_FLIGHT.max(most))),
        pacer: Pacer::new(table.rate_limit, table.max_concurrency),
        config: table,
    })
}

pub fn from_config(config: &Config, context: &SourceContext) -> Vec<Arc<dyn Source>> {
    let api = |(name, table): (&String, &ApiConfig)| -> Arc<dyn Source> {
        new_api(name, table.clone(), Vec::new(), config, context)
    };
    config.openapi.iter().map(api).collect()
}

/// For an embedding program, whose `table` has the keys of an API's table in the config.
pub fn from_table(
    name: &str,
    table: Value,
    tags: Vec<String>,
    config: &Config,
    context: &SourceContext,
) -> Result<Arc<dyn Source>> {
    let table: ApiConfig = serde_json::from_value(table).map_err(|error| {
        // serde's message for a wrong value would quote it, and it may be a secret.
        let said = error.to_string();
        let problem = if said.starts_with("invalid") {
            "a key has the wrong kind of value"
        } else {
            &said
        };
        Error::usage(format!("in the table of the API `{name}`, {problem}"))
            .with_hint("It has the keys of [openapi.NAME] in the config.")
    })?;
    if let Some(problem) = table.problem() {
        return Err(Error::usage(format!("the API `{name}` {problem}")));
    }
    Ok(new_api(name, table, tags, config, context))
}

/// Where the user logs in to an API. It reads the description.
pub async fn login_of(name: &str, table: &ApiConfig, config: &Config) -> Result<Target> {
    let context = SourceContext::default();
    new_api(name, table.clone(), Vec::new(), config, &context)
        .login_target()
        .await
}

/// The config's address, or else that of the description's `server`.
fn base_url(access: &Access, root: Node, server: Option<&str>) -> Result<Url> {
    if let Some(url) = &access.base_url {
        return Ok(url.clone());
    }
    let server = server.filter(|server| !server.is_empty()).unwrap_or("/");
    let url = root
        .address()
        .join(server)
        .ok()
        .filter(|_| !server.contains('{'));
    url.filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(|| {
            Error::failed("its spec names no server").with_users_step(
                "set `base_url` in its table of the config",
                ", and to run `toolplane reload`",
            )
        })
}

impl Api {
    fn current(&self) -> Option<Loaded> {
        self.state.borrow().as_ref()?.as_ref().ok().cloned()
    }

    fn publish(&self, outcome: Result<Loaded>) {
        // Under the state's lock, so that no thread sees it ready and still gets a catalog without its operations.
        self.state.send_modify(|state| {
            if state.insert(outcome).is_ok() {
                self.context.revision.bump();
            }
        });
    }

    /// Blocks on the keychain.
    fn resolve(&self) -> Result<(Url, Arc<Access>)> {
        let spec = security::resolved("", &self.config.spec)?;
        let address = if spec.contains("://") {
            security::http_url(&spec, "spec")?
        } else {
            let path = files::resolve(&self.folder, &spec);
            let path = path
                .real()
                .or_else(|_| std::path::absolute(&path))
                .unwrap_or(path);
            Url::from_file_path(path).map_err(|()| Error::failed("its `spec` is no path or URL"))?
        };
        Ok((address, Arc::new(Access::new(&self.id.name, &self.config)?)))
    }

    async fn read(
        self: &Arc<Self>,
        spec: &Url,
        access: &Arc<Access>,
        freshness: Freshness,
    ) -> Result<Loaded> {
        let (files, unread) = load::load(spec, access, freshness).await?;
        if let Some(same) = self
            .current()
            .filter(|known| known.listing.document.files == files)
        {
            return Ok(same);
        }
        let (api, access) = (self.clone(), access.clone());
        let list = move || {
            let mut listing = Listing::new(&api.id, &api.config, &api.tags, Document::new(files))?;
            if freshness == Freshness::Live {
                load::keep(&listing.document.files);
            }
            if !unread.is_empty() {
                let names = text::one_line(&text::list_within(&unread, 200), 300);
                listing.remarks.push(format!("It refers to files that are unreadable or not beside it, whose parts are left out: {names}."));
            }
            let document = listing.document.clone();
            let root = document.root();
            match (
                base_url(&access, root, server_of(root, &[]).as_deref()),
                access.tokens(),
            ) {
                (Ok(base), Some(tokens)) => tokens.learn(root, &base),
                (Ok(_), None) => {}
                (Err(_), _) => listing.remarks.push(
                    "Its spec names no server, so calls need `base_url` in the config.".to_owned(),
                ),
            }
            let listing = Arc::new(listing);
            Ok(Loaded { access, listing })
        };
        offload::work(true, list).await
    }

    /// A cached description serves at once, and stays in use if the live one cannot be had.
    async fn load(self: Arc<Self>) {
        let api = self.clone();
        let (spec, access) = match offload::work(true, move || api.resolve()).await {
            Ok(resolved) => resolved,
            Err(error) => return self.publish(Err(error)),
        };
        if spec.scheme() != "file"
            && let Ok(cached) = self.read(&spec, &access, Freshness::Cached).await
        {
            self.publish(Ok(cached));
        }
        match (
            self.read(&spec, &access, Freshness::Live).await,
            self.current(),
        ) {
            (Ok(live), Some(cached)) if Arc::ptr_eq(&live.listing, &cached.listing) => {}
            (Err(error), Some(_)) => tracing::debug!("{} uses its cached spec: {error}", self.id),
            (outcome, _) => self.publish(outcome),
        }
    }

    /// After a failure it tries again, since the file may have been mended or the server started.
    fn load_if_need_be(self: &Arc<Self>) {
        let mut loading = self.loading.lock();
        let has_failed = matches!(*self.state.borrow(), Some(Err(_)));
        if loading.is_none() || has_failed {
            self.state.send_replace(None);
            *loading = Some(tokio::spawn(self.clone().load()).abort_handle());
        }
    }

    async fn settled(&self) -> Result<Loaded> {
        let mut changes = self.state.subscribe();
        let settled = changes.wait_for(Option::is_some).await.ok();
        let outcome = settled.and_then(|state| state.clone());
        outcome.unwrap_or_else(|| Err(Error::failed("it was stopped")))
    }

    async fn loaded(self: &Arc<Self>) -> Result<Loaded> {
        self.load_if_need_be();
        self.settled().await
    }

    fn unavailable(&self, error: &Error) -> Fault {
        let mut fault = Fault::from_error(Class::Tool, error);
        fault.message = format!("`{}` is not available: {error}", self.id.name);
        fault
    }

    /// It fails without a login, ahead of the call's record and while the caller can still be asked for one.
    async fn access_for(&self, loaded: &Loaded, requester: &Requester) -> Result<Arc<Access>> {
        let access = loaded.access.for_owner(self.context.owner(&requester.name));
        if let Some(tokens) = access.tokens() {
            tokens.token(None).await?;
        }
        Ok(access)
    }

    fn call(
        &self,
        loaded: Loaded,
        capability: &Capability,
        prepared: &mut Prepared,
        nones: &[String],
    ) -> Result<ApiCall, Fault> {
        let id = &capability.id;
        let entry = loaded
            .listing
            .entries
            .get(&capability.name)
            .ok_or_else(|| {
                Fault::new(
                    Class::Lookup,
                    format!("{id} is no longer in its API's spec"),
                )
                .with_hint("Search for what took its place.")
            })?;
        let (operation, root) = (entry.operation(), entry.document.root());
        let base = base_url(&loaded.access, root, operation.server.as_deref())
            .map_err(|error| self.unavailable(&error))?;
        let no_arguments = Map::new();
        let arguments = prepared.arguments.as_object().unwrap_or(&no_arguments);
        let is_set = |keyword| arguments.get(keyword).is_some_and(|value| value == true);
        let (is_raw, wants_all) = (is_set(RAW), is_set(ALL_PAGES));
        let request = match losses::empty_filters(operation, arguments) {
            Some(problem) if prepared.decision.judged.effect != Effect::Read => Err(format!(
                "{problem}, so the call might act on everything. Skip the call, or pass None to leave that out"
            )),
            _ if is_raw && wants_all => {
                Err("`raw` gives one response, so it cannot go with `_all`".to_owned())
            }
            _ => Outgoing::new(operation, &base, arguments),
        };
        let request = request.map_err(|problem| {
            let hint = format!(
                "Nothing was sent. get_capability_schemas([{id:?}]) describes each parameter."
            );
            Fault::new(
                Class::Type,
                format!(
                    "{id} cannot take these arguments: {}",
                    text::one_line(&problem, 500)
                ),
            )
            .with_hint(hint)
        })?;
        let notes = losses::notes(operation, arguments, nones, &request);
        prepared
            .notes
            .extend(notes.iter().map(|note| format!("In {id}, {note}")));
        Ok(ApiCall {
            id: id.clone(),
            access: loaded.access,
            pacer: self.pacer.clone(),
            request: Outgoing {
                is_change: !request.method.is_safe() || prepared.safety != Safety::Reads,
                key_place: operation.key_place.clone(),
                ..request
            },
            is_raw,
            wants_all,
        })
    }
}

#[async_trait::async_trait]
impl Source for Api {
    fn id(&self) -> &SourceId {
        &self.id
    }

    fn settings(&self) -> String {
        let place = format!("{:?} {:?}", self.folder, self.modified);
        json!([self.config, self.tags, place, self.renewals]).to_string()
    }

    fn destination(&self) -> String {
        json!([self.config.spec, self.config.base_url]).to_string()
    }

    fn capabilities(&self) -> Vec<Arc<Capability>> {
        let loaded = self.current();
        loaded
            .map(|loaded| loaded.listing.capabilities.clone())
            .unwrap_or_default()
    }

    fn decide(
        &self,
        capability: &Capability,
        arguments: Option<&Value>,
        permissions: &Permissions,
    ) -> Decision {
        let with_fields = arguments.and_then(Value::as_object).and_then(|arguments| {
            let loaded = self.current()?;
            let operation = loaded.listing.entries.get(&capability.name)?.operation();
            operation.body.as_ref()?.for_rules(arguments)
        });
        permissions.decide(&Subject::of(capability).with(with_fields.as_ref().or(arguments)))
    }

    async fn prepare(
        self: Arc<Self>,
        mut request: Request,
        requester: &Requester,
    ) -> Result<Prepared, Fault> {
        let mut loaded = self
            .loaded()
            .await
            .map_err(|error| self.unavailable(&error))?;
        let listed = request.listed.as_ref();
        let capability = listed.map(|(catalog, at)| catalog.capabilities[*at].clone());
        let capability =
            capability.ok_or_else(|| Fault::new(Class::Lookup, "the call names no operation"))?;
        let has_own_raw = capability.input()["properties"].get("raw").is_some();
        for keyword in [RAW].into_iter().chain((!has_own_raw).then_some("raw")) {
            request.raw |= request
                .keywords
                .shift_remove(keyword)
                .is_some_and(|raw| raw == true);
        }
        let is_raw = request.raw;
        let nones = request.keywords.iter().filter(|(_, value)| value.is_null());
        let nones = Vec::from_iter(nones.map(|(keyword, _)| keyword.clone()));
        let mut prepared = binding::prepare(&*self, request, requester, |_, _| binding::Refused)?;
        if is_raw {
            prepared.arguments[RAW] = true.into();
        }
        if !prepared.decision.is_denied() {
            if self.config.per_caller {
                loaded.access = self
                    .access_for(&loaded, requester)
                    .await
                    .map_err(|error| self.unavailable(&error))?;
            }
            prepared.sender = Box::new(self.call(loaded, &capability, &mut prepared, &nones)?);
        }
        let timeout = self
            .config
            .timeout
            .map(|millis| Duration::from_millis(millis.get().into()));
        Ok(Prepared {
            time_limit: timeout.map(|timeout| (timeout, "the API's `timeout`")),
            slots: Some(self.slots.clone()),
            pacer: Some(self.pacer.clone()),
            ..prepared
        })
    }

    fn is_per_caller(&self) -> bool {
        self.config.per_caller
    }

    async fn login_target(self: Arc<Self>) -> Result<Target> {
        let loaded = self.loaded().await?;
        let login = loaded.access.tokens().and_then(Tokens::login);
        login.map(|login| login.target()).ok_or_else(|| {
            Error::usage(format!("`{}` has no login", self.id.name)).with_hint(
                r#"Give it a `base_url`, and auth = { type = "oauth", client_id = "..." }."#,
            )
        })
    }

    fn is_enabled(&self) -> bool {
        self.config.is_enabled()
    }

    fn secrets(&self) -> Vec<NamedValue> {
        access::named_values(&self.config)
    }

    fn status(&self, _: &str) -> Status {
        match &*self.state.borrow() {
            None => Status::new(State::Starting),
            Some(Err(error)) => Status::failed(State::Failed, error),
            Some(Ok(loaded)) => Status {
                detail: loaded.listing.remarks.join(" "),
                ..Status::new(State::Ready)
            },
        }
    }

    fn description(&self) -> &str {
        self.config.description.as_deref().unwrap_or_default()
    }

    fn start(self: Arc<Self>) {
        if self.loading.lock().is_none() {
            self.load_if_need_be();
        }
    }

    fn stop(&self) {
        if let Some(loading) = &*self.loading.lock() {
            loading.abort();
        }
    }

    async fn until_settled(&self, limit: Duration) {
        let _ = tokio::time::timeout(limit, self.settled()).await;
    }

    async fn gather(self: Arc<Self>, patience: Duration, _: &Requester) {
        // One that hangs must not slow every search.
        let began = *self.first_search.get_or_init(Instant::now);
        let wait = (patience * 3)
            .saturating_sub(began.elapsed())
            .max(patience / 10);
        let _ = tokio::time::timeout(wait, self.loaded()).await;
    }

    async fn until_ready(self: Arc<Self>, _: &str) -> Result<(), Fault> {
        self.loaded()
            .await
            .map(drop)
            .map_err(|error| self.unavailable(&error))
    }
}
