//! Running a binary: no shell, no terminal, no inherited stdin, and bounded output.

use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use indexmap::IndexMap;
use secrecy::{ExposeSecret, SecretString};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::sync::{OnceCell, Semaphore};

use crate::config::{Config, Origin, Rate};
use crate::credentials::references;
use crate::sources::payload::Payload;
use crate::sources::source::SourceContext;
use crate::support::budget::{Budget, Charge};
use crate::support::error::{Context, Result};
use crate::support::fault::{Class, Fault};
use crate::support::offload;
use crate::support::process::{Process, find_program};

/// For each of stdout and stderr.
const MAX_OUTPUT_BYTES: usize = 64 << 20;
/// More than this is read only once the run has room for all that may follow.
const SMALL_OUTPUT_BYTES: usize = 1 << 20;
/// After a binary exits, what it left running gets this long to finish writing.
const LINGER: Duration = Duration::from_millis(200);

/// Nothing may wait for a person or open a window.
const UNATTENDED: [(&str, &str); 11] = [
    ("PAGER", "cat"),
    ("GIT_PAGER", "cat"),
    ("GH_PAGER", "cat"),
    ("MANPAGER", "cat"),
    ("BROWSER", "false"),
    ("GH_BROWSER", "false"),
    ("GIT_EDITOR", "false"),
    ("GIT_SEQUENCE_EDITOR", "false"),
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GH_PROMPT_DISABLED", "1"),
    ("NO_COLOR", "1"),
];

/// Starts the binaries of one config.
pub struct Launcher {
    pub origin: Origin,
    /// It grows when a stored secret of `cli.env` is replaced.
    renewals: u64,
    pub context: SourceContext,
    /// One for each binary that may be running.
    pub slots: Arc<Semaphore>,
    pub rate_limit: Option<Rate>,
    pub max_concurrency: Option<NonZeroU16>,
    /// `cli.env`, as it is written and as it is passed on.
    configured: IndexMap<String, String>,
    resolved: OnceCell<Vec<(String, SecretString)>>,
}

impl Launcher {
    pub fn new(config: &Config, context: &SourceContext) -> Arc<Self> {
        let stored = references::stored_names(&Vec::from_iter(config.cli.env.clone()));
        Arc::new(Self {
            origin: config.origin.clone(),
            renewals: config.renewals_of(&stored),
            context: context.clone(),
            slots: context.process_slots.0.clone(),
            rate_limit: config.cli.rate_limit,
            max_concurrency: config.cli.max_concurrency,
            configured: config.cli.env.clone(),
            resolved: OnceCell::new(),
        })
    }

    pub fn settings(&self, program: &str) -> String {
        let folders = (self.folder_of(program), &self.origin.project);
        format!(
            "{:?}",
            (
                folders,
                &self.configured,
                self.renewals,
                self.rate_limit,
                self.max_concurrency
            )
        )
    }

    /// The folder of the config that allows it. Its path starts there and its help is read there, not in the project.
    pub fn folder_of(&self, program: &str) -> &Path {
        self.origin
            .folder_of(|inherited| inherited.binaries.contains(program))
    }

    pub fn locate(&self, program: &str) -> Result<PathBuf> {
        find_program(program, None, self.folder_of(program))
    }

    async fn environment(&self) -> Result<&Vec<(String, SecretString)>> {
        let configured = self.configured.clone();
        let resolve = move || {
            references::learn_inherited();
            configured
                .into_iter()
                .map(|(name, value)| references::resolve(&name, &value).map(|value| (name, value)))
                .collect()
        };
        self.resolved
            .get_or_try_init(|| async {
                tokio::task::spawn_blocking(resolve)
                    .await
                    .cannot("resolve cli.env")?
            })
            .await
    }
}

#[derive(Default)]
pub struct Launch {
    pub args: Vec<String>,
    pub stdin: Option<Vec<u8>>,
    pub cwd: Option<PathBuf>,
    pub timeout: Option<Duration>,
}

pub struct Output {
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
    pub status: ExitStatus,
    charge: Option<Charge>,
}

impl Output {
    pub async fn into_payload(mut self) -> Payload {
        let is_large = self.stdout.len() + self.stderr.len() > offload::LARGE_BYTES;
        // The charge lasts until the caller has the payload.
        let _charge = self.charge.take();
        offload::work(is_large, || self.into_json()).await
    }

    fn into_json(self) -> Payload {
        #[cfg(unix)]
        let signal =
            std::os::unix::process::ExitStatusExt::signal(&self.status).map(|signal| -signal);
        #[cfg(not(unix))]
        let signal = None;
        let mut result = json!({"stdout": "", "stderr": "", "exit_code": self.status.code().or(signal), "ok": self.status.success()});
        for (name, bytes) in [("stdout", self.stdout), ("stderr", self.stderr)] {
            match String::from_utf8(bytes) {
                Ok(text) => result[name] = text.into(),
                Err(error) => {
                    result[format!("{name}_base64")] =
                        BASE64_STANDARD.encode(error.into_bytes()).into()
                }
            }
        }
        Payload::json(&result)
    }
}

