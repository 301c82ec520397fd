//! How a source is doing.

use std::path::PathBuf;

use crate::support::error::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// It starts on its first call.
    Idle,
    Starting,
    Ready,
    NeedsLogin,
    Failed,
}

#[derive(Debug, Clone)]
pub struct Status {
    pub state: State,
    /// Why it failed, or what else is worth knowing.
    pub detail: String,
    /// The next step, for an agent and for the person at a terminal.
    pub hint: Option<String>,
    pub users_hint: Option<String>,
    /// The version of the protocol that it speaks, while it is connected.
    pub protocol: Option<String>,
    /// The program that it runs, if that is all there is to check.
    pub program: Option<PathBuf>,
    /// The `WWW-Authenticate` header with which it asked for a login.
    pub challenge: Option<String>,
}

impl Status {
    pub fn new(state: State) -> Self {
        Self {
            state,
            detail: String::new(),
            hint: None,
            users_hint: None,
            protocol: None,
            program: None,
            challenge: None,
        }
    }

    pub fn failed(state: State, error: &Error) -> Self {
        Self {
            detail: error.to_string(),
            hint: error.hint().map(Into::into),
            users_hint: error.users_hint().map(Into::into),
            ..Self::new(state)
        }
    }

    pub fn word(&self) -> &'static str {
        match self.state {
            State::Idle => "starts when called",
            State::Starting => "starting",
            State::Ready => "ready",
            State::NeedsLogin => "needs login",
            State::Failed => "failed",
        }
    }
}
