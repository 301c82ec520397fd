//! What is kept of a call, beside its arguments, so that a later run can know it again.

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use serde::{Deserialize, Serialize};

use crate::catalog::Effect;

/// The column `position` holds this as JSON. The releases that had a number there refuse to resume such a run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Identity {
    /// [`Self::VERSION`], or 1 for a row that has only a number.
    #[serde(rename = "v")]
    pub version: u8,
    /// Which mention of its tool in the code made the call.
    #[serde(skip_serializing_if = "is_default")]
    pub site: u32,
    /// How many such mentions the code has. Where two runs agree in this, a site means the same in both.
    #[serde(skip_serializing_if = "is_default")]
    pub sites: u32,
    /// A checksum of each word of the item that the code was working on.
    #[serde(skip_serializing_if = "is_default")]
    pub item: Vec<u32>,
    /// A hash of its `_key`.
    #[serde(skip_serializing_if = "is_default")]
    pub key: Option<String>,
    /// The uuids and random values in its arguments.
    #[serde(skip_serializing_if = "is_default")]
    pub made_up: Vec<String>,
    /// For each of those, a checksum of the lines of code that drew it, or 0 if they are not known.
    #[serde(skip_serializing_if = "is_default")]
    pub drawn_at: Vec<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub raw: bool,
    /// For a stateful server: the unbroken row of calls that this one was part of.
    #[serde(skip_serializing_if = "is_default")]
    pub streak: Option<String>,
    /// For a replayed call: the call whose result it got.
    #[serde(skip_serializing_if = "is_default")]
    pub original: Option<i64>,
    /// Whether toolplane made the call itself, to see if a reused read still holds.
    #[serde(skip_serializing_if = "is_default")]
    pub is_check: bool,
    /// For a call of a run that plans.
    #[serde(skip_serializing_if = "is_default")]
    pub step: Option<Box<Step>>,
    /// For a call that a plan has sent: the id of its planned row.
    #[serde(skip_serializing_if = "is_default")]
    pub planned: Option<i64>,
}

/// What it takes to make a call with no snippet.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub name: String,
    /// `[positional, keywords]`, with the tokens of stand-ins, and with a reference in the place of each secret.
    pub body: String,
    pub is_patient: bool,
    pub effect: Effect,
    /// How many of the plan's first calls must have ended before it is sent.
    pub after: usize,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Identity {
    pub const VERSION: u8 = 2;

    /// Whether the run that made the call knew nothing of items and made-up values.
    pub fn is_of_format_1(&self) -> bool {
        self.version < Self::VERSION
    }

    pub(super) fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

impl FromSql for Identity {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        if let ValueRef::Integer(_) = value {
            return Ok(Self {
                version: 1,
                ..Self::default()
            });
        }
        serde_json::from_str(value.as_str()?).map_err(FromSqlError::other)
    }
}