/// Room in the run's budget for the output of one binary. Until there is some, a full pipe holds the binary back.
struct Room<'a> {
    budget: &'a Arc<Budget>,
    charge: OnceCell<Charge>,
    is_awaited: AtomicBool,
}

impl Room<'_> {
    async fn until_had(&self) {
        self.is_awaited.store(true, Ordering::Relaxed);
        let bytes = MAX_OUTPUT_BYTES.min(self.budget.limit);
        self.charge.get_or_init(|| self.budget.reserve(bytes)).await;
    }

    /// A binary can exit with the end of its output still in the pipe, and that must not be cut off by the wait.
    async fn linger(&self) {
        tokio::time::sleep(LINGER).await;
        if self.is_awaited.load(Ordering::Relaxed) {
            self.until_had().await;
            tokio::time::sleep(LINGER).await;
        }
    }
}

async fn collect(
    stream: impl AsyncRead + Unpin,
    into: &mut Vec<u8>,
    room: &Room<'_>,
) -> Result<(), ()> {
    let mut stream = stream.take(MAX_OUTPUT_BYTES as u64 + 1);
    while stream.read_buf(into).await.is_ok_and(|count| count > 0) {
        if into.len() > SMALL_OUTPUT_BYTES {
            room.until_had().await;
        }
    }
    if into.len() > MAX_OUTPUT_BYTES {
        Err(())
    } else {
        Ok(())
    }
}

impl Launcher {
    async fn command(&self, program: &str, launch: &Launch) -> Result<Command, Fault> {
        let mut command = Command::new(
            self.locate(program)
                .map_err(|error| Fault::from_error(Class::FileNotFound, &error))?,
        );
        command
            .args(&launch.args)
            .current_dir(
                launch
                    .cwd
                    .as_deref()
                    .unwrap_or(self.origin.working_folder()),
            )
            .envs(UNATTENDED);
        for name in self.context.withheld.read().iter() {
            command.env_remove(name);
        }
        // Or git would take a folder that a snippet filled for a repository, and run what its config names.
        let count: u32 = std::env::var("GIT_CONFIG_COUNT")
            .ok()
            .and_then(|count| count.parse().ok())
            .unwrap_or(0);
        command
            .env(format!("GIT_CONFIG_KEY_{count}"), "safe.bareRepository")
            .env(format!("GIT_CONFIG_VALUE_{count}"), "explicit");
        command.env("GIT_CONFIG_COUNT", count.saturating_add(1).to_string());
        let configured = self
            .environment()
            .await
            .map_err(|error| Fault::from_error(Class::Tool, &error))?;
        command.envs(
            configured
                .iter()
                .map(|(name, value)| (name, value.expose_secret())),
        );
        Ok(command)
    }

    /// Dropping the future ends the whole process group.
    pub async fn output(
        &self,
        name: &str,
        launch: &Launch,
        budget: &Arc<Budget>,
    ) -> Result<Output, Fault> {
        // Given a pipe, even an empty one, rg searches that and not the folder.
        let stdin = if launch.stdin.is_some() {
            Stdio::piped()
        } else {
            Stdio::null()
        };
        let (mut process, pipes) = Process::spawn_reading(self.command(name, launch).await?, stdin)
            .map_err(|error| {
                Fault::new(Class::Tool, format!("cannot start {name}: {error}"))
                    .with_hint("If the arguments are very long, pass the data as `_stdin`.")
            })?;
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        let room = Room {
            budget,
            charge: OnceCell::new(),
            is_awaited: AtomicBool::new(false),
        };
        let finished = async {
            let feed = async move {
                if let (Some(mut pipe), Some(bytes)) = (pipes.stdin, &launch.stdin) {
                    // A binary may well stop reading early.
                    let _ = pipe.write_all(bytes).await;
                }
                Ok(())
            };
            let streams = async {
                tokio::try_join!(
                    feed,
                    collect(pipes.stdout, &mut stdout, &room),
                    collect(pipes.stderr, &mut stderr, &room)
                )
            };
            let exited = async {
                let _ = process.wait().await;
                room.linger().await;
            };
            tokio::select! { biased; streams = streams => streams.map(drop)?, () = exited => {} }
            process.wait().await.map_err(drop)
        };
        match tokio::time::timeout(launch.timeout.unwrap_or(Duration::MAX), finished).await {
            Ok(Ok(status)) => Ok(Output {
                stdout,
                stderr,
                status,
                charge: room.charge.into_inner(),
            }),
            Ok(Err(())) => Err(Fault::new(
                Class::Tool,
                format!(
                    "{name} was stopped after {} MB of output",
                    MAX_OUTPUT_BYTES >> 20
                ),
            )
            .with_hint("Ask it for less, with a filter or a limit.")
            .with_unknown_outcome()),
            Err(_) => Err(Fault::new(
                Class::Timeout,
                format!(
                    "{name} was stopped after {:?}",
                    launch.timeout.unwrap_or_default()
                ),
            )
            .with_hint("Raise `_timeout`, or give it less to do.")
            .with_unknown_outcome()),
        }
    }
}
