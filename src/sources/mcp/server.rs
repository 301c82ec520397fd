//! The life cycle of one server: starting, following its list, dying, and backing off.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::connect;
use super::connection::{Connection, Route};
use super::idling::Idling;
use super::listing::Listing;
use super::setup::{Failure, START_TIMEOUT, Setup};
use crate::config::Seconds;
use crate::credentials::login_store::Owner;
use crate::sources::pacing::Pacer;
use crate::sources::status::{State, Status};
use crate::sources::streak::Streak;
use crate::support::error::Error;
use crate::support::fault::{Class, Fault};

const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// A call waits out a back-off this short; a longer one is an error that says when to try again.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
enum Link {
    Idle,
    Starting(Instant),
    Up(Arc<Connection>),
    Down { failure: Failure, retry_at: Instant },
}

pub struct Server {
    pub setup: Arc<Setup>,
    /// One for each call that may be in flight.
    pub slots: Arc<Semaphore>,
    /// It is cancelled when this server alone is stopped, and when the runtime shuts down.
    pub stopping: CancellationToken,
    pub pacer: Arc<Pacer>,
    pub idling: Idling,
    pub streak: Streak,
    link: watch::Sender<Link>,
    listing: RwLock<Option<Arc<Listing>>>,
    cache_read: std::sync::Once,
    /// What worked last time, which is tried first.
    route: Mutex<Option<Route>>,
    /// Deaths and failed starts since the last call that was answered.
    failures: AtomicU32,
    /// With `per_caller`, the servers that stand in for this one.
    of_callers: Mutex<HashMap<Arc<str>, Arc<Server>>>,
}

impl Server {
    pub fn new(setup: Setup) -> Self {
        Self {
            slots: Arc::new(Semaphore::new(setup.max_in_flight())),
            pacer: Pacer::new(setup.config.rate_limit, setup.config.max_concurrency),
            stopping: setup.context.shutdown.child_token(),
            setup: Arc::new(setup),
            idling: Idling::new(),
            streak: Streak::default(),
            link: watch::Sender::new(Link::Idle),
            listing: RwLock::default(),
            cache_read: std::sync::Once::new(),
            route: Mutex::default(),
            failures: AtomicU32::new(0),
            of_callers: Mutex::default(),
        }
    }

    /// Whether it only stands for its callers' own servers, and never connects itself.
    pub fn is_template(&self) -> bool {
        let setup = &self.setup;
        setup.config.per_caller
            && matches!(setup.owner, Owner::User)
            && setup.context.logins.get().is_some()
    }

    pub fn of_caller(&self, caller: &Arc<str>) -> Arc<Self> {
        let new = || {
            Arc::new(Self {
                stopping: self.stopping.child_token(),
                ..Self::new(self.setup.for_owner(self.setup.context.owner(caller)))
            })
        };
        self.of_callers
            .lock()
            .entry(caller.clone())
            .or_insert_with(new)
            .clone()
    }

    /// The live list, or else the one from last time.
    pub fn listing(&self) -> Option<Arc<Listing>> {
        self.cache_read.call_once(|| {
            if let Some((route, cached)) = Listing::cached(&self.setup) {
                *self.route.lock() = Some(route);
                *self.listing.write() = Some(Arc::new(cached));
            }
        });
        self.listing.read().clone()
    }

    /// What one account was shown says nothing of the next.
    fn forget_list(&self) {
        Listing::forget(&self.setup);
        *self.listing.write() = None;
        self.setup.context.revision.bump();
    }

    pub async fn end_session(&self) {
        let link = self.link.borrow().clone();
        if let Link::Up(connection) = link {
            connection.give_up(self.setup.refused(""));
            self.why_lost(&connection, "").await;
        }
        self.forget_list();
    }

