//! From an MCP result to the value that a snippet would expect.

use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::sources::payload::{Form, MEDIA_KEY, Payload};
use crate::sources::source::Reply;
use crate::store::history::CallState;
use crate::support::fault::{Class, Fault};
use crate::support::rate_refusal::RateRefusal;
use crate::support::{exact, text};

pub const MAX_ERROR_CHARS: usize = 4000;

enum Piece {
    /// Text that is one JSON object or array, kept as it came so that no number is rounded.
    Json(String),
    Text(String),
    Media(Value),
}

impl Piece {
    fn of_text(text: String) -> Self {
        let is_json = text.trim_start().starts_with(['{', '['])
            && serde_json::from_str::<IgnoredAny>(&text).is_ok();
        if is_json {
            Self::Json(text)
        } else {
            Self::Text(text)
        }
    }

    fn of_block(mut block: Value) -> Self {
        if block["type"] == "resource" && block["resource"].is_object() {
            block = block["resource"].take();
        }
        if let Some(Value::String(text)) = block.get_mut("text") {
            return Self::of_text(std::mem::take(text));
        }
        match block
            .get("data")
            .or(block.get("blob"))
            .filter(|data| data.is_string())
        {
            Some(data) => {
                let mime_type = block["mimeType"]
                    .as_str()
                    .unwrap_or("application/octet-stream");
                Self::Media(json!({MEDIA_KEY: data, "mime_type": mime_type, "uri": block["uri"]}))
            }
            None => Self::Json(exact::to_string(&block)),
        }
    }

    fn into_json(self) -> String {
        match self {
            Self::Json(json) => json,
            Self::Text(text) => Value::from(text).to_string(),
            Self::Media(media) => media.to_string(),
        }
    }
}

fn pieces(result: &mut Value, key: &str) -> Vec<Piece> {
    match result.get_mut(key).map(Value::take) {
        Some(Value::Array(blocks)) => blocks.into_iter().map(Piece::of_block).collect(),
        _ => Vec::new(),
    }
}

fn combined(pieces: Vec<Piece>) -> Payload {
    let form = if pieces.iter().any(|piece| matches!(piece, Piece::Media(_))) {
        Form::Media
    } else {
        Form::Json
    };
    let is_prose = pieces.iter().all(|piece| matches!(piece, Piece::Text(_)));
    let mut parts: Vec<String> = pieces
        .into_iter()
        .map(|piece| match piece {
            Piece::Text(text) if is_prose => text,
            other => other.into_json(),
        })
        .collect();
    let body = match parts.len() {
        0 => return Payload::json(&Value::Null),
        1 => parts.remove(0),
        _ if is_prose => parts.join("\n"),
        _ => format!("[{}]", parts.join(",")),
    };
    Payload {
        form: if is_prose { Form::Text } else { form },
        body: body.into(),
    }
}

pub fn of_resource(mut result: Value) -> Payload {
    combined(pieces(&mut result, "contents"))
}

pub fn of_tool_result(id: &str, result: Value, raw: bool) -> Result<Reply, Fault> {
    let state = if result["isError"] == true {
        CallState::Failed
    } else {
        CallState::Done
    };
    let payload = if raw {
        Payload::json(&result)
    } else {
        value_of(id, result)?
    };
    Ok(Reply { payload, state })
}

fn value_of(id: &str, mut result: Value) -> Result<Payload, Fault> {
    let structured = result
        .get_mut("structuredContent")
        .map(Value::take)
        .filter(|value| !value.is_null());
    if result["isError"] == true {
        let texts: Vec<&str> = result["content"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|block| block["text"].as_str())
            .collect();
        let said = if texts.is_empty() {
            structured
                .as_ref()
                .map_or("it gave no reason".into(), exact::to_string)
        } else {
            texts.join("\n")
        };
        let fault = Fault::new(
            Class::Tool,
            format!(
                "{id} failed: {}",
                text::redact_and_shorten(&said, MAX_ERROR_CHARS)
            ),
        );
        let details = structured
            .as_ref()
            .map(exact::to_string)
            .unwrap_or_default();
        let fault = fault.with_rate_refusal(RateRefusal::of_text(&format!("{said} {details}")));
        return Err(fault.with_detail(structured.unwrap_or_else(|| said.into())));
    }
    let value = match structured {
        Some(Value::Object(mut fields)) if fields.len() == 1 && fields.contains_key("result") => {
            fields["result"].take()
        }
        Some(value) => value,
        None => return Ok(combined(pieces(&mut result, "content"))),
    };
    // Text beside structured content only repeats it, but an image does not.
    if let Some(Value::Array(blocks)) = result.get_mut("content") {
        blocks.retain(|block| block["type"] != "text");
    }
    let as_media = |piece| {
        if let Piece::Media(media) = piece {
            Some(media)
        } else {
            None
        }
    };
    let media: Vec<Value> = pieces(&mut result, "content")
        .into_iter()
        .filter_map(as_media)
        .collect();
    Ok(if media.is_empty() {
        Payload::json(&value)
    } else {
        Payload::with_media(value, media.into())
    })
}
