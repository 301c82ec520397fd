//! The one trait behind which every kind of source stands, and the types that cross it.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::RwLock;
use serde_json::{Map, Value};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::pacing::Pacer;
use super::payload::Payload;
use super::status::{State, Status};
use super::streak::Streak;
use crate::catalog::{Capability, Catalog, Safety, SourceId};
use crate::credentials::login_store::Owner;
use crate::credentials::oauth::Target;
use crate::credentials::personal::Logins;
use crate::credentials::references::NamedValue;
use crate::policy::{Decision, Permissions, Subject};
use crate::store::audit::Audit;
use crate::store::history::CallState;
use crate::support::budget::Budget;
use crate::support::client::Client;
use crate::support::error::Error;
use crate::support::fault::Fault;
use crate::support::trace::Span;

/// Somewhere that capabilities come from. Making one starts nothing.
///
/// Only the first four methods must be written. The others suit a source that is always there and holds nothing.
#[async_trait::async_trait]
pub trait Source: Send + Sync {
    fn id(&self) -> &SourceId;

    /// Everything that it was made from. A new config keeps a running source whose settings are the same.
    fn settings(&self) -> String;

    /// What is known now, without waiting. Whenever this changes, the source bumps its context's revision.
    fn capabilities(&self) -> Vec<Arc<Capability>>;

    /// Works out a call's final arguments and what policy says of them. Nothing is sent yet.
    async fn prepare(
        self: Arc<Self>,
        request: Request,
        requester: &Requester,
    ) -> Result<Prepared, Fault>;

    /// The settings that say where its calls go. A plan is not applied once they are others.
    fn destination(&self) -> String {
        String::new()
    }

    /// A source that is switched off is never listed, but its secrets are still kept from everything else.
    fn is_enabled(&self) -> bool {
        true
    }

    /// The values of its settings that may hold a secret.
    fn secrets(&self) -> Vec<NamedValue> {
        Vec::new()
    }

    /// How it is doing, without any text that came of another caller's calls.
    fn status(&self, _caller: &str) -> Status {
        Status::new(State::Ready)
    }

    /// The user's words for it, for the overview.
    fn description(&self) -> &str {
        ""
    }

    /// What it says of itself, which an agent is told once. It is untrusted text.
    fn instructions(&self) -> String {
        String::new()
    }

    /// What stands above its stubs, as Python comments.
    fn introduction(&self) -> String {
        String::new()
    }

    /// Gets ready in the background.
    fn start(self: Arc<Self>) {}

    /// Ends its processes and connections. No run uses it any more.
    fn stop(&self) {}

    /// Until it is up or down, or has been starting for `limit`.
    async fn until_settled(&self, _limit: Duration) {}

    /// Finds out as much of its list as a search needs. The search itself stops waiting after `patience`.
    async fn gather(self: Arc<Self>, _patience: Duration, _requester: &Requester) {}

    /// Connects if need be. Afterwards its list is the live one.
    async fn until_ready(self: Arc<Self>, _caller: &str) -> Result<(), Fault> {
        Ok(())
    }

    /// Without `arguments`, it says whether some call of it could be made.
    fn decide(
        &self,
        capability: &Capability,
        arguments: Option<&Value>,
        permissions: &Permissions,
    ) -> Decision {
        permissions.decide(&Subject::of(capability).with(arguments))
    }

    /// Whether a caller could use it for anything. One that cannot is not shown it.
    fn is_of_use(&self, permissions: &Permissions) -> bool {
        if !permissions.restricts() {
            return true;
        }
        let capabilities = self.capabilities();
        if capabilities.is_empty() {
            return permissions.may_allow_some_of(&self.id().to_string());
        }
        capabilities
            .iter()
            .any(|capability| !self.decide(capability, None, permissions).is_denied())
    }

    /// Whether each caller over HTTP logs in to it for themselves.
    fn is_per_caller(&self) -> bool {
        false
    }

    /// What stands in its place for this caller, if it has a connection and a list for each.
    fn for_caller(&self, _caller: &Arc<str>) -> Option<Arc<dyn Source>> {
        None
    }

    /// For such a stand-in, which bumps no revision. Two with the same version have the same list.
    fn list_version(&self) -> u32 {
        0
    }

    async fn login_target(self: Arc<Self>) -> Result<Target, Error> {
        Err(Error::usage(format!("{} has no login", self.id())))
    }

    /// Ends what a caller's login had opened.
    async fn after_log_out(&self) {}

    /// The rest of its face, for a source whose kind takes command lines.
    fn as_command(&self) -> Option<&dyn Command> {
        None
    }
}

/// A source that takes any command line, and not only those in its list.
#[async_trait::async_trait]
pub trait Command: Send + Sync {
    fn decide_arguments(&self, args: &[String], permissions: &Permissions) -> Decision;