    pub fn status_for(&self, caller: &str) -> Status {
        match &*self.link.borrow() {
            Link::Idle => Status::new(State::Idle),
            Link::Starting(_) if self.setup.may_show_stderr_to(caller) => Status {
                detail: self.setup.stderr.lock().text(),
                ..Status::new(State::Starting)
            },
            Link::Starting(_) => Status::new(State::Starting),
            Link::Down { failure, .. } => {
                let state = if failure.challenge.is_some() {
                    State::NeedsLogin
                } else {
                    State::Failed
                };
                Status {
                    challenge: failure.challenge.clone(),
                    ..Status::failed(state, &self.setup.error_for(failure, caller))
                }
            }
            Link::Up(connection) => Status {
                detail: self
                    .listing
                    .read()
                    .as_ref()
                    .map(|listing| listing.problem.clone())
                    .unwrap_or_default(),
                protocol: Some(connection.protocol()),
                ..Status::new(State::Ready)
            },
        }
    }

    pub fn note_answer(&self) {
        self.failures.store(0, Ordering::Relaxed);
        self.idling.note_use();
    }

    /// Why a connection ended, once that is known. `None` if it has not.
    pub async fn why_lost(&self, connection: &Arc<Connection>, caller: &str) -> Option<String> {
        if !connection.is_lost() {
            return None;
        }
        let is_replaced =
            |link: &Link| !matches!(link, Link::Up(current) if Arc::ptr_eq(current, connection));
        drop(self.link.subscribe().wait_for(is_replaced).await);
        let status = self.status_for(caller);
        (status.state == State::Failed).then_some(status.detail)
    }

    /// Does nothing while it is up, starting or backing off.
    pub fn connect_in_background(self: &Arc<Self>) {
        let started = self.link.send_if_modified(|link| {
            let due = matches!(link, Link::Idle)
                || matches!(link, Link::Down { retry_at, .. } if *retry_at <= Instant::now());
            due.then(|| *link = Link::Starting(Instant::now()))
                .is_some()
        });
        if started {
            self.setup.context.tasks.spawn(self.clone().supervise());
        }
    }

    /// Until it is up or down, or has been starting for `limit`: one that hangs must not slow every search.
    pub async fn until_settled_within(&self, limit: Duration) {
        let Link::Starting(since) = *self.link.borrow() else {
            return;
        };
        let _ = tokio::time::timeout_at(
            since + limit,
            self.link
                .subscribe()
                .wait_for(|link| !matches!(link, Link::Starting(_))),
        )
        .await;
    }

    /// Connects if need be.
    pub async fn connection(self: &Arc<Self>, caller: &str) -> Result<Arc<Connection>, Fault> {
        let mut link = self.link.subscribe();
        let mut tried = false;
        self.idling.note_use();
        loop {
            let current = link.borrow_and_update().clone();
            match current {
                Link::Up(connection) if !connection.is_lost() => return Ok(connection),
                Link::Up(_) => {}
                Link::Starting(_) => tried = true,
                Link::Idle => self.connect_in_background(),
                Link::Down { failure, retry_at }
                    if tried || retry_at > Instant::now() + PATIENCE =>
                {
                    return Err(self.unavailable(&failure, retry_at, caller));
                }
                Link::Down { retry_at, .. } => {
                    tokio::time::sleep_until(retry_at).await;
                    self.connect_in_background();
                    tried = true;
                }
            }
            let _ = link.changed().await;
        }
    }

    pub fn unavailable(&self, failure: &Failure, retry_at: Instant, caller: &str) -> Fault {
        let wait = retry_at
            .saturating_duration_since(Instant::now())
            .as_secs_f32()
            .ceil();
        let retry = if wait > 2.0 {
            format!("A call in {wait} s or later will try to start it again.")
        } else {
            "The next call will try again.".into()
        };
        let hint = failure.error.hint().map_or_else(
            || format!("{retry} If it keeps failing, tell the user; `toolplane doctor` checks it."),
            Into::into,
        );
        let fault = Fault::new(
            Class::Tool,
            format!(
                "`{}` is not available: {}",
                self.setup.id.name,
                self.setup.error_for(failure, caller)
            ),
        );
        Fault {
            login_link: failure.error.login_link().cloned(),
            ..fault.with_hint(hint)
        }
    }

