//! Telling from a result's body that its call was refused, though the source reported no error. It does no I/O.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use crate::store::history::CallState;

/// An object with nothing but these has no result in it.
const KEYS_OF_ERRORS: &str = "error errors message code status status_code statusCode body detail details error_description error_code type";

const KEYS_OF_FAILURES: &str = "error errors exit_code exitCode returncode return_code";

static START_OF_ERROR: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?i)^\W{0,8}((\w+ )?error:|error executing|failed to |failed:|(permission|access) denied)";
    Regex::new(pattern).expect("the pattern is valid")
});

fn says_something(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => false,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
        Value::Bool(true) => true,
    }
}

/// A plain refusal has `Failed`, and can be sent again. What only sounds like one has `Unknown`.
pub fn state_of(result: &Value) -> CallState {
    let fields = match result {
        Value::Object(fields) => fields,
        Value::String(text) if START_OF_ERROR.is_match(text) => return CallState::Unknown,
        _ => return CallState::Done,
    };
    if let (1, Some(inner)) = (fields.len(), fields.get("result")) {
        return state_of(inner);
    }
    let has_error = KEYS_OF_FAILURES
        .split(' ')
        .any(|key| says_something(&result[key]));
    // Beside other fields, such a status may be that of the thing which was changed.
    let is_bad = |status: &Value| {
        ["failed", "failure"].map(Value::from).contains(status)
            || status
                .as_u64()
                .is_some_and(|code| (400..600).contains(&code))
    };
    let has_bad_status = ["status", "status_code", "statusCode"]
        .iter()
        .any(|key| is_bad(&result[*key]));
    let is_of_errors = |(key, value): (&String, &Value)| {
        KEYS_OF_ERRORS.split(' ').any(|it| it == key) || !says_something(value)
    };
    match (
        result["ok"].as_bool().or(result["success"].as_bool()),
        result["isError"] == true,
    ) {
        (Some(false), _) | (_, true) => CallState::Failed,
        (Some(true), _) => CallState::Done,
        _ if (has_error || result["status"] == "error") && fields.iter().all(is_of_errors) => {
            CallState::Failed
        }
        _ if has_bad_status && fields.iter().all(is_of_errors) => CallState::Unknown,
        // GraphQL and bulk operations report what failed beside what went through.
        _ if has_error || result["status"] == "error" => CallState::Unknown,
        _ => CallState::Done,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::CallState::{Done, Failed, Unknown};
    use super::*;

    #[test]
    fn only_a_plain_refusal_may_be_sent_again() {
        for (result, expected) in [
            (json!({"ok": false, "error": "channel_not_found"}), Failed),
            (json!({"success": false}), Failed),
            (json!({"error": {"code": 7}}), Failed),
            (json!({"data": null, "errors": [{"message": "no"}]}), Failed),
            (json!({"status": "error", "message": "no"}), Failed),
            (
                json!({"data": {"a": 1}, "errors": [{"message": "no"}]}),
                Unknown,
            ),
            (json!({"errors": true, "items": [1]}), Unknown),
            (json!("Error: no such sheet"), Unknown),
            (json!({"ok": true, "error": "a warning"}), Done),
            (json!({"id": 3, "error": null, "errors": []}), Done),
            (json!({"errors": 0, "imported": 5}), Done),
            (json!("❌ Database error: no such table"), Unknown),
            (json!("Permission denied"), Unknown),
            (json!({"exitCode": 1, "stderr": "no"}), Unknown),
            (json!({"status": 403, "message": "no"}), Unknown),
            (json!({"result": {"ok": false}}), Failed),
            (json!({"id": 3, "status": "failed"}), Done),
            (json!({"exit_code": 0}), Done),
            (json!("Created the issue Error: no tea"), Done),
            (json!("Errors were fixed"), Done),
            (json!([{"ok": false}]), Done),
        ] {
            assert_eq!(state_of(&result), expected, "{result}");
        }
    }
}
