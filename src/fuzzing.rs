//! The parsers that we wrote, for `cargo fuzz`. Only a fuzzing build has this module.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::catalog::stubs::Stub;
use crate::catalog::{Capability, Catalog, Kind, SourceId, shapes};
use crate::config::{Cli, CliMode, Config, clients};
use crate::credentials::references;
use crate::policy::{CommandRules, Invocation};
use crate::sandbox::protocol::frame;
use crate::sandbox::worker::event_of;
use crate::sources::binaries::help::Help;

/// What a worker sends.
pub fn frames(data: &[u8]) {
    let mut buffer = bytes::BytesMut::from(data);
    while let Ok(Some(frame)) = frame::take(&mut buffer) {
        drop(event_of(frame));
    }
}

/// What a server sends: a line, and a tool on its way to a stub and a checked call.
pub fn stubs(data: &[u8]) {
    crate::sources::mcp::parse_line(data);
    shapes::shape_of(data, false);
    let Ok(tool) = serde_json::from_slice::<Value>(data) else {
        return;
    };
    let source = SourceId {
        kind: Kind::MCP,
        name: tool["server"].as_str().unwrap_or("s").to_owned(),
    };
    let Some(capability) = Capability::from_tool(&source, &tool).map(Arc::new) else {
        return;
    };
    let catalog = Catalog::new(vec![source], vec![capability.clone()]);
    let stub = Stub {
        catalog: &catalog,
        at: 0,
        observed: None,
    };
    assert!(!stub.brief(None).contains('\n'));
    drop((
        stub.detailed(None),
        stub.full(),
        catalog
            .rank(&capability.description, None, 1, |_| true)
            .hits,
    ));
    drop(capability.signature().bind(
        capability.input(),
        vec![json!(1)],
        tool["arguments"].as_object().cloned().unwrap_or_default(),
    ));
}

/// What a binary's `--help` prints.
pub fn help(data: &[u8]) {
    Help::parse(&String::from_utf8_lossy(data));
}

/// Another client's config, and our own.
pub fn configs(data: &[u8]) {
    let (text, path) = (String::from_utf8_lossy(data), Path::new("config"));
    drop(Config::parse(&text, path));
    let found = clients::parse(&text, path)
        .and_then(|document| clients::servers_of(document, path, Path::new(".")))
        .unwrap_or_default();
    for mut server in found.into_iter().filter_map(|found| found.server.ok()) {
        references::take_literal_secrets(&mut server, |label, _| label.to_owned());
    }
}

/// A binary and its arguments, with a space between each two.
pub fn commands(data: &[u8]) {
    let words: Vec<String> = String::from_utf8_lossy(data)
        .split(' ')
        .map(Into::into)
        .collect();
    let list = |rules: &[&str]| rules.iter().map(|rule| (*rule).to_owned()).collect();
    let config = Cli {
        mode: CliMode::Ambient,
        deny: list(&["git push", "gh pr merge --admin=x"]),
        allow_options: list(&["git log --output"]),
        ..Cli::default()
    };
    let call = Invocation {
        binary: &words[0],
        args: &words[1..],
    };
    drop((
        CommandRules::new(&config).decide(call, |_| true),
        call.declared(),
    ));
}
