//! The secrets that this process knows, and their removal from whatever leaves it.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::LazyLock;

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use memchr::memmem::Finder;
use parking_lot::RwLock;
use serde_json::Value;

use super::passwords;

pub const MARK: &str = "[redacted]";
/// Anything shorter would also match innocent text.
pub const MIN_SECRET_CHARS: usize = 8;
/// A longer secret within a name is no coincidence but a token that has leaked there, and stays a secret.
const MAX_SECRET_BYTES_IN_NAME: usize = 19;

/// Longest first, so that a secret goes before any part of it.
static SECRETS: RwLock<Vec<Secret>> = RwLock::new(Vec::new());
/// The names of sources, tools, parameters and accounts, which agents are shown and must be able to write.
static NAMES: RwLock<BTreeSet<String>> = RwLock::new(BTreeSet::new());

/// One way to write a secret.
struct Secret {
    finder: Finder<'static>,
    /// It is also an ordinary word or a name, so it is removed only where it stands as a password.
    is_word: bool,
}

impl Secret {
    fn len(&self) -> usize {
        self.finder.needle().len()
    }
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
        let unit = |unit: &u16| {
            if style == 4 {
                format!("\\u{unit:04X}")
            } else {
                format!("\\u{unit:04x}")
            }
        };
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

/// Whether removing this secret wherever it stands would garble names and innocent text.
pub fn is_word(secret: &str) -> bool {
    let is_in_a_name = || NAMES.read().iter().any(|name| name.contains(secret));
    secret.chars().count() >= MIN_SECRET_CHARS
        && (passwords::is_plain_word(secret)
            || (secret.len() <= MAX_SECRET_BYTES_IN_NAME && is_in_a_name()))
}

/// From now on this name stays as it is, even if somebody's password is the same.
pub fn remember_name(name: &str) {
    if name.len() < MIN_SECRET_CHARS || !NAMES.write().insert(name.to_owned()) {
        return;
    }
    for secret in SECRETS
        .write()
        .iter_mut()
        .filter(|secret| secret.len() <= MAX_SECRET_BYTES_IN_NAME)
    {
        secret.is_word |= secret.finder.find(name.as_bytes()).is_some();
    }
}

fn forms_of(secret: &str) -> impl Iterator<Item = String> {
    let in_url: String = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
    let in_json_twice = in_json(secret).flat_map(|once| Vec::from_iter(in_json(&once)));
    let plain = [secret.to_owned(), in_url].into_iter();
    plain.chain(in_json(secret)).chain(in_json_twice)
}

/// For a token that has long been replaced.
pub fn forget(secret: &str) {
    let forms = BTreeSet::from_iter(forms_of(secret).map(String::into_bytes));
    SECRETS
        .write()
        .retain(|known| !forms.contains(known.finder.needle()));
}

/// From now on the value is removed, also where it is escaped for JSON or a URL.
pub fn remember(secret: &str) {
    let is_known = || {
        SECRETS
            .read()
            .iter()
            .any(|known| known.finder.needle() == secret.as_bytes())
    };
    if secret.chars().count() < MIN_SECRET_CHARS || is_known() {
        return;
    }
    if let Some((scheme, token)) = secret.split_once(' ')
        && ["bearer", "basic", "token"].contains(&scheme.to_ascii_lowercase().as_str())
    {
        remember(token);
    }
    let is_word = is_word(secret);
    let mut secrets = SECRETS.write();
    for form in forms_of(secret) {
        if secrets
            .iter()
            .all(|known| known.finder.needle() != form.as_bytes())
        {
            secrets.push(Secret {
                finder: Finder::new(&form).into_owned(),
                is_word,
            });
        }
    }
    secrets.sort_by_key(|known| std::cmp::Reverse(known.len()));
}

fn replaced(bytes: &[u8]) -> Option<Vec<u8>> {
    replaced_by(bytes, |_| MARK.into())
}

fn replaced_by(bytes: &[u8], mark: impl Fn(&Secret) -> Cow<str>) -> Option<Vec<u8>> {
    let mut result: Option<Vec<u8>> = None;
    for secret in SECRETS.read().iter() {
        let current = result.as_deref().unwrap_or(bytes);
        let (mut next, mut copied) = (Vec::new(), 0);
        for at in secret.finder.find_iter(current) {
            if secret.is_word
                && !passwords::stands_as_password(&current[..at], &current[at + secret.len()..])
            {
                continue;
            }
            next.extend_from_slice(&current[copied..at]);
            next.extend_from_slice(mark(secret).as_bytes());
            copied = at + secret.len();
        }
        if copied > 0 {
            next.extend_from_slice(&current[copied..]);
            result = Some(next);
        }
    }
    result
}

/// Unicode keeps this character for a program's own use.
const REFERENCE: &str = "\u{fdd2}secret:";

fn reference_to(secret: &Secret) -> Cow<'_, str> {
    let digest = super::text::fingerprint(secret.finder.needle());
    format!("{REFERENCE}{digest};").into()
}

