//! The runs that were let in, which a shutdown waits for. The runtime decides when each gets a worker.

use tokio_util::task::TaskTracker;

use super::metrics::Metrics;
use crate::runtime::{Execute, Outcome, Toolplane, Watch};

#[derive(Default)]
pub struct Runs {
    /// Once it is closed, no more runs are let in.
    pub open: TaskTracker,
    pub metrics: Metrics,
}

impl Runs {
    pub async fn execute(&self, toolplane: &Toolplane, request: Execute, watch: &Watch) -> Outcome {
        let outcome = if self.open.is_closed() {
            Outcome::turned_away(
                "this server is shutting down",
                toolplane.load().retry_seconds,
            )
        } else {
            self.open
                .track_future(toolplane.execute_watched(request, watch))
                .await
        };
        self.metrics.record(&outcome);
        if !outcome.was_turned_away {
            let caller = &*toolplane.caller().name;
            let status = outcome.status.name();
            tracing::info!(
                caller,
                run = outcome.run,
                status,
                duration_ms = outcome.duration_ms,
                "run"
            );
        }
        outcome
    }
}
