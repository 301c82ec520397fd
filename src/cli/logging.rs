//! Logs go to stderr, without secrets: as JSON lines when HTTP is served with no terminal.

use std::io::{self, IsTerminal, Write};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::support::{environment, redact};

/// The formatter writes each event whole, so no secret is split between two writes.
struct Redacting;

impl Write for Redacting {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = io::stderr().write_all(redact::redact(&String::from_utf8_lossy(line)).as_bytes());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(is_http: bool) {
    let default = if is_http {
        LevelFilter::INFO
    } else {
        LevelFilter::WARN
    };
    let level = environment::var(environment::LOG)
        .and_then(|level| level.parse().ok())
        .unwrap_or(default);
    // Our libraries log tokens that we have yet to learn of, so they stay silent at every level.
    let only_ours = Targets::new().with_target("toolplane", level);
    let (registry, layer) = (
        tracing_subscriber::registry().with(only_ours),
        tracing_subscriber::fmt::layer()
            .with_writer(|| Redacting)
            .with_target(false),
    );
    if is_http && !io::stderr().is_terminal() {
        registry.with(layer.json().flatten_event(true)).init()
    } else {
        registry.with(layer).init()
    }
}
