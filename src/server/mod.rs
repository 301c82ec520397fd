//! The three tools on stdio and HTTP, and the wire of the Python library.

mod arguments;
mod attend;
mod handler;
pub mod http;
mod jobs;
pub mod library;
mod metrics;
pub mod reloader;
mod resources;
mod roots;
mod runs;
pub mod stdio;
pub mod tools;

/// As under `nohup`.
#[cfg(unix)]
fn ignores_hangups() -> bool {
    // SAFETY: zeroes are a valid sigaction, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Until the process is asked to end.
#[cfg_attr(
    not(unix),
    expect(
        clippy::manual_async_fn,
        reason = "only Unix has signals to register first"
    )
)]
pub fn termination() -> impl Future<Output = ()> {
    // Registered at once, not on the first poll.
    #[cfg(unix)]
    let signals = {
        use tokio::signal::unix::{SignalKind, signal};
        let hangup = if ignores_hangups() {
            SignalKind::terminate()
        } else {
            SignalKind::hangup()
        };
        [SignalKind::terminate(), SignalKind::interrupt(), hangup].map(signal)
    };
    async move {
        #[cfg(unix)]
        if let [Ok(mut terminate), Ok(mut interrupt), Ok(mut hangup)] = signals {
            return tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {}, _ = hangup.recv() => {} };
        }
        if tokio::signal::ctrl_c().await.is_err() {
            std::future::pending().await
        }
    }
}
