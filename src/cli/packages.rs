//! `packages allow|fetch|list`.

use super::args::Packages;
use super::settings::Settings;
use super::{Passed, output};
use crate::runtime::admin::packages::{self, Package};
use crate::support::error::Error;

fn show(packages: &[Package], json: bool) {
    if json {
        output::json(&packages);
    } else {
        let row = |package: &Package| {
            [
                package.name.clone(),
                package.version.clone(),
                format!("{:.1} MB", package.size_bytes as f64 / 1e6),
            ]
        };
        output::table(&packages.iter().map(row).collect::<Vec<_>>());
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
    let cached = packages::cached();
    if cached.is_empty() && !settings.json {
        output::tell(
            "No packages are cached. A snippet's first import fetches one, and so does `toolplane packages fetch NAME`.",
        );
    }
    show(&cached, settings.json);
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
        let progress = move |message: &str| spinner.set_message(message.to_owned());
        packages::fetch(toolplane, names, progress).await
    });
    show(&fetched.await?, settings.json);
    Ok(true)
}
