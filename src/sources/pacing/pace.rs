//! When a source's next call may leave. It is told the time, and does no waiting of its own.
//!
//! Until a server refuses a call for rate, only the configured limit applies. A refusal sets a rate, which then grows:
//! slowly at first, since the server's limit is near, and ever faster, since that limit may be gone. The constants were
//! chosen on the simulated servers of the test below.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Rate;

/// Calls a second. From here on there is no pacing.
const FREE_RATE: f64 = 2000.0;
/// A first refusal says little of the limit, so the rate starts at this or more, and grows by a factor with each answer.
const FIRST_RATE: f64 = 12.0;
const FIRST_GROWTH: f64 = 1.08;
const SLOWDOWN: f64 = 0.92;
/// A rate that is this many times what got through is replaced, and not just lowered.
const FAR_OFF: f64 = 4.0;
/// The pause after a first refusal that names no time, and the one that doubles while refusals follow each other.
const FIRST_PAUSE: f64 = 0.25;
const SHORTEST_PAUSE: f64 = 0.01;
/// One tool's limit must not hold up a source's other calls for longer.
const LONGEST_PAUSE: f64 = 60.0;
const MAX_REMEMBERED: usize = 4096;
/// Calls take different times to arrive, so a configured limit is kept with some room.
const MARGIN: f64 = 1.02;

/// What the latest refusal has set.
struct Slowed {
    at: Instant,
    /// No call leaves before this.
    until: Instant,
    rate: f64,
    /// The server's window in seconds, as far as its refusal tells.
    window: f64,
    is_first: bool,
    /// How many refusals came before it with no call getting through.
    streak: i32,
}

impl Slowed {
    fn rate_at(&self, now: Instant) -> f64 {
        let windows = now.saturating_duration_since(self.until).as_secs_f64() / self.window;
        self.rate * (1.0 + 0.02 * windows + (windows / 5.0).powi(3))
    }
}

#[derive(Default)]
pub struct Pace {
    limit: Option<Rate>,
    /// When the latest calls left, but for those that were refused.
    passed: VecDeque<Instant>,
    /// When the latest calls left, as many as the limit allows in its period.
    counted: VecDeque<Instant>,
    next: Option<Instant>,
    slowed: Option<Slowed>,
}

impl Pace {
    pub fn new(limit: Option<Rate>) -> Self {
        Self {
            limit,
            ..Self::default()
        }
    }

    /// `None` if a call may leave at once.
    pub fn due_after(&self, now: Instant) -> Option<Instant> {
        let full = self
            .limit
            .filter(|limit| self.counted.len() >= limit.calls.get() as usize);
        let has_room = full
            .zip(self.counted.front())
            .map(|(limit, oldest)| *oldest + limit.period.mul_f64(MARGIN));
        let due = self
            .next
            .max(has_room)
            .max(self.slowed.as_ref().map(|slowed| slowed.until));
        due.filter(|due| *due > now)
    }

    pub fn note_sent(&mut self, now: Instant) {
        self.slowed
            .take_if(|slowed| slowed.rate_at(now) > FREE_RATE);
        let mut gap = self
            .slowed
            .as_ref()
            .map_or(0.0, |slowed| 1.0 / slowed.rate_at(now));
        if let Some(limit) = self.limit {
            self.counted.push_back(now);
            self.counted.drain(
                ..self
                    .counted
                    .len()
                    .saturating_sub(limit.calls.get() as usize),
            );
            // A minute's calls may leave in a burst. A second's are spread, which suits every kind of limiter.
            if limit.period <= Duration::from_secs(1) {
                gap = gap.max(limit.period.as_secs_f64() / f64::from(limit.calls.get()));
            }
        }
        // A timer fires a little late, and that must not add up over many calls.
        let on_time = self
            .next
            .filter(|due| now.saturating_duration_since(*due) < Duration::from_millis(3));
        self.next = (gap > 0.0).then(|| on_time.unwrap_or(now) + Duration::from_secs_f64(gap));
        if self.passed.len() >= MAX_REMEMBERED {
            self.passed.pop_front();
        }
        self.passed.push_back(now);
    }

    pub fn note_answer(&mut self, sent: Instant) {
        if let Some(slowed) = self
            .slowed
            .as_mut()
            .filter(|slowed| slowed.is_first && sent > slowed.at)
        {
            slowed.rate *= FIRST_GROWTH;
        }
    }

