//! The secrets that this process knows, and their removal from whatever leaves it.

use std::borrow::Cow;

use bytes::Bytes;
use heck::ToSnakeCase;
use memchr::memmem::Finder;
use parking_lot::RwLock;
use serde_json::Value;

pub const MARK: &str = "[redacted]";
/// Anything shorter would also match innocent text.
pub const MIN_SECRET_CHARS: usize = 8;

/// Longest first, so that a secret goes before any part of it.
static SECRETS: RwLock<Vec<Finder<'static>>> = RwLock::new(Vec::new());

pub fn is_secret_name(name: &str) -> bool {
    const ANYWHERE: [&str; 5] = ["password", "passwd", "secret", "apikey", "authorization"];
    const LAST: [&str; 9] = ["token", "key", "pat", "auth", "cookie", "credential", "credentials", "pass", "pwd"];
    let name = name.to_snake_case();
    let words: Vec<&str> = name.split('_').filter(|word| !word.chars().all(|c| c.is_ascii_digit())).collect();
    let Some(last) = words.last().filter(|last| !["file", "path", "dir"].contains(last) && name != "pwd") else {
        return false;
    };
    ANYWHERE.iter().any(|word| name.contains(word))
        || LAST.contains(last)
        || last.ends_with("token")
        || words.contains(&"token")
}

/// As the usual encoders write it between quotes: plainly, and as Python, PHP, Go and .NET do.
fn in_json(text: &str) -> impl Iterator<Item = String> {
    let styles: [fn(char) -> bool; 5] = [
        |_| false,
        |c| !c.is_ascii(),
        |c| !c.is_ascii() || c == '/',
        |c| "&<>".contains(c),
        |c| !c.is_ascii() || "&<>+'`\"".contains(c),
    ];
    styles.into_iter().enumerate().map(move |(style, escapes)| {
        let unit = |unit: &u16| if style == 4 { format!("\\u{unit:04X}") } else { format!("\\u{unit:04x}") };
        let written = |c: char| match c {
            '/' if escapes(c) => "\\/".to_owned(),
            _ if escapes(c) => c.encode_utf16(&mut [0; 2]).iter().map(unit).collect(),
            _ => {
                let quoted = Value::from(c.to_string()).to_string();
                quoted[1..quoted.len() - 1].to_owned()
            }
        };
        text.chars().map(written).collect()
    })
}

/// From now on the value is removed, also where it is escaped for JSON or a URL.
pub fn remember(secret: &str) {
    if secret.chars().count() < MIN_SECRET_CHARS {
        return;
    }
    if let Some((scheme, token)) = secret.split_once(' ')
        && ["bearer", "basic", "token"].contains(&scheme.to_ascii_lowercase().as_str())
    {
        remember(token);
    }
    let in_url: String = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
    let in_json_twice = in_json(secret).flat_map(|once| Vec::from_iter(in_json(&once)));
    let mut secrets = SECRETS.write();
    for form in [secret.to_owned(), in_url].into_iter().chain(in_json(secret)).chain(in_json_twice) {
        if secrets.iter().all(|known| known.needle() != form.as_bytes()) {
            secrets.push(Finder::new(&form).into_owned());
        }
    }
    secrets.sort_by_key(|known| std::cmp::Reverse(known.needle().len()));
}

fn replaced(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut result: Option<Vec<u8>> = None;
    for secret in SECRETS.read().iter() {
        let current = result.as_deref().unwrap_or(bytes);
        let (mut next, mut copied) = (Vec::new(), 0);
        for at in secret.find_iter(current) {
            next.extend_from_slice(&current[copied..at]);
            next.extend_from_slice(MARK.as_bytes());
            copied = at + secret.needle().len();
        }
        if copied > 0 {
            next.extend_from_slice(&current[copied..]);
            result = Some(next);
        }
    }
    result
}

/// How much of a stream's end could be the start of a secret.
pub fn longest_secret_bytes() -> usize {
    SECRETS.read().first().map_or(0, |secret| secret.needle().len())
}

pub fn redact(text: &str) -> Cow<'_, str> {
    replaced(text.as_bytes()).map_or(Cow::Borrowed(text), |bytes| String::from_utf8_lossy(&bytes).into_owned().into())
}

pub fn redact_bytes(bytes: Bytes) -> Bytes {
    replaced(&bytes).map_or(bytes, Bytes::from)
}

/// Keeps the text valid JSON, also where a secret is a number or overlaps an escape.
pub fn redact_json(json: Bytes) -> Bytes {
    let Some(simply) = replaced(&json) else { return json };
    if serde_json::from_slice::<serde::de::IgnoredAny>(&simply).is_ok() {
        return simply.into();
    }
    let mut value = super::exact::from_slice(&json).unwrap_or(Value::from(MARK));
    redact_value(&mut value);
    super::exact::to_string(&value).into()
}

pub fn redact_value(value: &mut Value) {
    match value {
        Value::String(text) => {
            if let Cow::Owned(clean) = redact(text) {
                *text = clean;
            }
        }
        Value::Number(number) if replaced(number.to_string().as_bytes()).is_some() => *value = MARK.into(),
        Value::Array(items) => items.iter_mut().for_each(redact_value),
        Value::Object(fields) => {
            if fields.keys().any(|key| replaced(key.as_bytes()).is_some()) {
                *fields = std::mem::take(fields).into_iter().map(|(key, item)| (redact(&key).into(), item)).collect();
            }
            fields.values_mut().for_each(redact_value);
        }
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_suggest_a_secret() {
        for name in ["GITHUB_TOKEN", "apiKey", "X-Api-Key", "Authorization", "PGPASSWORD", "AWS_SECRET_ACCESS_KEY"] {
            assert!(is_secret_name(name), "{name}");
        }
        for name in ["PWD", "SSH_AUTH_SOCK", "TOKEN_FILE", "KEYBOARD", "TOKENIZERS_PARALLELISM", "LOG_LEVEL"] {
            assert!(!is_secret_name(name), "{name}");
        }
    }

    #[test]
    fn each_encoders_escapes_are_known() {
        remember("a&b/c+é-secret");
        for written in [
            r"a&b/c+\u00e9-secret",
            r"a&b\/c+\u00e9-secret",
            r"a\u0026b/c+é-secret",
            r"a\u0026b/c\u002B\u00E9-secret",
            r"a\\u0026b/c+é-secret",
        ] {
            assert_eq!(redact(written), MARK, "{written}");
        }
    }

    #[test]
    fn a_cut_leaves_no_start_of_a_secret() {
        remember("cut-me-secret-1234");
        assert_eq!(super::super::text::shorten("key cut-me-secret-1234 and so on", 20), "key [redacted] an...");
    }

    #[test]
    fn json_stays_valid() {
        remember("9081726354");
        remember("with\"quote-secret");
        let json = Bytes::from(r#"{"pin":9081726354,"text":"a with\"quote-secret b"}"#);
        assert_eq!(redact_json(json), r#"{"pin":"[redacted]","text":"a [redacted] b"}"#);
    }
}
