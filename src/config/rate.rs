//! `rate_limit = "10/s"`.

use std::num::NonZeroU32;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_CALLS: u32 = 1_000_000;
const MAX_PERIOD_SECONDS: f64 = 86_400.0;

/// So many calls in so much time, such as "10/s", "100/min" or "5/30s".
#[derive(Debug, Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(with = "String")]
pub struct Rate {
    pub calls: NonZeroU32,
    pub period: Duration,
}

fn parse(text: &str) -> Option<Rate> {
    let text = text.to_lowercase();
    let (calls, period) = text.split_once('/').or_else(|| text.split_once(" per "))?;
    let unit_at = period.find(char::is_alphabetic)?;
    let units = match period[..unit_at].trim() {
        "" => 1.0,
        number => number.parse().ok()?,
    };
    let unit = match period[unit_at..].trim() {
        "s" | "sec" | "second" | "seconds" => 1.0,
        "m" | "min" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hour" | "hours" => 3600.0,
        "d" | "day" => 86_400.0,
        _ => return None,
    };
    let calls: f64 = calls
        .trim()
        .parse()
        .ok()
        .filter(|calls| (0.0..=f64::from(MAX_CALLS)).contains(calls))?;
    // "0.5/s" is one call in two seconds.
    let whole = calls.ceil();
    let seconds = units * unit * whole / calls;
    (seconds > 0.0 && seconds <= MAX_PERIOD_SECONDS).then_some(())?;
    Some(Rate {
        calls: NonZeroU32::new(whole as u32)?,
        period: Duration::from_secs_f64(seconds),
    })
}

impl TryFrom<String> for Rate {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        parse(&text).ok_or(r#"a rate_limit is written as "10/s", "100/min" or "5/30s", with at most a million calls and a day"#)
    }
}

impl From<Rate> for String {
    fn from(rate: Rate) -> Self {
        format!("{}/{}s", rate.calls, rate.period.as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_has_many_spellings() {
        for (text, meant) in [
            ("10/s", "10/1s"),
            ("100 / Min", "100/60s"),
            ("5/30s", "5/30s"),
            ("0.5/s", "1/2s"),
            ("9 per hour", "9/3600s"),
        ] {
            assert_eq!(parse(text).map(String::from).as_deref(), Some(meant));
        }
        for text in [
            "10", "0/s", "-1/s", "nan/s", "1/0s", "1/ms", "1/9d", "1e99/s", "/s",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
