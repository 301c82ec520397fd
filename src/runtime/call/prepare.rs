//! From the bytes that a worker sent to a call that is ready to be judged. This is the work that grows with them.

use bytes::Bytes;
use serde_json::{Map, Value};

use super::replay::fingerprint;
use crate::runtime::discover::Target;
use crate::sandbox::workspace::MOUNT;
use crate::sources::{FindFolder, Prepared, Request, Requester};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, redact};

/// What the host holds for each byte of the arguments, and for each value in them, while a call is under way.
const COST_OF_BYTE: usize = 3;
const COST_OF_VALUE: usize = 200;

pub struct Call {
    pub prepared: Prepared,
    /// Whether the snippet passed `_again=True`.
    pub again: bool,
    pub fingerprint: String,
    /// The arguments as the history keeps them.
    pub recorded: Bytes,
    /// Whether the arguments have the mark that stands for a secret.
    pub has_mark: bool,
    /// Whether one of them is a path under the sandbox's /workspace.
    pub has_sandbox_path: bool,
}

fn has_sandbox_path(json: &str) -> bool {
    memchr::memmem::find_iter(json.as_bytes(), MOUNT).any(|at| {
        let (before, after) = (&json[..at], &json[at + MOUNT.len()..]);
        let starts_value = before.ends_with(['"', '=', '\'']) || before.ends_with("://");
        // A binary's `_cwd` is translated, and follows its arguments.
        starts_value && after.starts_with(['/', '"']) && !before.ends_with(r#"],"cwd":""#)
    })
}

/// About how much memory this JSON takes once it is parsed, found without parsing it.
pub fn cost_of(json: &[u8]) -> usize {
    let mut values: usize = 1;
    let mut is_in_string = false;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => is_in_string = !is_in_string,
            b',' | b'[' | b'{' if !is_in_string => values += 1,
            _ => {}
        }
    }
    json.len()
        .saturating_mul(COST_OF_BYTE)
        .saturating_add(values.saturating_mul(COST_OF_VALUE))
}

/// `body` is `[positional, keywords]`.
pub async fn prepare(
    target: Target,
    body: Bytes,
    raw: bool,
    find_folder: FindFolder,
    requester: Requester,
) -> Result<Call, Fault> {
    let (positional, mut keywords): (Vec<Value>, Map<String, Value>) = exact::from_slice(&body)
        .map_err(|error| {
            Fault::new(
                Class::Value,
                format!("the arguments cannot be sent: {error}"),
            )
            .with_hint("They may nest 100 levels deep at most.")
        })?;
    let again = keywords
        .shift_remove("_again")
        .is_some_and(|again| again == true);
    let request = Request {
        listed: target.listed,
        positional,
        keywords,
        raw,
        find_folder,
    };
    let prepared = target.source.prepare(request, &requester).await?;
    let json = exact::to_string(&prepared.arguments);
    Ok(Call {
        again,
        fingerprint: fingerprint(&prepared.id, &prepared.arguments, raw),
        has_mark: json.contains(redact::MARK),
        has_sandbox_path: has_sandbox_path(&json),
        recorded: redact::redact_json(json.into()),
        prepared,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_of_the_sandbox_is_told_from_its_lookalikes() {
        for (json, expected) in [
            (r#"{"path":"/workspace/o.xlsx"}"#, true),
            (r#"{"args":["--out=/workspace"]}"#, true),
            (r#"{"uri":"file:///workspace/a"}"#, true),
            (r#"{"args":[],"cwd":"/workspace/a"}"#, false),
            (r#"["/home/me/workspace/a","/workspaces/a"]"#, false),
        ] {
            assert_eq!(has_sandbox_path(json), expected, "{json}");
        }
    }

    #[test]
    fn only_what_stands_outside_strings_counts_as_values() {
        for (json, values) in [
            ("1", 1),
            ("[0,0,0]", 4),
            (r#"["a,b,[c"]"#, 2),
            (r#"["\",,,",{"a":"\\"},1]"#, 5),
        ] {
            assert_eq!(
                cost_of(json.as_bytes()),
                json.len() * COST_OF_BYTE + values * COST_OF_VALUE,
                "{json}"
            );
        }
    }
}
