//! What is fixed about a server, and the words for its failures. Every connection to it shares this.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::catalog::SourceId;
use crate::config::ServerConfig;
use crate::credentials::login_store::Owner;
use crate::policy::RuleFile;
use crate::sources::source::SourceContext;
use crate::support::error::Error;
use crate::support::process::Tail;

pub const MAX_MESSAGE_BYTES: usize = 128 << 20;
/// More calls than this to one server wait their turn, unless its `max_concurrency` is higher.
const MAX_CALLS_IN_FLIGHT: usize = 32;
/// When a caller's own connection is closed, unless the table says.
const CALLERS_IDLE_SECONDS: f64 = 600.0;
/// `npx` may have to download the server first.
pub const START_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(120);

/// Which of our own environment variables a server's process gets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Environment {
    /// What a program needs to run and to reach the network.
    Base,
    /// All but other sources' secrets. It is for the user's own code, which may need their credentials.
    Inherited,
}

#[derive(Debug, Clone)]
pub struct Failure {
    pub error: Error,
    /// The end of the server's stderr. It may quote any caller's arguments, so it is kept apart from the error.
    pub stderr: String,
    /// It is set when a login would help: the server's `WWW-Authenticate` header, which may be empty.
    pub challenge: Option<String>,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            error,
            stderr: String::new(),
            challenge: None,
        }
    }
}

impl Failure {
    pub fn with_stderr_in_text(&self) -> Error {
        if self.stderr.is_empty() {
            return self.error.clone();
        }
        Error::failed(format!(
            "{}. The end of its stderr:\n{}",
            self.error, self.stderr
        ))
    }
}

pub struct Setup {
    pub id: SourceId,
    pub config: ServerConfig,
    pub tags: Vec<String>,
    pub environment: Environment,
    /// The config that declares it, and that config's folder.
    pub file: RuleFile,
    pub folder: PathBuf,
    /// For a server with `in_project`, if one is open.
    pub project: Option<PathBuf>,
    /// It grows when its login or one of its stored secrets is replaced.
    pub renewals: u64,
    /// It names the config, for a server that turns out to be toolplane itself.
    pub lineage: String,
    pub context: SourceContext,
    /// Whose login it uses.
    pub owner: Owner,
    /// The stderr of its latest process.
    pub stderr: Mutex<Tail>,
    /// Why the stored logins could not be read. It matters only if the server turns out to need one.
    pub login_problem: Mutex<Option<Error>>,
    /// Everyone who has ever sent it a call. A server may keep their text across a restart.
    pub callers: Mutex<HashSet<Arc<str>>>,
}

impl Setup {
    /// The same server for one caller alone.
    pub fn for_owner(&self, owner: Owner) -> Self {
        let idle_seconds = self
            .config
            .idle_seconds
            .or(CALLERS_IDLE_SECONDS.try_into().ok());
        Self {
            id: self.id.clone(),
            config: ServerConfig {
                idle_seconds,
                ..self.config.clone()
            },
            tags: self.tags.clone(),
            folder: self.folder.clone(),
            project: self.project.clone(),
            lineage: self.lineage.clone(),
            // One caller's list must not make everybody's catalog stale.
            context: SourceContext {
                revision: Default::default(),
                ..self.context.clone()
            },
            owner,
            stderr: Mutex::default(),
            login_problem: Mutex::default(),
            callers: Mutex::default(),
            ..*self
        }
    }

    pub fn max_in_flight(&self) -> usize {
        MAX_CALLS_IN_FLIGHT.max(
            self.config
                .max_concurrency
                .map_or(0, |most| most.get().into()),
        )
    }

    /// Whether its stderr can hold nothing of any other caller's.
    pub fn may_show_stderr_to(&self, caller: &str) -> bool {
        self.callers.lock().iter().all(|known| **known == *caller)
    }

    /// The failure as this caller may see it.
    pub fn error_for(&self, failure: &Failure, caller: &str) -> Error {
        if self.may_show_stderr_to(caller) {
            failure.with_stderr_in_text()
        } else {
            failure.error.clone()
        }
    }

    pub fn with_stderr(&self, message: String) -> Failure {
        Failure {
            stderr: self.stderr.lock().text(),
            ..Error::failed(message).into()
        }
    }

    /// For a server that turned us away with this `WWW-Authenticate` header.
    pub fn refused(&self, challenge: &str) -> Failure {
        if self.config.has_token() {
            let error = Error::failed("it refused the configured token");
            return error
                .with_users_step("replace the token in this server's config", "")
                .into();
        }
        if let Some(error) = self.login_problem.lock().clone() {
            return Failure {
                challenge: Some(challenge.to_owned()),
                ..error.into()
            };
        }
        let lack = if challenge.contains("insufficient_scope") {
            "the login lacks a scope that it needs"
        } else {
            "it needs a login"
        };
        let command = ["toolplane", "mcp", "login", &self.id.name];
        let error = self
            .owner
            .how_to_log_in(lack, &self.id.to_string(), command);
        Failure {
            challenge: Some(challenge.to_owned()),
            ..error.into()
        }
    }
}
