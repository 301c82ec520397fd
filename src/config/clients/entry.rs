//! One server of another client's, as our table. Whatever is not carried over is named.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::strings;
use crate::config::{ServerConfig, Transport, placeholders};
use crate::support::text::{command_line, one_line};

/// Their keys and ours, where the value means the same.
const SAME: &str = "args env cwd url headers description enabled include_tags exclude_tags serverUrl=url httpUrl=url \
    http_headers=headers environment=env type=transport transport enabled_tools enabledTools=enabled_tools \
    includeTools=enabled_tools";
const DISABLED_TOOLS: [&str; 3] = ["disabled_tools", "disabledTools", "excludeTools"];

/// The keys of a table that have not been carried over yet.
struct Rest(Map<String, Value>);

impl Rest {
    fn of(table: &Value) -> Self {
        Self(table.as_object().cloned().unwrap_or_default())
    }

    /// The first of these spellings that is there, or null.
    fn take(&mut self, keys: &[&str]) -> Value {
        keys.iter()
            .find_map(|key| self.0.shift_remove(*key))
            .unwrap_or_default()
    }

    fn name_all(self, prefix: &str, notes: &mut Vec<String>) {
        for key in self.0.keys() {
            let advice = match key.as_str() {
                "envFile" | "env_file" => ": put its variables in `env`",
                "headersHelper" => ": use `headers` or `auth`",
                "timeout" => ": clients differ in its unit; here it is milliseconds",
                _ => "",
            };
            notes.push(format!(
                "`{prefix}{}` was not imported{advice}",
                one_line(key, 80)
            ));
        }
    }
}

/// Clients take a null for a key that is not there.
fn drop_nulls(value: &mut Value, notes: &mut Vec<String>) {
    let Some(fields) = value.as_object_mut() else {
        return;
    };
    fields.retain(|_, field| !field.is_null());
    for (key, table) in fields
        .iter_mut()
        .filter_map(|(key, field)| Some((key, field.as_object_mut()?)))
    {
        table.retain(|name, field| {
            notes.extend(
                field
                    .is_null()
                    .then(|| format!("`{key}.{}` is null, and was left out", one_line(name, 80))),
            );
            !field.is_null()
        });
    }
}

/// The placeholders of Cursor, VS Code and others, as ours. With no `project`, it is whichever is open.
fn translate(value: &mut Value, project: Option<&Path>, notes: &mut Vec<String>) {
    match value {
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| translate(item, project, notes)),
        Value::Object(fields) => fields
            .values_mut()
            .for_each(|item| translate(item, project, notes)),
        Value::String(text) => {
            for (name, _) in text
                .split("${input:")
                .skip(1)
                .filter_map(|rest| rest.split_once('}'))
            {
                let command = command_line(["toolplane", "secret", "set", name]);
                notes.push(format!("it asked for an input: run `{command}`"));
            }
            *text = placeholders::in_our_spelling(&text.replace("${input:", "${keyring://"));
            if project.is_some() {
                *text = placeholders::with_project(text, project);
            }
            let foreign = placeholders::foreign(text);
            notes.extend(
                foreign.map(|error| format!("{error}. {}", error.users_hint().unwrap_or_default())),
            );
        }
        _ => {}
    }
}

/// Some clients split a `command` that has arguments in it, and some take a list.
fn words_of(command: &Value) -> Result<Vec<Value>, String> {
    let Some(line) = command.as_str().map(str::trim) else {
        return Ok(command.as_array().cloned().unwrap_or_default());
    };
    let first = line.split_whitespace().next().unwrap_or_default();
    // The path of a program may have spaces too.
    let is_path = first.contains(['/', '\\'])
        && !first.starts_with(['"', '\''])
        && !Path::new(first).is_file();
    if first == line || Path::new(line).is_file() || is_path && !line.contains(" -") {
        return Ok(vec![line.into()]);
    }
    // A backslash here is part of a Windows path, and no escape.
    let words = shlex::split(&line.replace('\\', "\u{1}"))
        .ok_or("its command has a quote that is not closed")?;
    let is_shells =
        |word: &String| ["&&", "||", "|", ";", ">", "<", "2>", "2>&1"].contains(&word.as_str());
    if first.contains('=') || words.iter().any(is_shells) {
        return Err("its command needs a shell; add it by hand with `toolplane mcp add NAME -- sh -c '...'`".into());
    }
    Ok(words
        .iter()
        .map(|word| word.replace('\u{1}', "\\").into())
        .collect())
}

