//! What a client is told of the three tools. Every character is paid for in every conversation.

use serde_json::{Value, json};

use crate::Toolplane;

pub const SEARCH: &str = "search_capabilities";
pub const SCHEMAS: &str = "get_capability_schemas";
pub const EXECUTE: &str = "execute_code";

/// The list of sources appears twice, and everything must stay under 4,000 characters.
const SOURCES_CHARS: usize = 330;

pub fn instructions(toolplane: &Toolplane) -> String {
    let untrusted = match toolplane.config().origin.untrusted {
        Some(_) => "This project's config is ignored until the user runs `toolplane trust`. ",
        None => "",
    };
    format!(
        "{untrusted}A Python workbench over these sources: {}. To use one, find its functions with {SEARCH}, then call them from \
         {EXECUTE}. Chain, loop and filter in one snippet, and return only what you need.",
        toolplane.source_list(SOURCES_CHARS)
    )
}

pub fn definitions(toolplane: &Toolplane) -> Value {
    let config = toolplane.config();
    let strings =
        |about: &str| json!({"type": "array", "items": {"type": "string"}, "description": about});
    let string = |about: &str| json!({"type": "string", "description": about});
    let detail = |default: &str| json!({"type": "string", "enum": ["brief", "detailed", "full"], "default": default});
    let object = |properties: Value, required: &[&str]| json!({"type": "object", "properties": properties, "required": required});
    let search = format!(
        "Find functions to call in {EXECUTE}. Each hit is a call that you can copy. No query: an overview. Sources: {}.",
        toolplane.source_list(SOURCES_CHARS)
    );
    let state = match (config.session.enabled, toolplane.keeps_variables()) {
        (true, true) => "Variables last between calls",
        (true, false) => "Variables last only if you pass `session`",
        (false, _) => "Variables do not last",
    };
    let execute = format!(
        "Run Python (CPython, top-level await and return) that calls what {SEARCH} finds.\n\
         - `rows = await source.tool(arg=1)` gives a parsed value; `await call_many(source.tool, [{{\"arg\": 1}}, ...])` makes many calls, concurrently and within rate limits.\n\
         - CLIs: `await git.log(max_count=3, _=[\"HEAD\"]).text()`, or .lines(), .json().\n\
         - The last expression or `return` is the value; prints come back too. Output is cut at {} characters, so filter in code.\n\
         - {state}. The stdlib, pandas, numpy and matplotlib need no set-up; a returned figure is shown.\n\
         - Files are in /workspace. No network; subprocess runs only the CLIs.\n\
         - Also: help(source.tool), await call_tool(id, params), await save_artifact(data, filename), await reset_session().",
        config.limits.max_output_chars
    );
    let timeout = format!(
        "Default {}. If it may take over {} s, set background: clients give up",
        config.limits.timeout_seconds.duration().as_secs_f64(),
        config.limits.reply_seconds.duration().as_secs_f64()
    );
    json!([
        {
            "name": SEARCH,
            "description": search,
            "inputSchema": object(json!({
                "query": string("What you want to do, or a name"),
                "tags": strings("All must match: a source, or mcp, cli, python"),
                "limit": {"type": "integer", "default": 8},
                "detail": detail("brief"),
            }), &[]),
            "annotations": {"readOnlyHint": true},
        },
        {
            "name": SCHEMAS,
            "description": "Python stubs with every parameter described, for when a search hit is not enough.",
            "inputSchema": object(json!({"names": strings("Ids, aliases or source names"), "detail": detail("detailed")}), &["names"]),
            "annotations": {"readOnlyHint": true},
        },
        {
            "name": EXECUTE,
            "description": execute,
            "inputSchema": object(json!({
                "code": {"type": "string"},
                "backend": string(&config.offered_backends().join(", ")),
                "packages": strings("Importing one installs it too"),
                "inputs": {"type": "object", "description": "Each key becomes a variable"},
                "session": string("Names a separate, lasting set of variables"),
                "timeout_seconds": {"type": "number", "description": timeout},
                "resume": string("A failed run's id: its finished calls are replayed, not sent again"),
                "background": {"type": "boolean", "description": "A long run goes on after the reply"},
                "wait": string("A running run's id, in place of code"),
                "stop": string("Likewise, to end it"),
            }), &[]),
        },
    ])
}
