//! Keeping work that grows with outside input off the async threads, where it would hold up every other request.
//!
//! Handing work to another thread costs more than a quick tool call does, so small inputs stay where they are.

use std::sync::LazyLock;

use serde_json::Value;
use tokio::task::JoinError;
use tokio_util::task::LocalPoolHandle;

/// From this size on, a pass over the bytes takes longer than the hand-over.
pub const LARGE_BYTES: usize = 256 << 10;

/// A server's message is parsed in a few milliseconds up to this size, and most are far below it.
pub const HUGE_BYTES: usize = 4 << 20;

/// Whether a value takes more memory than `HUGE_BYTES`. It looks no further than it must.
pub fn is_huge(value: &Value) -> bool {
    fn left_after(room: usize, value: &Value) -> Option<usize> {
        let room = room.checked_sub(size_of::<Value>())?;
        match value {
            Value::String(text) => room.checked_sub(text.len()),
            Value::Array(items) => items.iter().try_fold(room, left_after),
            Value::Object(fields) => fields.values().try_fold(room, left_after),
            _ => Some(room),
        }
    }
    left_after(HUGE_BYTES, value).is_none()
}

/// Does the work on a blocking thread if `is_heavy`, and otherwise at once.
pub async fn work<T: Send + 'static>(
    is_heavy: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if !is_heavy {
        return work();
    }
    outcome_of(tokio::task::spawn_blocking(work).await).await
}

/// Starts a process, which takes milliseconds. A blocking thread will not do: it ends when it is idle, and takes along
/// a child that has asked to die with its parent, as `bwrap --die-with-parent` does.
pub async fn start<T: Send + 'static>(spawn: impl FnOnce() -> T + Send + 'static) -> T {
    static LASTING_THREAD: LazyLock<LocalPoolHandle> = LazyLock::new(|| LocalPoolHandle::new(1));
    let runtime = tokio::runtime::Handle::current();
    let starting = LASTING_THREAD.spawn_pinned(|| async move {
        // The child's pipes belong to the caller's runtime.
        let _entered = runtime.enter();
        spawn()
    });
    outcome_of(starting.await).await
}

async fn outcome_of<T>(joined: Result<T, JoinError>) -> T {
    match joined {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop the caller too.
        Err(_) => std::future::pending().await,
    }
}

/// The same for work that also waits. Dropping the returned future ends it at its next wait.
pub async fn future<T: Send + 'static>(
    is_heavy: bool,
    future: impl Future<Output = T> + Send + 'static,
) -> T {
    if !is_heavy {
        return future.await;
    }
    let runtime = tokio::runtime::Handle::current();
    let cancel = tokio_util::sync::CancellationToken::new();
    let _cancel_on_drop = cancel.clone().drop_guard();
    match work(true, move || {
        runtime.block_on(cancel.run_until_cancelled(future))
    })
    .await
    {
        Some(result) => result,
        None => std::future::pending().await,
    }
}
