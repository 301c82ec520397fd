//! Artifacts and results as MCP resources. Nothing essential lives only here.

use base64::prelude::{BASE64_STANDARD, Engine};
use rmcp::ErrorData;
use serde_json::{Value, json};

use crate::store::artifacts::Collection;
use crate::support::{redact, text};
use crate::{Error, Search, Toolplane};

/// The Python package's name for the overview.
const OVERVIEW: &str = "toolplane://namespace";

fn store_failed(error: Error) -> ErrorData {
    ErrorData::internal_error(error.sentence(), None)
}

pub fn templates() -> Value {
    json!([
        {"uriTemplate": "toolplane://artifacts/{handle}", "name": "artifacts", "description": "What save_artifact stored, or output that was cut."},
        {"uriTemplate": "toolplane://results/{handle}", "name": "results", "description": "What save_result stored.", "mimeType": "application/json"},
    ])
}

pub async fn list(toolplane: &Toolplane) -> Result<Value, ErrorData> {
    let (store, owner) = toolplane.artifacts();
    let entries = store.list(owner).await.map_err(store_failed)?;
    let overview = json!({"uri": OVERVIEW, "name": "namespace", "description": "The sources and their states.", "mimeType": "text/plain"});
    let saved = entries.iter().map(|entry| {
        let description = entry.label.as_deref().unwrap_or("Saved by a run.");
        json!({"uri": entry.uri, "name": entry.filename, "description": description, "size": entry.size_bytes})
    });
    Ok(std::iter::once(overview).chain(saved).collect())
}

pub async fn read(toolplane: &Toolplane, uri: &str) -> Result<Value, ErrorData> {
    if uri == OVERVIEW {
        return Ok(
            json!({"uri": uri, "mimeType": "text/plain", "text": redact::redact(&toolplane.search(Search::new("")).await)}),
        );
    }
    let unknown = || {
        let message = format!(
            "{} is unknown or has expired; resources/list shows what there is",
            text::one_line(uri, 200)
        );
        ErrorData::resource_not_found(
            message,
            Some(json!({"uri": text::redact_and_shorten(uri, 2000)})),
        )
    };
    let handle = ["toolplane://artifacts/", "toolplane://results/"]
        .iter()
        .find_map(|prefix| uri.strip_prefix(prefix));
    let (handle, collection) = handle
        .and_then(|handle| Some((handle, Collection::of(handle)?)))
        .ok_or_else(unknown)?;
    let (store, owner) = toolplane.artifacts();
    let found = store
        .find(owner, handle)
        .await
        .map_err(store_failed)?
        .ok_or_else(unknown)?;
    let bytes = found.read().await.map_err(store_failed)?;
    let filename = store
        .entry(owner, handle)
        .await
        .map(|entry| entry.filename)
        .unwrap_or_default();
    let guessed = if collection == Collection::Results {
        Some("application/json")
    } else {
        mime_guess::from_path(filename).first_raw()
    };
    Ok(
        match std::str::from_utf8(&bytes)
            .ok()
            .filter(|text| !text.contains('\0'))
        {
            Some(text) => {
                json!({"uri": uri, "mimeType": guessed.unwrap_or("text/plain"), "text": text})
            }
            None => {
                json!({"uri": uri, "mimeType": guessed.unwrap_or("application/octet-stream"), "blob": BASE64_STANDARD.encode(&bytes)})
            }
        },
    )
}