    async fn supervise(self: Arc<Self>) {
        let stopping = || Failure::from(Error::failed("it has been stopped"));
        let started = tokio::time::timeout(START_TIMEOUT, async {
            // Reading the cached list also brings back the route.
            self.listing();
            let remembered = *self.route.lock();
            let connection = Arc::new(connect::connect(&self.setup, remembered).await?);
            *self.route.lock() = Some(connection.route);
            self.refresh(&connection).await?;
            Ok(connection)
        });
        let failure = match self.stopping.run_until_cancelled(started).await {
            None => stopping(),
            Some(Err(_)) => self.setup.with_stderr(format!(
                "it did not start within {} s",
                START_TIMEOUT.as_secs()
            )),
            Some(Ok(Err(failure))) => failure,
            Some(Ok(Ok(connection))) => {
                self.link.send_replace(Link::Up(connection.clone()));
                let failure = tokio::select! {
                    failure = self.follow(&connection) => Some(failure),
                    () = self.stopping.cancelled() => Some(stopping()),
                    () = self.until_idle() => None,
                };
                self.streak.end();
                let is_refused = failure.as_ref().is_some_and(|it| it.challenge.is_some());
                let stopping = self.stopping.clone();
                self.setup.context.tasks.spawn(async move {
                    // A server that refuses one call's login still answers the others, whose outcomes must not be lost.
                    if is_refused {
                        stopping
                            .run_until_cancelled(connection.until_answered())
                            .await;
                    }
                    connection.close().await;
                });
                match failure {
                    Some(failure) => failure,
                    None => return,
                }
            }
        };
        if failure.challenge.is_some()
            && matches!(self.setup.owner, Owner::Caller(..))
            && self.listing().is_some()
        {
            self.forget_list();
        }
        // A login can be picked up at any moment, and a first death is likelier bad luck than a habit.
        let earlier = if failure.challenge.is_some() {
            0
        } else {
            self.failures.fetch_add(1, Ordering::Relaxed)
        };
        let backoff = earlier.checked_sub(1).map_or(Duration::ZERO, |doublings| {
            Duration::from_millis(250 << doublings.min(10))
        });
        if !self.stopping.is_cancelled() {
            tracing::info!("{}: {}", self.setup.id, failure.with_stderr_in_text());
        }
        self.link.send_replace(Link::Down {
            failure,
            retry_at: Instant::now() + backoff.min(LONGEST_BACKOFF),
        });
    }

    /// Until it has gone unused for its `idle_seconds`. It then counts as not started.
    async fn until_idle(&self) {
        let Some(limit) = self.setup.config.idle_seconds.map(Seconds::duration) else {
            return std::future::pending().await;
        };
        self.idling.note_use();
        // A call takes its slot before it looks at the link, so none can slip in while the link is locked.
        let stop_if_unused = |link: &mut Link| {
            if self.slots.available_permits() < self.setup.max_in_flight() {
                self.idling.note_use();
                return false;
            }
            let is_due = self.idling.due_at(limit) <= Instant::now();
            if is_due {
                self.idling.note_stop(!self.setup.callers.lock().is_empty());
                *link = Link::Idle;
            }
            is_due
        };
        loop {
            tokio::time::sleep_until(self.idling.due_at(limit)).await;
            if self.link.send_if_modified(stop_if_unused) {
                return;
            }
        }
    }

    /// Keeps the list current until the connection is lost, and says why it was.
    async fn follow(&self, connection: &Connection) -> Failure {
        let relist = async {
            loop {
                let seen = connection.until_list_changes().await;
                if let Ok(Err(failure)) =
                    tokio::time::timeout(START_TIMEOUT, self.refresh(connection)).await
                {
                    tracing::info!("{}: {}", self.setup.id, failure.with_stderr_in_text());
                }
                connection.mark_listed(seen);
                // A server that announces changes without end must not keep us busy.
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! {
            failure = connection.until_lost(&self.setup) => failure,
            (never, ()) = futures::future::join(relist, connection.subscribe()) => never,
        }
    }

    async fn refresh(&self, connection: &Connection) -> Result<(), Failure> {
        let listing = Listing::fetch(
            &self.setup,
            self.listing().map(|known| known.digest),
            connection,
        )
        .await?;
        if self
            .listing()
            .is_none_or(|known| known.digest != listing.digest)
        {
            *self.listing.write() = Some(Arc::new(listing));
            self.setup.context.revision.bump();
        }
        Ok(())
    }
}
