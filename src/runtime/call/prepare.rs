//! From the bytes that a worker sent to a call that is ready to be judged. This is the work that grows with them.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use super::applied::Applied;
use crate::runtime::discover::Target;
use crate::sandbox::protocol::CallSite;
use crate::sandbox::workspace::MOUNT;
use crate::sources::{FindFolder, Prepared, Request, Requester, Source};
use crate::store::history::{CallStart, Identity};
use crate::support::fault::{Class, Fault};
use crate::support::stand_in::{self, Blanks};
use crate::support::{exact, redact, text};

/// Larger arguments are parsed and checked on a blocking thread.
pub const HEAVY_BYTES: usize = 32 << 10;
/// What the host holds for each byte of the arguments, and for each value in them, while a call is under way.
const COST_OF_BYTE: usize = 3;
const COST_OF_VALUE: usize = 200;

/// How a snippet wants a call to be made.
#[derive(Clone, Default)]
pub struct Manner {
    /// Whether it wants the source's own result, untouched.
    pub raw: bool,
    /// Whether a tool's own refusal for rate is sent again, as in `call_many`.
    pub is_patient: bool,
    pub site: Arc<CallSite>,
    /// Whether toolplane makes it, to see if a reused read still holds.
    pub is_check: bool,
    /// The `call_many` that it is part of.
    pub batch: Option<u64>,
    /// The plan whose stand-ins it may have, and how many of that plan's calls it has to come after.
    pub plan: Option<Arc<str>>,
    pub after: usize,
    /// There is this when a plan makes the call.
    pub applied: Option<Arc<Applied>>,
}

/// A call as the snippet wrote it.
#[derive(Clone)]
pub struct Spelt {
    pub name: Arc<str>,
    /// `[positional, keywords]`.
    pub body: Bytes,
    pub manner: Manner,
}

impl Spelt {
    pub fn is_heavy(&self) -> bool {
        self.body.len() > HEAVY_BYTES
    }
}

pub struct Call {
    pub prepared: Prepared,
    pub source: Arc<dyn Source>,
    /// The stand-ins among its arguments. A call that has any is never sent.
    pub blanks: Blanks,
    /// Whether the snippet passed `_again=True`.
    pub again: bool,
    /// Its `_key`, as text.
    pub key: Option<String>,
    pub site: Arc<CallSite>,
    pub identity: Arc<Identity>,
    pub fingerprint: String,
    /// The arguments as the history keeps them.
    pub recorded: Bytes,
    /// Whether the arguments have the mark that stands for a secret.
    pub has_mark: bool,
    /// Whether one of them is a path under the sandbox's /workspace.
    pub has_sandbox_path: bool,
}

impl Call {
    pub fn record(&self, replaces: Option<i64>) -> CallStart<'_> {
        CallStart {
            capability: &self.prepared.id,
            fingerprint: &self.fingerprint,
            identity: self.identity.clone(),
            safety: self.prepared.safety,
            replaces,
            index: None,
            arguments: self.recorded.clone(),
        }
    }
}

/// It writes each object's keys in order, without a copy of the value.
struct Sorted<'a>(&'a Value);

impl Serialize for Sorted<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Array(items) => serializer.collect_seq(items.iter().map(Sorted)),
            Value::Object(fields) => {
                let mut fields = Vec::from_iter(fields);
                fields.sort_unstable_by_key(|(key, _)| *key);
                serializer.collect_map(fields.into_iter().map(|(key, value)| (key, Sorted(value))))
            }
            other => other.serialize(serializer),
        }
    }
}

/// It is the same for the same arguments, in whatever order they were written. Stored runs depend on its form.
pub fn fingerprint(capability: &str, arguments: &Value, raw: bool) -> String {
    let mut spelt = format!("{capability} {raw} ").into_bytes();
    spelt.extend(exact::to_vec(&Sorted(arguments)).unwrap_or_default());
    text::fingerprint(spelt)
}

/// Stored runs depend on its form.
pub fn identity_of(manner: &Manner, key: Option<&str>) -> Identity {
    let site = &manner.site;
    let checksum = |word: &String| crc32fast::hash(word.to_lowercase().as_bytes());
    let is_no_secret = |value: &&String| redact::redact(value) == **value;
    if let Some(applied) = &manner.applied {
        return Identity {
            key: key.map(text::fingerprint),
            ..applied.identity.clone()
        };
    }
    let origins = site.made_up.iter().zip(&site.drawn_at);
    let origins = origins.filter(|(value, _)| is_no_secret(value));
    Identity {
        version: Identity::VERSION,
        site: site.mentions.0,
        sites: site.mentions.1,
        item: site.item.iter().map(checksum).collect(),
        key: key.map(text::fingerprint),
        made_up: site.made_up.iter().filter(is_no_secret).cloned().collect(),
        drawn_at: origins.map(|(_, origin)| *origin).collect(),
        raw: manner.raw,
        is_check: manner.is_check,
        ..Identity::default()
    }
}

