//! `reload`, and what the other commands say of the servers that are running.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::settings::Settings;
use super::{Passed, output};
use crate::config::edit::Editor;
use crate::config::running::{self, Digest, Entry, Receipt, Told};
use crate::support::error::{Error, Result};
use crate::support::text;

/// A server looks for changes twice a second.
const RECEIPT_PATIENCE: Duration = Duration::from_secs(3);

pub fn changed_keys(told: &Told) -> String {
    text::list_within(&Vec::from_iter(&told.unseen), 600)
}

/// Writes a command's change, which running servers take up unless the file has other edits too.
pub fn save(editor: Editor) -> Result<()> {
    let file = editor.config.origin.file.clone().unwrap_or_default();
    let told = editor.save()?;
    if !told.unseen.is_empty() {
        let file = file.display().to_string();
        output::warn(format!(
            "running servers keep their old config, because {file} has edits that they have not taken up ({}). Read it, then run `{}`",
            changed_keys(&told),
            text::command_line(["toolplane", "reload", "--config", &file])
        ));
    }
    Ok(())
}

/// The files that make up the config, and those whose absence lets it be the one.
fn files_to_approve(settings: &Settings) -> Result<Vec<PathBuf>> {
    let file = settings.file()?;
    if let Some(file) = file.as_ref().filter(|file| !settings.is_trusted(file)) {
        return Err(Error::usage(format!(
            "{} is not trusted, so `serve` ignores it",
            file.display()
        ))
        .with_hint("Read it, then run `toolplane trust`."));
    }
    let mut files = settings.locator.candidates();
    if let Some(at) = files
        .iter()
        .position(|candidate| Some(candidate) == file.as_ref())
    {
        files.truncate(at + 1);
    }
    match settings.config() {
        Ok(config) => files.extend(config.files()),
        // Deleting a config is an edit too.
        Err(error) if error.is_missing_file() => {}
        Err(error) => {
            output::tell("Nothing was reloaded. Running servers keep the config that they have.");
            return Err(error);
        }
    }
    Ok(files)
}

/// `None` if the server does not answer in time.
async fn receipt_of((entry, generation): &(Entry, u64)) -> Option<Receipt> {
    let answered = async {
        loop {
            match entry.receipt() {
                Some(receipt) if receipt.generation >= *generation => return receipt,
                _ => tokio::time::sleep(Duration::from_millis(25)).await,
            }
        }
    };
    tokio::time::timeout(RECEIPT_PATIENCE, answered).await.ok()
}

pub async fn reload(settings: &Settings) -> Passed {
    let mut files = Vec::new();
    for file in files_to_approve(settings)? {
        let digest = Digest::of_file(&file)?;
        files.push((file, digest));
    }
    let told = running::approve(&files)?;
    if told.servers.is_empty() {
        // No server had this file, so a name that leads nowhere is a mistake and no deletion.
        settings.quiet_config()?;
    }
    let receipts = futures::future::join_all(told.servers.iter().map(receipt_of)).await;
    let silent = "it did not answer, and will take the change up when it next runs";
    let problems: Vec<&str> = receipts
        .iter()
        .filter_map(|receipt| {
            receipt
                .as_ref()
                .map_or(Some(silent), |receipt| receipt.problem.as_deref())
        })
        .collect();
    let reloaded = receipts.len() - problems.len();
    let waiting: BTreeSet<&String> = receipts
        .iter()
        .flatten()
        .flat_map(|receipt| &receipt.waiting)
        .collect();
    for file in &waiting {
        let command = text::command_line(["toolplane", "reload", "--config", file]);
        output::warn(format!(
            "{file} has edits too, which are not in force until you run `{command}`"
        ));
    }
    if settings.json {
        output::json(
            &json!({"reloaded": reloaded, "changed": told.unseen, "problems": problems, "waiting": waiting}),
        );
        return Ok(problems.is_empty());
    }
    if !told.unseen.is_empty() {
        output::tell(format!("Changed: {}", changed_keys(&told)));
    }
    for problem in &problems {
        output::error(
            &format!("a running server keeps its old config: {problem}"),
            None,
        );
    }
    if receipts.is_empty() {
        output::tell(
            "No running server uses this config. The next one to start reads it as it is.",
        );
    } else if reloaded > 0 {
        output::tell(format!(
            "Reloaded {}.",
            text::count(reloaded, "running server", "running servers")
        ));
    }
    Ok(problems.is_empty())
}
