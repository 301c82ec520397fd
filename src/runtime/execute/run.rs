//! One run's state, which its concurrent requests share.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexSet;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::folders::working_directory;
use super::request::Execute;
use crate::config::Config;
use crate::policy::Leave;
use crate::runtime::call::{CallContext, Clock, Pipeline, Planning, Timed};
use crate::runtime::caller::{Caller, Connection};
use crate::runtime::discover::View;
use crate::runtime::output::{Fitter, Image, Notes, Outcome, Status, Streams};
use crate::runtime::shared::Shared;
use crate::runtime::snapshot::Snapshot;
use crate::sandbox::files::{OpenFiles, Overlay};
use crate::sandbox::packages::{self, Installed, Progress};
use crate::sandbox::workspace::Workspace;
use crate::store::artifacts::Entry;
use crate::store::history::{Journal, RunStart};
use crate::support::client::{Client, OptionNames};
use crate::support::text;
use crate::support::trace::Span;

pub const MAX_CODE_BYTES: usize = 1 << 20;

/// For the new content of a plan's files. The old content and the calls need room in the history too.
fn max_file_bytes(config: &Config) -> u64 {
    let quarter_of_history = (config.history.max_size_mb.get() as u64).saturating_mul(1 << 18);
    quarter_of_history.min(256 << 20)
}

pub struct Run {
    pub id: Arc<str>,
    pub shared: Arc<Shared>,
    pub snapshot: Arc<Snapshot>,
    pub view: View,
    pub caller: Arc<Caller>,
    pub workspace: Arc<Workspace>,
    pub option_names: OptionNames,
    pub clock: Arc<Clock>,
    pub notes: Arc<Notes>,
    pub journal: Option<Arc<Journal>>,
    pub calls: Pipeline,
    pub is_applying: bool,
    pub span: Span,
    pub effects: Mutex<Effects>,
    pub streams: Mutex<Streams>,
    backend: &'static str,
    began: Instant,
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
    /// The worker's, which outlast the run.
    pub open_files: Arc<Mutex<OpenFiles>>,
    pub resumed_from: Option<String>,
}

impl Run {
    pub fn new(
        id: Arc<str>,
        shared: &Arc<Shared>,
        snapshot: Arc<Snapshot>,
        connection: &Arc<Connection>,
        request: &Execute,
        backend: &'static str,
    ) -> Self {
        let seed = RunStart::new_seed();
        let caller = connection.caller.clone();
        let config = snapshot.config.clone();
        let streams = Streams::new(
            config.limits.max_output_chars,
            config.artifacts.max_entry_bytes.get(),
        );
        let journal = snapshot
            .history
            .clone()
            .filter(|_| request.is_recorded)
            .map(|history| {
                let start = RunStart {
                    id: id.to_string(),
                    caller: caller.name.clone(),
                    project: snapshot.project.clone(),
                    backend,
                    seed: seed.clone(),
                    code: match &request.apply {
                        Some(plan) => format!("# apply {}", text::one_line(plan, 60)),
                        None => text::redact_and_shorten(&request.code, MAX_CODE_BYTES),
                    },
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
        let span = request.parent.start_run();
        span.set("toolplane.run", &id);
        span.set("toolplane.backend", backend);
        span.set("enduser.id", &caller.name);
        request
            .attributes
            .iter()
            .for_each(|(key, value)| span.set(key, value));
        let overlay = || Overlay::new(workspace.clone(), max_file_bytes(&config));
        let planning = request.is_plan.then(|| Planning::new(overlay()));
        let context = CallContext {
            leave: (!request.leave.is_empty()).then(|| Leave::new(&request.leave)),
            option_names: request.option_names,
            span: span.clone(),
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
        };
        let calls = Pipeline::new(context, seed, planning);
        Self {
            id,
            shared: shared.clone(),
            snapshot,
            view,
            caller,
            workspace,
            option_names: request.option_names,
            clock,
            notes,
            journal,
            calls,
            is_applying: request.apply.is_some(),
            span,
            effects: Mutex::default(),
            streams: Mutex::new(streams),
            backend,
            began,
            client,
        }
    }

    /// Completes an outcome with what has been printed since the last one. For an agent it is cut to size.
    pub async fn add_output(&self, outcome: &mut Outcome, for_agent: bool) {
        let streams = self.streams.lock().take(outcome.status != Status::Running);
        outcome.backend = self.backend.to_owned();
        outcome.duration_ms = (text::milliseconds(self.began.elapsed()) * 10.0).round() / 10.0;
        if !for_agent {
            outcome.stdout = streams.stdout.into_text();
            outcome.stderr = streams.stderr.into_text();
            return;
        }
        let fitter = Fitter {
            limit: self.snapshot.config.limits.max_output_chars,
            store: &self.snapshot.artifacts,
            owner: &self.caller.owner,
        };
        fitter.fit(outcome, streams).await;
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