    /// Where the program is, if it is installed.
    fn path(&self) -> Option<PathBuf>;

    /// Adds to its list what its help says of these subcommands.
    async fn study(&self, words: &[String], requester: &Requester);
}

/// Counts changes to any source's list, so that a catalog knows when it is stale.
#[derive(Clone, Default)]
pub struct Revision(Arc<AtomicU64>);

impl Revision {
    pub fn bump(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }
}

/// One permit for each program that calls may have running at once. The rest wait their turn.
#[derive(Clone)]
pub struct ProcessSlots(pub Arc<Semaphore>);

impl Default for ProcessSlots {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(32)))
    }
}

/// What all the sources of one runtime share, whichever config they came from.
#[derive(Clone, Default)]
pub struct SourceContext {
    /// The environment variables that hold a source's secret, which no other program may inherit.
    pub withheld: Arc<RwLock<HashSet<String>>>,
    pub revision: Revision,
    pub process_slots: ProcessSlots,
    /// It is cancelled when the runtime shuts down.
    pub shutdown: CancellationToken,
    /// What a shutdown waits for.
    pub tasks: TaskTracker,
    /// There are some only while we serve HTTP.
    pub logins: Arc<OnceLock<Arc<Logins>>>,
}

impl SourceContext {
    /// Whose login a source with `per_caller` uses for this caller.
    pub fn owner(&self, caller: &Arc<str>) -> Owner {
        let logins = self.logins.get().cloned();
        logins.map_or(Owner::User, |logins| Owner::Caller(logins, caller.clone()))
    }
}

/// The caller on whose behalf a source lists or prepares something.
#[derive(Clone)]
pub struct Requester {
    pub name: Arc<str>,
    pub permissions: Permissions,
    /// For what a source runs outside any call, such as a binary's help.
    pub audit: Option<Arc<Audit>>,
    pub run: Option<Arc<str>>,
}

/// From a folder as a snippet names it to one on the host where a program may run.
pub type FindFolder = Arc<dyn Fn(&str) -> Result<PathBuf, Fault> + Send + Sync>;

/// A call as the snippet wrote it.
pub struct Request {
    /// The capability's place in a catalog. A command can be called without one.
    pub listed: Option<(Arc<Catalog>, usize)>,
    pub positional: Vec<Value>,
    pub keywords: Map<String, Value>,
    /// Whether the snippet wants the source's own result, untouched.
    pub raw: bool,
    pub find_folder: FindFolder,
}

/// A call whose arguments have been worked out.
pub struct Prepared {
    pub id: String,
    /// As they will be sent, recorded and shown.
    pub arguments: Value,
    pub decision: Decision,
    pub safety: Safety,
    /// What the agent must know, even if the call succeeds.
    pub notes: Vec<String>,
    /// The source's own limit on one call, and the name of that setting.
    pub time_limit: Option<(Duration, &'static str)>,
    /// A call holds one of these while it is in flight.
    pub slots: Option<Arc<Semaphore>>,
    pub pacer: Option<Arc<Pacer>>,
    /// Whether the shape of its result can teach more than the capability declares.
    pub is_worth_observing: bool,
    pub sender: Box<dyn Sender>,
}

impl Prepared {
    /// What a person would call it: the command line if it is one, and otherwise the id.
    pub fn headline(&self) -> String {
        self.sender
            .command_line()
            .map_or_else(|| self.id.clone(), |line| format!("`{line}`"))
    }
}

/// Whose call it is. Whatever the source says or asks meanwhile belongs to this caller.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub caller: &'a Arc<str>,
    pub client: &'a Arc<dyn Client>,
    /// A source that can put off reading a large result reserves room for it here first.
    pub results: &'a Arc<Budget>,
    /// Tells the agent something that it must know of the result.
    pub note: &'a (dyn Fn(String) + Sync),
    /// Whether the call may be sent again when nobody knows what became of it.
    pub safety: Safety,
    /// The call's own, which becomes the parent of whatever the source traces.
    pub span: &'a Span,
}

pub struct Reply {
    pub payload: Payload,
    /// What the payload stands for. A binary gives one on any exit code.
    pub state: CallState,
}

#[async_trait::async_trait]
pub trait Sender: Send + Sync {
    /// Dropping the future abandons the call.
    async fn send(&self, arguments: &Value, origin: Origin<'_>) -> Result<Reply, Fault>;

    /// For a call that the worker makes itself: what it needs for that. Such a call is never sent, recorded or replayed.
    fn handover(&self) -> Option<Payload> {
        None
    }

    /// For a source whose calls depend on earlier ones: who has been calling it.
    fn streak(&self) -> Option<&Streak> {
        None
    }

    /// The call as a command line, if it is one.
    fn command_line(&self) -> Option<String> {
        None
    }
}
