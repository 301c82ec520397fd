//! A request's body, from a snippet's values.

use std::collections::HashSet;

use indexmap::IndexMap;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};

use super::content::{Attachment, Format};
use super::styles::{self, Style};
use crate::catalog::arguments::with_attachments_as_text;
use crate::support::{exact, stand_in, text};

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
    /// Whether the body as a whole may be a JSON string.
    pub may_be_text: bool,
    /// The fields in which a path stands for its file, and those of them that take nothing but a file.
    pub uploads: HashSet<String>,
    pub files: HashSet<String>,
    /// The fields that are not declared as lists, and so must not be repeated in a form.
    pub singles: HashSet<String>,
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

fn is_json(bytes: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(bytes).is_ok()
}

fn is_dumped(text: &str) -> bool {
    text.trim_start().starts_with(['{', '[']) && is_json(text.as_bytes())
}

fn which_type(offered: &[String]) -> String {
    let listed = text::list_within(offered, 300);
    format!("say with `{CONTENT_TYPE}` what the body is: {listed}")
}

impl Body {
    /// What the call gives as the body, if anything.
    pub fn gather(&self, arguments: &Map<String, Value>) -> Result<Option<Value>, String> {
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

    /// The arguments for a policy's rules, if the call gives a whole body: its fields then stand under their keywords too.
    ///
    /// It is `Null` if the fields cannot be told, which makes every rule on arguments fail.
    pub fn for_rules(&self, arguments: &Map<String, Value>) -> Option<Value> {
        let whole = arguments.get(WHOLE_BODY)?;
        if !self.format.has_fields() || self.has_text_named_body && !whole.is_object() {
            return None;
        }
        let Some(whole) = self.parsed(whole) else {
            // A plan's call is judged again once its values are known.
            let is_known_later = stand_in::is_in_value(whole);
            return (!self.fields.is_empty() && !is_known_later).then_some(Value::Null);
        };
        let mut seen = arguments.clone();
        let mut names = HashSet::new();
        seen.insert(WHOLE_BODY.to_owned(), whole.clone());
        for (name, value) in whole.as_object().into_iter().flatten() {
            // Some servers take a field in any case of its name.
            let is_its = |(_, own): &(&String, &String)| own.to_lowercase() == name.to_lowercase();
            let exact = self.fields.iter().find(|(_, own)| *own == name);
            let listed = exact.or_else(|| self.fields.iter().find(is_its));
            let keyword = listed.map_or(name, |(keyword, _)| keyword);
            if !names.insert(keyword) {
                return Some(Value::Null);
            }
            if !seen.contains_key(keyword) || self.has_text_named_body && keyword == WHOLE_BODY {
                seen.insert(keyword.clone(), value.clone());
            }
        }
        Some(seen.into())
    }

    /// A whole body as JSON, also where it is given as text or as a file.
    fn parsed(&self, whole: &Value) -> Option<Value> {
        match (Attachment::of(whole), whole) {
            (Some(file), _) => exact::from_slice(&file.bytes().ok()?).ok(),
            (None, Value::String(text)) => exact::from_slice(text.as_bytes()).ok(),
            (None, _) => Some(whole.clone()),
        }
    }

    pub fn encode(&self, arguments: &Map<String, Value>) -> Result<Option<Encoded>, String> {
        let Some(value) = self.gather(arguments)? else {
            return Ok(None);
        };
        let named = arguments.get(CONTENT_TYPE).and_then(Value::as_str);
        let format = match named {
            Some(named) if self.format.has_fields() => Format::of(named),
            _ if self.format.has_fields() && self.has_upload(&value) => Format::Multipart,
            _ => self.format,
        };
        let as_json = || exact::to_string(&with_attachments_as_text(&value)).into_bytes();
        let (media_type, bytes) = match (Attachment::of(&value), format, &value) {
            (Some(file), Format::Json | Format::Form | Format::Text | Format::Bytes, _) => {
                let bytes = file.bytes()?;
                (self.type_of_file(named, &file, &bytes)?, bytes)
            }
            // Such text comes from json.dumps, and must not be encoded twice.
            (None, Format::Json, Value::String(text)) if !self.may_be_text && is_dumped(text) => {
                let is_list = text.trim_start().starts_with('[');
                (self.json_type(named, is_list)?, text.clone().into_bytes())
            }
            (None, Format::Json, _) => (self.json_type(named, value.is_array())?, as_json()),
            (None, Format::Form, Value::Object(fields)) => {
                (self.own_type(named), self.form(fields)?.into_bytes())
            }
            (None, Format::Multipart, Value::Object(fields)) => self.multipart(fields)?,
            (None, Format::Form, Value::String(text)) => {
                (self.own_type(named), text.clone().into_bytes())
            }
            (None, Format::Text, Value::String(_)) => (
                self.chosen_type(named, "text/plain")?,
                styles::word(&value)?.into_bytes(),
            ),
            // Google's descriptions list only what an upload can be, though the same operation takes JSON.
            (None, Format::Text | Format::Bytes, Value::Object(_))
                if !self.format.has_fields() && self.offers(Format::Bytes) =>
            {
                ("application/json".to_owned(), as_json())
            }
            (_, Format::Bytes, _) => return Err(not_a_file(WHOLE_BODY)),
            (_, Format::Text, _) => {
                let kind = named.unwrap_or(&self.media_type);
                return Err(format!(
                    "`body` is sent as {kind}, so it takes text or bytes"
                ));
            }
            _ => return Err("`body` is a form, so it takes a dict".to_owned()),
        };
        Ok(Some((media_type, bytes)))
    }

    fn offers(&self, format: Format) -> bool {
        self.offered.iter().any(|kind| Format::of(kind) == format)
    }

    /// A file can only be sent in parts. A form cannot hold bytes at all, whatever the description says.
    fn has_upload(&self, body: &Value) -> bool {
        let is_upload = |(name, value): (&String, &Value)| {
            let items = value
                .as_array()
                .map_or(std::slice::from_ref(value), |list| list);
            items.iter().filter_map(Attachment::of).any(|file| {
                self.uploads.contains(name)
                    || self.format == Format::Form && (!file.is_path() || name == "file")
            })
        };
        let fields = body.as_object().filter(|_| Attachment::of(body).is_none());
        fields.is_some_and(|fields| fields.iter().any(is_upload))
    }

    fn own_type(&self, named: Option<&str>) -> String {
        let declared = Some(self.media_type.as_str()).filter(is_definite);
        named.or(declared).unwrap_or("application/json").to_owned()
    }

    /// A list is a JSON Patch. The kinds of patch that take an object mean different things by it, so none is guessed.
    fn json_type(&self, named: Option<&str>, is_list: bool) -> Result<String, String> {
        if named.is_some() || !self.media_type.contains("patch") {
            return Ok(self.own_type(named));
        }
        let fits = |kind: &&String| {
            Format::of(kind) == Format::Json && kind.contains("json-patch") == is_list
        };
        match &Vec::from_iter(self.offered.iter().filter(fits).cloned())[..] {
            [] => Ok(self.own_type(None)),
            [only] => Ok(only.clone()),
            several => Err(which_type(several)),
        }
    }

    fn accepts(&self, media_type: &str) -> bool {
        let stem = |offered: &str| {
            offered
                .trim_end_matches("*/*")
                .trim_end_matches('*')
                .to_owned()
        };
        self.offered
            .iter()
            .any(|offered| media_type.starts_with(&stem(offered)))
    }

    fn type_of_file(
        &self,
        named: Option<&str>,
        file: &Attachment,
        bytes: &[u8],
    ) -> Result<String, String> {
        let guess = file.media_type().unwrap_or("application/octet-stream");
        if self.format.has_fields() && (is_json(bytes) || !self.accepts(guess)) {
            return Ok(self.own_type(named));
        }
        self.chosen_type(named, guess)
    }

    /// What text or bytes are sent as. Among several types, none is picked at random.
    fn chosen_type(&self, named: Option<&str>, guess: &str) -> Result<String, String> {
        let chosen = match (named, &self.offered[..]) {
            (Some(named), _) => named,
            (None, [only]) if is_definite(&only.as_str()) => only,
            _ if self.accepts(guess) => guess,
            (None, offered) => return Err(which_type(offered)),
        };
        Ok(chosen.to_owned())
    }

    /// In a form, what has no style of its own and cannot be said by repeating its name goes as JSON.
    pub fn style_of(&self, name: &str, value: &Value) -> Style {
        let is_one_value = match value {
            Value::Object(_) => Attachment::of(value).is_none(),
            Value::Array(items) => {
                self.singles.contains(name)
                    && items.iter().all(|item| Attachment::of(item).is_none())
            }
            _ => false,
        };
        match self.styles.get(name) {
            Some(style) => *style,
            None if is_one_value => Style::json(),
            None => Style::default(),
        }
    }

    fn form(&self, fields: &Map<String, Value>) -> Result<String, String> {
        let mut pairs = Vec::new();
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
            let style = self.style_of(name, value);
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
        let style = self.style_of(name, value);
        let is_json =
            style.is_json() || declared.is_some_and(|kind| Format::of(kind) == Format::Json);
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
