//! Preparing a call of a capability that has a JSON Schema for its arguments. Most kinds of source start with this.

use std::sync::Arc;

use serde_json::Value;

use super::source::{Origin, Prepared, Reply, Request, Requester, Sender, Source};
use crate::catalog::Capability;
use crate::catalog::stubs::Stub;
use crate::support::fault::{Class, Fault};
use crate::support::text;

const SIGNATURE_CHARS: usize = 1500;

/// The sender of a call that policy denies, which the pipeline never sends.
pub struct Refused;

#[async_trait::async_trait]
impl Sender for Refused {
    async fn send(&self, _: &Value, _: Origin<'_>) -> Result<Reply, Fault> {
        Err(Fault::new(Class::Permission, "policy denies this call"))
    }
}

/// `sender` makes what will send the call, given the capability and whether its raw result is wanted.
pub fn prepare<S: Sender + 'static>(
    source: &dyn Source,
    request: Request,
    requester: &Requester,
    sender: impl FnOnce(Arc<Capability>, bool) -> S,
) -> Result<Prepared, Fault> {
    let (catalog, at) = request
        .listed
        .ok_or_else(|| Fault::new(Class::Lookup, "the call names no capability"))?;
    let capability = &catalog.capabilities[at];
    let decision = source.decide(capability, None, &requester.permissions);
    let signature = capability.signature();
    let mut notes = Vec::new();
    let arguments = if decision.is_denied() {
        // The refusal matters more than a mistake in the arguments, and the signature is not to be shown.
        let bound = signature.bind(
            capability.input(),
            request.positional,
            request.keywords.clone(),
        );
        bound.map_or(request.keywords, |bound| bound.arguments)
    } else {
        let bound = signature
            .bind(capability.input(), request.positional, request.keywords)
            .map_err(|problem| {
                let stub = Stub {
                    catalog: &catalog,
                    at,
                    observed: None,
                };
                let message = format!(
                    "{} {problem}. Its signature: await {}",
                    catalog.shown_name(at),
                    stub.signature(SIGNATURE_CHARS)
                );
                let hint = format!(
                    "Nothing was sent. get_capability_schemas([{:?}]) describes each parameter.",
                    capability.id
                );
                Fault::new(Class::Type, message).with_hint(hint)
            })?;
        notes.extend(bound.unlisted.iter().take(20).map(|keyword| {
            format!(
                "{} lists no parameter `{}`{}; it was sent all the same, and may have been ignored.",
                capability.id,
                text::one_line(keyword, 80),
                signature.suggestion(keyword)
            )
        }));
        if let Some(last) = notes.last_mut() {
            let stub = Stub {
                catalog: &catalog,
                at,
                observed: None,
            };
            *last += &format!(" Its signature: await {}", stub.signature(500));
        }
        bound.arguments
    };
    let arguments = Value::Object(arguments);
    let decision = if decision.depends {
        source.decide(capability, Some(&arguments), &requester.permissions)
    } else {
        decision
    };
    Ok(Prepared {
        id: capability.id.clone(),
        arguments,
        safety: decision.judged.safety(capability.idempotent),
        decision,
        notes,
        time_limit: None,
        slots: None,
        pacer: None,
        is_worth_observing: !request.raw && capability.is_worth_observing(),
        sender: Box::new(sender(capability.clone(), request.raw)),
    })
}
