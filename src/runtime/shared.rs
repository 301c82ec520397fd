//! What outlasts every change of the config, and all callers share.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio_util::task::AbortOnDropHandle;

use super::call::Hooks;
use super::session::Sessions;
use super::snapshot::{Blueprint, Snapshot};
use crate::sources::{SourceContext, scripts};
use crate::support::error::Result;
use crate::support::{memory, offload};

/// An agent takes longer than this between two runs, and a program that does not would be held up.
const TIDY_DELAY: Duration = Duration::from_millis(300);
/// How long servers have to save their state, and the history to record the last runs.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(2);

pub struct Shared {
    pub sessions: Arc<Sessions>,
    pub hooks: Arc<Hooks>,
    pub context: SourceContext,
    /// It is held for the whole of a change, so that two changes cannot lose each other.
    blueprint: Mutex<Blueprint>,
    current: RwLock<Arc<Snapshot>>,
    tidying: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Shared {
    pub fn new(blueprint: Blueprint, hooks: Hooks) -> Result<Self> {
        let context = SourceContext::default();
        let snapshot = Snapshot::new(&blueprint, &context, None)?;
        Ok(Self {
            sessions: Sessions::new(&snapshot.config),
            hooks: Arc::new(hooks),
            context,
            blueprint: Mutex::new(blueprint),
            current: RwLock::new(Arc::new(snapshot)),
            tidying: Mutex::default(),
        })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.read().clone()
    }

    /// Swaps the snapshot, unless the new blueprint is not valid. Runs that have begun keep the one that they took.
    pub fn change(&self, edit: impl FnOnce(&mut Blueprint) -> Result<()>) -> Result<()> {
        let mut blueprint = self.blueprint.lock();
        let mut edited = blueprint.clone();
        edit(&mut edited)?;
        let snapshot = Snapshot::new(&edited, &self.context, Some(&self.snapshot()))?;
        self.sessions.configure(&snapshot.config);
        *self.current.write() = Arc::new(snapshot);
        *blueprint = edited;
        Ok(())
    }

    /// The snapshot, with the scripts as they are now. They run only in the sandbox, so an edit needs no reload.
    pub async fn fresh_snapshot(self: &Arc<Self>) -> Arc<Snapshot> {
        let snapshot = self.snapshot();
        if snapshot.config.scripts.path.is_none() {
            return snapshot;
        }
        let this = self.clone();
        let refresh = move || {
            if scripts::folder::list(&snapshot.config) != snapshot.scripts {
                this.change(|_| Ok(()))
                    .unwrap_or_else(|error| tracing::warn!("{error}"));
            }
            this.snapshot()
        };
        offload::work(true, refresh).await
    }

    /// Once no run has ended for a moment, this moves the history's log into its file and gives memory back.
    pub fn tidy_up_soon(&self) {
        let history = self.snapshot().history.clone();
        let tidy = async move {
            tokio::time::sleep(TIDY_DELAY).await;
            tokio::task::spawn_blocking(move || {
                if let Some(history) = history {
                    history.checkpoint();
                }
                memory::trim();
            });
        };
        *self.tidying.lock() = Some(AbortOnDropHandle::new(tokio::spawn(tidy)));
    }

    pub async fn shut_down(&self) {
        self.sessions.end_all();
        self.context.shutdown.cancel();
        self.context.tasks.close();
        let sandbox = self.snapshot().sandbox.clone();
        let tasks = tokio::time::timeout(SHUTDOWN_PATIENCE, self.context.tasks.wait());
        let _ = tokio::join!(sandbox.pyodide.shut_down(), tasks);
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.context.shutdown.cancel();
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::sync::atomic::Ordering;

    use super::*;
    use crate::config::Config;
    use crate::sources::fake::Fake;

    fn config(text: &str) -> Config {
        Config::parse(text, Path::new("toolplane.toml")).unwrap()
    }

    fn swap(shared: &Shared, blueprint: Blueprint) {
        let replace = |current: &mut Blueprint| {
            *current = blueprint;
            Ok(())
        };
        shared.change(replace).unwrap();
    }

    #[test]
    fn a_run_keeps_its_snapshot_while_the_next_gets_the_new_config() {
        let shared = Shared::new(
            Blueprint::new(config(
                "mcp.servers.a.command = 'a'\nmcp.servers.b.command = 'b'",
            )),
            Hooks::default(),
        )
        .unwrap();
        let before = shared.snapshot();
        swap(
            &shared,
            Blueprint::new(config(
                "mcp.servers.a.command = 'a'\nmcp.servers.b.command = 'other'\npolicy.deny = ['mcp:a/*']",
            )),
        );
        let after = shared.snapshot();

        let pairs = before.sources.all().zip(after.sources.all());
        assert_eq!(
            Vec::from_iter(pairs.map(|(old, new)| Arc::ptr_eq(old, new))),
            [true, false]
        );
        assert!(Arc::ptr_eq(&before.sandbox, &after.sandbox));
        assert!(
            !before
                .permissions_of(&[])
                .decide(&crate::policy::Subject::of_id("mcp:a/x"))
                .is_denied()
        );
        assert!(
            after
                .permissions_of(&[])
                .decide(&crate::policy::Subject::of_id("mcp:a/x"))
                .is_denied()
        );
    }

    #[test]
    fn a_removed_source_stops_when_its_last_run_has_ended() {
        let fake = Fake::new();
        let mut blueprint = Blueprint::new(config(""));
        let added = fake.clone();
        blueprint.add(move |_, _| Ok(added.clone()));
        let shared = Shared::new(blueprint, Hooks::default()).unwrap();
        let in_use = shared.snapshot();

        swap(&shared, Blueprint::new(config("")));
        assert_eq!(shared.snapshot().sources.all().count(), 0);
        assert!(!fake.is_stopped.load(Ordering::SeqCst));
        drop(in_use);
        assert!(fake.is_stopped.load(Ordering::SeqCst));
    }

    #[test]
    fn a_change_that_is_not_valid_changes_nothing() {
        let shared = Shared::new(
            Blueprint::new(config("mcp.servers.a.command = 'a'")),
            Hooks::default(),
        )
        .unwrap();
        let add = |name: &str| {
            shared.change(|blueprint| {
                blueprint.add_server(name, serde_json::json!({"command": "x"}), Vec::new());
                Ok(())
            })
        };
        assert_eq!(
            add("a").unwrap_err().to_string(),
            "there is already a source mcp:a"
        );
        add("b").unwrap();
        assert_eq!(shared.snapshot().sources.all().count(), 2);
    }
}
