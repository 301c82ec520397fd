//! What stands for the result of a call that a plan has not sent. `guest/api/stand_ins.py` makes these.
//!
//! A stand-in travels as a *token* inside a string. The token has characters that every way of escaping or changing the
//! case would alter, so text that has been changed is known by a token that no longer parses. While a call is checked
//! against its schema and the policy, each token is a *blank*: a number, which fits into SQL, a header or a path.
//! Both start with this process's [`mark`], which no other text has.

use std::borrow::Cow;
use std::sync::LazyLock;

use memchr::memmem;
use regex::{Captures, Regex};
use serde::Deserialize;
use serde_json::Value;

use super::text;

/// Unicode keeps these two for a program's own use.
const OPENING: char = '\u{fdd0}';
const CLOSING: char = '\u{fdd1}';
const FRAGILE: &str = " aZ\"'<&\\,%/\n";

static MARK: LazyLock<String> = LazyLock::new(|| {
    let random = u64::from_le_bytes(text::random_bytes());
    format!("7{:015}", random % 10u64.pow(15))
});

/// A stored plan has the mark of the process that made it.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let fragile = regex::escape(FRAGILE);
    let pattern = format!("{OPENING}[0-9]{{16}}{fragile}:([0-9a-f]+){CLOSING}");
    Regex::new(&pattern).expect("the pattern is valid")
});

/// A token as JSON or `repr` may have written it.
static WRITTEN: LazyLock<regex::bytes::Regex> = LazyLock::new(|| {
    let [opening, closing] = [OPENING, CLOSING].map(|it| format!(r"(?:{it}|\\+u{:x})", it as u32));
    let pattern = format!("{opening}[0-9]{{16}}[^:]{{0,80}}:([0-9a-f]+){closing}");
    regex::bytes::Regex::new(&pattern).expect("the pattern is valid")
});

static BLANK: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&format!("{}([0-9]{{7}})", mark())).expect("the pattern is valid"));

pub fn mark() -> &'static str {
    &MARK
}

/// What the guest puts ahead of a token's content, and after it.
pub fn brackets() -> [String; 2] {
    [
        format!("{OPENING}{}{FRAGILE}:", mark()),
        CLOSING.to_string(),
    ]
}

/// Whether the bytes have a token or a blank, in whatever state.
pub fn is_in(bytes: &[u8]) -> bool {
    static FINDER: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new(mark()));
    FINDER.find(bytes).is_some()
}

/// The same, and it finds the end of a token that has been cut off. That is too short to look for in all that users send.
pub fn has_trace(text: &str) -> bool {
    is_in(text.as_bytes()) || text.contains([OPENING, CLOSING])
}

pub fn is_in_value(value: &Value) -> bool {
    match value {
        Value::String(text) => is_in(text.as_bytes()),
        Value::Array(items) => items.iter().any(is_in_value),
        Value::Object(fields) => fields.values().any(is_in_value),
        _ => false,
    }
}

/// Whether it is one blank and nothing else, so that it may become a value of any type.
pub fn is_blank(value: &Value) -> bool {
    let is_whole = |text: &str| BLANK.find(text).is_some_and(|it| it.len() == text.len());
    value.as_str().is_some_and(is_whole)
}

/// How the real value takes its place.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Manner {
    /// As itself, in place of the whole string.
    Value,
    /// As Python's `str` and `repr` write it.
    Str,
    Repr,
    /// It was added to a text, and so must be one.
    Text,
}

/// One step from a result to a part of it.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    Key(String),
    Index(i64),
    /// With the default.
    Get(String, Value),
    /// The ways to read what a program printed.
    Text,
    Lines,
    Json,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct StandIn {
    pub run: String,
    /// The planned call, counted from 1.
    pub call: usize,
    pub manner: Manner,
    pub path: Vec<Access>,
}

impl StandIn {
    fn parse(hex: &[u8]) -> Option<Self> {
        let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        let json: Option<Vec<u8>> = hex.chunks(2).map(byte).collect();
        super::exact::from_slice(&json?).ok()
    }

    /// Such as `<user.login of call 3>`. It needs no escaping in JSON.
    pub fn label(&self) -> String {
        let step = |access: &Access| match access {
            Access::Key(key) | Access::Get(key, _) => text::one_line(key, 40),
            Access::Index(index) => index.to_string(),
            Access::Text | Access::Lines | Access::Json => "output".to_owned(),
        };
        let path = Vec::from_iter(self.path.iter().map(step)).join(".");
        let path = if path.is_empty() { "result" } else { &path };
        format!("<{} of call {}>", path.replace(['"', '\\'], "'"), self.call)
    }
}

/// Why tokens could not be replaced.
pub enum Unfit<E> {
    /// A token has been changed or cut, or is in the key of a dict.
    Changed,
    Refused(E),
}

