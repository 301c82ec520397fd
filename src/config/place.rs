//! A config's text and its file, for errors that name a line.

use std::path::Path;

use crate::support::error::Error;
use crate::support::text::{line_at, nearest};

pub struct Place<'a> {
    pub text: &'a str,
    pub path: &'a Path,
    /// The file that this one extends, where a key is looked for next.
    pub base: Option<&'a Place<'a>>,
}

impl<'a> Place<'a> {
    pub fn new(text: &'a str, path: &'a Path) -> Self {
        Self {
            text,
            path,
            base: None,
        }
    }

    fn has(&self, keys: &[&str]) -> bool {
        toml_edit::Document::parse(self.text).is_ok_and(|document| {
            let mut keys = keys.iter();
            keys.try_fold(document.as_item(), |item, key| item.get(key))
                .is_some()
        })
    }

    fn at(&self, offset: Option<usize>) -> String {
        match offset {
            Some(offset) => format!(
                "{}:{}",
                self.path.display(),
                line_at(self.text.as_bytes(), offset)
            ),
            None => self.path.display().to_string(),
        }
    }

    /// The line of the deepest of these keys that exists.
    pub fn of(&self, keys: &[&str]) -> String {
        if let Some(base) = self.base.filter(|base| !self.has(keys) && base.has(keys)) {
            return base.of(keys);
        }
        let document = toml_edit::Document::parse(self.text).ok();
        let (mut table, mut offset) = (
            document
                .as_ref()
                .and_then(|document| document.as_item().as_table_like()),
            None,
        );
        for key in keys {
            let Some((key, item)) = table.and_then(|table| table.get_key_value(key)) else {
                break;
            };
            offset = key.span().map(|span| span.start).or(offset);
            table = item.as_table_like();
        }
        self.at(offset)
    }

    pub fn error(&self, keys: &[&str], message: impl std::fmt::Display) -> Error {
        Error::usage(format!("{}: {message}", self.of(keys)))
    }

    /// Never quotes the line, which may hold a secret.
    pub fn explain(&self, error: &toml::de::Error) -> Error {
        let offset = error.span().map(|span| span.start);
        let (place, message) = (self.at(offset), error.message().trim());
        let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
        if let (true, [wrong, valid @ ..]) = (message.starts_with("unknown "), &quoted[..]) {
            let what = if message.starts_with("unknown field") {
                "key"
            } else {
                "value"
            };
            let hint = match nearest(wrong, valid, 1).first() {
                Some(near) => format!("Did you mean `{near}`?"),
                None => format!("The valid {what}s here are: {}.", valid.join(", ")),
            };
            return Error::usage(format!("{place}: unknown {what} `{wrong}`")).with_hint(hint);
        }
        let start = offset
            .and_then(|offset| self.text.get(..offset))
            .map_or(0, |before| before.rfind('\n').map_or(0, |at| at + 1));
        let line = self.text[start..].lines().next().unwrap_or_default();
        let (message, hint) =
            if line.contains('\\') && (message.contains("escape") || message.contains("unicode")) {
                (
                    "a backslash in double quotes starts an escape",
                    WINDOWS_PATH,
                )
            } else if line.contains(['“', '”', '‘', '’']) {
                (message, "Replace the curly quotes with straight ones.")
            } else if line.contains('\u{a0}') {
                (
                    message,
                    "Replace the non-breaking space with an ordinary one.",
                )
            } else if self.text.trim_start().starts_with('{') {
                (
                    "this is JSON, not TOML",
                    "Bring its servers in with `toolplane mcp import --from FILE`.",
                )
            } else if let Some((found, expected)) = message
                .rsplit_once(", expected ")
                .filter(|_| message.starts_with("invalid "))
            {
                let found = found
                    .split(": ")
                    .nth(1)
                    .and_then(|found| found.split(['`', '"']).next())
                    .unwrap_or_default()
                    .trim();
                let expected = match expected {
                    "f64" => "a number",
                    "usize" | "u16" => "a whole number in range",
                    "a sequence" => "a list",
                    other if other.starts_with("a nonzero") => "a whole number above 0",
                    other if other.starts_with("struct ") || other == "a map" => "a table",
                    other => other,
                };
                let key = line
                    .split_once('=')
                    .map_or(String::new(), |(key, _)| format!(" in `{}`", key.trim()));
                let hint =
                    "Text takes quotes; numbers, true and false take none; lists go in [brackets].";
                return Error::usage(format!(
                    "{place}: expected {expected}{key}, and this {found} is not one"
                ))
                .with_hint(hint);
            } else {
                (
                    message,
                    "Correct that line, then run `toolplane config check`.",
                )
            };
        Error::usage(format!("{place}: {message}")).with_hint(hint)
    }
}

pub const WINDOWS_PATH: &str =
    r"Write a Windows path in single quotes ('C:\Users\me'), or with forward slashes.";
