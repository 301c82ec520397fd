//! `serve mcp`.

use super::Passed;
use super::args::{ServeMcp, Transport};
use super::settings::Settings;
use crate::config::watch::Watcher;
use crate::config::{CliMode, Config, Http};
use crate::sandbox::backends::abilities;
use crate::server::reloader::Reloader;
use crate::support::error::{Error, Result};
use crate::{Builder, server};

/// However configs name each other, a chain of toolplanes ends here.
const MAX_NESTING: usize = 4;

fn refuse_hazards(config: &Config, allow_unsafe: bool) -> Result<()> {
    let (parents, own) = config.origin.lineage();
    if parents.contains(&own) || parents.len() >= MAX_NESTING {
        return Err(Error::usage(
            "this server is toolplane itself with the same config, which would start it again without end",
        )
        .with_hint("Remove it from toolplane.toml."));
    }
    let backends = &config.toolplane;
    let hazard = if config.cli.mode == CliMode::Ambient {
        Some((
            "cli.mode = \"ambient\"",
            "Set cli.mode = \"allowlist\" and list the binaries with `toolplane cli allow`",
        ))
    } else {
        let mut offered = backends.backends.iter().chain([&backends.default_backend]);
        let has_unsafe = offered.any(|backend| !abilities(*backend).is_confined);
        has_unsafe.then_some(("the local_unsafe backend", "Use pyodide, bwrap or docker"))
    };
    match hazard.filter(|_| !allow_unsafe) {
        Some((what, remedy)) => Err(Error::usage(format!(
            "{what} lets an agent run anything on this machine"
        ))
        .with_hint(format!("{remedy}, or pass --unsafe."))),
        None => Ok(()),
    }
}

/// The listener and the callers are made once. Taking up the rest alone would leave a removed token working.
fn listener_settings(config: &Config) -> serde_json::Value {
    serde_json::json!(Http {
        policy: Default::default(),
        ..config.http.clone()
    })
}

pub async fn serve(settings: &Settings, options: &ServeMcp) -> Passed {
    let (watcher, config) = Watcher::start(settings.locator.clone())?;
    let allow_unsafe = options.allow_unsafe;
    let listener = (options.transport == Transport::Http).then(|| listener_settings(&config));
    let (host, first_store) = (options.host.clone(), config.store.clone());
    let check = move |config: &Config| {
        if let Some(file) = &config.origin.untrusted {
            tracing::warn!(
                "{} came with this repository, and is ignored until you run `toolplane trust`",
                file.display()
            );
        }
        config
            .origin
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        if listener
            .as_ref()
            .is_some_and(|first| *first != listener_settings(config))
        {
            return Err(Error::usage(
                "[http] has changed, and of that table only `policy` can while the server runs",
            )
            .with_hint("Restart the server."));
        }
        if listener.is_some() {
            server::http::check_callers_logins(config, &host, &first_store)?;
        }
        refuse_hazards(config, allow_unsafe)
    };
    check(&config)?;
    let toolplane = Builder::new(config).build()?;
    let reloader = Reloader::start(watcher, toolplane.clone(), check);
    let served = match options.transport {
        Transport::Stdio => server::stdio::serve(&toolplane, reloader.clone()).await,
        Transport::Http => server::http::serve(&toolplane, &options.host, options.port).await,
    };
    toolplane.shutdown().await;
    served.map(|()| true)
}
