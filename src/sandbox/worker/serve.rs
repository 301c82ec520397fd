//! The one frame loop. It serves a worker until that has carried out its order, whatever the order was.

use std::collections::HashMap;
use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::{AbortHandle, Abortable};
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until};

use super::{Death, Event, Stream, Worker};
use crate::sandbox::files::timezone;
use crate::sandbox::protocol::frame::Lane;
use crate::sandbox::protocol::{EngineAnswer, EngineRequest, Message, Order, Raised, Request};
use crate::support::fault::{Class, Fault};
use crate::support::form::Form;

/// How long interrupted code has to stop before its worker is killed.
const GRACE: Duration = Duration::from_millis(1500);
/// It is interrupted again this often, in case it swallows one.
const INTERRUPT_EVERY: Duration = Duration::from_millis(250);
const MAX_OPEN_REQUESTS: usize = 100_000;
const MAX_OPEN_MB: usize = 512;

/// The host's side of one order. What is left out is refused or dropped.
pub trait Service {
    /// Many of these can be open at once.
    async fn answer(&self, _: Request, _body: Bytes) -> Result<(Form, Bytes), Fault> {
        Err(Fault::new(Class::Runtime, "no snippet is running"))
    }

    /// The worker does nothing until it has this.
    async fn answer_engine(
        &self,
        request: EngineRequest,
        _body: Bytes,
    ) -> Result<(EngineAnswer, Bytes), Death> {
        match request {
            EngineRequest::File(operation) => Ok(operation
                .perform_without_workspace(&Default::default())
                .for_engine()),
            _ => Err(out_of_turn()),
        }
    }

    fn printed(&self, _: Stream, _: &[u8]) {}

    fn report(&self, _progress: &str) {}

    /// Until it wants to be told, with `is_idle`, when the snippet next waits.
    async fn until_curious(&self) {
        pending().await
    }

    fn is_idle(&self) {}

    fn plan_ends(&self, _line: Option<u32>, _need: &str) {}

    /// The worker has all that was queued for it, and is busy with that.
    fn all_sent(&self) {}

    /// For the arguments of all open requests together.
    fn max_open_mb(&self) -> usize {
        MAX_OPEN_MB
    }

    /// Whether to spend a core on answering sooner.
    fn may_stay_awake(&self) -> bool {
        false
    }
}

/// For an order that needs nothing from the host.
impl Service for () {}

pub enum Ending {
    /// It has started, or has handed over a snapshot.
    Ready,
    /// It can be used again.
    Finished {
        value: Bytes,
        error: Option<Raised>,
        notes: Vec<String>,
    },
    Died(Death),
}

pub fn out_of_turn() -> Death {
    Death::Misbehaved("a frame out of turn".into())
}

/// Never ends. Each turn lets the runtime look at its pipes without sleeping.
async fn stay_awake() -> std::convert::Infallible {
    tokio::task::yield_now().await;
    for () in crate::support::awake::turns() {
        tokio::task::yield_now().await;
    }
    pending().await
}

/// Why one more request cannot be open, if it cannot. One that is alone is bounded by the size of a frame.
fn excess(max_mb: usize, open: usize, bytes: usize) -> Option<Fault> {
    let max_mb = max_mb.min(MAX_OPEN_MB);
    let is_too_much = open >= MAX_OPEN_REQUESTS || (open > 0 && bytes > max_mb << 20);
    is_too_much.then(|| {
        let limit = format!(
            "more than {MAX_OPEN_REQUESTS} calls, or {max_mb} MB of arguments, are open at once"
        );
        Fault::new(Class::Runtime, limit).with_hint("Await them in batches.")
    })
}

async fn answer_engine(
    service: &impl Service,
    request: EngineRequest,
    body: Bytes,
) -> Result<(EngineAnswer, Bytes), Death> {
    let answer = match request {
        EngineRequest::Ping => EngineAnswer::Nothing,
        EngineRequest::LocalTime { zone, seconds } => {
            EngineAnswer::LocalTime(timezone::period(&zone, seconds))
        }
        other => return service.answer_engine(other, body).await,
    };
    Ok((answer, Bytes::new()))
}

