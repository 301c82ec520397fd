//! Child processes that end, with all their descendants, when their owner is dropped or toolplane is killed.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use process_wrap::tokio::{ChildWrapper, CommandWrap, KillOnDrop};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::{ChildStderr, ChildStdin, ChildStdout, Command};

use super::error::{Error, Result};
use super::{files, redact, text};

/// Children start one at a time. On macOS a new pipe can be inherited for a moment, and another child would hold it open.
static SPAWNING: Mutex<()> = Mutex::new(());

pub struct Process {
    child: Box<dyn ChildWrapper>,
    #[cfg(unix)]
    _tether: Option<Tether>,
}

pub struct Pipes<Input = ChildStdin> {
    pub stdin: Input,
    pub stdout: ChildStdout,
    pub stderr: ChildStderr,
}

impl Process {
    /// In a session of its own, so that it has no terminal to prompt on.
    pub fn spawn(command: Command) -> io::Result<(Self, Pipes)> {
        let (
            process,
            Pipes {
                stdin,
                stdout,
                stderr,
            },
        ) = Self::spawn_reading(command, Stdio::piped())?;
        Ok((
            process,
            Pipes {
                stdin: stdin.ok_or(io::ErrorKind::BrokenPipe)?,
                stdout,
                stderr,
            },
        ))
    }

    pub fn spawn_reading(
        mut command: Command,
        stdin: Stdio,
    ) -> io::Result<(Self, Pipes<Option<ChildStdin>>)> {
        command
            .stdin(stdin)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut command = CommandWrap::from(command);
        #[cfg(unix)]
        command.wrap(process_wrap::tokio::ProcessSession);
        #[cfg(windows)]
        command.wrap(process_wrap::tokio::JobObject);
        let _turn = SPAWNING.lock();
        let mut child = command.wrap(KillOnDrop).spawn()?;
        let (stdin, Some(stdout), Some(stderr)) = (
            child.stdin().take(),
            child.stdout().take(),
            child.stderr().take(),
        ) else {
            return Err(io::Error::other("the child has no pipes"));
        };
        let process = Self {
            #[cfg(unix)]
            _tether: child
                .id()
                .and_then(|id| Tether::new(&["kill", "-s", "KILL", "--", &format!("-{id}")])),
            child,
        };
        Ok((
            process,
            Pipes {
                stdin,
                stdout,
                stderr,
            },
        ))
    }

    #[cfg(target_os = "linux")]
    pub fn id(&self) -> Option<u32> {
        self.child.id()
    }

    /// Sends a signal to its whole process group. A group that is gone needs none.
    #[cfg(unix)]
    pub fn signal(&self, signal: i32) {
        let _ = self.child.signal(signal);
    }

    /// For the child itself; its descendants may live on until this is dropped.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.child.inner_mut().wait().await
    }

    /// How it ended, if it does within a moment.
    pub async fn exit_status(&mut self) -> Option<ExitStatus> {
        tokio::time::timeout(Duration::from_millis(500), self.wait())
            .await
            .ok()?
            .ok()
    }

    /// For a child whose input is closed: gives it time to save its state, then asks it to end.
    pub async fn end_gently(&mut self) {
        if self.exit_status().await.is_none() {
            #[cfg(unix)]
            self.signal(libc::SIGTERM);
            self.exit_status().await;
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It fails when the group is gone already.
        let _ = self.child.start_kill();
        #[cfg(unix)]
        if let Some(tether) = self._tether.take() {
            tether.release();
        }
    }
}

/// For a pipe that carries megabytes. A user has room for only some dozens of these.
#[cfg(target_os = "linux")]
pub fn widen_pipe(pipe: &impl std::os::fd::AsRawFd) {
    // SAFETY: the descriptor is open, and a refusal only leaves the pipe as it is.
    unsafe { libc::fcntl(pipe.as_raw_fd(), libc::F_SETPIPE_SZ, 1 << 20) };
}

