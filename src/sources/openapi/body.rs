//! A request's body, from a snippet's values.

use std::collections::HashSet;

use indexmap::IndexMap;
use serde_json::{Map, Value};

use super::content::{Attachment, Format};
use super::styles::{self, Style};
use crate::catalog::arguments::with_attachments_as_text;
use crate::support::{exact, text};

/// The keyword for the body as a whole.
pub const WHOLE_BODY: &str = "body";
pub const CONTENT_TYPE: &str = "_content_type";
pub const FILE_NOTE: &str = "Bytes, a pathlib.Path or an open file.";

#[derive(Default)]
pub struct Body {
    pub format: Format,
    /// The one that we prefer, and all that the description lists.
    pub media_type: String,
    pub offered: Vec<String>,
    pub is_required: bool,
    /// For each keyword, the field that it fills.
    pub fields: IndexMap<String, String>,
    pub has_text_named_body: bool,
    /// The fields that take a file.
    pub files: HashSet<String>,
    pub styles: IndexMap<String, Style>,
    pub part_types: IndexMap<String, String>,
}

/// A media type and the bytes.
pub type Encoded = (String, Vec<u8>);

struct Part {
    name: String,
    file_name: Option<String>,
    media_type: Option<String>,
    bytes: Vec<u8>,
}

fn is_definite(media_type: &&str) -> bool {
    media_type.contains('/')
        && !media_type.contains(['*', ','])
        && !media_type.contains(char::is_control)
}

fn not_a_file(name: &str) -> String {
    format!(
        "`{name}` takes a file. Pass bytes or pathlib.Path(name); a str would be sent as its own text"
    )
}

fn is_json_object(text: &str) -> bool {
    serde_json::from_str::<Map<String, Value>>(text).is_ok()
}

/// A form with a file in it can only be sent in parts, whatever the description says.
fn has_upload(fields: &Map<String, Value>) -> bool {
    let is_upload = |(name, value): (&String, &Value)| {
        Attachment::of(value).is_some_and(|file| !file.is_path() || name == "file")
    };
    fields.iter().any(is_upload)
}

impl Body {
    /// What the call gives as the body, if anything.
    fn gather(&self, arguments: &Map<String, Value>) -> Result<Option<Value>, String> {
        let given = |(keyword, name): (&String, &String)| {
            Some((name.clone(), arguments.get(keyword)?.clone()))
        };
        let mut fields: Map<_, _> = self.fields.iter().filter_map(given).collect();
        match arguments.get(WHOLE_BODY) {
            Some(text) if self.has_text_named_body && !text.is_object() => {
                fields.insert(WHOLE_BODY.to_owned(), text.clone());
            }
            Some(whole) if fields.is_empty() => return Ok(Some(whole.clone())),
            Some(_) => {
                let own = self.fields.iter().find(|(_, name)| *name == WHOLE_BODY);
                let remark =
                    own.map(|(keyword, _)| format!("; its field named body is `{keyword}`"));
                return Err(format!(
                    "`body` is the whole body, so give either that or its fields{}",
                    remark.unwrap_or_default()
                ));
            }
            None => {}
        }
        Ok((self.is_required || !fields.is_empty()).then(|| fields.into()))
    }

    pub fn encode(&self, arguments: &Map<String, Value>) -> Result<Option<Encoded>, String> {
        let Some(value) = self.gather(arguments)? else {
            return Ok(None);
        };
        let declared = Some(self.media_type.as_str()).filter(is_definite);
        let typed = |fallback: &str| declared.unwrap_or(fallback).to_owned();
        let as_json = || exact::to_string(&with_attachments_as_text(&value)).into_bytes();
        let encoded = match (Attachment::of(&value), self.format, &value) {
            (Some(file), Format::Json | Format::Form, _) => {
                (typed("application/json"), file.bytes()?)
            }
            (Some(file), Format::Text | Format::Bytes, _) => {
                let guess = file.media_type().unwrap_or("application/octet-stream");
                (self.chosen_type(arguments, guess)?, file.bytes()?)
            }
            // Where an object is wanted, such text comes from json.dumps, and must not be encoded twice.
            (None, Format::Json, Value::String(text))
                if !self.fields.is_empty() && is_json_object(text) =>
            {
                (typed("application/json"), text.clone().into_bytes())
            }
            (None, Format::Json, _) => (typed("application/json"), as_json()),
            (None, Format::Form, Value::Object(fields)) if !has_upload(fields) => {
                (typed(""), self.form(fields)?.into_bytes())
            }
            (None, Format::Form | Format::Multipart, Value::Object(fields)) => {
                self.multipart(fields)?
            }
            (None, Format::Form, Value::String(text)) => (typed(""), text.clone().into_bytes()),
            (None, Format::Text, Value::String(_)) => (
                self.chosen_type(arguments, "text/plain")?,
                styles::word(&value)?.into_bytes(),
            ),
            // Google's descriptions list only what an upload can be, though the same operation takes JSON.
            (None, Format::Text | Format::Bytes, Value::Object(_))
                if self
                    .offered
                    .iter()
                    .any(|kind| Format::of(kind) == Format::Bytes) =>
            {
                ("application/json".to_owned(), as_json())
            }
            (_, Format::Bytes, _) => return Err(not_a_file(WHOLE_BODY)),
            (_, Format::Text, _) => {
                return Err(format!(
                    "`body` is sent as {}, so it takes text or bytes",
                    self.media_type
                ));
            }
            _ => return Err("`body` is a form, so it takes a dict".to_owned()),
        };
        Ok(Some(encoded))
    }

