//! Who is calling, and over which connection.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::failed_runs::FailedRuns;
use super::introduced::Introduced;
use super::session::{Name, Sessions, Wanted};
use super::snapshot::Snapshot;
use crate::catalog::Effect;
use crate::config::{Config, GROUP_PREFIX, USER_PREFIX};
use crate::sandbox::workspace::Workspace;
use crate::store::artifacts::Owner;
use crate::support::text;

/// How many of a source's 32 calls in flight one caller among several may have.
const CALLERS_SHARE: usize = 24;

/// A stdio connection, a command, an embedding program, or a token or a person over HTTP. Two never share a worker.
pub struct Caller {
    pub name: Arc<str>,
    pub owner: Owner,
    /// The names by which `[http.policy]` knows it. Only a remote caller has any.
    policy_names: Mutex<Arc<[String]>>,
    /// How many results of each capability have been looked at for their shape.
    pub(super) observed: Mutex<HashMap<String, u32>>,
    /// By the address of the source's own slots.
    shares: Mutex<HashMap<usize, Arc<Semaphore>>>,
    /// Its requests that have no connection share this.
    introduced: Arc<Introduced>,
    /// The run that each of its lasting sessions is busy with.
    holders: Mutex<HashMap<Wanted, Holder>>,
    pub(super) failed_runs: Mutex<FailedRuns>,
    /// With the settings that it was made from.
    workspace: Mutex<Option<(String, Arc<Workspace>)>>,
}

#[derive(Clone)]
pub struct Holder {
    pub run: Arc<str>,
    is_detached: Arc<AtomicBool>,
}

impl Holder {
    /// Whether it goes on in the background, with nobody waiting for it.
    pub fn is_detached(&self) -> bool {
        self.is_detached.load(Ordering::Relaxed)
    }
}

/// A run's name on its session, until this is dropped.
pub struct Holding<'a>(&'a Caller, Wanted);

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        self.0.holders.lock().remove(&self.1);
    }
}

impl Caller {
    /// The user of this machine. `scope` sets apart the artifacts that a list or a filename can find.
    pub fn local(scope: &str) -> Arc<Self> {
        Self::new("local", scope, None)
    }

    pub fn remote(token_name: &str) -> Arc<Self> {
        Self::new(
            &format!("http:{token_name}"),
            "",
            Some(token_name.to_owned()),
        )
    }

    /// Somebody who has signed in. No claim can make this the name of a token's caller.
    pub fn person(name: &str) -> Arc<Self> {
        Self::new(
            &format!("oidc:{name}"),
            "",
            Some(format!("{USER_PREFIX}{name}")),
        )
    }

    /// A person's groups are those of their latest token.
    pub fn set_groups(&self, groups: &[String]) {
        let mut names = self.policy_names.lock();
        let groups = groups.iter().map(|group| format!("{GROUP_PREFIX}{group}"));
        *names = names.iter().take(1).cloned().chain(groups).collect();
    }

    pub(super) fn policy_names(&self) -> Arc<[String]> {
        self.policy_names.lock().clone()
    }

    fn new(name: &str, scope: &str, policy_name: Option<String>) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            owner: Owner::new(name, scope),
            policy_names: Mutex::new(policy_name.into_iter().collect()),
            observed: Mutex::default(),
            shares: Mutex::default(),
            holders: Mutex::default(),
            failed_runs: Mutex::default(),
            introduced: Arc::new(Introduced::new(false)),
            workspace: Mutex::default(),
        })
    }

    pub(super) fn is_remote(&self) -> bool {
        !self.policy_names.lock().is_empty()
    }

    /// A call takes one of these ahead of the source's own slot, so that this caller's backlog holds up no other caller.
    pub(super) fn share_of(
        &self,
        slots: &Arc<Semaphore>,
        config: &Config,
    ) -> Option<Arc<Semaphore>> {
        if !self.is_remote() || !config.http.has_several_callers() {
            return None;
        }
        let mut shares = self.shares.lock();
        let share = shares.entry(Arc::as_ptr(slots).addr());
        Some(
            share
                .or_insert_with(|| Arc::new(Semaphore::new(CALLERS_SHARE)))
                .clone(),
        )
    }

    pub(super) fn hold(
        &self,
        session: &Wanted,
        run: Arc<str>,
        is_detached: Arc<AtomicBool>,
    ) -> Option<Holding<'_>> {
        (session.name != Name::Anonymous).then(|| {
            self.holders
                .lock()
                .insert(session.clone(), Holder { run, is_detached });
            Holding(self, session.clone())
        })
    }

    pub(super) fn holder_of(&self, session: &Wanted) -> Option<Holder> {
        self.holders.lock().get(session).cloned()
    }

    /// It stays the same one, with its scratch files and its quota, for as long as its settings do.
    pub(super) fn workspace(&self, snapshot: &Snapshot) -> Arc<Workspace> {
        let mut current = self.workspace.lock();
        current.take_if(|(settings, _)| *settings != snapshot.workspace_settings);
        let new = || {
            (
                snapshot.workspace_settings.clone(),
                Arc::new(Workspace::new(&snapshot.config)),
            )
        };
        current.get_or_insert_with(new).1.clone()
    }
}

/// An approval that lasts beyond its call.
#[derive(Clone)]
pub struct Yes {
    /// The tool, and the rule that asked.
    pub question: String,
    pub effect: Effect,
    /// What the call's SQL would do, for a tool that nobody has said takes SQL.
    pub sql: Option<Effect>,
}

impl Yes {
    /// Whether one of these covers all that this one would.
    pub fn is_among(&self, given: &[Self]) -> bool {
        given.iter().any(|it| {
            it.question == self.question && it.effect >= self.effect && it.sql >= self.sql
        })
    }
}

pub struct Connection {
    pub caller: Arc<Caller>,
    /// It names the default session. A stateless request has none.
    pub id: Option<String>,
    /// What the person has approved for the rest of the connection.
    pub approved: Mutex<Vec<Yes>>,
    /// Whether a result has lost a secret, so that its variables may hold the mark.
    pub has_redacted: AtomicBool,
    pub introduced: Arc<Introduced>,
    /// The last notice of the config that a result has carried.
    pub told: Mutex<Option<String>>,
    sessions: Weak<Sessions>,
}

impl Connection {
    pub fn new(caller: Arc<Caller>, sessions: &Arc<Sessions>, lasting: bool) -> Self {
        Self {
            introduced: if lasting {
                Arc::new(Introduced::new(true))
            } else {
                caller.introduced.clone()
            },
            caller,
            id: lasting.then(text::random_hex::<8>),
            approved: Mutex::default(),
            has_redacted: AtomicBool::default(),
            told: Mutex::default(),
            sessions: Arc::downgrade(sessions),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let (Some(id), Some(sessions)) = (&self.id, self.sessions.upgrade()) {
            sessions.end_connection(id);
        }
    }
}