/// For what must be stored and later sent as it is: each secret gives way to a reference that [`reveal`] can follow.
pub fn conceal(bytes: Bytes) -> Bytes {
    replaced_by(&bytes, reference_to).map_or(bytes, Bytes::from)
}

/// If one of the secrets is no longer known, the error has the bytes with [`MARK`] in its place.
pub fn reveal(bytes: Bytes) -> Result<Bytes, Bytes> {
    static PATTERN: LazyLock<regex::bytes::Regex> = LazyLock::new(|| {
        regex::bytes::Regex::new(&format!("{REFERENCE}[0-9a-f]+;")).expect("the pattern is valid")
    });
    if !PATTERN.is_match(&bytes) {
        return Ok(bytes);
    }
    let secrets = SECRETS.read();
    let mut is_whole = true;
    let revealed = PATTERN.replace_all(&bytes, |found: &regex::bytes::Captures| {
        let is_meant = |secret: &&Secret| reference_to(secret).as_bytes() == &found[0];
        let secret = secrets.iter().find(is_meant);
        is_whole &= secret.is_some();
        secret.map_or(MARK.as_bytes(), |secret| secret.finder.needle())
    });
    let revealed = Bytes::from(revealed.into_owned());
    if is_whole {
        Ok(revealed)
    } else {
        Err(revealed)
    }
}

/// How much of a stream's end could be the start of a secret, or of what marks a word as one.
pub fn longest_secret_bytes() -> usize {
    let with_context = |secret: &Secret| {
        secret.len()
            + if secret.is_word {
                passwords::CONTEXT_BYTES
            } else {
                0
            }
    };
    SECRETS.read().iter().map(with_context).max().unwrap_or(0)
}

pub fn redact(text: &str) -> Cow<'_, str> {
    replaced(text.as_bytes()).map_or(Cow::Borrowed(text), |bytes| {
        String::from_utf8_lossy(&bytes).into_owned().into()
    })
}

pub fn redact_bytes(bytes: Bytes) -> Bytes {
    replaced(&bytes).map_or(bytes, Bytes::from)
}

/// The keys under which MCP, binaries and our own media hold bytes as base64. Those may be a file of text.
const BLOB_KEYS: [&str; 5] = [
    "blob",
    "data",
    "$toolplane.media",
    "stdout_base64",
    "stderr_base64",
];

fn replaced_in_base64(encoded: &[u8]) -> Option<String> {
    let lenient =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    // In JSON text a slash may be escaped, and some encoders break their lines.
    let encoded = String::from_utf8_lossy(encoded)
        .replace("\\/", "/")
        .replace("\\n", "")
        .replace("\\r", "");
    let bytes = GeneralPurpose::new(&base64::alphabet::STANDARD, lenient)
        .decode(encoded.replace(['\n', '\r'], ""))
        .ok()?;
    replaced(&bytes).map(|clean| BASE64_STANDARD.encode(clean))
}

fn replaced_in_blobs(json: &[u8]) -> Option<Vec<u8>> {
    if SECRETS.read().is_empty() {
        return None;
    }
    let mut result: Option<Vec<u8>> = None;
    for key in BLOB_KEYS {
        let current = result.as_deref().unwrap_or(json);
        let label = format!("\"{key}\":");
        let mut next = Vec::new();
        let mut copied = 0;
        for at in memchr::memmem::find_iter(current, &label) {
            let Some(rest) = current[at + label.len()..]
                .trim_ascii_start()
                .strip_prefix(b"\"")
            else {
                continue;
            };
            let start = current.len() - rest.len();
            let length = memchr::memchr(b'"', rest).unwrap_or(0);
            if let Some(clean) = replaced_in_base64(&rest[..length]).filter(|_| start >= copied) {
                next.extend_from_slice(&current[copied..start]);
                next.extend_from_slice(clean.as_bytes());
                copied = start + length;
            }
        }
        if copied > 0 {
            next.extend_from_slice(&current[copied..]);
            result = Some(next);
        }
    }
    result
}