    /// What text or bytes are sent as. Among several types, none is picked at random.
    fn chosen_type(&self, arguments: &Map<String, Value>, guess: &str) -> Result<String, String> {
        let named = arguments.get(CONTENT_TYPE).and_then(Value::as_str);
        let fits = |offered: &String| {
            guess.starts_with(offered.trim_end_matches("*/*").trim_end_matches('*'))
        };
        let chosen = match (named, &self.offered[..]) {
            (Some(named), _) => named,
            (None, [only]) if is_definite(&only.as_str()) => only,
            (None, offered) if offered.iter().any(fits) => guess,
            (None, offered) => {
                let listed = text::list_within(offered, 300);
                return Err(format!(
                    "say with `{CONTENT_TYPE}` what the body is: {listed}"
                ));
            }
        };
        Ok(chosen.to_owned())
    }

    fn form(&self, fields: &Map<String, Value>) -> Result<String, String> {
        let mut pairs = Vec::new();
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
            let style = self.styles.get(name).copied().unwrap_or_default();
            let own = style
                .pairs(name, value)
                .map_err(|problem| format!("in `{name}`, {problem}"))?;
            pairs.extend(own.into_iter().map(|(name, text)| format!("{name}={text}")));
        }
        Ok(pairs.join("&"))
    }

    fn parts(&self, name: &str, value: &Value) -> Result<Vec<Part>, String> {
        let declared = self
            .part_types
            .get(name)
            .map(String::as_str)
            .filter(is_definite);
        let part = |media_type: Option<&str>, bytes: Vec<u8>| Part {
            name: name.to_owned(),
            file_name: None,
            media_type: declared.or(media_type.filter(is_definite)).map(Into::into),
            bytes,
        };
        let is_json = declared.is_some_and(|kind| Format::of(kind) == Format::Json);
        let style = self.styles.get(name).copied().unwrap_or_default();
        let is_plain = |item: &Value| !item.is_object() && !item.is_array();
        let own = match (Attachment::of(value), value) {
            (_, Value::Null) => Vec::new(),
            (Some(file), _) => vec![Part {
                file_name: Some(file.file_name().unwrap_or(name).to_owned()),
                ..part(
                    file.media_type().or(Some("application/octet-stream")),
                    file.bytes()?,
                )
            }],
            (_, Value::Array(items))
                if !is_json && (self.files.contains(name) || !items.iter().all(is_plain)) =>
            {
                let each = items.iter().map(|item| self.parts(name, item));
                each.collect::<Result<Vec<_>, _>>()?
                    .into_iter()
                    .flatten()
                    .collect()
            }
            _ if self.files.contains(name) => return Err(not_a_file(name)),
            _ if is_json || value.is_object() && !style.is_deep() => {
                let json = exact::to_string(&with_attachments_as_text(value));
                vec![part(Some("application/json"), json.into_bytes())]
            }
            _ => {
                let pairs = style.unescaped().pairs(name, value)?.into_iter();
                pairs
                    .map(|(name, text)| Part {
                        name,
                        ..part(None, text.into_bytes())
                    })
                    .collect()
            }
        };
        Ok(own)
    }

    /// reqwest's own is a stream, which could not be sent again after a refusal or a redirect.
    fn multipart(&self, fields: &Map<String, Value>) -> Result<Encoded, String> {
        // Browsers escape these three in the same way.
        let quoted = |name: &str| {
            name.replace('"', "%22")
                .replace('\r', "%0D")
                .replace('\n', "%0A")
                .replace('\\', "%5C")
        };
        let boundary = text::random_hex::<16>();
        let mut bytes = Vec::new();
        for (name, value) in fields {
            for part in self.parts(name, value)? {
                let mut head = format!(
                    "--{boundary}\r\nContent-Disposition: form-data; name=\"{}\"",
                    quoted(&part.name)
                );
                head.extend(
                    part.file_name
                        .map(|name| format!("; filename=\"{}\"", quoted(&name))),
                );
                head.extend(
                    part.media_type
                        .map(|kind| format!("\r\nContent-Type: {kind}")),
                );
                bytes.extend([head.as_bytes(), b"\r\n\r\n", &part.bytes, b"\r\n"].concat());
            }
        }
        bytes.extend(format!("--{boundary}--\r\n").into_bytes());
        Ok((format!("multipart/form-data; boundary={boundary}"), bytes))
    }
}
