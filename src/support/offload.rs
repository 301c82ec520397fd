//! Keeping work that grows with outside input off the async threads, where it would hold up every other request.
//!
//! Handing work to another thread costs more than a quick tool call does, so small inputs stay where they are.

/// From this size on, a pass over the bytes takes longer than the hand-over.
pub const LARGE_BYTES: usize = 256 << 10;

/// Does the work on a blocking thread if `is_heavy`, and otherwise at once.
pub async fn work<T: Send + 'static>(
    is_heavy: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if !is_heavy {
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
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