    pub fn note_refusal(&mut self, sent: Instant, now: Instant, retry_after: Option<Duration>) {
        if let Some(at) = self.passed.iter().rposition(|passed| *passed == sent) {
            self.passed.remove(at);
        }
        let asked = retry_after.map(|wait| wait.as_secs_f64().min(LONGEST_PAUSE));
        // A call that left before the last slowdown says nothing of the new rate.
        if self.slowed.as_ref().is_some_and(|slowed| sent <= slowed.at) {
            return;
        }
        let window = asked.unwrap_or(1.0).max(1.0);
        let recent = self
            .passed
            .iter()
            .rev()
            .take_while(|passed| (now - **passed).as_secs_f64() < window);
        let got_through = recent.count() as f64 / window;
        let (rate, streak, pause) = match &self.slowed {
            None => (got_through.max(FIRST_RATE), 0, asked.unwrap_or(FIRST_PAUSE)),
            Some(earlier) => {
                let rate = earlier.rate_at(now).min(FREE_RATE);
                let has_recovered = self
                    .passed
                    .iter()
                    .rev()
                    .any(|passed| earlier.at < *passed && *passed < sent);
                let streak = if has_recovered {
                    0
                } else {
                    earlier.streak.saturating_add(1)
                };
                let rate = match has_recovered {
                    true if rate > FAR_OFF * got_through => got_through.max(1.0 / window),
                    true => rate * SLOWDOWN,
                    false => rate,
                };
                // One second is the least that the header can say. The refused call waits it out, and the rest only slow down.
                let doubling = (SHORTEST_PAUSE * 2f64.powi(streak)).min(LONGEST_PAUSE / 2.0);
                (
                    rate,
                    streak,
                    doubling.max(asked.filter(|asked| *asked > 1.0).unwrap_or(0.0)),
                )
            }
        };
        self.slowed = Some(Slowed {
            at: now,
            until: now + Duration::from_secs_f64(pause),
            rate,
            window,
            is_first: self.slowed.is_none(),
            streak,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALLS: usize = 400;

    /// Given the time of a call, it says how long to wait if it refuses it.
    type Limiter = Box<dyn FnMut(f64) -> Option<f64>>;

    fn bucket(size: f64) -> (Limiter, f64) {
        let (mut tokens, mut last) = (size, 0.0);
        let limiter = move |now: f64| {
            tokens = size.min(tokens + (now - last) * 30.0);
            last = now;
            let wait = (tokens < 1.0).then_some((1.0 - tokens) / 30.0);
            tokens -= f64::from(wait.is_none());
            wait
        };
        (Box::new(limiter), (CALLS as f64 - size) / 30.0)
    }

    /// `frees_at` gives the time at which a call no longer counts.
    fn window(frees_at: fn(f64) -> f64, counts_refusals: bool) -> (Limiter, f64) {
        let mut counted: Vec<f64> = Vec::new();
        let limiter = move |now: f64| {
            counted.retain(|free| *free > now);
            let wait = (counted.len() >= 30).then(|| counted[0] - now);
            counted.extend((wait.is_none() || counts_refusals).then(|| frees_at(now)));
            wait
        };
        (Box::new(limiter), 13.0)
    }

    /// How many seconds all calls take, and how many are refused.
    fn simulate(
        mut pace: Pace,
        mut limiter: Limiter,
        header: fn(f64) -> Option<f64>,
        latency: f64,
    ) -> (f64, usize) {
        let start = Instant::now();
        let instant = |seconds: f64| start + Duration::from_secs_f64(seconds);
        let mut ready = vec![0.0; CALLS];
        let mut in_flight: Vec<(f64, f64, Option<f64>)> = Vec::new();
        let (mut now, mut refused) = (0.0, 0);
        while !(ready.is_empty() && in_flight.is_empty()) && now < 200.0 {
            for (_, sent, wait) in in_flight.extract_if(.., |(ends, ..)| *ends <= now) {
                let Some(wait) = wait.map(header) else {
                    pace.note_answer(instant(sent));
                    continue;
                };
                refused += 1;
                pace.note_refusal(
                    instant(sent),
                    instant(now),
                    wait.map(Duration::from_secs_f64),
                );
                ready.push(now + wait.unwrap_or(0.0));
            }
            if let Some(at) = ready.iter().position(|from| *from <= now)
                && in_flight.len() < 32
                && pace.due_after(instant(now)).is_none()
            {
                ready.remove(at);
                pace.note_sent(instant(now));
                let wait = limiter(now);
                in_flight.push((now + wait.map_or(latency, |_| 0.003), now, wait));
            }
            now += 0.001;
        }
        (now, refused)
    }

    #[test]
    fn it_comes_near_any_kind_of_limit_that_it_was_not_told() {
        let limiters: [fn() -> (Limiter, f64); 6] = [
            || bucket(30.0),
            || bucket(5.0),
            || bucket(1.0),
            || window(|now| now.floor() + 1.0, false),
            || window(|now| now + 1.0, false),
            || window(|now| now + 1.0, true),
        ];
        let headers: [fn(f64) -> Option<f64>; 3] = [|_| None, Some, |wait| Some(wait.ceil())];
        for (kind, limiter) in limiters.iter().enumerate() {
            for (header, latency) in headers
                .iter()
                .flat_map(|header| [(header, 0.003), (header, 0.2)])
            {
                let (limiter, least) = limiter();
                let (seconds, refused) = simulate(Pace::default(), limiter, *header, latency);
                assert!(
                    seconds < 1.25 * least && refused < CALLS / 4,
                    "{kind} {:?} {latency}: {seconds} s, {refused} refused",
                    header(0.5)
                );
            }
        }
    }

    #[test]
    fn a_configured_limit_is_never_passed_and_a_lone_refusal_is_soon_forgotten() {
        for text in ["30/s", "30/1.01s"] {
            let pace = Pace::new(Rate::try_from(text.to_owned()).ok());
            let (seconds, refused) = simulate(pace, window(|now| now + 1.0, false).0, Some, 0.003);
            assert!(refused == 0 && seconds < 14.0, "{text}: {seconds} s");
        }
        let mut is_first = true;
        let once = Box::new(move |_| std::mem::take(&mut is_first).then_some(1.0));
        assert!(simulate(Pace::default(), once, Some, 0.003).0 < 3.5);
    }
}
