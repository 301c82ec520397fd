//! One caller's runs, from their start until long after their end, so that any of them can be waited for again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::runtime::Watch;
use crate::support::client::{Answer, Client, Question};
use crate::support::text;
use crate::{Execute, Outcome, Status};

const MAX_IN_BACKGROUND: usize = 64;
/// How many finished results are kept, of ordinary runs and of background ones, and how much their images may take.
const MAX_KEPT: [usize; 2] = [16, 256];
const MAX_IMAGE_BYTES: usize = 64 << 20;
/// How many abandoned runs one result names.
const MAX_NAMED: usize = 3;

pub type Reply = oneshot::Sender<Answer>;

pub enum Event {
    Progress(String),
    Question(Question, Reply),
}

struct Relay {
    events: mpsc::Sender<Event>,
    watch: Arc<Watch>,
}

#[async_trait::async_trait]
impl Client for Relay {
    async fn ask(&self, question: Question) -> Option<Answer> {
        let (reply, answer) = oneshot::channel();
        let _open = self.watch.open_question();
        self.events
            .send(Event::Question(question, reply))
            .await
            .ok()?;
        answer.await.ok()
    }

    fn progress(&self, message: &str) {
        self.watch.note_progress(message);
        // A flood of progress is dropped.
        let _ = self.events.try_send(Event::Progress(message.to_owned()));
    }
}

pub struct Job {
    pub watch: Arc<Watch>,
    pub is_background: bool,
    /// The plan that it applies.
    plan: Option<String>,
    /// Cancelled, the run still ends in good order and keeps its session.
    pub cancel: CancellationToken,
    /// Whoever attends the run holds this.
    pub events: tokio::sync::Mutex<mpsc::Receiver<Event>>,
    outcome: watch::Receiver<Option<Arc<Outcome>>>,
    /// Whether the client gave up on a request for it, and no result has said so yet.
    is_untold: AtomicBool,
}

impl Job {
    pub async fn until_ended(&self) -> Arc<Outcome> {
        let ended = self
            .outcome
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|outcome| outcome.clone());
        ended.unwrap_or_else(|| {
            Arc::new(Outcome::failed(
                Status::SandboxError,
                "SandboxError",
                "the run ended with no result",
                "Call again; if it recurs, tell the user.",
            ))
        })
    }

    fn has_ended(&self) -> bool {
        self.outcome.borrow().is_some() || self.outcome.has_changed().is_err()
    }

    fn image_bytes(&self) -> usize {
        let outcome = self.outcome.borrow();
        outcome
            .iter()
            .flat_map(|outcome| &outcome.images)
            .map(|image| image.data.len())
            .sum()
    }

    /// The client has given up on the request that started it. Only a background run goes on.
    pub fn abandon(&self) {
        self.is_untold.store(true, Ordering::Relaxed);
        if self.is_background {
            self.watch.detach();
        } else {
            self.cancel.cancel();
        }
    }

    /// The client may still come back for the answer, so the run goes on.
    pub fn note_lost_client(&self) {
        self.is_untold.store(true, Ordering::Relaxed);
        self.watch.detach();
    }

    pub fn mark_told(&self) {
        self.is_untold.store(false, Ordering::Relaxed);
    }

    /// What the next result says of a run that was abandoned.
    pub fn farewell(&self) -> String {
        let id = &self.watch.id;
        let has_result = self
            .outcome
            .borrow()
            .as_ref()
            .is_some_and(|outcome| !outcome.status.is_error());
        if !self.cancel.is_cancelled() || has_result {
            return format!(
                "The client gave up on {id}, which went on. Do not send its code again: execute_code(wait=\"{id}\") has its result."
            );
        }
        if let Some(plan) = &self.plan {
            let account = self.watch.account();
            return format!(
                "The client gave up on {id}, so it was stopped. {account} execute_code(apply=\"{plan}\", background=true) goes on with that plan."
            );
        }
        format!(
            "The client gave up on {id}, so it was stopped. {} `await get_run(\"{id}\")` has the details, and resume=\"{id}\" \
            repeats no finished call. For long work pass background=true.",
            self.watch.account()
        )
    }
}

#[derive(Default)]
pub struct Jobs(Mutex<VecDeque<Arc<Job>>>);

impl Jobs {
    /// Forgets the oldest results that are more than is kept.
    fn prune(jobs: &mut VecDeque<Arc<Job>>) {
        let mut kept = [0, 0];
        let mut image_bytes = 0;
        for at in (0..jobs.len()).rev() {
            let job = &jobs[at];
            if !job.has_ended() {
                continue;
            }
            let kind = usize::from(job.is_background || job.is_untold.load(Ordering::Relaxed));
            let own_bytes = job.image_bytes();
            kept[kind] += 1;
            image_bytes += own_bytes;
            if kept[kind] > MAX_KEPT[kind] || own_bytes > 0 && image_bytes > MAX_IMAGE_BYTES {
                jobs.remove(at);
            }
        }
    }

    /// It fails with the reason if there are too many in the background.
    pub fn start<F: Future<Output = Outcome> + Send + 'static>(
        &self,
        request: Execute,
        execute: impl FnOnce(Execute, Arc<Watch>) -> F,
    ) -> Result<Arc<Job>, String> {
        let mut jobs = self.0.lock();
        Self::prune(&mut jobs);
        let going = jobs
            .iter()
            .filter(|job| job.is_background && !job.has_ended());
        if request.is_background && going.count() >= MAX_IN_BACKGROUND {
            return Err(format!(
                "{MAX_IN_BACKGROUND} background runs are going already"
            ));
        }
        let watch = Arc::new(Watch::new());
        let (events, receiver) = mpsc::channel(64);
        let (ended, outcome) = watch::channel(None);
        let job = Arc::new(Job {
            watch: watch.clone(),
            is_background: request.is_background,
            plan: request
                .apply
                .as_deref()
                .map(|plan| text::one_line(plan, 60)),
            cancel: request.cancel.clone(),
            events: receiver.into(),
            outcome,
            is_untold: AtomicBool::new(false),
        });
        let client = Arc::new(Relay {
            events,
            watch: watch.clone(),
        });
        let running = execute(Execute { client, ..request }, watch);
        tokio::spawn(async move { ended.send_replace(Some(Arc::new(running.await))) });
        jobs.push_back(job.clone());
        Ok(job)
    }

    /// `last` is the latest run that is still going, or else the latest in the background.
    pub fn find(&self, run: &str) -> Option<Arc<Job>> {
        let jobs = self.0.lock();
        let latest =
            |is_meant: &dyn Fn(&Job) -> bool| jobs.iter().rev().find(|job| is_meant(job)).cloned();
        match run {
            "last" => latest(&|job| !job.has_ended()).or_else(|| latest(&|job| job.is_background)),
            _ => latest(&|job| *job.watch.id == *run),
        }
    }

    pub fn going(&self) -> Vec<String> {
        let jobs = self.0.lock();
        jobs.iter()
            .filter(|job| !job.has_ended())
            .map(|job| job.watch.id.to_string())
            .collect()
    }

    pub fn untold(&self) -> Vec<Arc<Job>> {
        let jobs = self.0.lock();
        jobs.iter()
            .filter(|job| job.is_untold.load(Ordering::Relaxed))
            .take(MAX_NAMED)
            .cloned()
            .collect()
    }
}
