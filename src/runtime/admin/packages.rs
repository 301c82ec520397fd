//! Python's packages, ahead of the snippet that needs them.

use std::sync::Arc;

use serde::Serialize;

use crate::runtime::toolplane::Toolplane;
use crate::sandbox::packages::{self, Installed, Progress};
use crate::support::error::Result;

#[derive(Serialize)]
pub struct Package {
    pub name: String,
    pub version: String,
    pub size_bytes: u64,
}

impl Package {
    fn of(installed: &Installed) -> Self {
        Self {
            name: installed.name.clone(),
            version: installed.version.clone(),
            size_bytes: installed.size_bytes,
        }
    }
}

pub fn cached() -> Vec<Package> {
    packages::list().iter().map(Package::of).collect()
}

pub async fn fetch(
    toolplane: &Toolplane,
    names: Vec<String>,
    progress: impl Fn(&str) + Send + Sync + 'static,
) -> Result<Vec<Package>> {
    let packages = toolplane.snapshot().sandbox.packages.clone();
    let fetched = packages.install(names, Arc::new(progress)).await?;
    Ok(fetched.iter().map(|one| Package::of(one)).collect())
}

/// Does now what would slow down the first snippet, and the first import of pandas.
pub async fn prepare(
    toolplane: &Toolplane,
    progress: impl Fn(&str) + Send + Sync + 'static,
) -> Result<()> {
    let progress: Progress = Arc::new(progress);
    toolplane
        .snapshot()
        .sandbox
        .pyodide
        .prepare(&progress)
        .await
}
