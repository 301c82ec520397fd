//! `search` and `schema`.

use super::settings::{PATIENCE, Settings};
use super::{Passed, output};
use crate::runtime::admin::Admin;
use crate::{Detail, Search, Toolplane};

async fn prepare(toolplane: &Toolplane) {
    let _spinner = output::spinner("starting the sources");
    Admin::of(toolplane).gather(PATIENCE).await;
}

fn print(text: &str, detail: Detail) {
    if detail == Detail::Full {
        output::json_text(text)
    } else {
        output::say(text)
    }
}

pub async fn search(
    settings: &Settings,
    query: &str,
    tags: Vec<String>,
    limit: Option<usize>,
    detail: Detail,
) -> Passed {
    let is_overview = query.trim().is_empty() && tags.is_empty();
    let detail = if settings.json { Detail::Full } else { detail };
    let search = Search::new(query).tags(tags).detail(detail);
    let search = limit.into_iter().fold(search, Search::limit);
    let found = settings.with_runtime(async |toolplane| {
        prepare(toolplane).await;
        if is_overview {
            Admin::of(toolplane).until_settled(PATIENCE).await;
        } else {
            let _spinner = output::spinner("loading the embedding model");
            Admin::of(toolplane).until_embedded().await;
        }
        Ok(toolplane.search(search).await)
    });
    print(&found.await?, detail);
    Ok(true)
}

pub async fn schema(settings: &Settings, names: &[String], detail: Detail) -> Passed {
    let detail = if settings.json { Detail::Full } else { detail };
    let found = settings.with_runtime(async |toolplane| {
        prepare(toolplane).await;
        Ok(Admin::of(toolplane).describe(names, detail).await)
    });
    let (text, found_all) = found.await?;
    print(&text, detail);
    Ok(found_all)
}
