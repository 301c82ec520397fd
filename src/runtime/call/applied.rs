//! What a call brings along when a plan makes it, in place of a snippet.

use std::sync::atomic::AtomicBool;

use super::refusals;
use crate::catalog::Effect;
use crate::policy::Decision;
use crate::sources::{Form, Payload, Prepared, Reply};
use crate::store::history::{CallState, Identity};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, offload, text};

pub struct Applied {
    /// That of its planned row, which it names.
    pub identity: Identity,
    /// An earlier call that it sends again.
    pub replaces: Option<i64>,
    /// As they were shown. A call whose stand-ins have been filled in has another fingerprint by now.
    pub capability: String,
    pub fingerprint: Option<String>,
    /// The effect that the user has said yes to, and the rule that had asked.
    pub approved: Option<(Effect, String)>,
    /// While this is false, the call can be dropped and has not been sent.
    pub is_in_flight: AtomicBool,
}

impl Applied {
    pub fn is_as_shown(&self, call: &Prepared, fingerprint: &str) -> bool {
        call.id == self.capability && self.fingerprint.as_ref().is_none_or(|it| it == fingerprint)
    }

    /// A real value may make a call graver than it was shown, or bring it under another rule.
    pub fn is_approved(&self, decision: &Decision) -> bool {
        self.approved.as_ref().is_some_and(|(effect, rule)| {
            decision.judged.effect <= *effect && (decision.is_for_effect || decision.rule == *rule)
        })
    }
}

/// No code looks at the result of a planned call, so a refusal in it has to be noticed here.
pub async fn with_true_state(reply: Reply) -> Reply {
    if reply.state != CallState::Done || reply.payload.form == Form::Bytes {
        return reply;
    }
    let judge = |reply: Reply| Reply {
        state: refusals::state_of(&reply.payload.to_value()),
        ..reply
    };
    offload::work(reply.payload.body.len() > offload::LARGE_BYTES, move || {
        judge(reply)
    })
    .await
}

/// For a result that a snippet would have been given, though its call is not done.
pub fn failure(call: &Prepared, state: CallState, payload: &Payload) -> Fault {
    let result = payload.to_value();
    let said = match (call.sender.command_line(), result["exit_code"].as_i64()) {
        (Some(_), Some(code)) => {
            let streams =
                ["stderr", "stdout"].map(|stream| result[stream].as_str().unwrap_or_default());
            format!("exited with {code}: {}", streams.join(" "))
        }
        _ => format!("answered {}", exact::to_string(&result)),
    };
    let message = format!(
        "{} {}",
        text::one_line(&call.headline(), 300),
        text::one_line(&said, 1000)
    );
    Fault {
        outcome_unknown: state == CallState::Unknown,
        ..Fault::new(Class::Tool, message)
    }
}
