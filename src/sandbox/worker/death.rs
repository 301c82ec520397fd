//! How a worker came to its end, and why.

use std::process::ExitStatus;

use crate::sandbox::protocol::{Cause, Fatal};

/// How bubblewrap and container engines report a process that the kernel killed for its memory: 128 plus SIGKILL.
/// The embedded engine exits with it too when V8 runs out.
pub const OUT_OF_MEMORY_CODE: i32 = 137;

#[derive(Debug)]
pub enum Death {
    /// Pyodide cannot go on.
    Fatal(Fatal),
    Ended {
        status: Option<ExitStatus>,
        stderr: String,
    },
    /// The command that led to it has ended, and said this.
    Disconnected(String),
    /// It sent this.
    Misbehaved(String),
}

impl Death {
    pub fn cause(&self) -> Cause {
        match self {
            Self::Fatal(fatal) => fatal.cause,
            Self::Ended { status, .. } if status.is_some_and(means_out_of_memory) => {
                Cause::OutOfMemory
            }
            Self::Ended { .. } | Self::Disconnected(_) | Self::Misbehaved(_) => Cause::Other,
        }
    }
}

fn means_out_of_memory(status: ExitStatus) -> bool {
    // Inside deno we cannot give V8 a handler, and without one it ends with a trap when its heap is full.
    #[cfg(all(unix, not(feature = "embedded")))]
    if std::os::unix::process::ExitStatusExt::signal(&status) == Some(libc::SIGTRAP) {
        return true;
    }
    status.code() == Some(OUT_OF_MEMORY_CODE)
}

impl std::fmt::Display for Death {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Fatal(fatal) => write!(formatter, "Python stopped: {}", fatal.reason),
            Self::Ended { status, stderr } => {
                write!(formatter, "the worker ended")?;
                if let Some(status) = status {
                    write!(formatter, " ({status})")?;
                }
                if !stderr.is_empty() {
                    write!(formatter, ": {stderr}")?;
                }
                Ok(())
            }
            Self::Disconnected(said) if said.is_empty() => {
                write!(formatter, "the connection to the other machine closed")
            }
            Self::Disconnected(said) => write!(
                formatter,
                "the connection to the other machine closed: {said}"
            ),
            Self::Misbehaved(what) => write!(formatter, "the worker sent {what}, and was ended"),
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn the_cause_never_depends_on_text() {
        let fatal = |json| Death::Fatal(serde_json::from_str(json).unwrap());
        let ended = |raw| Death::Ended {
            status: Some(ExitStatus::from_raw(raw)),
            stderr: "out of memory".into(),
        };
        for (death, cause) in [
            (fatal(r#"{"reason": "boom, call stack"}"#), Cause::Other),
            (
                fatal(r#"{"reason": "", "cause": "out_of_memory"}"#),
                Cause::OutOfMemory,
            ),
            (
                fatal(r#"{"reason": "", "cause": "stack_overflow"}"#),
                Cause::StackOverflow,
            ),
            (ended(OUT_OF_MEMORY_CODE << 8), Cause::OutOfMemory),
            (ended(1 << 8), Cause::Other),
            (ended(libc::SIGKILL), Cause::Other),
        ] {
            assert_eq!(death.cause(), cause, "{death:?}");
        }
    }
}
