//! Who is calling, and over which connection.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Shared, Toolplane};
use crate::config::Config;
use crate::policy::Policy;
use crate::sandbox::workspace::Workspace;
use crate::store::artifacts::Owner;
use crate::support::text;

/// A stdio connection, a command, an embedding program, or a token over HTTP. Two never share a worker.
pub struct Caller {
    pub name: Arc<str>,
    pub owner: Owner,
    pub(super) policy: Option<Policy>,
    pub(super) workspace: Workspace,
    /// How many results of each capability have been looked at for their shape.
    pub(super) observed: Mutex<HashMap<String, u32>>,
    /// Over HTTP, where a session may have been left on another replica.
    pub(super) is_remote: bool,
}

impl Caller {
    /// The user of this machine. `scope` sets apart the artifacts that a list or a filename can find.
    pub fn local(config: &Config, scope: &str) -> Arc<Self> {
        Arc::new(Self::new(config, "local", scope))
    }

    pub fn remote(config: &Config, token_name: &str) -> Arc<Self> {
        let policy = config
            .http
            .policy
            .get(token_name)
            .map(|narrower| Policy::new(&format!("http.policy.{token_name}"), narrower));
        Arc::new(Self {
            policy,
            is_remote: true,
            ..Self::new(config, &format!("http:{token_name}"), "")
        })
    }

    fn new(config: &Config, name: &str, scope: &str) -> Self {
        let (owner, workspace) = (Owner::new(name, scope), Workspace::new(config));
        Self {
            name: name.into(),
            owner,
            policy: None,
            workspace,
            observed: Mutex::default(),
            is_remote: false,
        }
    }
}

pub struct Connection {
    pub caller: Arc<Caller>,
    /// Names its default session. A stateless request has none.
    pub(super) id: Option<String>,
    /// What the person has approved for the rest of the connection.
    pub(super) approved: Mutex<HashSet<String>>,
    /// Held while a question is open, so that concurrent calls ask one by one and `remember` can spare the rest.
    pub(super) asking: tokio::sync::Mutex<()>,
    /// Whether a result has lost a secret, so that its variables may hold the mark.
    pub(super) has_redacted: AtomicBool,
    shared: Weak<Shared>,
}

impl Connection {
    pub(super) fn new(shared: &Arc<Shared>, caller: Arc<Caller>, lasting: bool) -> Self {
        let id = lasting.then(text::random_hex::<8>);
        Self {
            caller,
            id,
            approved: Mutex::default(),
            asking: Default::default(),
            has_redacted: AtomicBool::default(),
            shared: Arc::downgrade(shared),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let (Some(id), Some(shared)) = (&self.id, self.shared.upgrade()) {
            shared.sessions.end_connection(id);
        }
    }
}

impl Toolplane {
    /// Without a session's name.
    pub(crate) fn keeps_variables(&self) -> bool {
        self.connection.id.is_some()
    }

    /// A new connection of a caller's. Only a `lasting` one keeps variables without naming a session.
    pub(crate) fn connect(&self, caller: Arc<Caller>, lasting: bool) -> Self {
        Self {
            shared: self.shared.clone(),
            connection: Arc::new(Connection::new(&self.shared, caller, lasting)),
        }
    }
}