/// Takes one of our own keywords out of a call, unless the capability has a parameter of that name.
fn take_ours(keyword: &str, keywords: &mut Map<String, Value>, target: &Target) -> Option<Value> {
    keywords.get(keyword)?;
    let is_its_own = target.listed.as_ref().is_some_and(|(catalog, at)| {
        let parameters = &catalog.capabilities[*at].signature().parameters;
        parameters.iter().any(|parameter| parameter.name == keyword)
    });
    if is_its_own {
        return None;
    }
    keywords
        .shift_remove(keyword)
        .filter(|value| !value.is_null())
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

/// What a snippet gets for using the text of a stand-in once its plan has ended.
pub fn stale_stand_in() -> Fault {
    let message =
        "this has the text of a stand-in, which stood for a result in a plan that has ended";
    Fault::new(Class::Value, message).with_hint("Nothing was sent or written. Once the plan is applied, `await get_run(...)` has the real result.")
}

/// A call's positional arguments, its keywords, and the stand-ins that they have.
type Unpacked = (Vec<Value>, Map<String, Value>, Blanks);

/// `[positional, keywords]`, with a blank for each of the plan's stand-ins.
fn parse(body: &[u8], plan: Option<&str>) -> Result<Unpacked, Fault> {
    let unsendable = |error: serde_json::Error| {
        Fault::new(
            Class::Value,
            format!("the arguments cannot be sent: {error}"),
        )
        .with_hint("They may nest 100 levels deep at most.")
    };
    let Some(plan) = plan.filter(|_| stand_in::has_trace(&String::from_utf8_lossy(body))) else {
        let (positional, keywords) = exact::from_slice(body).map_err(unsendable)?;
        return Ok((positional, keywords, Blanks::default()));
    };
    let mut both = exact::from_slice(body).map_err(unsendable)?;
    let changed = || {
        Fault::new(
            Class::PlanEnds,
            "a text that has a result in it, and was changed",
        )
    };
    let blanks = Blanks::make(&mut both).ok_or_else(changed)?;
    if blanks.0.iter().any(|stand_in| stand_in.run != plan) {
        return Err(stale_stand_in());
    }
    let (positional, keywords) = serde_json::from_value(both).map_err(unsendable)?;
    Ok((positional, keywords, blanks))
}

pub async fn prepare(
    target: Target,
    Spelt { body, manner, .. }: Spelt,
    find_folder: FindFolder,
    requester: Requester,
) -> Result<Call, Fault> {
    let (positional, mut keywords, blanks) = parse(&body, manner.plan.as_deref())?;
    let raw = manner.raw;
    let again = take_ours("_again", &mut keywords, &target).is_some_and(|again| again == true);
    let key = take_ours("_key", &mut keywords, &target).map(|key| exact::to_word(&key));
    let request = Request {
        listed: target.listed,
        positional,
        keywords,
        raw,
        find_folder,
    };
    let prepared = target.source.clone().prepare(request, &requester).await;
    let prepared = prepared.map_err(|fault| match blanks.0.first() {
        // The fault is about a blank, and the real value may well fit.
        Some(first) if stand_in::is_in(fault.message.as_bytes()) => Fault::new(
            Class::PlanEnds,
            format!("checking a call that takes {}", first.label()),
        ),
        _ => fault,
    })?;
    let mut json = exact::to_string(&prepared.arguments);
    let fingerprint = if blanks.0.is_empty() {
        // Policy has taken it for a blank.
        if stand_in::is_in(json.as_bytes()) {
            return Err(stale_stand_in());
        }
        fingerprint(&prepared.id, &prepared.arguments, raw)
    } else {
        json = blanks.labelled(&json).into_owned();
        fingerprint(&prepared.id, &json.as_str().into(), raw)
    };
    Ok(Call {
        again,
        identity: identity_of(&manner, key.as_deref()).into(),
        key,
        site: manner.site,
        fingerprint,
        source: target.source,
        blanks,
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
    fn a_fingerprint_keeps_the_form_that_stored_runs_have() {
        let arguments = serde_json::json!({"b": [{"z": 1, "y": 2.5}], "a": null});
        assert_eq!(
            fingerprint("mcp:s/t", &arguments, false),
            text::fingerprint(r#"mcp:s/t false {"a":null,"b":[{"y":2.5,"z":1}]}"#)
        );
    }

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