impl Worker {
    fn reply(&mut self, id: u64, answer: Result<(Form, Bytes), Fault>) {
        match answer {
            Ok((form, body)) => self.send(&Order::Reply { id, form }, body),
            Err(fault) => self.send(
                &Order::Refusal {
                    id,
                    error: fault.to_json(),
                },
                Bytes::new(),
            ),
        }
    }

    pub(in crate::sandbox) async fn until_ready(
        &mut self,
        service: &impl Service,
    ) -> Result<(), Death> {
        match self.serve(service, pending::<()>()).await.0 {
            Ending::Ready => Ok(()),
            Ending::Finished { .. } => Err(out_of_turn()),
            Ending::Died(death) => Err(death),
        }
    }

    /// Until the order ends, or `stop` and then a moment for it to end. Open requests are dropped when this returns.
    pub async fn serve<Stop: Copy>(
        &mut self,
        service: &impl Service,
        stop: impl Future<Output = Stop>,
    ) -> (Ending, Option<Stop>) {
        let mut stop = pin!(stop);
        let mut curious = pin!(service.until_curious());
        let mut stopped: Option<(Stop, Instant)> = None;
        let mut next_interrupt = Instant::now();
        let mut wake: Option<Instant> = None;
        let mut open = FuturesUnordered::new();
        let mut handles = HashMap::<u64, AbortHandle>::new();
        let mut open_bytes = 0;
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
                    self.queue(Lane::Interrupt, &Order::Interrupt, Bytes::new());
                    continue;
                }
                Some((id, size, answer)) = open.next() => {
                    handles.remove(&id);
                    open_bytes -= size;
                    if let Ok(answer) = answer {
                        self.reply(id, answer);
                    }
                    continue;
                }
                () = async { sleep_until(wake.unwrap_or_else(Instant::now)).await }, if wake.is_some() => {
                    wake = None;
                    self.send(&Order::Wake, Bytes::new());
                    continue;
                }
                () = &mut curious => {
                    curious.set(service.until_curious());
                    self.send(&Order::Ping, Bytes::new());
                    continue;
                }
                event = self.next() => event,
                never = stay_awake(), if service.may_stay_awake() => match never {},
            };

            match event {
                Err(death) => break Ending::Died(death),
                Ok(Event::AllSent) => service.all_sent(),
                Ok(Event::Printed(stream, bytes)) => service.printed(stream, &bytes),
                Ok(Event::Engine(EngineRequest::Ready, _) | Event::Message(Message::Ready, _)) => {
                    break Ending::Ready;
                }
                Ok(Event::Engine(request, body)) => {
                    match answer_engine(service, request, body).await {
                        Ok((answer, body)) => self.answer_engine(&answer, body),
                        Err(death) => break Ending::Died(death),
                    }
                }
                Ok(Event::Message(Message::Wake { seconds }, _)) => {
                    let delay = Duration::try_from_secs_f64(seconds.min(86_400.0));
                    wake = Some(Instant::now() + delay.unwrap_or_default());
                }
                Ok(Event::Message(Message::Progress { message }, _)) => service.report(&message),
                Ok(Event::Message(Message::Idle, _)) => service.is_idle(),
                Ok(Event::Message(Message::PlanEnds { line, need }, _)) => {
                    service.plan_ends(line, &need)
                }
                Ok(Event::Message(Message::Cancel { id }, _)) => {
                    handles.remove(&id).iter().for_each(AbortHandle::abort)
                }
                Ok(Event::Message(Message::Request { id, request }, body)) => {
                    let refusal = match stopped {
                        Some(_) => Some(Fault::new(Class::Timeout, "the run has been stopped")),
                        None => excess(service.max_open_mb(), open.len(), open_bytes + body.len()),
                    };
                    if let Some(refusal) = refusal {
                        self.reply(id, Err(refusal));
                        continue;
                    }
                    let (handle, registration) = AbortHandle::new_pair();
                    let size = body.len();
                    handles.insert(id, handle);
                    open_bytes += size;
                    open.push(async move {
                        let answering = Abortable::new(service.answer(request, body), registration);
                        (id, size, answering.await)
                    });
                }
                Ok(Event::Message(Message::Done { error, notes }, value)) => {
                    break Ending::Finished {
                        value,
                        error,
                        notes,
                    };
                }
            }
        };
        (ending, stopped.map(|(reason, _)| reason))
    }
}
