//! What a client is told of the three tools. Every character is paid for in every conversation.

use serde_json::{Value, json};

use crate::Toolplane;
use crate::config::{Backend, Config};
use crate::runtime::Showcase;
use crate::sandbox::backends::abilities;
use crate::sandbox::workspace;

pub const SEARCH: &str = "search_capabilities";
pub const SCHEMAS: &str = "get_capability_schemas";
pub const EXECUTE: &str = "execute_code";

/// Clients cut a longer description. The second limit is for the list and the instructions together.
const MAX_DESCRIPTION_CHARS: usize = 1990;
const MAX_TOTAL_CHARS: usize = 3980;
const SOURCES_CHARS: usize = 260;

pub fn instructions(toolplane: &Toolplane) -> String {
    let untrusted = match toolplane.config().origin.untrusted {
        Some(_) => "This project's config is ignored until the user runs `toolplane trust`. ",
        None => "",
    };
    format!(
        "{untrusted}A Python workbench: use {EXECUTE} for anything with {}.",
        toolplane.source_list(SOURCES_CHARS)
    )
}

fn files_sentence(config: &Config) -> String {
    let Some(root) = workspace::configured_root(config) else {
        return "/workspace (the cwd) is an empty scratch folder, not the project".to_owned();
    };
    let what = if config.origin.project.as_ref() == Some(&root) {
        "the project"
    } else {
        "a folder of the user's"
    };
    let access = config.workspace.access_in_words();
    format!("/workspace (the cwd) is {what}, {access}; give tools host_path(path)")
}

fn execute_description(toolplane: &Toolplane, showcase: &Showcase) -> String {
    let config = toolplane.config();
    let state = match (config.session.enabled, toolplane.keeps_variables()) {
        (true, true) => "Variables last between calls",
        (true, false) => "Variables last only if you pass `session`",
        (false, _) => "Variables do not last",
    };
    let mut lines = vec![
        "Run Python (CPython, pandas, matplotlib; top-level await) that calls tools.".to_owned(),
        "`await source.tool(arg=1)` gives a parsed value; for many, `await call_many(source.tool, [{'arg': 1}])`.".to_owned(),
    ];
    if toolplane.has_binaries() {
        lines.push(
            "CLIs: `await git.log(max_count=3, _=['HEAD']).text()`, or .lines(), .json()."
                .to_owned(),
        );
    }
    lines.push(format!(
        "You get prints and the last expression, cut at {} characters: filter in code.",
        config.limits.max_output_chars
    ));
    let reach = match abilities(config.toolplane.default_backend).is_elsewhere {
        true => "It runs on another machine, with that one's packages and network",
        false => "No network",
    };
    lines.push(format!("{state}. {}. {reach}.", files_sentence(&config)));
    if toolplane.may_ask() && config.history.enabled {
        lines.push("The user is asked about changes. To make several, pass plan=true and then apply: that is one question.".to_owned());
    }
    if config.scripts.writable && !config.policy.read_only {
        lines.push("`await save_script(name, code)` keeps functions that worked.".to_owned());
    }
    lines.push(match (showcase.calls.is_empty(), showcase.is_whole) {
        (true, _) => format!("Find tools with {SEARCH}."),
        (false, true) => "Call these directly, with await:".to_owned(),
        (false, false) => format!("Call these directly, with await; {SEARCH} finds more:"),
    });
    lines.extend(showcase.calls.iter().cloned());
    lines.join("\n")
}

fn execute_arguments(config: &Config) -> Value {
    let string = |about: &str| json!({"type": "string", "description": about});
    let limits = &config.limits;
    let timeout = format!(
        "Default {}. For over {} s set background",
        limits.timeout_seconds.duration().as_secs_f64(),
        limits.reply_seconds.duration().as_secs_f64()
    );
    let mut arguments = json!({
        "code": {"type": "string"},
        "packages": {"type": "array", "items": {"type": "string"}},
        "inputs": {"type": "object", "description": "Become variables"},
        "session": string("Names separate variables"),
        "timeout_seconds": {"type": "number", "description": timeout},
        "resume": string("A failed run: its finished calls are not repeated"),
        "plan": {"type": "boolean", "description": "Record changes, make none"},
        "apply": string("A planned run, in place of code"),
        "background": {"type": "boolean"},
        "wait": string("A running run, in place of code"),
        "stop": {"type": "string"},
    });
    // With one backend there is nothing to choose, though the argument is still accepted.
    if let backends @ [_, _, ..] = &config.offered_backends()[..] {
        let described = backends
            .iter()
            .map(|name| match *name == Backend::Remote.name() {
                true => "remote (native Python on another machine, with its packages and network)",
                false => name,
            });
        arguments["backend"] = string(&format!(
            "{}. Each has its own variables",
            Vec::from_iter(described).join(", ")
        ));
    }
    arguments
}

fn listed(toolplane: &Toolplane, showcase: &Showcase) -> Value {
    let config = toolplane.config();
    let strings = json!({"type": "array", "items": {"type": "string"}});
    let detail = json!({"type": "string", "enum": ["brief", "detailed", "full"]});
    let mut tools = json!([
        {
            "name": SEARCH,
            "description": format!("Find calls for {EXECUTE} by what you want to do. No query: an overview. Sources, usable as tags: {}.", toolplane.source_list(SOURCES_CHARS)),
            "inputSchema": {"type": "object", "properties": {"query": {"type": "string"}, "tags": strings, "limit": {"type": "integer"}, "detail": detail}, "required": []},
            "annotations": {"readOnlyHint": true},
        },
        {
            "name": SCHEMAS,
            "description": "Python stubs of tools or sources, with every parameter described.",
            "inputSchema": {"type": "object", "properties": {"names": strings, "detail": detail}, "required": ["names"]},
            "annotations": {"readOnlyHint": true},
        },
        {
            "name": EXECUTE,
            "description": execute_description(toolplane, showcase),
            "inputSchema": {"type": "object", "properties": execute_arguments(&config), "required": []},
        },
    ]);
    for tool in tools
        .as_array_mut()
        .into_iter()
        .flatten()
        .filter(|_| config.toolplane.always_load)
    {
        tool["_meta"] = json!({"anthropic/alwaysLoad": true});
    }
    tools
}

/// As the wordiest of JSON writers has it, with a space after each comma and colon, and escapes for all but ASCII.
fn size(value: &Value) -> usize {
    match value {
        Value::Array(items) => items
            .iter()
            .map(|item| size(item) + 2)
            .sum::<usize>()
            .max(2),
        Value::Object(fields) => fields
            .iter()
            .map(|(key, field)| key.len() + 6 + size(field))
            .sum::<usize>()
            .max(2),
        other => other
            .to_string()
            .chars()
            .map(|c| if c.is_ascii() { 1 } else { 6 * c.len_utf16() })
            .sum(),
    }
}

/// The characters that the fixed text leaves go to calls.
pub async fn definitions(toolplane: &Toolplane) -> Value {
    let placeholder = Showcase {
        calls: vec![String::new()],
        is_whole: false,
    };
    let fixed = listed(toolplane, &placeholder);
    let in_all = MAX_TOTAL_CHARS.saturating_sub(size(&json!([instructions(toolplane), fixed])));
    let in_description = MAX_DESCRIPTION_CHARS.saturating_sub(size(&fixed[2]["description"]));
    listed(
        toolplane,
        &toolplane.showcase(in_all.min(in_description)).await,
    )
}
