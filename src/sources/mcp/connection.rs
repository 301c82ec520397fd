//! A live connection to a server, until it is lost or closed.

use std::time::Duration;

use parking_lot::Mutex;
use rmcp::RoleClient;
use rmcp::model::SubscriptionFilter;
use rmcp::service::RunningService;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::handler::Handler;
use super::message;
use super::setup::{Failure, Setup};
use crate::credentials::oauth;
use crate::support::process::Process;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Route {
    /// `initialize`: protocol versions up to 2025-11-25.
    Handshake,
    /// `server/discover`: 2026-07-28.
    Discover,
    /// The handshake over HTTP+SSE.
    Sse,
}

pub struct Connection {
    pub service: RunningService<RoleClient, Handler>,
    pub route: Route,
    /// The resolved URL, which a login belongs to.
    pub url: Option<String>,
    /// The calls that wait for their answers.
    pub in_flight: TaskTracker,
    process: tokio::sync::Mutex<Option<Process>>,
    lost: CancellationToken,
    cause: Mutex<Option<Failure>>,
    listed: watch::Sender<u64>,
}

impl Connection {
    pub fn new(
        service: RunningService<RoleClient, Handler>,
        route: Route,
        url: Option<String>,
        process: Option<Process>,
    ) -> Self {
        let lost = service.service().lost.clone();
        Self {
            service,
            route,
            url,
            in_flight: TaskTracker::new(),
            process: process.into(),
            lost,
            cause: Mutex::default(),
            listed: watch::Sender::new(0),
        }
    }

    pub fn protocol(&self) -> String {
        self.service
            .peer_info()
            .map(|info| info.protocol_version.to_string())
            .unwrap_or_default()
    }

    pub fn is_lost(&self) -> bool {
        self.lost.is_cancelled() || self.service.is_transport_closed()
    }

    /// The failure, if an error is the server's refusal of our login.
    pub async fn refusal(&self, server: &Setup, error: &rmcp::ServiceError) -> Option<Failure> {
        let challenge = error
            .auth_challenge()
            .or(error.is_authorization_required().then_some(""))?;
        if server.owner.may_have_logins() {
            oauth::note_challenge(
                self.url.as_deref()?,
                &server.config,
                challenge,
                &server.owner,
            )
            .await;
        }
        Some(server.refused(challenge))
    }

    pub async fn request(&self, method: &str, params: Value) -> Result<Value, rmcp::ServiceError> {
        self.service
            .send_request(message::request(method, params)?)
            .await
            .map(message::into_json)
    }

    pub fn give_up(&self, cause: Failure) {
        self.cause.lock().get_or_insert(cause);
        self.lost.cancel();
    }

    pub async fn until_lost(&self, server: &Setup) -> Failure {
        let mut process = self.process.lock().await;
        let status = match process.as_mut() {
            Some(process) => tokio::select! {
                status = process.wait() => status.ok(),
                () = self.lost.cancelled() => process.exit_status().await,
            },
            None => self.lost.run_until_cancelled(std::future::pending()).await,
        };
        self.lost.cancel();
        // Its last words are still in the pipe.
        tokio::time::sleep(Duration::from_millis(20)).await;
        let cause = self.cause.lock().take();
        cause.unwrap_or_else(|| {
            server.with_stderr(status.map_or("its connection closed".into(), |status| {
                format!("it ended ({status})")
            }))
        })
    }

    /// On 2026-07-28 a server announces changes only to those who listen.
    pub async fn subscribe(&self) {
        let announces = self
            .service
            .peer_info()
            .and_then(|info| info.capabilities.tools.as_ref()?.list_changed);
        if self.route != Route::Discover || announces != Some(true) {
            return;
        }
        let changed = || {
            self.service
                .service()
                .changes
                .send_modify(|count| *count += 1)
        };
        while let Ok(mut subscription) = self
            .service
            .listen(SubscriptionFilter::builder().tools_list_changed().build())
            .await
        {
            while let Ok(Some(_)) = subscription.next().await {
                changed();
            }
            tokio::time::sleep(Duration::from_secs(5)).await;
            changed();
        }
    }

    pub async fn until_list_changes(&self) -> u64 {
        let listed = *self.listed.borrow();
        let mut changes = self.service.service().changes.subscribe();
        changes
            .wait_for(|count| *count > listed)
            .await
            .map_or(listed, |count| *count)
    }

    pub fn mark_listed(&self, count: u64) {
        self.listed.send_replace(count);
    }

    /// So that a tool that was just announced can be called at once.
    pub async fn until_listed(&self) {
        let announced = *self.service.service().changes.borrow();
        if *self.listed.borrow() < announced {
            let _ = tokio::time::timeout(
                Duration::from_secs(2),
                self.listed
                    .subscribe()
                    .wait_for(|listed| *listed >= announced),
            )
            .await;
        }
    }

    pub async fn until_answered(&self) {
        self.in_flight.close();
        self.in_flight.wait().await;
    }

    pub async fn close(&self) {
        self.service.cancellation_token().cancel();
        match self.process.lock().await.take() {
            Some(mut process) => process.end_gently().await,
            // Time to delete the HTTP session.
            None => {
                drop(tokio::time::timeout(Duration::from_millis(300), self.lost.cancelled()).await)
            }
        }
    }
}
