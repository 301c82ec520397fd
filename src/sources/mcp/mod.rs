//! One downstream MCP server: its life cycle. Whatever goes wrong with it costs only itself.

mod call;
pub mod connect;
mod connection;
mod events;
mod handler;
mod http;
mod listing;
mod message;
mod sse;
mod stdio;
pub mod values;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::call::Call;
use self::connection::{Connection, Failure, Route};
pub use self::listing::Listing;
#[cfg(fuzzing)]
pub use self::message::parse as parse_line;
use super::{Revision, State, Status};
use crate::catalog::SourceId;
use crate::config::ServerConfig;
use crate::support::error::Error;
use crate::support::fault::{Class, Fault};
use crate::support::process::Tail;

pub const MAX_MESSAGE_BYTES: usize = 128 << 20;
/// More calls than this to one server wait their turn.
pub const MAX_CALLS_IN_FLIGHT: usize = 32;
/// `npx` may have to download the server first.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// A call waits out a back-off this short; a longer one is an error that says when to try again.
const PATIENCE: Duration = Duration::from_secs(2);

/// What all servers of one runtime share.
#[derive(Clone, Default)]
pub struct Surroundings {
    pub folder: PathBuf,
    /// Names the config, for a server that turns out to be toolplane itself.
    pub lineage: String,
    /// Variables that hold other servers' secrets.
    pub withheld: Arc<RwLock<HashSet<String>>>,
    pub revision: Revision,
    pub shutdown: CancellationToken,
    pub tasks: TaskTracker,
}

#[derive(Clone)]
enum Link {
    Idle,
    Starting(Instant),
    Up(Arc<Connection>),
    Down { failure: Failure, retry_at: Instant },
}

pub struct Server {
    pub id: SourceId,
    pub config: ServerConfig,
    pub tags: Vec<String>,
    around: Surroundings,
    link: watch::Sender<Link>,
    listing: RwLock<Option<Arc<Listing>>>,
    cache_read: std::sync::Once,
    /// What worked last time, which is tried first.
    route: Mutex<Option<Route>>,
    /// Deaths and failed starts since the last call that was answered.
    failures: AtomicU32,
    stderr: Mutex<Tail>,
    slots: Semaphore,
}

