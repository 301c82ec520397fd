//! Kinds of content, and the bytes and files among a call's arguments.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use crate::catalog::arguments::ATTACHMENT_KEY;

/// In the order in which they are preferred.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    #[default]
    Json,
    Multipart,
    Form,
    Text,
    Bytes,
}

impl Format {
    pub fn of(media_type: &str) -> Self {
        let kind = media_type.split(';').next().unwrap_or_default();
        match kind.trim().to_ascii_lowercase().as_str() {
            "multipart/form-data" => Self::Multipart,
            "application/x-www-form-urlencoded" => Self::Form,
            kind if kind.ends_with("/json")
                || kind.ends_with("+json")
                || kind.contains("amz-json")
                || kind == "*/*" =>
            {
                Self::Json
            }
            kind if kind.starts_with("text/") => Self::Text,
            kind if [
                "xml",
                "yaml",
                "ndjson",
                "jsonl",
                "javascript",
                "graphql",
                "sql",
            ]
            .iter()
            .any(|end| kind.ends_with(end)) =>
            {
                Self::Text
            }
            _ => Self::Bytes,
        }
    }

    pub fn has_fields(self) -> bool {
        self <= Self::Form
    }
}

/// Bytes or a file, as the guest sends them.
pub struct Attachment<'a>(&'a Value);

impl<'a> Attachment<'a> {
    pub fn of(value: &'a Value) -> Option<Self> {
        value.get(ATTACHMENT_KEY).map(|_| Self(value))
    }

    pub fn bytes(&self) -> Result<Vec<u8>, String> {
        let data = self.0[ATTACHMENT_KEY].as_str();
        let bytes = data.and_then(|data| STANDARD.decode(data).ok());
        bytes.ok_or_else(|| {
            format!(
                "there is no file {} in the sandbox, whose files os.listdir() shows",
                self.0["path"]
            )
        })
    }

    /// Where no file is wanted, a path stands for its own text.
    pub fn as_text(&self) -> Result<String, String> {
        match self.0["path"].as_str() {
            Some(path) => Ok(path.to_owned()),
            None => {
                String::from_utf8(self.bytes()?).map_err(|_| "these bytes are no text".to_owned())
            }
        }
    }

    pub fn is_path(&self) -> bool {
        self.0.get("path").is_some()
    }

    pub fn is_existing_path(&self) -> bool {
        self.is_path() && self.0[ATTACHMENT_KEY].is_string()
    }

    pub fn file_name(&self) -> Option<&str> {
        self.0["name"].as_str()
    }

    pub fn media_type(&self) -> Option<&str> {
        let guessed = || mime_guess::from_path(self.file_name()?).first_raw();
        self.0["mime_type"].as_str().or_else(guessed)
    }
}
