//! `search` and `schema`.

use super::settings::{PATIENCE, Settings};
use super::{Passed, output};
use crate::{Detail, Search, Toolplane};

async fn prepare(toolplane: &Toolplane) {
    let _spinner = output::spinner("starting the sources");
    toolplane.gather(PATIENCE).await;
}

pub async fn search(
    settings: &Settings,
    query: &str,
    tags: Vec<String>,
    limit: Option<usize>,
    detail: Detail,
) -> Passed {
    let is_overview = query.trim().is_empty() && tags.is_empty();
    let search = Search::new(query).tags(tags).detail(if settings.json { Detail::Full } else { detail });
    let search = limit.into_iter().fold(search, Search::limit);
    let found = settings.with_runtime(async |toolplane| {
        prepare(toolplane).await;
        if is_overview {
            toolplane.until_settled(PATIENCE).await;
        } else {
            let _spinner = output::spinner("loading the embedding model");
            toolplane.until_embedded().await;
        }
        Ok(toolplane.search(search).await)
    });
    output::say(found.await?);
    Ok(true)
}

pub async fn schema(settings: &Settings, names: &[String], detail: Detail) -> Passed {
    let found = settings.with_runtime(async |toolplane| {
        prepare(toolplane).await;
        Ok(toolplane.describe(names, if settings.json { Detail::Full } else { detail }).await)
    });
    let (text, found_all) = found.await?;
    output::say(text);
    Ok(found_all)
}
