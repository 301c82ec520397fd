//! An embedding program's say in each call.

use serde_json::Value;

use crate::sources::{Payload, Prepared};
use crate::support::exact;
use crate::support::fault::{Class, Fault};

/// A call, as a hook sees it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct CallInfo<'a> {
    /// The canonical id, such as `mcp:linear/list_issues` or `cli:git`.
    pub capability: &'a str,
    /// As they will be sent. For a binary: `args`, and `cwd` and `stdin` where they are given.
    pub arguments: &'a Value,
    /// The run's id.
    pub run: &'a str,
}

type Before = dyn Fn(CallInfo) -> Result<(), String> + Send + Sync;
type After = dyn Fn(CallInfo, &mut Value) -> Result<(), String> + Send + Sync;

#[derive(Default)]
pub struct Hooks {
    pub before: Vec<Box<Before>>,
    pub after: Vec<Box<After>>,
}

impl Hooks {
    pub fn check(&self, call: &Prepared, run: &str) -> Result<(), Fault> {
        if self.before.is_empty() {
            return Ok(());
        }
        let info = CallInfo {
            capability: &call.id,
            arguments: &exact::rounded(&call.arguments),
            run,
        };
        let verdict = self.before.iter().try_for_each(|hook| hook(info));
        verdict.map_err(|why| Fault::new(Class::Permission, why))
    }

    pub fn revise(&self, call: &Prepared, run: &str, payload: Payload) -> Result<Payload, Fault> {
        if self.after.is_empty() {
            return Ok(payload);
        }
        let info = CallInfo {
            capability: &call.id,
            arguments: &exact::rounded(&call.arguments),
            run,
        };
        let original = payload.to_value();
        let mut value = exact::rounded(&original).into_owned();
        let verdict = self
            .after
            .iter()
            .try_for_each(|hook| hook(info, &mut value));
        verdict.map_err(|why| Fault::new(Class::Permission, why).with_unknown_outcome())?;
        exact::unround(&mut value, &original);
        Ok(payload.with_value(&value))
    }
}