/// Only SSE has to be said. The others follow from `command` or `url`.
fn transport_of(theirs: &str) -> Result<Option<Transport>, String> {
    match theirs.to_lowercase().replace(['-', '_'], "").as_str() {
        "sse" => Ok(Some(Transport::Sse)),
        "" | "stdio" | "local" | "http" | "streamablehttp" | "remote" => Ok(None),
        _ => Err(format!(
            "its `type` is {:?}, and toolplane speaks stdio, http and sse",
            one_line(theirs, 40)
        )),
    }
}

fn auth_of(rest: &mut Rest, notes: &mut Vec<String>) -> Value {
    if let Value::String(variable) = rest.take(&["bearer_token_env_var"]) {
        return json!({"type": "bearer", "env": variable});
    }
    let given = rest.take(&["oauth", "auth"]);
    if given.is_string() || given["type"] == "bearer" {
        return given;
    }
    let mut client = Rest::of(&given);
    client.take(&["type"]);
    let mut either = |own: &[&str], beside: &str| match client.take(own) {
        Value::Null => rest.take(&[beside]),
        value => value,
    };
    let scopes = either(&["scopes", "scope"], "scopes");
    let resource = either(&["resource"], "oauth_resource");
    if !given.is_object() && scopes.is_null() && resource.is_null() {
        return Value::Null;
    }
    let scopes: Vec<&str> = match scopes.as_str() {
        Some(line) => line.split_whitespace().collect(),
        None => strings(&scopes).collect(),
    };
    // Apps for Claude Code are registered with this host, and providers compare it to the letter.
    let claudes_redirect = given["callbackPort"]
        .as_u64()
        .map(|port| format!("http://localhost:{port}/callback"));
    let redirect = match client.take(&["redirect_uri", "redirectUri", "callback_url"]) {
        Value::Null => claudes_redirect.into(),
        written => written,
    };
    let auth = json!({
        "type": "oauth",
        "client_id": client.take(&["clientId", "CLIENT_ID", "client_id"]),
        "client_secret": client.take(&["clientSecret", "CLIENT_SECRET", "client_secret"]),
        "callback_port": client.take(&["callbackPort", "callback_port"]),
        "redirect_uri": redirect,
        "scopes": scopes,
        "resource": resource,
    });
    client.name_all("oauth.", notes);
    auth
}

/// A list that cannot be read must stop the import, since leaving it out would allow more.
fn disabled_tools(rest: &mut Rest) -> Result<Vec<String>, String> {
    let mut all = Vec::new();
    for key in DISABLED_TOOLS {
        let tools: Option<Vec<String>> = serde_json::from_value(rest.take(&[key]))
            .map_err(|_| format!("its `{key}` is no list of names"))?;
        all.extend(tools.unwrap_or_default());
    }
    Ok(all)
}

/// Codex has a table for each tool, and others have a list of the only ones allowed.
fn narrow_by_tools(tools: &Value, server: &mut ServerConfig, notes: &mut Vec<String>) {
    if tools.is_array() && strings(tools).all(|tool| tool != "*") {
        server.narrow_to(&ServerConfig {
            enabled_tools: Some(strings(tools).map(Into::into).collect()),
            ..ServerConfig::default()
        });
    }
    for (name, tool) in tools.as_object().into_iter().flatten() {
        let mut rest = Rest::of(tool);
        if rest.take(&["enabled"]) == false {
            server.disabled_tools.push(name.clone());
        }
        rest.take(&["approval_mode"]);
        rest.name_all(&format!("tools.{}.", one_line(name, 80)), notes);
    }
}

fn add_variables(rest: &mut Rest, server: &mut ServerConfig) {
    for value in server.env.values_mut().chain(server.headers.values_mut()) {
        *value = placeholders::value_in_our_spelling(value);
    }
    let passed = rest.take(&["env_vars"]);
    let passed = passed.as_array().into_iter().flatten();
    for name in passed.filter_map(|item| item.as_str().or(item["name"].as_str())) {
        server.env.insert(name.to_owned(), format!("${{{name}:-}}"));
    }
    for (header, name) in rest
        .take(&["env_http_headers"])
        .as_object()
        .into_iter()
        .flatten()
    {
        server.headers.extend(
            name.as_str()
                .map(|name| (header.clone(), format!("${{{name}}}"))),
        );
    }
}

