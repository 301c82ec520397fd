//! The two things that are compared: a call that is about to be sent, and the record of an earlier one.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use regex::Regex;

use super::saying::Saying;
use super::times::Window;
use super::undoing::Deed;
use crate::catalog::Safety;
use crate::policy::Basis;
use crate::runtime::call::prepare::{Call, HEAVY_BYTES};
use crate::sandbox::protocol::CallSite;
use crate::store::history::{CallState, EarlierCall, Identity};
use crate::support::offload;

/// A run of format 1 did not say what it had made up, so anything like the result of `uuid4()` counts.
static UUID: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = "[0-9a-f]{8}-?[0-9a-f]{4}-?4[0-9a-f]{3}-?[89ab][0-9a-f]{3}-?[0-9a-f]{12}";
    Regex::new(pattern).expect("the pattern is valid")
});

pub struct Candidate {
    pub capability: String,
    pub fingerprint: String,
    /// As the history keeps them.
    pub arguments: Bytes,
    pub saying: Saying,
    pub identity: Arc<Identity>,
    pub site: Arc<CallSite>,
    /// The text behind `identity.key`.
    pub key: Option<String>,
    /// What the run itself made up for it, before any of that gave way to recorded values.
    pub drawn: Vec<String>,
    pub safety: Safety,
    pub takes_sql: bool,
    /// It waves through a call that would otherwise be held.
    pub again: bool,
    pub window: Window,
}

impl Candidate {
    /// The two times are those of its run's start and of now.
    pub async fn of(call: &Call, from_ms: i64, until_ms: i64) -> Self {
        let capability = call.prepared.id.clone();
        let arguments = call.recorded.clone();
        let identity = call.identity.clone();
        let read = move || Saying::new(&capability, &arguments, &identity.made_up, identity.raw);
        Self {
            capability: call.prepared.id.clone(),
            fingerprint: call.fingerprint.clone(),
            arguments: call.recorded.clone(),
            saying: offload::work(call.recorded.len() > HEAVY_BYTES, read).await,
            identity: call.identity.clone(),
            site: call.site.clone(),
            key: call.key.clone(),
            drawn: call.identity.made_up.clone(),
            safety: call.prepared.safety,
            takes_sql: matches!(call.prepared.decision.judged.basis, Basis::Sql(_)),
            again: call.again,
            window: Window { from_ms, until_ms },
        }
    }

    pub fn with_drawn(self, drawn: Vec<String>) -> Self {
        Self { drawn, ..self }
    }

    pub fn deed(&self) -> Deed {
        Deed::new(&self.saying, self.safety, &self.identity.item)
    }

    pub fn is_harmless(&self) -> bool {
        self.safety.may_be_repeated() || self.again
    }
}

pub struct Record {
    pub call: EarlierCall,
    pub saying: Saying,
}

impl Record {
    pub fn new(mut call: EarlierCall) -> Self {
        if call.identity.is_of_format_1() {
            let uuids = UUID.find_iter(&call.arguments);
            call.identity.made_up = uuids.map(|found| found.as_str().to_owned()).collect();
        }
        let saying = Saying::new(
            &call.capability,
            call.arguments.as_bytes(),
            &call.identity.made_up,
            call.identity.raw,
        );
        Self { call, saying }
    }

    pub fn is_write(&self) -> bool {
        self.call.safety != Safety::Reads
    }

    pub fn deed(&self) -> Deed {
        Deed::new(&self.saying, self.call.safety, &self.call.identity.item)
    }

    pub fn is_finished(&self) -> bool {
        self.call.state == CallState::Done
    }

    pub fn window(&self) -> Window {
        Window {
            from_ms: self.call.run_started_ms,
            until_ms: self.call.sent_at_ms(),
        }
    }

    pub fn items(&self, call: &Candidate) -> Items {
        let earlier = &self.call.identity.item;
        let now = &call.identity.item;
        if earlier.is_empty() || now.is_empty() {
            Items::Unknown
        } else if earlier == now {
            Items::Same
        } else if now.iter().any(|word| earlier.contains(word)) {
            Items::Overlapping
        } else {
            Items::Apart
        }
    }

    /// Two calls that the code has named differently are never the same.
    pub fn has_another_key(&self, call: &Candidate) -> bool {
        let keys = self.call.identity.key.as_ref();
        let keys = keys.zip(call.identity.key.as_ref());
        keys.is_some_and(|(earlier, now)| earlier != now)
    }

    /// Whether its key was one of its arguments, and the call has something else in that. Two steps then share a key.
    pub fn has_its_key_elsewhere(&self, call: &Candidate) -> bool {
        let mut keys = self
            .saying
            .leaves
            .iter()
            .filter(|leaf| Some(&leaf.text) == call.key.as_ref());
        keys.any(|key| {
            let mut now = call
                .saying
                .leaves
                .iter()
                .filter(|leaf| leaf.path == key.path)
                .peekable();
            now.peek().is_some() && now.all(|leaf| !leaf.text.contains(&key.text))
        })
    }

    /// Whether the two have lists of different lengths, as after a change to the size of a batch.
    pub fn is_another_batch(&self, call: &Candidate) -> bool {
        fn lengths(saying: &Saying) -> HashMap<&str, usize> {
            let mut lengths = HashMap::new();
            for leaf in &saying.leaves {
                *lengths.entry(leaf.path.as_str()).or_default() += 1;
            }
            lengths
        }
        let now = lengths(&call.saying);
        let differs = |(path, length): (&str, usize)| now.get(path).is_some_and(|it| *it != length);
        lengths(&self.saying).into_iter().any(differs)
    }

    /// For a call with the same outline. A time that is not the run's own reading of the clock is part of what it says.
    pub fn differs_only_in_what_was_made_up(&self, call: &Candidate) -> bool {
        let mut pairs = self.saying.blanks.iter().zip(&call.saying.blanks);
        pairs.all(|(earlier, now)| {
            let Some((then, time)) = earlier.time.zip(now.time) else {
                return true;
            };
            let is_present = then.is_present_in(self.window()) && time.is_present_in(call.window);
            let may_be_the_clock = is_present || self.items(call) == Items::Same;
            earlier.text == now.text
                || may_be_the_clock
                    && time.has_moved_with_the_clock(call.window, then, self.window())
        })
    }
}

/// What the code was working on at two calls: the variables of its loops, and the arguments of its functions.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Items {
    Same,
    /// They have a word in common, as two rows of a table may, or one row before and after a correction.
    Overlapping,
    Apart,
    /// One of the calls was outside any loop, or is of format 1.
    Unknown,
}

/// The part of a capability's id that names its source.
pub fn source_of(capability: &str) -> &str {
    capability.split('/').next().unwrap_or(capability)
}
