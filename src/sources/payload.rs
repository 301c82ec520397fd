//! A call's result on its way to Python.

use bytes::Bytes;
use serde_json::Value;

pub use crate::support::form::Form;
use crate::support::{exact, redact};

/// Also in the guest's values.py.
pub const MEDIA_KEY: &str = "$toolplane.media";

#[derive(Debug, Clone)]
pub struct Payload {
    pub form: Form,
    pub body: Bytes,
}

impl Payload {
    pub fn json(value: &Value) -> Self {
        Self {
            form: Form::Json,
            body: exact::to_vec(value).unwrap_or_default().into(),
        }
    }

    pub fn text(text: String) -> Self {
        Self {
            form: Form::Text,
            body: text.into(),
        }
    }

    pub fn bytes(body: impl Into<Bytes>) -> Self {
        Self {
            form: Form::Bytes,
            body: body.into(),
        }
    }

    /// What the snippet gets as the call's value.
    pub fn to_value(&self) -> Value {
        let parsed = match self.form {
            Form::Json | Form::Media | Form::Script => exact::from_slice(&self.body).ok(),
            Form::WithMedia => self.value_and_media().map(|(value, _)| value),
            Form::Text | Form::Bytes | Form::StandIn => None,
        };
        parsed.unwrap_or_else(|| String::from_utf8_lossy(&self.body).into())
    }

    fn value_and_media(&self) -> Option<(Value, Value)> {
        exact::from_slice(&self.body).ok()
    }

    pub fn with_media(value: Value, media: Value) -> Self {
        Self {
            form: Form::WithMedia,
            ..Self::json(&Value::Array(vec![value, media]))
        }
    }

    /// The same kind of result with another value in it. The media of a value that was changed are left out, since
    /// whoever changed it has not seen them.
    pub fn with_value(&self, value: &Value) -> Self {
        match self.form {
            Form::WithMedia if *value == self.to_value() => self.clone(),
            Form::Media => Self {
                form: Form::Media,
                ..Self::json(value)
            },
            _ => Self::json(value),
        }
    }

    pub fn redacted(self) -> Self {
        let body = match self.form {
            Form::Json | Form::Script | Form::Media | Form::WithMedia => {
                redact::redact_json(self.body)
            }
            Form::Text | Form::Bytes | Form::StandIn => redact::redact_bytes(self.body),
        };
        Self { body, ..self }
    }
}
