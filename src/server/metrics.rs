//! `/metrics`, for Prometheus. It names no caller, since it needs no token.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::runtime::{Load, Outcome, Status};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const BUCKETS: [f64; 8] = [0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 300.0];

pub struct Metrics {
    refused: Counter,
    runs: Family<[(&'static str, &'static str); 1], Counter>,
    responses: Family<[(&'static str, u16); 1], Counter>,
    seconds: Histogram,
}

impl Default for Metrics {
    fn default() -> Self {
        let metrics = Self {
            refused: Counter::default(),
            runs: Family::default(),
            responses: Family::default(),
            seconds: Histogram::new(BUCKETS),
        };
        // A rate needs each series from the start.
        for status in [
            Status::Success,
            Status::Failure,
            Status::Timeout,
            Status::SandboxError,
            Status::Planned,
        ] {
            drop(metrics.runs.get_or_create(&[("status", status.name())]));
        }
        metrics
    }
}

impl Metrics {
    pub fn record(&self, outcome: &Outcome) {
        if outcome.was_turned_away {
            self.refused.inc();
            return;
        }
        self.runs
            .get_or_create(&[("status", outcome.status.name())])
            .inc();
        self.seconds.observe(outcome.duration_ms / 1000.0);
    }

    pub fn record_response(&self, status: http::StatusCode) {
        self.responses
            .get_or_create(&[("code", status.as_u16())])
            .inc();
    }

    pub fn render(&self, load: &Load, connections: usize) -> String {
        let mut registry = Registry::with_prefix("toolplane");
        let levels = [
            ("workers", "Live sessions", load.workers),
            ("runs_running", "Runs that have a worker", load.running),
            (
                "runs_queued",
                "Runs that wait for a worker or their session",
                load.waiting,
            ),
            ("connections", "Open connections", connections),
        ];
        for (name, help, level) in levels {
            let gauge = Gauge::<i64>::default();
            gauge.set(level as i64);
            registry.register(name, help, gauge);
        }
        registry.register(
            "runs_refused",
            "Runs refused for lack of room",
            self.refused.clone(),
        );
        registry.register("runs", "Finished runs", self.runs.clone());
        registry.register(
            "http_responses",
            "Responses at /mcp",
            self.responses.clone(),
        );
        registry.register("run_seconds", "How long runs took", self.seconds.clone());
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}
