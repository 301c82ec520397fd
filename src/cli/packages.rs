//! `packages allow|fetch|list`.

use std::sync::Arc;

use serde_json::json;

use super::args::Packages;
use super::settings::Settings;
use super::{Passed, output};
use crate::sandbox::packages::{self, Installed};
use crate::support::error::Error;

fn show<'a>(packages: impl Iterator<Item = &'a Installed>, json: bool) {
    if json {
        output::json(&packages.map(|package| json!({"name": package.name, "version": package.version, "size_bytes": package.size_bytes})).collect::<Vec<_>>());
    } else {
        let row = |package: &Installed| {
            [
                package.name.clone(),
                package.version.clone(),
                format!("{:.1} MB", package.size_bytes as f64 / 1e6),
            ]
        };
        output::table(&packages.map(row).collect::<Vec<_>>());
    }
}

pub async fn packages(settings: &Settings, command: Packages) -> Passed {
    match command {
        Packages::Allow { names } => allow(settings, &names),
        Packages::Fetch { names } => fetch(settings, names).await,
        Packages::List => list(settings),
    }
}

fn allow(settings: &Settings, names: &[String]) -> Passed {
    let (mut editor, file) = settings.editor()?;
    for name in names {
        editor.allow_package(name.trim())?;
    }
    super::reload::save(editor)?;
    output::tell(format!(
        "Allowed {} in {}",
        names.join(", "),
        file.display()
    ));
    output::hint("`toolplane packages fetch` checks that it can be had.");
    Ok(true)
}

fn list(settings: &Settings) -> Passed {
    let cached = packages::list();
    if cached.is_empty() && !settings.json {
        output::tell(
            "No packages are cached. A snippet's first import fetches one, and so does `toolplane packages fetch NAME`.",
        );
    }
    show(cached.iter(), settings.json);
    Ok(true)
}

async fn fetch(settings: &Settings, names: Vec<String>) -> Passed {
    let fetched = settings.with_runtime(async |toolplane| {
        let config = toolplane.config();
        let configured = &config.packages;
        let names = if names.is_empty() {
            [&configured.preload[..], &configured.allow].concat()
        } else {
            names
        };
        if names.is_empty() {
            return Err(Error::usage("there is nothing to fetch")
                .with_hint("Name packages here, or in packages.preload or packages.allow."));
        }
        let spinner = output::spinner("fetching");
        toolplane
            .packages()
            .install(
                names,
                Arc::new(move |message| spinner.set_message(message.to_owned())),
            )
            .await
    });
    show(
        fetched.await?.iter().map(|package| &**package),
        settings.json,
    );
    Ok(true)
}
