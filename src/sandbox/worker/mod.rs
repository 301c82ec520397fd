//! One worker process, as a stream of events and a queue of frames to send.

mod container;
mod death;
mod pause;
mod serve;

use std::collections::{HashSet, VecDeque};
use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use futures::FutureExt;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{ChildStdin, ChildStdout, Command};

pub use self::container::Container;
pub use self::death::Death;
#[cfg(feature = "embedded")]
pub use self::death::OUT_OF_MEMORY_CODE;
use self::pause::Pauser;
pub use self::serve::{Ending, Service, out_of_turn};
use super::files::OpenFiles;
use super::protocol::frame::{self, Frame, Lane};
use super::protocol::{EngineAnswer, EngineRequest, Message, Order};
use crate::support::process::{Process, Tail, Tether};

/// A worker that asks and never reads must not fill our memory.
const MAX_UNSENT_BYTES: usize = 1 << 30;
const MAX_BANNER_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub enum Stream {
    Stdout,
    Stderr,
}

pub enum Event {
    Printed(Stream, Bytes),
    Message(Message, Bytes),
    Engine(EngineRequest, Bytes),
    /// The worker has all that was queued for it, and is busy with that.
    AllSent,
}

/// What the process that we start is to the worker. That decides how the worker is paused, and what its end means.
pub enum Child {
    Itself,
    /// The worker runs somewhere below it, in a session of its own.
    Ancestor,
    /// The client of this container's engine. The container is paused and removed with the worker.
    ClientOf(Container),
    /// It only carries the frames to another machine.
    Connection,
}

