//! From an HTTP response to a snippet's value or error. No response is checked against its schema.

use std::borrow::Cow;
use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use encoding_rs::{Encoding, UTF_8};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, LOCATION, RETRY_AFTER, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};
use url::Url;

use super::content::Format;
use crate::sources::payload::{Form, MEDIA_KEY, Payload};
use crate::support::fault::{Class, Fault};
use crate::support::rate_refusal::RateRefusal;
use crate::support::{exact, text};

pub const MAX_BYTES: usize = 128 << 20;
const MESSAGE_CHARS: usize = 1000;
const MAX_DETAIL_BYTES: usize = 1 << 20;

pub struct Answer {
    /// Where it came from, after any redirects, and without credentials.
    pub url: Url,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// The text in the encoding that its first bytes or its type name, or else in UTF-8.
fn decoded<'a>(body: &'a [u8], media_type: &str) -> Option<Cow<'a, str>> {
    let label = media_type.split_once("charset=").map(|(_, rest)| rest);
    let label = label.and_then(|rest| rest.split([';', '"', '\'']).find(|word| !word.is_empty()));
    let named = label.and_then(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    // Servers often name their default, and send UTF-8 all the same. Other text is hardly ever valid UTF-8.
    let named = named.filter(|named| !named.is_ascii_compatible() || str::from_utf8(body).is_err());
    let (encoding, start) = Encoding::for_bom(body).unwrap_or((named.unwrap_or(UTF_8), 0));
    encoding.decode_without_bom_handling_and_without_replacement(&body[start..])
}

impl Answer {
    pub fn header(&self, name: impl http::header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// We ask for no encoding, but some servers send gzip anyway.
    pub fn is_packed(&self) -> bool {
        let encoding = self.header(CONTENT_ENCODING);
        encoding.is_some_and(|name| name.eq_ignore_ascii_case("gzip"))
    }

    /// A body that is damaged, or too large once unpacked, stays as it came.
    pub fn unpacked(mut self) -> Self {
        if !self.is_packed() {
            return self;
        }
        let mut plain = Vec::new();
        let decoder = flate2::read::MultiGzDecoder::new(&self.body[..]);
        let read = decoder.take(MAX_BYTES as u64 + 1).read_to_end(&mut plain);
        if read.is_ok_and(|length| length <= MAX_BYTES) {
            self.headers.remove(CONTENT_ENCODING);
            self.body = plain;
        }
        self
    }

    /// GitHub and others refuse for rate with a 403 that says when to come back.
    pub fn rate_refusal(&self) -> Option<RateRefusal> {
        let retry_after = self.header(RETRY_AFTER);
        let is_refusal = self.status == StatusCode::TOO_MANY_REQUESTS
            || self.status == StatusCode::FORBIDDEN && retry_after.is_some();
        is_refusal.then(|| RateRefusal::of_status(retry_after))
    }

    /// Whether the server may have acted in spite of this status.
    pub fn is_doubtful(&self, is_change: bool) -> bool {
        let is_unclear = self.status.is_server_error()
            || self.status == StatusCode::REQUEST_TIMEOUT
            || self.status.is_redirection();
        is_unclear && is_change
    }

    pub fn payload(&self) -> Payload {
        let media_type = self
            .header(CONTENT_TYPE)
            .unwrap_or_default()
            .to_ascii_lowercase();
        let format = Format::of(&media_type);
        let is_text = format != Format::Bytes || media_type.is_empty();
        let text = is_text.then(|| decoded(&self.body, &media_type)).flatten();
        let is_unlabelled = media_type.is_empty() || media_type.starts_with("text/plain");
        let is_json = |text: &str| {
            let may_be = format == Format::Json
                || is_unlabelled && text.trim_start().starts_with(['{', '[']);
            may_be && serde_json::from_str::<IgnoredAny>(text).is_ok()
        };
        let is_nothing = format == Format::Json
            || media_type.is_empty()
            || self.status == StatusCode::NO_CONTENT;
        match text {
            _ if is_nothing && self.body.is_empty() => Payload::json(&Value::Null),
            Some(json) if is_json(&json) => Payload {
                form: Form::Json,
                body: json.into_owned().into(),
            },
            Some(text) => Payload::text(text.into_owned()),
            None => {
                let kind = media_type.split(';').next().filter(|kind| !kind.is_empty());
                let media = json!({MEDIA_KEY: STANDARD.encode(&self.body), "mime_type": kind.unwrap_or("application/octet-stream")});
                Payload {
                    form: Form::Media,
                    ..Payload::json(&media)
                }
            }
        }
    }

    /// The status, the headers and the body. A cookie is a credential, and stays on the host.
    pub fn raw(&self) -> Payload {
        let mut headers = Map::new();
        for name in self.headers.keys().filter(|name| *name != SET_COOKIE) {
            let values = self.headers.get_all(name).iter();
            let values: Vec<_> = values
                .map(|value| String::from_utf8_lossy(value.as_bytes()))
                .collect();
            headers.insert(name.to_string(), values.join(", ").into());
        }
        let body = self.payload();
        body.with_value(
            &json!({"status": self.status.as_u16(), "headers": headers, "body": body.to_value()}),
        )
    }

    pub fn fault(&self, id: &str) -> Fault {
        let payload = self.payload();
        let said = text::one_line(
            &String::from_utf8_lossy(&self.body[..self.body.len().min(MAX_DETAIL_BYTES)]),
            MESSAGE_CHARS,
        );
        let is_whole = self.body.len() <= MAX_DETAIL_BYTES && payload.form != Form::Media;
        let detail = Some(payload)
            .filter(|_| is_whole)
            .map(|payload| payload.to_value());
        let said = detail
            .as_ref()
            .filter(|detail| detail.is_object())
            .map_or(said, |detail| {
                text::one_line(&exact::to_string(detail), MESSAGE_CHARS)
            });
        let target = self
            .header(LOCATION)
            .map(|to| format!(" (to {})", text::one_line(to, 300)));
        let message = format!(
            "{id} failed with HTTP {}{}: {said}",
            self.status,
            target.unwrap_or_default()
        );
        Fault::new(Class::Tool, message.trim_end_matches([':', ' ']))
            .with_status(self.status.as_u16())
            .with_detail(detail.unwrap_or_else(|| said.into()))
            .with_rate_refusal(self.rate_refusal())
    }
}