/// Each child and each connection takes descriptors, and a process starts with room for only 256 on macOS.
#[cfg(unix)]
pub fn raise_descriptor_limit() {
    /// macOS refuses more.
    const WANTED: libc::rlim_t = 10_240;
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live value.
    if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) } == 0 && limit.rlim_cur < WANTED {
        limit.rlim_cur = WANTED.min(limit.rlim_max);
        // SAFETY: the same, and a refusal only leaves the limit as it is.
        unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) };
    }
}

/// Runs a command when it is dropped or this process dies, even by SIGKILL: a shell waits for our end of a pipe to close.
pub struct Tether(
    #[cfg_attr(not(unix), expect(dead_code, reason = "it holds the pipe open"))]
    tokio::process::Child,
);

impl Tether {
    pub fn new(words: &[impl AsRef<OsStr>]) -> Option<Self> {
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", r#"read _; "$@""#, "toolplane-tether"])
            .args(words);
        shell
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // Out of our group, or Ctrl-C would end it with us.
        #[cfg(unix)]
        shell.process_group(0);
        shell.spawn().ok().map(Self)
    }

    #[cfg(unix)]
    fn release(mut self) {
        let _ = self.0.start_kill();
    }
}

/// The end of what a stream has said. Reading it all the time keeps the child from blocking on a full pipe.
#[derive(Clone, Default)]
pub struct Tail(Arc<Mutex<VecDeque<u8>>>);

impl Tail {
    const KEPT_BYTES: usize = 8192;
    const SHOWN_CHARS: usize = 1000;

    pub fn follow(
        &self,
        mut stream: impl AsyncRead + Unpin + Send + 'static,
    ) -> tokio::task::JoinHandle<()> {
        let tail = self.clone();
        tokio::spawn(async move {
            let mut buffer = vec![0; 4096];
            while let Ok(count @ 1..) = stream.read(&mut buffer).await {
                tail.push(&buffer[..count]);
            }
        })
    }

    pub fn push(&self, bytes: &[u8]) {
        let mut kept = self.0.lock();
        kept.extend(&bytes[bytes.len().saturating_sub(Self::KEPT_BYTES)..]);
        let excess = kept.len().saturating_sub(Self::KEPT_BYTES);
        kept.drain(..excess);
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub fn text(&self) -> String {
        let raw = String::from_utf8_lossy(self.0.lock().make_contiguous()).replace('\r', "");
        // Rows of a native stack trace would push out the line that says what happened.
        let is_native_frame = |line: &&str| line.contains(" [0x") && line.ends_with(']');
        let raw = raw
            .lines()
            .filter(|line| !is_native_frame(line))
            .collect::<Vec<_>>()
            .join("\n");
        let clean = text::printable(redact::redact(&raw).trim());
        let skipped = clean.chars().count().saturating_sub(Self::SHOWN_CHARS);
        clean.chars().skip(skipped).collect()
    }
}

/// Looks a program up as a shell would, `.cmd` files on Windows included. A path is relative to `base`.
pub fn find_program(name: &str, search_path: Option<OsString>, base: &Path) -> Result<PathBuf> {
    let search_path = search_path
        .or_else(|| std::env::var_os("PATH"))
        .unwrap_or_default();
    if name.contains(['/', '\\']) {
        let path = files::resolve(base, name);
        return which::which_in(&path, None::<&OsStr>, base).map_err(|_| {
            Error::failed(format!("{} is not an executable file", path.display()))
                .with_hint("Check the path.")
        });
    }
    // A relative entry would let a file in the project stand in for a program.
    let folders = std::env::split_paths(&search_path).filter(|folder| folder.is_absolute());
    which::which_in(name, std::env::join_paths(folders).ok(), base).map_err(|_| {
        Error::failed(format!("`{name}` was not found on PATH ({})", search_path.display()))
            .with_hint("Install it or give its full path; clients started from a desktop often have a short PATH.")
    })
}

/// `/usr/bin/git` and `GIT.exe` are git.
pub fn program_of(binary: &str) -> String {
    let name = binary
        .rsplit(['/', '\\'])
        .next()
        .unwrap_or(binary)
        .to_lowercase();
    [".exe", ".cmd", ".bat"]
        .iter()
        .find_map(|suffix| name.strip_suffix(suffix))
        .unwrap_or(&name)
        .to_owned()
}
