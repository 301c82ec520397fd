//! Where callers over HTTP keep their own logins, and the links that lead to one. `login_steps.rs` has the rest of the way.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::sealed::{Connect, Sealed};
use crate::support::error::{Error, Result};
use crate::support::{redact, text};

const LINK_LASTS: Duration = Duration::from_secs(3600);
/// Enough for a login's tokens from before and after a refresh.
const SECRETS_KEPT: usize = 8;
pub(super) const ASK_AGAIN: &str = "Ask your agent to call the tool again, which gives a new link.";

/// Whose login to what is under way, and until when.
#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub caller: String,
    pub source: String,
    until: i64,
}

impl Ticket {
    pub(super) fn new(caller: &str, source: &str, lasts: Duration) -> Self {
        Self {
            caller: caller.to_owned(),
            source: source.to_owned(),
            until: text::unix_millis(SystemTime::now() + lasts),
        }
    }

    pub(super) fn is_valid(&self) -> bool {
        text::unix_millis(SystemTime::now()) < self.until
    }
}

pub struct Logins {
    pub(super) sealed: Sealed,
    /// Where a browser reaches this server, without a final slash.
    pub(super) address: String,
    /// The latest secrets of each login. Every result is searched for these, so older ones must not pile up.
    secrets: Mutex<HashMap<String, VecDeque<String>>>,
}

impl Logins {
    pub fn new(address: String, connect: Connect) -> Self {
        Self {
            sealed: Sealed::new(connect),
            address,
            secrets: Mutex::default(),
        }
    }

    pub(super) fn remember(&self, login_name: &str, secret: &str) {
        let mut secrets = self.secrets.lock();
        let known = secrets.entry(login_name.to_owned()).or_default();
        known.retain(|other| other != secret);
        known.push_back(secret.to_owned());
        redact::remember(secret);
        if known.len() > SECRETS_KEPT {
            known.pop_front().iter().for_each(|old| redact::forget(old));
        }
    }

    /// `None` while the store cannot be reached.
    pub fn link(&self, caller: &str, source: &str) -> Option<String> {
        let ticket = self
            .sealed
            .ticket(&Ticket::new(caller, source, LINK_LASTS))?;
        Some(format!("{}/login/{ticket}", self.address))
    }

    pub async fn read_link(&self, ticket: &str) -> Result<Ticket> {
        let ticket: Option<Ticket> = self.sealed.read_ticket(ticket).await?;
        ticket.filter(Ticket::is_valid).ok_or_else(|| {
            Error::usage("this link is incomplete or has expired").with_hint(ASK_AGAIN)
        })
    }
}
