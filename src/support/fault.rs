//! The error that a snippet sees.

use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;

use super::error::Error;
use super::rate_refusal::RateRefusal;
use super::redact::redact_value;

/// The Python exception that a fault becomes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Lookup,
    Permission,
    Type,
    Value,
    Timeout,
    FileNotFound,
    ModuleNotFound,
    Runtime,
    Tool,
    Resume,
    /// A plan cannot go on without a real value. No `except Exception` catches it.
    PlanEnds,
}

impl Class {
    pub fn name(self) -> &'static str {
        match self {
            Self::Lookup => "LookupError",
            Self::Permission => "PermissionError",
            Self::Type => "TypeError",
            Self::Value => "ValueError",
            Self::Timeout => "TimeoutError",
            Self::FileNotFound => "FileNotFoundError",
            Self::ModuleNotFound => "ModuleNotFoundError",
            Self::Runtime => "RuntimeError",
            Self::Tool => "ToolError",
            Self::Resume => "ResumeError",
            Self::PlanEnds => "PlanEnds",
        }
    }
}

impl Serialize for Class {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Fault {
    #[serde(rename = "type")]
    pub class: Class,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub capability: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<Box<Value>>,
    /// The HTTP status, for a REST API.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    /// The call was sent, and nobody knows whether it took effect.
    #[serde(skip)]
    pub outcome_unknown: bool,
    #[serde(skip)]
    pub rate_refusal: Option<Box<RateRefusal>>,
    /// Where the caller can make the login that the call lacks.
    #[serde(skip)]
    pub login_link: Option<Arc<String>>,
}

impl Fault {
    pub fn new(class: Class, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            class,
            message,
            hint: None,
            capability: String::new(),
            detail: None,
            status: None,
            outcome_unknown: false,
            rate_refusal: None,
            login_link: None,
        }
    }

    pub fn from_error(class: Class, error: &Error) -> Self {
        Self {
            hint: error.hint().map(Into::into),
            login_link: error.login_link().cloned(),
            ..Self::new(class, error.to_string())
        }
    }

    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub fn with_detail(mut self, detail: Value) -> Self {
        self.detail = Some(Box::new(detail));
        self
    }

    pub fn with_status(mut self, status: u16) -> Self {
        self.status = Some(status);
        self
    }

    pub fn with_unknown_outcome(mut self) -> Self {
        self.outcome_unknown = true;
        self
    }

    pub fn with_rate_refusal(mut self, refusal: Option<RateRefusal>) -> Self {
        self.rate_refusal = refusal.map(Box::new);
        self
    }

    /// Without secrets.
    pub fn to_json(&self) -> Value {
        let mut value = serde_json::json!(self);
        if let Some(wait) = self
            .rate_refusal
            .as_ref()
            .and_then(|refusal| refusal.retry_after)
        {
            value["retry_after"] = ((wait.as_secs_f64() * 1000.0).ceil() / 1000.0).into();
        }
        redact_value(&mut value);
        value
    }
}
