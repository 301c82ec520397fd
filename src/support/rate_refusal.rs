//! Telling a refusal for rate from any other error, and reading how long it asks us to wait.
//!
//! MCP has no code for this, so a tool's own error can only be known by its words.

use std::time::{Duration, SystemTime};

const LONGEST_WAIT_SECONDS: f64 = 31_536_000.0;
/// A refusal is short. In a long text these words are likelier to be quoted from somewhere.
const MAX_READ_CHARS: usize = 2000;

const REFUSALS: &str = "rate limited|ratelimited|rate limit exceeded|rate limit reached|rate limit hit|rate limit error|\
    ratelimiterror|ratelimitexceeded|ratelimitexception|userratelimitexceeded|rate exceeded|too many requests|toomanyrequests|\
    request was throttled|request throttled|request is throttled|being throttled|throttlingexception|slowdown|request limit exceeded|\
    request rate is large|reduce request rates|reduce your request rate|secondly limit|resource exhausted|http 429|status 429|status code 429|statuscode 429|error 429|code 429";
/// With one of these, the bare words "rate limit" are a refusal too.
const COMPLAINTS: &str = "exceeded|exceeds|reached|hit|over|retry|again|slow|wait";
/// With one of these it is something else, or the call has done a part of its work.
const DOUBTS: &str = "not found|not rate|not a rate|not being|test rate|insufficient quota|but|partially|already exists";
const ANNOUNCEMENTS: [&str; 9] = [
    "available in",
    "retry after",
    "retryafter",
    "retryafterseconds",
    "retry in",
    "again in",
    "again after",
    "resets in",
    "wait",
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RateRefusal {
    /// How long the server has asked us to wait.
    pub retry_after: Option<Duration>,
    /// Whether it is certain that the call did nothing. A tool that says so itself may have done a part.
    pub did_nothing: bool,
}

fn duration(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds.min(LONGEST_WAIT_SECONDS))
        .ok()
        .filter(|_| seconds.is_finite())
}

/// Lower-case words and numbers, each between spaces. `1.5s` becomes two.
fn words_of(text: &str) -> String {
    let mut words = String::from(" ");
    let mut characters = text.chars().take(MAX_READ_CHARS).peekable();
    while let Some(character) = characters.next() {
        let next = characters.peek().copied().unwrap_or(' ');
        let is_point = character == '.'
            && next.is_ascii_digit()
            && words.ends_with(|c: char| c.is_ascii_digit());
        if character.is_alphanumeric() || is_point {
            words.extend(character.to_lowercase());
        }
        let goes_on = is_point
            || character.is_alphabetic() && next.is_alphabetic()
            || character.is_ascii_digit() && (next.is_ascii_digit() || next == '.');
        if !goes_on && !words.ends_with(' ') {
            words.push(' ');
        }
    }
    if !words.ends_with(' ') {
        words.push(' ');
    }
    words
}

/// In prose, what stands in quotes is the caller's own text. In JSON everything does.
fn without_quotations(text: &str) -> String {
    let text = &text[..text.floor_char_boundary(MAX_READ_CHARS)];
    if text.contains('{') || text.trim_start().starts_with('"') {
        return text.to_owned();
    }
    Vec::from_iter(text.split('"').step_by(2)).join(" ")
}

/// Until the first date in the text that is still to come.
fn time_until_date(text: &str) -> Option<Duration> {
    let mut words = text
        .split([' ', '"', '\'', ','])
        .take(MAX_READ_CHARS)
        .map(|word| word.trim_end_matches('.'));
    words.find_map(|word| {
        humantime::parse_rfc3339(word)
            .ok()?
            .duration_since(SystemTime::now())
            .ok()
    })
}

fn seconds_in(unit: &str) -> Option<f64> {
    Some(match unit {
        "ms" | "millis" | "millisecond" | "milliseconds" => 0.001,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        _ => return None,
    })
}