pub fn convert(
    entry: &Value,
    project: Option<&Path>,
    notes: &mut Vec<String>,
) -> Result<ServerConfig, String> {
    let has_reference = |value: &Value| {
        ["keyring://", "env://"]
            .iter()
            .any(|start| value.to_string().contains(start))
    };
    if let Some((key, _)) = entry
        .as_object()
        .into_iter()
        .flatten()
        .find(|(_, value)| has_reference(value))
    {
        return Err(format!(
            "its `{}` refers to toolplane's own secrets; add it by hand if you trust it",
            one_line(key, 80)
        ));
    }
    let mut entry = entry.clone();
    drop_nulls(&mut entry, notes);
    let mut rest = Rest::of(&entry);
    let mut table = json!({"lazy": true});
    for (theirs, ours) in SAME
        .split(' ')
        .map(|key| key.split_once('=').unwrap_or((key, key)))
    {
        if table.get(ours).is_none()
            && let Some(value) = rest.0.shift_remove(theirs)
        {
            table[ours] = value;
        }
    }
    if let Some((program, leading)) = words_of(&rest.take(&["command"]))?.split_first() {
        table["command"] = program.clone();
        match &mut table["args"] {
            Value::Array(args) => drop(args.splice(..0, leading.iter().cloned())),
            args @ Value::Null => *args = leading.into(),
            _ => {}
        }
    }
    // A port is often written as a number.
    for arg in table
        .get_mut("args")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
    {
        if arg.is_number() || arg.is_boolean() {
            *arg = arg.to_string().into();
        }
    }
    table["transport"] = json!(transport_of(
        table["transport"].as_str().unwrap_or_default()
    )?);
    if rest.take(&["disabled"]) == true {
        table["enabled"] = false.into();
    }
    if let Some(seconds) = rest.take(&["tool_timeout_sec"]).as_f64() {
        table["timeout"] = ((seconds * 1000.0) as u32).max(1).into();
    }
    if table.get("url").is_some() {
        table["auth"] = auth_of(&mut rest, notes);
    }
    table["disabled_tools"] = disabled_tools(&mut rest)?.into();
    translate(&mut table, project, notes);

    let mut server: ServerConfig = serde_json::from_value(table.clone()).map_err(|_| {
        let is_wrong = |(key, value): &(&String, &Value)| {
            serde_json::from_value::<ServerConfig>(json!({*key: value})).is_err()
        };
        let wrong = table.as_object().into_iter().flatten().find(is_wrong);
        format!(
            "its `{}` has a value of the wrong kind",
            wrong.map_or("table", |(key, _)| key)
        )
    })?;
    server.stateful = server.is_known_as_stateful();
    add_variables(&mut rest, &mut server);
    narrow_by_tools(&rest.take(&["tools"]), &mut server, notes);
    for key in [
        "default_tools_approval_mode",
        "autoApprove",
        "alwaysAllow",
        "trust",
    ] {
        rest.take(&[key]);
    }
    rest.name_all("", notes);
    match server.problem() {
        Some(problem) => Err(format!("it {problem}")),
        None => Ok(server),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_split_only_where_it_has_arguments() {
        for (line, words) in [
            ("npx -y 'a b'", json!(["npx", "-y", "a b"])),
            (r"node C:\tools\s.js", json!(["node", r"C:\tools\s.js"])),
            (
                r"C:\Program Files\s.exe",
                json!([r"C:\Program Files\s.exe"]),
            ),
            ("/opt/My App/server", json!(["/opt/My App/server"])),
            (
                "\"/opt/My App/server\" -v",
                json!(["/opt/My App/server", "-v"]),
            ),
        ] {
            assert_eq!(json!(words_of(&line.into()).unwrap()), words);
        }
        for line in ["cd x && npm start", "A=1 node s.js", "node 'a"] {
            assert!(words_of(&line.into()).is_err(), "{line}");
        }
    }
}
