//! One run's state, which its concurrent requests share.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexSet;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::folders::working_directory;
use super::request::Execute;
use crate::runtime::call::{CallContext, Clock, Pipeline, Timed};
use crate::runtime::caller::{Caller, Connection};
use crate::runtime::discover::View;
use crate::runtime::output::{Image, Notes};
use crate::runtime::shared::Shared;
use crate::runtime::snapshot::Snapshot;
use crate::sandbox::packages::{self, Installed, Progress};
use crate::sandbox::workspace::Workspace;
use crate::store::artifacts::Entry;
use crate::store::history::{Journal, RunStart};
use crate::support::client::{Client, OptionNames};
use crate::support::text;

pub const MAX_CODE_BYTES: usize = 1 << 20;

pub struct Run {
    pub id: Arc<str>,
    /// For `random` and its like. A resumed run uses its chain's instead.
    pub seed: String,
    pub snapshot: Arc<Snapshot>,
    pub view: View,
    pub caller: Arc<Caller>,
    pub workspace: Arc<Workspace>,
    pub option_names: OptionNames,
    pub clock: Arc<Clock>,
    pub notes: Arc<Notes>,
    pub journal: Option<Arc<Journal>>,
    pub calls: Pipeline,
    pub effects: Mutex<Effects>,
    client: Arc<dyn Client>,
}

/// What the run has done besides its calls.
#[derive(Default)]
pub struct Effects {
    pub artifacts: Vec<Entry>,
    pub images: Vec<Image>,
    pub files_written: IndexSet<PathBuf>,
    /// The name of the error number with which the last file operation was refused, and the reason.
    pub file_refusal: Option<(String, String)>,
    /// The package folders that the worker may read.
    pub packages: Arc<HashSet<String>>,
    pub resumed_from: Option<String>,
}

impl Run {
    pub fn new(
        shared: &Shared,
        snapshot: Arc<Snapshot>,
        connection: &Arc<Connection>,
        request: &Execute,
        backend: &'static str,
    ) -> Self {
        let id: Arc<str> = format!("run_{}", text::random_hex::<6>()).into();
        let seed = text::random_hex::<16>();
        let caller = connection.caller.clone();
        let config = snapshot.config.clone();
        let folder = config.origin.working_folder();
        let journal = snapshot
            .history
            .clone()
            .filter(|_| request.is_recorded)
            .map(|history| {
                let start = RunStart {
                    id: id.to_string(),
                    caller: caller.name.clone(),
                    project: text::fingerprint(folder.as_os_str().as_encoded_bytes()),
                    backend,
                    seed: seed.clone(),
                    code: text::redact_and_shorten(&request.code, MAX_CODE_BYTES),
                };
                Journal::new(history, start)
            });
        let began = Instant::now();
        let clock = Arc::new(Clock::start());
        let client: Arc<dyn Client> = Arc::new(Timed {
            client: request.client.clone(),
            clock: clock.clone(),
            began,
        });
        let notes = Arc::<Notes>::default();
        let view = View::new(snapshot.clone(), &caller, Some(id.clone()));
        let workspace = caller.workspace(&snapshot);
        let workspace_for_calls = workspace.clone();
        let calls = Pipeline::new(CallContext {
            run: id.clone(),
            view: view.clone(),
            connection: connection.clone(),
            hooks: shared.hooks.clone(),
            client: client.clone(),
            clock: clock.clone(),
            notes: notes.clone(),
            journal: journal.clone(),
            find_folder: Arc::new(move |cwd| {
                working_directory(cwd, &config.origin, &workspace_for_calls)
            }),
        });
        Self {
            id,
            seed,
            snapshot,
            view,
            caller,
            workspace,
            option_names: request.option_names,
            clock,
            notes,
            journal,
            calls,
            effects: Mutex::default(),
            client,
        }
    }

    pub fn progress(&self) -> Progress {
        let client = self.client.clone();
        Arc::new(move |message| client.progress(message))
    }

    /// Lets the worker read these packages, and returns where it will find them.
    pub fn mount(&self, found: &[Arc<Installed>]) -> Vec<String> {
        packages::conflicts(found)
            .iter()
            .for_each(|conflict| self.notes.add(conflict));
        let folders = found.iter().map(|package| package.folder.clone());
        Arc::make_mut(&mut self.effects.lock().packages).extend(folders.clone());
        folders
            .map(|folder| format!("{}/{folder}", packages::MOUNT))
            .collect()
    }
}
