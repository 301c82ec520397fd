//! Runs waiting for a worker. Callers take turns, and what does not fit is refused at once.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::metrics::{Gauge, Metrics};
use crate::config::Config;
use crate::{Execute, Outcome, Status, Toolplane};

/// What all callers' queues lead to.
pub struct Pool {
    workers: Semaphore,
    size: usize,
    /// Every run that was let in. Once it is closed, no more are.
    pub runs: TaskTracker,
    pub metrics: Metrics,
}

impl Pool {
    pub fn new(config: &Config) -> Self {
        let size = config.limits.max_sessions.get().min(u32::MAX as usize >> 4);
        Self {
            workers: Semaphore::new(size),
            size,
            runs: TaskTracker::new(),
            metrics: Metrics::default(),
        }
    }
}

/// One caller's.
pub struct Queue {
    pool: Arc<Pool>,
    /// For runs that wait or run.
    room: Semaphore,
    /// With other callers about, one worker is always left for them.
    share: Semaphore,
    /// Only a caller's first run stands in the pool's line, which is what makes them take turns.
    front: Mutex<()>,
}

impl Queue {
    pub fn new(pool: Arc<Pool>, config: &Config) -> Self {
        let share = (pool.size - usize::from(config.http.tokens.len() > 1)).max(1);
        let room = Semaphore::new(share + config.http.max_queue.min(1 << 20));
        Self {
            pool,
            room,
            share: Semaphore::new(share),
            front: Mutex::default(),
        }
    }

    fn refuse(&self, why: &str) -> Outcome {
        let metrics = &self.pool.metrics;
        metrics.refused.fetch_add(1, Ordering::Relaxed);
        let rounds = (metrics.queued.get() / self.pool.size as u64 + 1) as f64;
        let seconds = (metrics.mean_seconds() * rounds).ceil().clamp(1.0, 60.0);
        Outcome::failed(
            Status::Failure,
            "ServerBusy",
            format!("{why}; this code did not run"),
            format!("Retry in {seconds} s."),
        )
    }

    pub async fn execute(&self, toolplane: &Toolplane, mut request: Execute) -> Outcome {
        let (pool, limits, arrived) = (&self.pool, &toolplane.shared.config.limits, Instant::now());
        if pool.runs.is_closed() {
            return self.refuse("this server is shutting down");
        }
        let Ok(_room) = self.room.try_acquire() else {
            return self.refuse("every worker is busy, and your queue is full (http.max_queue)");
        };
        let _tracked = pool.runs.token();
        let limit = limits.for_run(request.timeout);
        let turn = async {
            let (_queued, _front) = (Gauge::raise(&pool.metrics.queued), self.front.lock().await);
            (self.share.acquire().await, pool.workers.acquire().await)
        };
        let Some(Ok(_turn)) = request
            .cancel
            .run_until_cancelled(tokio::time::timeout(limit, turn))
            .await
        else {
            return self.refuse("no worker became free within the timeout");
        };
        if let waited @ 1.. = arrived.elapsed().as_secs() {
            request.timeout = Some(
                limit
                    .saturating_sub(Duration::from_secs(waited))
                    .max(Duration::from_secs(1)),
            );
        }
        let _running = Gauge::raise(&pool.metrics.running);
        let outcome = toolplane.execute(request).await;
        pool.metrics.record(&outcome);
        let caller = &*toolplane.connection.caller.name;
        tracing::info!(
            caller,
            run = outcome.run,
            status = outcome.status.name(),
            duration_ms = outcome.duration_ms,
            "run"
        );
        outcome
    }
}
