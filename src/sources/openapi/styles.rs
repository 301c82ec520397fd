//! A parameter's value as text, in each of OpenAPI's styles. Whatever the value holds, it stays one value.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value};

use super::content::{Attachment, Format};
use super::document::Node;
use crate::catalog::arguments::with_attachments_as_text;
use crate::support::exact;

const ALL_BUT_UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
/// `allowReserved` does not cover the characters that would end a value in a query.
const ALL_BUT_HARMLESS: &AsciiSet = &ALL_BUT_UNRESERVED
    .remove(b':')
    .remove(b'/')
    .remove(b'?')
    .remove(b'@')
    .remove(b'!')
    .remove(b'$')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b',');

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Place {
    Path,
    Query,
    /// From OpenAPI 3.2: one value is the whole query.
    WholeQuery,
    Header,
    Cookie,
}

impl Place {
    pub fn word(self) -> &'static str {
        match self {
            Self::Path => "path",
            Self::Query => "query",
            Self::WholeQuery => "querystring",
            Self::Header => "header",
            Self::Cookie => "cookie",
        }
    }

    pub fn named(word: &str) -> Option<Self> {
        let all = [
            Self::Path,
            Self::Query,
            Self::WholeQuery,
            Self::Header,
            Self::Cookie,
        ];
        all.into_iter().find(|place| place.word() == word)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Shape {
    Plain,
    Label,
    Matrix,
    Deep,
    Json,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Style {
    shape: Shape,
    explode: bool,
    /// What stands between items that are not exploded.
    delimiter: char,
    /// Which characters are percent-encoded, if any.
    escapes: Option<&'static AsciiSet>,
}

impl Default for Style {
    fn default() -> Self {
        Self {
            shape: Shape::Plain,
            explode: true,
            delimiter: ',',
            escapes: Some(ALL_BUT_UNRESERVED),
        }
    }
}

pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, ALL_BUT_UNRESERVED).to_string()
}

/// A single value as text. What is nested deeper than a style can say becomes JSON.
pub fn word(value: &Value) -> Result<String, String> {
    match Attachment::of(value) {
        Some(attachment) => attachment.as_text(),
        None if value.is_null() => Ok(String::new()),
        None => Ok(exact::to_word(&with_attachments_as_text(value))),
    }
}

/// A name, or none for an item of a list, and its text. Both are escaped.
type Piece = (Option<String>, String);

impl Style {
    pub fn of(parameter: Node, place: Place) -> Self {
        let members = parameter.members();
        let text = |key: &str| members.get(key).map(|node| node.text()).unwrap_or_default();
        let flag = |key: &str| members.get(key).and_then(|node| node.flag());
        let content = members.get("content").map(|content| content.members());
        let is_json = content
            .into_iter()
            .flatten()
            .any(|(kind, _)| Format::of(&kind) == Format::Json);
        let (style, collection) = (text("style"), text("collectionFormat"));
        let is_form = !matches!(place, Place::Path | Place::Header)
            && ["", "form", "cookie"].contains(&style.as_str());
        // In Swagger 2.0 a parameter has its type itself, and a list is joined by commas unless it says otherwise.
        let explodes = if members.contains_key("type") {
            collection == "multi"
        } else {
            is_form
        };
        Self {
            shape: match style.as_str() {
                _ if is_json
                    || Format::of(&text("contentType")) == Format::Json && style.is_empty() =>
                {
                    Shape::Json
                }
                "label" => Shape::Label,
                "matrix" => Shape::Matrix,
                "deepObject" => Shape::Deep,
                _ => Shape::Plain,
            },
            explode: flag("explode").unwrap_or(explodes),
            delimiter: match (style.as_str(), collection.as_str()) {
                ("spaceDelimited", _) | (_, "ssv") => ' ',
                ("pipeDelimited", _) | (_, "pipes") => '|',
                (_, "tsv") => '\t',
                _ => ',',
            },
            escapes: match place {
                Place::Header => None,
                Place::Cookie if style == "cookie" => None,
                Place::Query if flag("allowReserved") == Some(true) => Some(ALL_BUT_HARMLESS),
                _ => Some(ALL_BUT_UNRESERVED),
            },
        }
    }

    pub fn json() -> Self {
        Self {
            shape: Shape::Json,
            ..Self::default()
        }
    }

    pub fn is_deep(self) -> bool {
        self.shape == Shape::Deep
    }

    pub fn is_json(self) -> bool {
        self.shape == Shape::Json
    }

    /// For the parts of a multipart body, which need no escapes.
    pub fn unescaped(self) -> Self {
        Self {
            escapes: None,
            ..self
        }
    }

    fn escape(&self, text: &str) -> String {
        match self.escapes {
            Some(escapes) => utf8_percent_encode(text, escapes).to_string(),
            None => text.to_owned(),
        }
    }