fn replace_in_text<E>(
    text: &str,
    replace: &mut impl FnMut(StandIn) -> Result<Value, E>,
) -> Result<Value, Unfit<E>> {
    let mut replaced = String::new();
    let mut copied = 0;
    let plain = |part| match has_trace(part) {
        true => Err(Unfit::Changed),
        false => Ok(part),
    };
    for token in TOKEN.captures_iter(text) {
        let place = token.get_match().range();
        let stand_in = StandIn::parse(token[1].as_bytes()).ok_or(Unfit::Changed)?;
        let is_value = stand_in.manner == Manner::Value;
        match replace(stand_in).map_err(Unfit::Refused)? {
            value if is_value && place.len() == text.len() => return Ok(value),
            Value::String(part) if !is_value => {
                replaced += plain(&text[copied..place.start])?;
                replaced += &part;
            }
            _ => return Err(Unfit::Changed),
        }
        copied = place.end;
    }
    Ok((replaced + plain(&text[copied..])?).into())
}

/// `replace` gives a string for each stand-in that is part of a text.
pub fn replace<E>(
    value: &mut Value,
    replace: &mut impl FnMut(StandIn) -> Result<Value, E>,
) -> Result<(), Unfit<E>> {
    match value {
        Value::String(text) if has_trace(text) => *value = replace_in_text(text, replace)?,
        Value::Array(items) => {
            for item in items {
                self::replace(item, replace)?;
            }
        }
        Value::Object(fields) if fields.keys().any(|key| has_trace(key)) => {
            return Err(Unfit::Changed);
        }
        Value::Object(fields) => {
            for field in fields.values_mut() {
                self::replace(field, replace)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// The stand-ins of one call, in the order of their blanks.
#[derive(Debug, Clone, Default)]
pub struct Blanks(pub Vec<StandIn>);

impl Blanks {
    /// Puts a blank in the place of each token. There are none if one has been changed.
    pub fn make(value: &mut Value) -> Option<Self> {
        let mut found = Vec::new();
        let mut blank = |stand_in| {
            found.push(stand_in);
            Ok::<_, ()>(format!("{}{:07}", mark(), found.len() - 1).into())
        };
        replace(value, &mut blank).ok()?;
        Some(Self(found))
    }

    /// The text with a label in the place of each blank.
    pub fn labelled<'a>(&self, text: &'a str) -> Cow<'a, str> {
        BLANK.replace_all(text, |blank: &Captures| {
            let stand_in = blank[1].parse().ok().and_then(|at: usize| self.0.get(at));
            stand_in.map(StandIn::label).unwrap_or_default()
        })
    }
}

/// For output: the bytes with a label in the place of each token.
pub fn labelled(bytes: &[u8]) -> Cow<'_, [u8]> {
    if !is_in(bytes) {
        return bytes.into();
    }
    WRITTEN.replace_all(bytes, |token: &regex::bytes::Captures| {
        StandIn::parse(&token[1]).map_or("<a stand-in>".into(), |it| it.label())
    })
}

#[cfg(test)]
pub fn token(call: usize, manner: &str, path: Value) -> String {
    let content = serde_json::json!({"run": "run_1", "call": call, "manner": manner, "path": path});
    let [start, end] = brackets();
    format!("{start}{}{end}", text::hex(content.to_string().as_bytes()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn tokens_become_blanks_and_blanks_become_labels() {
        let number = token(2, "value", json!([{"key": "user"}, {"index": -1}]));
        let title = token(1, "str", json!([]));
        let mut arguments = json!({"id": number, "body": [format!("See {title}.")]});
        let blanks = Blanks::make(&mut arguments).unwrap();
        assert!(is_blank(&arguments["id"]) && !is_blank(&arguments["body"][0]));
        assert_eq!(
            blanks.labelled(&arguments.to_string()),
            r#"{"id":"<user.-1 of call 2>","body":["See <result of call 1>."]}"#
        );
        let printed = json!(title).to_string();
        assert_eq!(&*labelled(printed.as_bytes()), br#""<result of call 1>""#);
    }

    #[test]
    fn a_token_that_was_changed_is_never_taken_for_text() {
        let whole = token(1, "str", json!([]));
        for changed in [
            whole.to_uppercase(),
            whole.to_lowercase(),
            whole.chars().take(3).collect(),
            whole.chars().skip(40).collect(),
            json!(whole).to_string(),
            url::form_urlencoded::byte_serialize(whole.as_bytes()).collect(),
            whole.replace('\'', "''"),
            format!("a {}", token(1, "value", json!([]))),
        ] {
            assert!(Blanks::make(&mut json!([changed])).is_none(), "{changed}");
        }
        assert!(Blanks::make(&mut json!({whole: 1})).is_none());
    }
}
