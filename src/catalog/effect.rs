//! What a call does to the world, and what its source says of that.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Each is graver than the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Read,
    Write,
    Destroy,
}

impl Effect {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Destroy => "destroy",
        }
    }

    /// For `effect:write` and `effect:destroy` in a policy.
    pub fn of_entry(entry: &str) -> Option<Self> {
        let name = entry.strip_prefix("effect:")?;
        [Self::Write, Self::Destroy]
            .into_iter()
            .find(|effect| effect.name() == name)
    }
}

/// What a source says of a capability. A guess from its name can move the effect between `least` and `most`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Declared {
    pub effect: Effect,
    pub least: Effect,
    pub most: Effect,
}

impl Declared {
    pub const NOTHING: Self = Self {
        effect: Effect::Write,
        least: Effect::Read,
        most: Effect::Destroy,
    };

    pub const fn exactly(effect: Effect) -> Self {
        Self {
            effect,
            least: effect,
            most: effect,
        }
    }

    const fn at_least(effect: Effect) -> Self {
        Self {
            most: Effect::Destroy,
            ..Self::exactly(effect)
        }
    }

    /// MCP takes a missing `destructiveHint` for true. Then "never delete" would stop nearly every write, so we do not.
    pub fn by_annotations(annotations: &Value) -> Self {
        let only_reads = annotations["readOnlyHint"].as_bool();
        let destroys = annotations["destructiveHint"].as_bool();
        match (only_reads, destroys) {
            (Some(true), _) => Self::exactly(Effect::Read),
            (_, Some(true)) => Self::exactly(Effect::Destroy),
            (Some(false), Some(false)) => Self::exactly(Effect::Write),
            (Some(false), None) => Self::at_least(Effect::Write),
            (None, Some(false)) => Self {
                most: Effect::Write,
                ..Self::NOTHING
            },
            (None, None) => Self::NOTHING,
        }
    }

    pub fn by_method(method: &str) -> Self {
        Self::at_least(match method {
            "GET" | "HEAD" | "OPTIONS" | "QUERY" => Effect::Read,
            "DELETE" => Effect::Destroy,
            _ => Effect::Write,
        })
    }
}

/// Whether a call can be sent again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Safety {
    /// It is known to only read.
    Reads,
    /// It may change something, but sending it twice does no further harm.
    Idempotent,
    /// It must not be sent twice.
    Once,
}

impl Safety {
    pub fn may_be_repeated(self) -> bool {
        self != Self::Once
    }
}