    fn pieces(&self, value: &Value) -> Result<Vec<Piece>, String> {
        let text = |value: &Value| word(value).map(|text| self.escape(&text));
        match value {
            _ if self.shape == Shape::Json => {
                let json = exact::to_string(&with_attachments_as_text(value));
                Ok(vec![(None, self.escape(&json))])
            }
            Value::Array(items) => items.iter().map(|item| Ok((None, text(item)?))).collect(),
            Value::Object(fields) if Attachment::of(value).is_none() => {
                let field =
                    |(name, value): (&String, &Value)| Ok((Some(self.escape(name)), text(value)?));
                fields.iter().map(field).collect()
            }
            single => Ok(vec![(None, text(single)?)]),
        }
    }

    fn joined(&self, pieces: Vec<Piece>, is_list: bool) -> Result<String, String> {
        let delimiter = match self.delimiter {
            ',' => ",".to_owned(),
            other => self.escape(&other.to_string()),
        };
        let words: Vec<String> = pieces
            .into_iter()
            .flat_map(|(name, text)| name.into_iter().chain([text]))
            .collect();
        if is_list && words.iter().any(|word| word.contains(&delimiter)) {
            return Err(format!(
                "an item holds {:?}, which separates the items",
                self.delimiter
            ));
        }
        Ok(words.join(&delimiter))
    }

    /// The names and values for a query, a form or cookies.
    pub fn pairs(&self, name: &str, value: &Value) -> Result<Vec<(String, String)>, String> {
        if self.shape == Shape::Deep {
            return self.deep_pairs(name, value);
        }
        let fields = value
            .as_object()
            .filter(|_| Attachment::of(value).is_none());
        if let Some(fields) = fields.filter(|_| self.explode && !self.is_json()) {
            return self.exploded_pairs(fields);
        }
        let (name, pieces) = (self.escape(name), self.pieces(value)?);
        if self.explode || pieces.is_empty() {
            let named = |(_, text): Piece| (name.clone(), text);
            return Ok(pieces.into_iter().map(named).collect());
        }
        let is_list = value.is_array() && self.shape != Shape::Json;
        Ok(vec![(name, self.joined(pieces, is_list)?)])
    }

    /// Each field is a parameter of its own, so a null is left out and a list repeats its name.
    fn exploded_pairs(&self, fields: &Map<String, Value>) -> Result<Vec<(String, String)>, String> {
        let mut pairs = Vec::new();
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
            for item in value
                .as_array()
                .map_or(std::slice::from_ref(value), |list| list)
            {
                pairs.push((self.escape(name), self.escape(&word(item)?)));
            }
        }
        Ok(pairs)
    }

    /// OpenAPI stops at one level. Deeper ones are written as the servers that have them expect, `a[b][0]=c`.
    fn deep_pairs(&self, name: &str, value: &Value) -> Result<Vec<(String, String)>, String> {
        let inner: Vec<(String, &Value)> = match value {
            Value::Array(items) => (0..).map(|at: usize| at.to_string()).zip(items).collect(),
            Value::Object(fields) if Attachment::of(value).is_none() => {
                fields.keys().cloned().zip(fields.values()).collect()
            }
            single => return Ok(vec![(self.escape(name), self.escape(&word(single)?))]),
        };
        // An empty value is how such servers are told to clear a list.
        if inner.is_empty() && value.is_array() {
            return Ok(vec![(self.escape(name), String::new())]);
        }
        let mut pairs = Vec::new();
        // It is also how they are told to delete a key, which a missing value must not do.
        for (key, value) in inner.into_iter().filter(|(_, value)| !value.is_null()) {
            pairs.extend(self.deep_pairs(&format!("{name}[{key}]"), value)?);
        }
        Ok(pairs)
    }

    /// The text for a path or a header.
    pub fn text(&self, name: &str, value: &Value) -> Result<String, String> {
        let pieces = self.pieces(value)?;
        let (start, between) = match self.shape {
            Shape::Label => (".", "."),
            Shape::Matrix => (";", ";"),
            _ => ("", ","),
        };
        let is_list = value.is_array() && self.shape != Shape::Json;
        let pieces = if self.explode {
            pieces
        } else {
            vec![(None, self.joined(pieces, is_list)?)]
        };
        let own_name = (self.shape == Shape::Matrix).then(|| escape(name));
        let show = |(name, text): Piece| match name.or_else(|| own_name.clone()) {
            Some(name) if text.is_empty() && self.shape == Shape::Matrix => name,
            Some(name) => format!("{name}={text}"),
            None => text,
        };
        let shown: Vec<String> = pieces.into_iter().map(show).collect();
        Ok(format!("{start}{}", shown.join(between)))
    }
}