/// The time at the start of these words: `2`, `20 ms`, `1 m 30 s`, or `ms 500` as in `retry_after_ms: 500`.
fn time_at(words: &str) -> Option<Duration> {
    let mut words = words.split_whitespace().peekable();
    let take_unit = |words: &mut std::iter::Peekable<_>| {
        words
            .next_if(|word: &&str| seconds_in(word).is_some())
            .and_then(seconds_in)
    };
    let leading_unit = take_unit(&mut words);
    let first: f64 = words.next()?.parse().ok()?;
    let Some(unit) = take_unit(&mut words) else {
        // A larger number by itself is a date.
        return duration(first * leading_unit.unwrap_or(1.0))
            .filter(|_| first < 1900.0 || leading_unit.is_some());
    };
    let second = words.next().and_then(|word| word.parse::<f64>().ok());
    let rest = second.zip(take_unit(&mut words).filter(|smaller| *smaller < unit));
    duration(first * unit + rest.map_or(0.0, |(number, unit)| number * unit))
}

impl RateRefusal {
    /// For HTTP 429, given its `Retry-After`.
    pub fn of_status(retry_after: Option<&str>) -> Self {
        let until = |date: SystemTime| date.duration_since(SystemTime::now()).unwrap_or_default();
        let read = |header: &str| match header.trim().parse() {
            Ok(seconds) => duration(seconds),
            Err(_) => httpdate::parse_http_date(header.trim()).ok().map(until),
        };
        Self {
            retry_after: retry_after.and_then(read),
            did_nothing: true,
        }
    }

    /// If a tool's error is one.
    pub fn of_text(said: &str) -> Option<Self> {
        let words = words_of(&without_quotations(said));
        let has_any = |phrases: &str| {
            phrases
                .split('|')
                .any(|phrase| words.contains(&format!(" {phrase} ")))
        };
        let announced = |start: &&str| time_at(words.split_once(&format!(" {start} "))?.1);
        let is_refusal = has_any(REFUSALS)
            || words.starts_with(" 429 ")
            || has_any("rate limit|rate limits|429") && has_any(COMPLAINTS);
        let is_refusal = (is_refusal || words == " throttled ") && !has_any(DOUBTS);
        is_refusal.then(|| Self {
            retry_after: ANNOUNCEMENTS
                .iter()
                .find_map(announced)
                .or_else(|| time_until_date(said))
                .or(has_any("few minutes").then_some(Duration::from_secs(60))),
            did_nothing: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_known_by_its_words_and_names_its_time() {
        for (said, seconds) in [
            ("429 Too Many Requests", None),
            ("Rate limit exceeded. Retry after 2.", Some(2.0)),
            (
                "You have exceeded a secondary rate limit. Please wait 1m30s.",
                Some(90.0),
            ),
            (r#"{"error":"ratelimited","retry_after":1.5}"#, Some(1.5)),
            (
                r#"{"code":"rate_limited","retry_after_ms":250}"#,
                Some(0.25),
            ),
            ("RateLimitError: try again in 20ms", Some(0.02)),
            ("rate-limited; retry after 2021-01-01T00:00:00Z", None),
            (
                "Request was throttled. Expected available in 56 seconds.",
                Some(56.0),
            ),
            ("SlowDown: Please reduce your request rate.", None),
        ] {
            let wait = RateRefusal::of_text(said).expect(said).retry_after;
            assert_eq!(wait.map(|wait| wait.as_secs_f64()), seconds, "{said}");
        }
        for said in [
            "Issue 429 not found; try again",
            "unknown field rate_limit",
            "Validation failed: title \"Too many requests\" is too short",
            "Order created, but the mail failed: 429 Too Many Requests",
            "Upstream timed out (not rate limited)",
            "CPU throttled on pod web-1",
            "Error code: 429 - {'code': 'insufficient_quota'}",
            "the rate must be under the limit",
            "",
        ] {
            assert_eq!(RateRefusal::of_text(said), None, "{said}");
        }
    }

    #[test]
    fn the_header_is_a_number_or_a_date() {
        let wait = |header| RateRefusal::of_status(Some(header)).retry_after;
        assert_eq!(wait(" 0.5"), Some(Duration::from_millis(500)));
        assert_eq!(wait("Sun, 06 Nov 1994 08:49:37 GMT"), Some(Duration::ZERO));
        assert_eq!(["-1", "NaN", "soon"].map(wait), [None; 3]);
    }
}
