//! The way back to the person behind a run.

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
}

pub struct Nobody;

impl Client for Nobody {}
