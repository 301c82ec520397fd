//! The JavaScript engine around Pyodide. A worker is this same executable, started again with an empty environment.

#[cfg(target_os = "linux")]
mod confine;
#[cfg_attr(feature = "embedded", path = "embedded.rs")]
#[cfg_attr(not(feature = "embedded"), path = "deno.rs")]
mod implementation;
#[cfg(all(feature = "embedded", target_os = "linux", target_arch = "x86_64"))]
mod machine_code;
#[cfg(all(feature = "embedded", target_os = "linux"))]
mod mapping;
#[cfg(feature = "embedded")]
mod marshal;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::process::Command;

pub use self::implementation::{IF_BROKEN, NAME};
use crate::sandbox::worker::{Child, Worker};
use crate::support::error::{Context, Error, Result};

const SCRIPT: &str = include_str!(concat!(env!("OUT_DIR"), "/worker.js"));
const WORKER_ARGUMENT: &str = "__worker";
/// Deep recursion in C must become Python's `RecursionError` before it overflows V8's stack, which is fatal.
#[cfg(any(unix, feature = "embedded"))]
const STACK_BYTES: usize = 256 << 20;
const V8_STACK_KB: usize = 250_000;

/// Whether a worker maps a snapshot's heap from its file, which it then gets as [`SNAPSHOT_DESCRIPTOR`].
pub const MAPS_SNAPSHOTS: bool = cfg!(all(feature = "embedded", target_os = "linux"));
#[cfg(target_os = "linux")]
const SNAPSHOT_DESCRIPTOR: i32 = 3;

static CAN_BE_WORKER: AtomicBool = AtomicBool::new(false);

/// Lets this program serve as its own sandbox. Call it first thing in `main`, before any thread or runtime starts.
///
/// toolplane runs snippets in a second process, which is the current executable started again with a special argument.
/// In such a process this function never returns. In any other it returns at once.
pub fn run_worker_if_requested() {
    let mut arguments = std::env::args_os().skip(1);
    if arguments
        .next()
        .is_none_or(|first| first != WORKER_ARGUMENT)
    {
        return CAN_BE_WORKER.store(true, Ordering::Relaxed);
    }
    let memory_mb = arguments
        .next()
        .and_then(|text| text.to_str()?.parse().ok())
        .unwrap_or(1024);
    if let Err(error) = implementation::run(memory_mb, arguments.next().map(PathBuf::from)) {
        eprintln!("{error}");
    }
    std::process::exit(1);
}

/// V8 ignores every flag after one that it does not know, so each is tested by its effect.
fn v8_flags(memory_mb: u32) -> Vec<String> {
    let pages = (u64::from(memory_mb) * 16).min(65536);
    vec![
        format!("--stack-size={V8_STACK_KB}"),
        format!("--wasm-max-mem-pages={pages}"),
        format!("--max-old-space-size={}", memory_mb.max(256)),
        // A collection must not throw away code that the next snippet would compile again.
        "--no-flush-liftoff-code".into(),
        "--no-flush-bytecode".into(),
        // Its helpers would be the threads that `demote_compiler` slows.
        "--single-threaded-gc".into(),
    ]
}

pub(super) fn spawn(memory_mb: u32, snapshot: Option<&std::fs::File>) -> Result<Worker> {
    if !CAN_BE_WORKER.load(Ordering::Relaxed) {
        return Err(Error::failed("this program cannot start workers")
            .with_hint("Call toolplane::run_worker_if_requested() first thing in main."));
    }
    // After an upgrade the path names another version, or nothing.
    let program = std::env::current_exe()
        .ok()
        .filter(|path| path.exists())
        .unwrap_or_else(|| "/proc/self/exe".into());
    let mut command = Command::new(program);
    command
        .args([WORKER_ARGUMENT, &memory_mb.to_string()])
        .env_clear()
        .current_dir(std::path::MAIN_SEPARATOR_STR);
    command.envs(
        std::env::var_os("SYSTEMROOT")
            .filter(|_| cfg!(windows))
            .map(|root| ("SYSTEMROOT", root)),
    );
    #[cfg(all(feature = "embedded", target_os = "linux"))]
    mapping::hand_over(snapshot, &mut command);
    let _ = snapshot;
    implementation::spawn(command)
}

fn spawn_worker(command: Command) -> Result<Worker> {
    Worker::spawn(command, Child::Itself).cannot("start a worker")
}

/// Lowers or raises a resource limit, as far as the hard limit allows.
#[cfg(any(target_os = "linux", all(unix, not(feature = "embedded"))))]
fn limit(resource: i32, value: u64) {
    let mut limits = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls get a pointer to a live rlimit.
    unsafe {
        libc::getrlimit(resource as _, &raw mut limits);
        limits.rlim_max = limits.rlim_max.min(value);
        limits.rlim_cur = limits.rlim_max;
        libc::setrlimit(resource as _, &raw const limits);
    }
}