/// Encoders differ in which ASCII characters they write as `\u00XX`, so a secret has too many spellings to list.
fn has_escaped_secret(json: &[u8]) -> bool {
    if SECRETS.read().is_empty() {
        return false;
    }
    let mut plain = Vec::new();
    let mut copied = 0;
    for at in memchr::memmem::find_iter(json, "\\u00") {
        let digits = json
            .get(at + 4..at + 6)
            .and_then(|digits| str::from_utf8(digits).ok());
        if let Some(byte @ b' '..=b'~') =
            digits.and_then(|digits| u8::from_str_radix(digits, 16).ok())
        {
            plain.extend_from_slice(&json[copied..at]);
            plain.push(byte);
            copied = at + 6;
        }
    }
    if copied == 0 {
        return false;
    }
    plain.extend_from_slice(&json[copied..]);
    replaced(&plain).is_some()
}

/// Keeps the text valid JSON, also where a secret is a number or overlaps an escape.
pub fn redact_json(json: Bytes) -> Bytes {
    let json = replaced_in_blobs(&json).map_or(json, Bytes::from);
    if !has_escaped_secret(&json) {
        let Some(simply) = replaced(&json) else {
            return json;
        };
        if serde_json::from_slice::<serde::de::IgnoredAny>(&simply).is_ok() {
            return simply.into();
        }
    }
    let mut value = super::exact::from_slice(&json).unwrap_or(Value::from(MARK));
    redact_value(&mut value);
    super::exact::to_string(&value).into()
}

fn is_known_word(text: &str) -> bool {
    SECRETS
        .read()
        .iter()
        .any(|secret| secret.is_word && secret.finder.needle() == text.as_bytes())
}

pub fn redact_value(value: &mut Value) {
    match value {
        Value::String(text) => {
            if let Cow::Owned(clean) = redact(text) {
                *text = clean;
            }
        }
        Value::Number(number) if replaced(number.to_string().as_bytes()).is_some() => {
            *value = MARK.into()
        }
        Value::Array(items) => items.iter_mut().for_each(redact_value),
        Value::Object(fields) => {
            if fields.keys().any(|key| replaced(key.as_bytes()).is_some()) {
                *fields = std::mem::take(fields)
                    .into_iter()
                    .map(|(key, item)| (redact(&key).into(), item))
                    .collect();
            }
            for (key, item) in fields {
                match item.as_str() {
                    Some(text) if passwords::is_label(key) && is_known_word(text) => {
                        *item = MARK.into()
                    }
                    Some(text)
                        if BLOB_KEYS.contains(&key.as_str())
                            && let Some(clean) = replaced_in_base64(text.as_bytes()) =>
                    {
                        *item = clean.into()
                    }
                    _ => redact_value(item),
                }
            }
        }
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
    fn a_blob_loses_its_secret_and_stays_base64() {
        remember("in-a-blob-1234");
        let blob =
            |text: &str| serde_json::json!({"resource": {"blob": BASE64_STANDARD.encode(text)}});
        let mut value = blob("key=in-a-blob-1234");
        assert_eq!(
            redact_json(value.to_string().into()),
            blob("key=[redacted]").to_string()
        );
        redact_value(&mut value);
        assert_eq!(value, blob("key=[redacted]"));
    }

    #[test]
    fn a_word_or_a_name_goes_only_where_it_is_a_password() {
        remember("marmalade");
        remember("shop_db_01");
        remember_name("shop_db_01_replica");
        assert_eq!(
            redact("marmalade://marmalade:marmalade@marmalade"),
            "marmalade://marmalade:[redacted]@marmalade"
        );
        assert_eq!(
            redact("shop_db_01_replica PASSWORD=shop_db_01"),
            "shop_db_01_replica PASSWORD=[redacted]"
        );
        let mut value = serde_json::json!({"marmalade": "marmalade", "password": "marmalade"});
        redact_value(&mut value);
        assert_eq!(
            value,
            serde_json::json!({"marmalade": "marmalade", "password": MARK})
        );
    }

    #[test]
    fn json_stays_valid() {
        remember("9081726354");
        remember("with\"quote-secret");
        let json = Bytes::from(r#"{"pin":9081726354,"text":"a with\"quote-secret b"}"#);
        assert_eq!(
            redact_json(json),
            r#"{"pin":"[redacted]","text":"a [redacted] b"}"#
        );
    }
}