impl Server {
    pub fn new(
        id: SourceId,
        config: ServerConfig,
        tags: Vec<String>,
        around: Surroundings,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            config,
            tags,
            around,
            link: watch::Sender::new(Link::Idle),
            listing: RwLock::default(),
            cache_read: std::sync::Once::new(),
            route: Mutex::default(),
            failures: AtomicU32::new(0),
            stderr: Mutex::default(),
            slots: Semaphore::new(MAX_CALLS_IN_FLIGHT),
        })
    }

    /// The live list, or else the one from last time.
    pub fn listing(&self) -> Option<Arc<Listing>> {
        self.cache_read.call_once(|| {
            (*self.route.lock(), *self.listing.write()) = Listing::cached(self)
                .map(|(route, cached)| (route, Arc::new(cached)))
                .unzip()
        });
        self.listing.read().clone()
    }

    pub fn status(&self) -> Status {
        match &*self.link.borrow() {
            Link::Idle => Status::new(State::Idle),
            Link::Starting(_) => Status {
                detail: self.stderr.lock().text(),
                ..Status::new(State::Starting)
            },
            Link::Down { failure, .. } => Status::failed(
                if failure.challenge.is_some() {
                    State::NeedsLogin
                } else {
                    State::Failed
                },
                &failure.error,
            ),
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

    /// Starts it in the background, unless it is lazy and its list is known.
    pub fn start_unless_lazy(self: &Arc<Self>) {
        if !self.config.lazy || self.listing().is_none() {
            self.start();
        }
    }

    /// Does nothing while it is up, starting or backing off.
    pub fn start(self: &Arc<Self>) {
        let started = self.link.send_if_modified(|link| {
            let due = matches!(link, Link::Idle)
                || matches!(link, Link::Down { retry_at, .. } if *retry_at <= Instant::now());
            due.then(|| *link = Link::Starting(Instant::now()))
                .is_some()
        });
        if started {
            self.around.tasks.spawn(self.clone().supervise());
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

    /// Connects if need be. Afterwards the list is the live one.
    pub async fn until_ready(self: &Arc<Self>) -> Result<(), Fault> {
        self.connection().await?.until_listed().await;
        Ok(())
    }

    async fn connection(self: &Arc<Self>) -> Result<Arc<Connection>, Fault> {
        let mut link = self.link.subscribe();
        let mut tried = false;
        loop {
            let current = link.borrow_and_update().clone();
            match current {
                Link::Up(connection) if !connection.is_lost() => return Ok(connection),
                Link::Up(_) => {}
                Link::Starting(_) => tried = true,
                Link::Idle => self.start(),
                Link::Down { failure, retry_at }
                    if tried || retry_at > Instant::now() + PATIENCE =>
                {
                    return Err(self.unavailable(&failure, retry_at));
                }
                Link::Down { retry_at, .. } => {
                    tokio::time::sleep_until(retry_at).await;
                    self.start();
                    tried = true;
                }
            }
            let _ = link.changed().await;
        }
    }

    fn unavailable(&self, failure: &Failure, retry_at: Instant) -> Fault {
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
        Fault::new(
            Class::Tool,
            format!("`{}` is not available: {}", self.id.name, failure.error),
        )
        .with_hint(hint)
    }

    async fn supervise(self: Arc<Self>) {
        let stopping = || Failure::from(Error::failed("toolplane is shutting down"));
        let started = tokio::time::timeout(START_TIMEOUT, async {
            let connection = Arc::new(connect::connect(&self).await?);
            self.refresh(&connection).await?;
            Ok(connection)
        });
        let failure = match self.around.shutdown.run_until_cancelled(started).await {
            None => stopping(),
            Some(Err(_)) => self.with_stderr(format!(
                "it did not start within {} s",
                START_TIMEOUT.as_secs()
            )),
            Some(Ok(Err(failure))) => failure,
            Some(Ok(Ok(connection))) => {
                self.link.send_replace(Link::Up(connection.clone()));
                let failure = self
                    .around
                    .shutdown
                    .run_until_cancelled(self.follow(&connection))
                    .await
                    .unwrap_or_else(stopping);
                self.around
                    .tasks
                    .spawn(async move { connection.close().await });
                failure
            }
        };
        // A login can be picked up at any moment, and a first death is likelier bad luck than a habit.
        let earlier = if failure.challenge.is_some() {
            0
        } else {
            self.failures.fetch_add(1, Ordering::Relaxed)
        };
        let backoff = earlier.checked_sub(1).map_or(Duration::ZERO, |doublings| {
            Duration::from_millis(250 << doublings.min(10))
        });
        if !self.around.shutdown.is_cancelled() {
            tracing::info!("{}: {}", self.id, failure.error);
        }
        self.link.send_replace(Link::Down {
            failure,
            retry_at: Instant::now() + backoff.min(LONGEST_BACKOFF),
        });
    }

    /// Keeps the list current until the connection is lost, and says why it was.
    async fn follow(&self, connection: &Connection) -> Failure {
        let relist = async {
            loop {
                let seen = connection.until_list_changes().await;
                if let Ok(Err(failure)) =
                    tokio::time::timeout(START_TIMEOUT, self.refresh(connection)).await
                {
                    tracing::info!("{}: {}", self.id, failure.error);
                }
                connection.mark_listed(seen);
                // A server that announces changes without end must not keep us busy.
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! {
            failure = connection.until_lost(self) => failure,
            (never, ()) = futures::future::join(relist, connection.subscribe()) => never,
        }
    }

    async fn refresh(&self, connection: &Connection) -> Result<(), Failure> {
        let listing = Listing::fetch(self, connection).await?;
        if self
            .listing()
            .is_none_or(|known| known.digest != listing.digest)
        {
            *self.listing.write() = Some(Arc::new(listing));
            self.around.revision.bump();
        }
        Ok(())
    }

    fn with_stderr(&self, message: String) -> Failure {
        let stderr = self.stderr.lock().text();
        Error::failed(if stderr.is_empty() {
            message
        } else {
            format!("{message}. The end of its stderr:\n{stderr}")
        })
        .into()
    }
}
