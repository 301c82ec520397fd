//! A call's result on its way to Python.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::support::{exact, redact};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    Json,
    /// JSON in which some objects stand for images, sounds or blobs.
    Media,
    Text,
    Bytes,
}

#[derive(Debug, Clone)]
pub struct Payload {
    pub form: Form,
    pub body: Bytes,
}

impl Payload {
    pub fn json(value: &Value) -> Self {
        Self { form: Form::Json, body: exact::to_vec(value).unwrap_or_default().into() }
    }

    pub fn text(text: String) -> Self {
        Self { form: Form::Text, body: text.into() }
    }

    pub fn bytes(body: impl Into<Bytes>) -> Self {
        Self { form: Form::Bytes, body: body.into() }
    }

    pub fn to_value(&self) -> Value {
        let parsed =
            if matches!(self.form, Form::Json | Form::Media) { exact::from_slice(&self.body).ok() } else { None };
        parsed.unwrap_or_else(|| String::from_utf8_lossy(&self.body).into())
    }

    /// The same kind of result with another value in it.
    pub fn with_value(&self, value: &Value) -> Self {
        let form = if self.form == Form::Media { Form::Media } else { Form::Json };
        Self { form, ..Self::json(value) }
    }

    pub fn redacted(self) -> Self {
        let body = match self.form {
            Form::Json | Form::Media => redact::redact_json(self.body),
            Form::Text | Form::Bytes => redact::redact_bytes(self.body),
        };
        Self { body, ..self }
    }
}
