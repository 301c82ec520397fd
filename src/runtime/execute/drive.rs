//! Serving a worker's frames while it runs one snippet.

use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::{AbortHandle, Abortable};
use futures::stream::FuturesUnordered;
use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use super::requests::{answer, file, reply};
use super::run::Run;
use crate::sandbox::files::timezone;
use crate::sandbox::protocol::{EngineRequest, Message, Raised};
use crate::sandbox::worker::{Death, Event, Stream, Worker};
use crate::support::fault::{Class, Fault};
use crate::support::text;

/// How long interrupted code has to stop before its worker is killed.
const GRACE: Duration = Duration::from_millis(1500);
/// It is interrupted again this often, in case it swallows one.
const INTERRUPT_EVERY: Duration = Duration::from_millis(250);
const MAX_OPEN_REQUESTS: usize = 100_000;
const MAX_OPEN_MB: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stop {
    TimedOut,
    Cancelled,
}

pub enum Ending {
    /// The worker can be used again.
    Finished {
        value: Bytes,
        error: Option<Raised>,
    },
    Died(Death),
}

/// Never ends. Each turn lets the runtime look at its pipes without sleeping.
async fn stay_awake() -> std::convert::Infallible {
    tokio::task::yield_now().await;
    for () in crate::support::awake::turns() {
        tokio::task::yield_now().await;
    }
    std::future::pending().await
}

/// Why one more request cannot be open, if it cannot. One that is alone is bounded by the size of a frame.
fn excess(run: &Run, open: usize, bytes: usize) -> Option<Fault> {
    let max_mb = MAX_OPEN_MB.min(run.snapshot.config.memory_mb() as usize / 2);
    let is_too_much = open >= MAX_OPEN_REQUESTS || (open > 0 && bytes > max_mb << 20);
    is_too_much.then(|| {
        let limit = format!(
            "more than {MAX_OPEN_REQUESTS} calls, or {max_mb} MB of arguments, are open at once"
        );
        Fault::new(Class::Runtime, limit).with_hint("Await them in batches.")
    })
}

/// Until the snippet ends, or `stop` and then a moment for it to end. Its calls are dropped when this returns.
pub async fn drive(
    run: &Run,
    worker: &mut Worker,
    stop: impl Future<Output = Stop>,
) -> (Ending, Option<Stop>) {
    let mut stop = pin!(stop);
    let mut stopped: Option<(Stop, Instant)> = None;
    let mut next_interrupt = Instant::now();
    let mut wake: Option<Instant> = None;
    let mut open = FuturesUnordered::new();
    let mut handles = HashMap::<u64, AbortHandle>::new();
    let mut open_bytes = 0;
    // A busy server has better uses for its cores.
    let may_stay_awake = !run.caller.is_remote();
    let ending = loop {
        let event = tokio::select! {
            biased;
            reason = &mut stop, if stopped.is_none() => {
                next_interrupt = Instant::now();
                stopped = Some((reason, next_interrupt));
                open.clear();
                continue;
            }
            () = async { sleep_until(next_interrupt).await }, if stopped.is_some() => {
                if stopped.is_some_and(|(_, since)| since.elapsed() >= GRACE) {
                    break Ending::Died(Death::Misbehaved("no answer to an interrupt".into()));
                }
                next_interrupt = Instant::now() + INTERRUPT_EVERY;
                worker.interrupt();
                continue;
            }
            Some((id, size, answer)) = open.next() => {
                handles.remove(&id);
                open_bytes -= size;
                if let Ok(answer) = answer {
                    let (header, body) = reply(id, answer);
                    worker.send(&header, body);
                }
                continue;
            }
            () = async { sleep_until(wake.unwrap_or_else(Instant::now)).await }, if wake.is_some() => {
                wake = None;
                worker.send(&serde_json::json!({"op": "wake"}), Bytes::new());
                continue;
            }
            event = worker.next() => event,
            never = stay_awake(), if may_stay_awake => match never {},
        };
        match event {
            Err(death) => break Ending::Died(death),
            Ok(Event::AllSent) => run.journal.iter().for_each(|journal| journal.flush_soon()),
            Ok(Event::Printed(Stream::Stdout, bytes)) => run.streams.lock().stdout.push(&bytes),
            Ok(Event::Printed(Stream::Stderr, bytes)) => run.streams.lock().stderr.push(&bytes),
            Ok(Event::Engine(EngineRequest::Ping, _)) => {
                worker.answer_engine(&Value::Null, Bytes::new())
            }
            Ok(Event::Engine(EngineRequest::LocalTime { zone, seconds }, _)) => {
                worker.answer_engine(&timezone::period(&zone, seconds), Bytes::new());
            }
            Ok(Event::Engine(EngineRequest::File(operation), body)) => {
                let reply = file(run, operation, body).await;
                worker.answer_engine(&reply.answer, reply.body);
            }
            Ok(Event::Engine(..) | Event::Message(Message::Ready, _)) => {
                break Ending::Died(Death::Misbehaved("a frame out of turn".into()));
            }
            Ok(Event::Message(Message::Wake { seconds }, _)) => {
                wake = Some(
                    Instant::now()
                        + Duration::try_from_secs_f64(seconds.min(86_400.0)).unwrap_or_default(),
                );
            }
            Ok(Event::Message(Message::Progress { message }, _)) => {
                run.progress()(&text::one_line(
                    &text::redact_and_shorten(&message, 300),
                    300,
                ));
            }
            Ok(Event::Message(Message::Cancel { id }, _)) => {
                handles.remove(&id).iter().for_each(AbortHandle::abort)
            }
            Ok(Event::Message(Message::Request { id, request }, body)) => {
                let refusal = match stopped {
                    Some(_) => Some(Fault::new(Class::Timeout, "the run has been stopped")),
                    None => excess(run, open.len(), open_bytes + body.len()),
                };
                if let Some(refusal) = refusal {
                    let (header, body) = reply(id, Err(refusal));
                    worker.send(&header, body);
                    continue;
                }
                let (handle, registration) = AbortHandle::new_pair();
                let size = body.len();
                handles.insert(id, handle);
                open_bytes += size;
                open.push(async move {
                    (
                        id,
                        size,
                        Abortable::new(answer(run, request, body), registration).await,
                    )
                });
            }
            Ok(Event::Message(Message::Done { error, notes }, value)) => {
                notes.iter().for_each(|note| run.notes.add(note));
                break Ending::Finished { value, error };
            }
        }
    };
    (ending, stopped.map(|(reason, _)| reason))
}
