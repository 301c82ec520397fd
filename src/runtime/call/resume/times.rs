//! Times in a call's arguments, and whether two of them are the same reading of the clock in two runs.

use std::ops::Range;
use std::sync::LazyLock;

use regex::{Captures, Regex};

const DAY_SECONDS: f64 = 86_400.0;
/// Every time zone is a whole number of these from UTC.
const ZONE_STEP_SECONDS: f64 = 900.0;
const FARTHEST_ZONE_SECONDS: f64 = 14.0 * 3600.0;
/// What the clocks of the host and of a worker may differ by.
const SLACK_SECONDS: f64 = 1.0;

/// A date with a time, seconds since 1970 down to nanoseconds, or a time of day.
static TIME: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = "(?x)
        (?<year>20[0-9]{2}) [-/]? (?<month>[01][0-9]) [-/]? (?<day>[0-3][0-9]) [T\\x20_-]?
            (?<clock>[0-2][0-9] [:.-]? [0-5][0-9] (?: [:.-]? [0-5][0-9] (?: [.,_]? [0-9]{1,9} )? )? )
        | (?<epoch>[12][0-9]{9}) (?: (?:[0-9]{3}){1,3} | \\.[0-9]+ )?
        | (?<of_day>[0-2][0-9] : [0-5][0-9] (?: : [0-5][0-9] (?: \\.[0-9]+ )? )? )";
    Regex::new(pattern).expect("the pattern is valid")
});

#[derive(Debug, Clone, Copy, PartialEq)]
enum Scale {
    /// Since 1970, in UTC.
    Epoch,
    /// Since 1970, in a zone that is not known.
    Local,
    /// Since midnight, in a zone that is not known.
    OfDay,
}

#[derive(Debug, Clone, Copy)]
pub struct Moment {
    seconds: f64,
    /// How much may have been cut off.
    resolution: f64,
    scale: Scale,
}

/// The time in which a run could have read the clock for a call: from its start until it made the call.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub from_ms: i64,
    pub until_ms: i64,
}

impl Window {
    /// In seconds, and wide enough for what `moment` may have lost.
    fn around(self, moment: Moment) -> (f64, f64) {
        let from = self.from_ms as f64 / 1000.0 - moment.resolution - SLACK_SECONDS;
        (from, self.until_ms as f64 / 1000.0 + SLACK_SECONDS)
    }
}

/// The seconds since midnight, and their resolution. A fraction is left out.
fn time_of_day(text: &str) -> Option<(f64, f64)> {
    let digits: String = text.chars().filter(char::is_ascii_digit).collect();
    let pair = |at: usize| digits.get(at..at + 2)?.parse::<f64>().ok();
    let minutes = pair(0)? * 3600.0 + pair(2)? * 60.0;
    Some(pair(4).map_or((minutes, 60.0), |seconds| (minutes + seconds, 1.0)))
}

fn moment_of(found: &Captures) -> Option<Moment> {
    if let Some(epoch) = found.name("epoch") {
        return Some(Moment {
            seconds: epoch.as_str().parse().ok()?,
            resolution: 1.0,
            scale: Scale::Epoch,
        });
    }
    if let Some(of_day) = found.name("of_day") {
        let (seconds, resolution) = time_of_day(of_day.as_str())?;
        return Some(Moment {
            seconds,
            resolution,
            scale: Scale::OfDay,
        });
    }
    let date = jiff::civil::Date::new(
        found["year"].parse().ok()?,
        found["month"].parse().ok()?,
        found["day"].parse().ok()?,
    );
    let midnight = date.ok()?.in_tz("UTC").ok()?;
    let (seconds, resolution) = time_of_day(&found["clock"])?;
    Some(Moment {
        seconds: midnight.timestamp().as_second() as f64 + seconds,
        resolution,
        scale: Scale::Local,
    })
}

/// Everything in `text` that is written like a time.
pub fn find(text: &str) -> impl Iterator<Item = (Range<usize>, Moment)> {
    let is_digit = |character: char| character.is_ascii_digit();
    TIME.captures_iter(text).filter_map(move |found| {
        let span = found.get(0)?.range();
        let is_part_of_a_number =
            text[..span.start].ends_with(is_digit) || text[span.end..].starts_with(is_digit);
        let moment = moment_of(&found).filter(|_| !is_part_of_a_number)?;
        Some((span, moment))
    })
}

impl Moment {
    /// Whether a clock showed it, in any zone, at some time in the window.
    pub fn is_present_in(self, window: Window) -> bool {
        let (from, until) = window.around(self);
        let ahead = self.seconds - from;
        let fits_a_zone = ahead.rem_euclid(ZONE_STEP_SECONDS) <= until - from;
        match self.scale {
            Scale::Epoch => (from..=until).contains(&self.seconds),
            Scale::Local => fits_a_zone && ahead.abs() <= FARTHEST_ZONE_SECONDS + until - from,
            Scale::OfDay => fits_a_zone,
        }
    }

    /// Whether it is later than `earlier` by the time that passed between their calls, as "in an hour" would be.
    pub fn has_moved_with_the_clock(self, now: Window, earlier: Self, then: Window) -> bool {
        let (now_from, now_until) = now.around(self);
        let (then_from, then_until) = then.around(earlier);
        let least = now_from - then_until;
        let mut beyond_least = self.seconds - earlier.seconds - least;
        if self.scale == Scale::OfDay {
            beyond_least = beyond_least.rem_euclid(DAY_SECONDS);
        }
        self.scale == earlier.scale && (0.0..=now_until - then_from - least).contains(&beyond_least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The three seconds from 2026-12-24 22:04:40 UTC, and the same so much later.
    fn window(later_seconds: i64) -> Window {
        let from_ms = (1_798_149_880 + later_seconds) * 1000;
        Window {
            from_ms,
            until_ms: from_ms + 3000,
        }
    }

    fn moment(text: &str) -> Moment {
        find(text).next().expect(text).1
    }

    #[test]
    fn the_present_is_known_in_each_spelling_and_zone() {
        for (text, expected) in [
            ("1798149881", true),
            ("1798149881.25", true),
            ("job-1798149881250000000", true),
            ("2026-12-24T22:04:41.250000+00:00", true),
            ("2026-12-25 03:34:41", true),
            ("report_20261224_220441.csv", true),
            ("2026-12-24 22:04", true),
            ("Thu Dec 24 14:04:41 2026", true),
            ("1798150781", false),
            ("2026-12-24T22:09:41", false),
            ("2026-12-26T22:04:41", false),
        ] {
            assert_eq!(moment(text).is_present_in(window(0)), expected, "{text}");
        }
        assert_eq!(find("14155550123 2026-12-24 917981498810").count(), 0);
    }

    #[test]
    fn a_time_that_was_corrected_has_not_moved_with_the_clock() {
        let earlier = moment("2027-01-01T09:00:01");
        for (text, expected) in [
            ("2027-01-01T09:10:02", true),
            ("2027-01-01T10:00:01", false),
            ("2027-01-02T09:10:02", false),
        ] {
            let has_moved = moment(text).has_moved_with_the_clock(window(600), earlier, window(0));
            assert_eq!(has_moved, expected, "{text}");
        }
    }
}
