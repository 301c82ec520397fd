//! JSON-RPC messages to and from a server.

use rmcp::ServiceError;
use rmcp::model::{
    ClientRequest, CustomRequest, CustomResult, ErrorCode, ErrorData, RequestId,
    ServerJsonRpcMessage, ServerResult,
};
use serde_json::{Value, json};

use crate::support::{exact, lines};

/// Our own code for a reply that arrived but cannot be used.
pub const UNREADABLE_REPLY: ErrorCode = ErrorCode(-32_900);

/// rmcp reports a reply that was lost as an internal error with no data. A server's own gets this, to tell them apart.
const NO_DATA: &str = "toolplane/no-data";

/// The key under which a whole reply passes through rmcp as text.
const WRAPPED: &str = "toolplane/reply";

/// `None` for what is no JSON-RPC message.
pub fn parse(line: &[u8]) -> Option<ServerJsonRpcMessage> {
    let mut message: Value = match exact::from_slice(line) {
        Ok(message) => message,
        Err(error) => {
            memchr::memmem::find(line, b"\"jsonrpc\"")?;
            match exact::from_slice(lines::repaired(line).as_bytes()) {
                Ok(message) => message,
                Err(_) => {
                    return unreadable(
                        line,
                        &format!("it is not valid JSON of at most 128 levels ({error})"),
                    );
                }
            }
        }
    };
    message.get("jsonrpc")?;
    if message["error"]["code"] == ErrorCode::INTERNAL_ERROR.0 && message["error"]["data"].is_null()
    {
        message["error"]["data"] = NO_DATA.into();
    }
    // Results that we read ourselves stay as they are: rmcp's types would drop unknown fields, or a list for one odd tool.
    let is_ours = [
        "content",
        "structuredContent",
        "tools",
        "contents",
        "messages",
        "task",
        "taskId",
    ]
    .iter()
    .any(|key| message["result"].get(key).is_some());
    match serde_json::from_value::<RequestId>(message["id"].clone()) {
        Ok(id) if is_ours => Some(ServerJsonRpcMessage::response(
            ServerResult::CustomResult(CustomResult(message["result"].take())),
            id,
        )),
        _ => serde_json::from_value(message)
            .ok()
            .or_else(|| unreadable(line, "it is no JSON-RPC reply")),
    }
}

/// An error for the call that a broken reply answers.
pub fn unreadable(line: &[u8], why: &str) -> Option<ServerJsonRpcMessage> {
    let id = lines::id_of(line, &["result", "error"])?.as_i64()?;
    let error = ErrorData::new(
        UNREADABLE_REPLY,
        format!("its reply cannot be used: {why}"),
        None,
    );
    Some(ServerJsonRpcMessage::error(
        error,
        Some(RequestId::Number(id)),
    ))
}

/// The error as the server sent it. `None` for one that rmcp made up.
pub fn servers_own(mut error: ErrorData) -> Option<ErrorData> {
    if error.code == ErrorCode::INTERNAL_ERROR && error.data.is_none() {
        return None;
    }
    error.data.take_if(|data| data == NO_DATA);
    Some(error)
}

/// With every field as it stands, which rmcp's own types would not keep.
pub fn untyped(method: &str, params: Value) -> ClientRequest {
    ClientRequest::CustomRequest(CustomRequest::new(method, Some(params)))
}

pub fn request(method: &str, params: Value) -> Result<ClientRequest, ServiceError> {
    let invalid = |error: serde_json::Error| {
        ServiceError::McpError(ErrorData::invalid_params(error.to_string(), None))
    };
    serde_json::from_value(json!({"method": method, "params": params})).map_err(invalid)
}

/// An event's data as rmcp will read it without fail or loss. `None` for what is no JSON-RPC message.
pub fn for_rmcp(data: &str) -> Option<String> {
    match parse(data.as_bytes())? {
        ServerJsonRpcMessage::Response(response)
            if matches!(response.result, ServerResult::CustomResult(_)) =>
        {
            Some(
                json!({"jsonrpc": "2.0", "id": response.id, "result": {WRAPPED: data}}).to_string(),
            )
        }
        other => serde_json::to_string(&other).ok(),
    }
}

pub fn into_json(result: ServerResult) -> Value {
    let ServerResult::CustomResult(CustomResult(result)) = result else {
        return json!(result);
    };
    let unwrapped = result[WRAPPED]
        .as_str()
        .and_then(|data| parse(data.as_bytes()));
    match unwrapped {
        Some(ServerJsonRpcMessage::Response(response)) => into_json(response.result),
        _ => result,
    }
}
