//! `serve mcp`.

use super::Passed;
use super::args::{ServeMcp, Transport};
use super::settings::Settings;
use crate::config::{Backend, CliMode, Config};
use crate::sources::mcp::lineage;
use crate::support::error::{Error, Result};
use crate::{Builder, server};

/// However configs name each other, a chain of toolplanes ends here.
const MAX_NESTING: usize = 4;

fn config_to_serve(settings: &Settings) -> Result<Config> {
    let Some(file) = settings.file()?.filter(|file| !settings.is_trusted(file)) else {
        return settings.quiet_config();
    };
    tracing::warn!(
        "{} came with this repository, and is ignored until you run `toolplane trust`",
        file.display()
    );
    let own = Some(crate::config::locate::user_file())
        .filter(|own| own.is_file() && *own != file && settings.named.is_none());
    let mut config = own.map_or_else(|| Ok(Config::empty()), |own| Config::load(&own))?;
    config.origin.untrusted = std::path::absolute(&file).ok();
    Ok(config)
}

fn refuse_hazards(config: &Config, allow_unsafe: bool) -> Result<()> {
    let (parents, own) = lineage(config);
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
        let has_unsafe = backends.default_backend == Backend::LocalUnsafe
            || backends.backends.contains(&Backend::LocalUnsafe);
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

pub async fn serve(settings: &Settings, options: &ServeMcp) -> Passed {
    let config = config_to_serve(settings)?;
    config
        .origin
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    refuse_hazards(&config, options.allow_unsafe)?;
    let toolplane = Builder::new(config).build()?;
    let served = match options.transport {
        Transport::Stdio => server::stdio::serve(&toolplane).await,
        Transport::Http => server::http::serve(&toolplane, &options.host, options.port).await,
    };
    toolplane.shutdown().await;
    served.map(|()| true)
}
