//! What the agent is told of a worker that has died. It needs no worker and does no I/O.

use crate::runtime::output::{Outcome, Status};
use crate::sandbox::protocol::Cause;
use crate::sandbox::worker::Death;
use crate::support::text;

/// A worker that the code brought down is the code's failure. Any other death is ours.
pub fn died(death: &Death, memory_mb: u32) -> Outcome {
    let said = text::redact_and_shorten(&death.to_string(), 1000);
    let ours = |hint: &str| Outcome::failed(Status::SandboxError, "SandboxError", &said, hint);
    let codes = |class: &str, hint: &str| Outcome::failed(Status::Failure, class, &said, hint);
    let exited = || {
        codes(
            "SystemExit",
            "The code ended the interpreter. To stop early, use `return`.",
        )
    };
    match (death, death.cause()) {
        (Death::Misbehaved(_), _) => ours("The next call gets a new worker."),
        (Death::Disconnected(_), _) => ours("The next call connects again, to a new Python."),
        (_, Cause::StackOverflow) => codes(
            "RecursionError",
            "Use a loop or an explicit stack in place of such deep recursion.",
        ),
        (_, Cause::OutOfMemory) => codes(
            "MemoryError",
            &format!("A session has {memory_mb} MB (limits.memory_mb). Work in pieces."),
        ),
        (Death::Fatal { .. }, Cause::Other) => exited(),
        (
            Death::Ended {
                status: Some(status),
                ..
            },
            Cause::Other,
        ) if status.code().is_some() => exited(),
        _ => ours(
            "The next call gets a new worker. If it happens again, tell the user; `toolplane doctor` checks the engine.",
        ),
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;
    use crate::sandbox::protocol::Fatal;

    #[test]
    fn only_what_the_code_did_is_its_failure() {
        let fatal = |cause| {
            Death::Fatal(Fatal {
                reason: String::new(),
                cause,
            })
        };
        let ended = |raw| Death::Ended {
            status: Some(ExitStatusExt::from_raw(raw)),
            stderr: String::new(),
        };
        for (death, status, class) in [
            (
                fatal(Cause::StackOverflow),
                Status::Failure,
                "RecursionError",
            ),
            (fatal(Cause::OutOfMemory), Status::Failure, "MemoryError"),
            (fatal(Cause::Other), Status::Failure, "SystemExit"),
            (ended(3 << 8), Status::Failure, "SystemExit"),
            (ended(libc::SIGSEGV), Status::SandboxError, "SandboxError"),
            (
                Death::Disconnected(String::new()),
                Status::SandboxError,
                "SandboxError",
            ),
            (
                Death::Misbehaved("noise".into()),
                Status::SandboxError,
                "SandboxError",
            ),
        ] {
            let outcome = died(&death, 512);
            assert_eq!(outcome.status, status, "{death}");
            assert_eq!(outcome.error.unwrap().class, class, "{death}");
        }
    }
}