pub struct Worker {
    process: Process,
    stdin: ChildStdin,
    stdout: ChildStdout,
    stderr: Tail,
    received: BytesMut,
    unsent: VecDeque<Bytes>,
    unsent_bytes: usize,
    /// How many bytes must still be written before the worker has the whole answer to its last engine request.
    bytes_until_answered: usize,
    /// Removes its container.
    _cleanup: Option<Tether>,
    pauser: Pauser,
    is_paused: bool,
    is_behind_connection: bool,
    pub runs: u64,
    /// The table of sources that it was last sent.
    pub known_sources: Option<usize>,
    /// The settings of the workspace that it was started with.
    pub workspace_settings: String,
    /// The package folders that it may read.
    pub packages: Arc<HashSet<String>>,
    pub open_files: Arc<parking_lot::Mutex<OpenFiles>>,
    /// Whether the file that its memory is mapped from, if there is one, is still as it was.
    pub(super) is_intact: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Worker {
    pub(super) fn spawn(command: Command, child: Child) -> io::Result<Self> {
        let (process, pipes) = Process::spawn(command)?;
        #[cfg(target_os = "linux")]
        crate::support::process::widen_pipe(&pipes.stdin);
        let stderr = Tail::default();
        stderr.follow(pipes.stderr);
        let is_behind_connection = matches!(child, Child::Connection);
        let cleanup = match &child {
            Child::ClientOf(container) => container.tether(),
            _ => None,
        };
        let pauser = match child {
            // Windows has no tether. There a container ends by seeing its input close, which a paused one never would.
            Child::ClientOf(container) if cleanup.is_some() => Pauser::of_container(container),
            Child::Itself | Child::ClientOf(_) => Pauser::Group,
            Child::Ancestor => Pauser::of_descendants(&process),
            // To stop a connection would pause nothing, and might lose it.
            Child::Connection => Pauser::Never,
        };
        Ok(Self {
            process,
            stdin: pipes.stdin,
            stdout: pipes.stdout,
            stderr,
            received: BytesMut::new(),
            unsent: VecDeque::new(),
            unsent_bytes: 0,
            bytes_until_answered: 0,
            _cleanup: cleanup,
            pauser,
            is_paused: false,
            is_behind_connection,
            runs: 0,
            known_sources: None,
            workspace_settings: String::new(),
            packages: Arc::default(),
            open_files: Arc::default(),
            is_intact: Box::new(|| true),
        })
    }

    /// Takes the worker off the CPU until it is next sent something or served. Returns at once.
    pub fn pause(&mut self) {
        // The id of a process that has ended may be another's by now.
        if !self.is_paused && !self.has_ended() {
            self.is_paused = true;
            self.pauser.set_paused(&self.process, true);
        }
    }

    fn resume(&mut self) {
        if std::mem::take(&mut self.is_paused) {
            self.pauser.set_paused(&self.process, false);
        }
    }

    /// Leaves V8's optimising compiler only the time that nobody else wants; it would hold up the host's every answer.
    pub(super) fn demote_compiler(&self) {
        #[cfg(target_os = "linux")]
        for thread in self
            .process
            .id()
            .and_then(|id| std::fs::read_dir(format!("/proc/{id}/task")).ok())
            .into_iter()
            .flatten()
            .flatten()
        {
            let is_compiler = std::fs::read(thread.path().join("comm"))
                .is_ok_and(|name| name.starts_with(b"V8 "));
            if let (true, Ok(id)) = (is_compiler, thread.file_name().to_string_lossy().parse()) {
                // SAFETY: the call gets a pointer to a live sched_param, for which zeroes are valid.
                unsafe { libc::sched_setscheduler(id, libc::SCHED_IDLE, &std::mem::zeroed()) };
            }
        }
    }

    /// One whose snapshot has been written to counts too, since its memory can no longer be trusted.
    pub fn has_ended(&mut self) -> bool {
        !(self.is_intact)() || self.process.wait().now_or_never().is_some()
    }

    fn queue(&mut self, lane: Lane, header: &impl Serialize, body: Bytes) {
        let mut start = frame::start(
            lane,
            &crate::support::exact::to_vec(header).unwrap_or_default(),
            body.len(),
        );
        if body.len() <= 4096 {
            start.extend_from_slice(&body);
            self.send_raw([start.freeze()]);
        } else {
            self.send_raw([start.freeze(), body]);
        }
    }

    /// Frames leave while the worker is served, so that neither side can block the other by writing.
    pub fn send(&mut self, order: &Order, body: Bytes) {
        self.queue(Lane::Message, order, body);
    }

    fn answer_engine(&mut self, answer: &EngineAnswer, body: Bytes) {
        self.queue(Lane::Engine, answer, body);
        self.bytes_until_answered = self.unsent_bytes;
    }

    #[cfg(not(feature = "embedded"))]
    pub(super) fn send_script(&mut self, script: &'static str) {
        self.send_raw([
            frame::start(Lane::Engine, b"", script.len()).freeze(),
            script.into(),
        ]);
    }

    /// For what a worker must read before it speaks in frames.
    pub(super) fn send_raw(&mut self, parts: impl IntoIterator<Item = Bytes>) {
        self.resume();
        for part in parts {
            self.unsent_bytes += part.len();
            self.unsent.push_back(part);
        }
    }

    /// For when its output has ended.
    async fn death(&mut self) -> Death {
        let status = self.process.exit_status().await;
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        let stderr = self.stderr.text();
        // guest/native/supervisor.py keeps these codes free.
        let is_of_connection = matches!(
            status.and_then(|status| status.code()),
            None | Some(0 | 1 | 255)
        );
        if self.is_behind_connection && is_of_connection {
            return Death::Disconnected(stderr.replace(">>>", "").trim().to_owned());
        }
        Death::Ended { status, stderr }
    }

    /// Sends what is queued, and drops all that arrives up to the end of `marker`, such as a login's banner.
    pub(super) async fn skip_past(&mut self, marker: &[u8]) -> Result<(), Death> {
        self.unsent_bytes = 0;
        for bytes in std::mem::take(&mut self.unsent) {
            // If it has ended, reading says how.
            let _ = self.stdin.write_all(&bytes).await;
        }
        let _ = self.stdin.flush().await;
        while self.received.len() <= MAX_BANNER_BYTES {
            if let Some(at) = memchr::memmem::find(&self.received, marker) {
                self.received.advance(at + marker.len());
                // A banner on stderr would later pass for the reason why the connection closed.
                self.stderr.clear();
                return Ok(());
            }
            if !self
                .stdout
                .read_buf(&mut self.received)
                .await
                .is_ok_and(|count| count > 0)
            {
                self.stderr.push(&self.received);
                return Err(self.death().await);
            }
        }
        Err(Death::Misbehaved("more than 1 MB before it started".into()))
    }

    /// Cancel safe.
    async fn next(&mut self) -> Result<Event, Death> {
        self.resume();
        loop {
            if self.unsent_bytes > MAX_UNSENT_BYTES {
                return Err(Death::Misbehaved(format!(
                    "requests for more than {} MB without reading them",
                    MAX_UNSENT_BYTES >> 20
                )));
            }
            if let Some(frame) = frame::take(&mut self.received).map_err(Death::Misbehaved)? {
                let event = event_of(frame)?;
                // The engine blocks for each answer, so an honest worker never has two requests open.
                if matches!(event, Event::Engine(..)) && self.bytes_until_answered > 0 {
                    return Err(Death::Misbehaved(
                        "a request before it had read the last answer".into(),
                    ));
                }
                return Ok(event);
            }
            if self.received.capacity() - self.received.len() < 4096 && self.received.len() < 4096 {
                // A new buffer, so that one large frame does not stay in memory for good.
                let mut fresh = BytesMut::with_capacity(64 << 10);
                fresh.extend_from_slice(&self.received);
                self.received = fresh;
            }
            tokio::select! {
                biased;
                written = self.stdin.write(self.unsent.front().map_or(&[], |bytes| bytes)), if !self.unsent.is_empty() => {
                    // When it has closed its end, what it said last is still worth reading.
                    let count = written.unwrap_or(self.unsent[0].len());
                    self.unsent[0].advance(count);
                    self.unsent_bytes -= count;
                    self.bytes_until_answered = self.bytes_until_answered.saturating_sub(count);
                    if self.unsent.pop_front_if(|bytes| bytes.is_empty()).is_some() && self.unsent.is_empty() {
                        return Ok(Event::AllSent);
                    }
                }
                read = self.stdout.read_buf(&mut self.received) => if !read.is_ok_and(|count| count > 0) {
                    return Err(self.death().await);
                },
            }
        }
    }
}

pub fn event_of(Frame { lane, header, body }: Frame) -> Result<Event, Death> {
    let malformed = |_| Death::Misbehaved("a malformed frame".into());
    Ok(match lane {
        Lane::Stdout => Event::Printed(Stream::Stdout, body),
        Lane::Stderr => Event::Printed(Stream::Stderr, body),
        Lane::Message | Lane::Interrupt => {
            Event::Message(serde_json::from_slice(&header).map_err(malformed)?, body)
        }
        Lane::Engine => match serde_json::from_slice(&header).map_err(malformed)? {
            EngineRequest::Fatal(fatal) => return Err(Death::Fatal(fatal)),
            request => Event::Engine(request, body),
        },
    })
}
