//! The way back to the person behind a run.

use std::time::Duration;

use serde_json::Value;

#[derive(Debug, Clone)]
pub struct Question {
    pub message: String,
    pub form: QuestionForm,
}

#[derive(Debug, Clone)]
pub enum QuestionForm {
    /// A JSON Schema of flat fields.
    Fields(Value),
    /// A page to visit.
    Page { url: String, id: String },
}

#[derive(Debug, Clone)]
pub enum Answer {
    Accept(Value),
    Decline,
    Cancel,
}

#[async_trait::async_trait]
pub trait Client: Send + Sync {
    /// `None` when there is nobody to ask.
    async fn ask(&self, _question: Question) -> Option<Answer> {
        None
    }

    fn progress(&self, _message: &str) {}

    /// How long the run can still wait for anything but an answer.
    fn time_left(&self) -> Duration {
        Duration::MAX
    }
}

pub struct Nobody;

impl Client for Nobody {}

/// How the person or agent behind a run spells the options that a hint names.
#[derive(Clone, Copy)]
pub struct OptionNames {
    pub timeout: &'static str,
    /// Given a run's id.
    pub resume: fn(&str) -> String,
    pub plan: &'static str,
    pub apply: fn(&str) -> String,
}

/// As an agent writes them.
impl Default for OptionNames {
    fn default() -> Self {
        Self {
            timeout: "timeout_seconds",
            resume: |run| format!("resume=\"{run}\""),
            plan: "plan=true",
            apply: |run| format!("execute_code(apply=\"{run}\")"),
        }
    }
}
