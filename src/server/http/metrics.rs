//! `/metrics`, in Prometheus's text format. It names no caller, since it needs no token.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::{Outcome, Status};

const BUCKETS: [f64; 9] = [
    0.005,
    0.025,
    0.1,
    0.5,
    2.5,
    10.0,
    60.0,
    300.0,
    f64::INFINITY,
];

#[derive(Default)]
pub struct Gauge(AtomicU64);

pub struct Raised<'a>(&'a Gauge);

impl Gauge {
    /// By one, until the guard is dropped.
    pub fn raise(&self) -> Raised<'_> {
        self.0.fetch_add(1, Ordering::Relaxed);
        Raised(self)
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

impl Drop for Raised<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}

#[derive(Default)]
struct Runs {
    by_status: BTreeMap<&'static str, u64>,
    at_most: [u64; BUCKETS.len()],
    seconds: f64,
}

#[derive(Default)]
pub struct Metrics {
    pub queued: Gauge,
    pub running: Gauge,
    pub connections: Gauge,
    pub refused: AtomicU64,
    responses: Mutex<BTreeMap<u16, u64>>,
    runs: Mutex<Runs>,
}

impl Metrics {
    pub fn record(&self, outcome: &Outcome) {
        let (seconds, mut runs) = (outcome.duration_ms / 1000.0, self.runs.lock());
        *runs.by_status.entry(outcome.status.name()).or_default() += 1;
        runs.at_most
            .iter_mut()
            .zip(BUCKETS)
            .for_each(|(count, bound)| *count += u64::from(seconds <= bound));
        runs.seconds += seconds;
    }

    pub fn record_response(&self, status: http::StatusCode) {
        *self.responses.lock().entry(status.as_u16()).or_default() += 1;
    }

    pub fn mean_seconds(&self) -> f64 {
        let runs = self.runs.lock();
        runs.seconds / runs.at_most[BUCKETS.len() - 1].max(1) as f64
    }

    pub fn render(&self, workers: usize) -> String {
        let (mut text, runs) = (String::new(), self.runs.lock());
        let mut family = |name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>| {
            let _ = writeln!(
                text,
                "# HELP toolplane_{name} {help}\n# TYPE toolplane_{name} {kind}"
            );
            text.extend(
                samples
                    .iter()
                    .map(|(labels, value)| format!("toolplane_{name}{labels} {value}\n")),
            );
        };
        let one = |value: u64| vec![(String::new(), value as f64)];
        family("workers", "gauge", "Live sessions.", one(workers as u64));
        family(
            "runs_running",
            "gauge",
            "Runs that have a worker.",
            one(self.running.get()),
        );
        family(
            "runs_queued",
            "gauge",
            "Runs that wait for a worker.",
            one(self.queued.get()),
        );
        family(
            "connections",
            "gauge",
            "Open connections.",
            one(self.connections.get()),
        );
        family(
            "runs_refused_total",
            "counter",
            "Runs refused for lack of room.",
            one(self.refused.load(Ordering::Relaxed)),
        );
        let statuses = [
            Status::Success,
            Status::Failure,
            Status::Timeout,
            Status::SandboxError,
        ]
        .map(Status::name);
        let by_status = statuses.map(|status| {
            (
                format!("{{status=\"{status}\"}}"),
                runs.by_status.get(status).copied().unwrap_or(0) as f64,
            )
        });
        family("runs_total", "counter", "Finished runs.", by_status.into());
        let by_code = self
            .responses
            .lock()
            .iter()
            .map(|(code, count)| (format!("{{code=\"{code}\"}}"), *count as f64))
            .collect();
        family(
            "http_responses_total",
            "counter",
            "Responses at /mcp.",
            by_code,
        );
        let bucket = |(bound, count): (f64, u64)| {
            (
                format!(
                    "_bucket{{le=\"{}\"}}",
                    bound.to_string().replace("inf", "+Inf")
                ),
                count as f64,
            )
        };
        let totals = [
            ("_sum".to_owned(), runs.seconds),
            ("_count".to_owned(), runs.at_most[BUCKETS.len() - 1] as f64),
        ];
        family(
            "run_seconds",
            "histogram",
            "How long runs took.",
            BUCKETS
                .into_iter()
                .zip(runs.at_most)
                .map(bucket)
                .chain(totals)
                .collect(),
        );
        text
    }
}
