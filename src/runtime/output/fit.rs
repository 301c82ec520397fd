//! Fitting a result into `limits.max_output_chars`. What is cut keeps its head and tail, and is saved whole.

use serde_json::Value;
use serde_json::value::to_raw_value;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::capture::{Capture, Streams};
use super::outcome::Outcome;
use crate::store::artifacts::{Artifacts, Collection, Owner};
use crate::support::error::{Context, Result};
use crate::support::text::redact_and_shorten;

const MARK: &str = "\n...[cut]...\n";
/// What a note and an entry of `artifacts` take, roughly.
const CHARS_PER_CUT: usize = 330;

/// How many characters it takes inside a JSON string.
fn width(character: char) -> usize {
    match character {
        '"' | '\\' | '\n' | '\r' | '\t' | '\x08' | '\x0c' => 2,
        '\0'..='\x1f' => 6,
        _ => character.len_utf16(),
    }
}

/// Stops counting past `limit`, since the text may be very long.
fn size_up_to(text: &str, limit: usize) -> usize {
    text.chars().take(limit + 1).map(width).sum()
}

fn head_and_tail(text: &str, room: usize) -> String {
    if size_up_to(text, room) <= room {
        return text.to_owned();
    }
    let Some(each) = room
        .checked_sub(size_up_to(MARK, room))
        .map(|left| left / 2)
    else {
        return String::new();
    };
    let fitting = |characters: &mut dyn Iterator<Item = char>| {
        let mut used = 0;
        let fits = |character: &char| {
            used += width(*character);
            used <= each
        };
        characters
            .take_while(fits)
            .map(char::len_utf8)
            .sum::<usize>()
    };
    format!(
        "{}{MARK}{}",
        &text[..fitting(&mut text.chars())],
        &text[text.len() - fitting(&mut text.chars().rev())..]
    )
}

/// The largest allowance at which the parts fit in `room`: short ones stay whole, and long ones share the rest equally.
fn allowance(sizes: &[usize], mut room: usize) -> usize {
    let mut sizes = sizes.to_vec();
    sizes.sort_unstable();
    for (shorter, size) in sizes.iter().enumerate() {
        let share = room / (sizes.len() - shorter);
        if *size > share {
            return share;
        }
        room -= size;
    }
    usize::MAX / 8
}

fn length(outcome: &Outcome) -> usize {
    outcome.to_json().encode_utf16().count()
}

/// The texts that can be cut, in the order of [`NAMES`]. The value is taken as its JSON, or as itself if it is a string.
const NAMES: [&str; 5] = [
    "stdout",
    "stderr",
    "value",
    "error.message",
    "error.traceback",
];

fn set_texts(outcome: &mut Outcome, [stdout, stderr, _, message, traceback]: [String; 5]) {
    (outcome.stdout, outcome.stderr) = (stdout, stderr);
    if let Some(error) = &mut outcome.error {
        (error.message, error.traceback) = (message, traceback);
    }
}

pub struct Fitter<'a> {
    /// In characters of the outcome's JSON.
    pub limit: usize,
    /// Where what is cut is saved whole.
    pub store: &'a Artifacts,
    pub owner: &'a Owner,
}

impl Fitter<'_> {
    pub async fn fit(&self, outcome: &mut Outcome, streams: Streams) {
        let limit = self.limit;
        (outcome.stdout, outcome.stderr) = (streams.stdout.ends(), streams.stderr.ends());
        if outcome.value.get().len() <= limit.saturating_mul(3) && length(outcome) <= limit {
            return;
        }
        self.shorten_lists(outcome, limit / 5).await;
        let value = std::mem::replace(
            &mut outcome.value,
            serde_json::value::RawValue::NULL.to_owned(),
        );
        let as_string = serde_json::from_str::<String>(value.get()).ok();
        let error = outcome.error.clone().unwrap_or_default();
        let texts = [
            &std::mem::take(&mut outcome.stdout),
            &std::mem::take(&mut outcome.stderr),
            as_string.as_deref().unwrap_or(value.get()),
            &error.message,
            &error.traceback,
        ];
        let sizes = texts.map(|text| size_up_to(text, limit));
        set_texts(outcome, Default::default());

        // Each cut costs room for its note, which may force another cut.
        let (mut is_cut, mut streams) = ([false; 5], [Some(streams.stdout), Some(streams.stderr)]);
        let each = loop {
            let room = limit.saturating_sub(length(outcome) + r#""stdout":"","stderr":"","#.len());
            let each = allowance(&sizes, room);
            let Some(part) = (0..5)
                .filter(|part| !is_cut[*part] && sizes[*part] > each.max(4))
                .max_by_key(|part| sizes[*part])
            else {
                break each;
            };
            is_cut[part] = true;
            let stream = streams.get_mut(part).and_then(Option::take);
            let is_json = NAMES[part] == "value" && as_string.is_none();
            self.keep_whole(outcome, NAMES[part], stream, texts[part], is_json)
                .await;
        };
        let cut = std::array::from_fn(|part| head_and_tail(texts[part], each));
        outcome.value = if is_cut[2] {
            to_raw_value(&cut[2]).unwrap_or_default()
        } else {
            value.clone()
        };
        set_texts(outcome, cut);
        // Under a very small limit even the remarks are too much. The handles stay in `artifacts` longest.
        while length(outcome) > limit {
            if outcome.files_written.pop().is_none()
                && outcome.calls.pop().is_none()
                && outcome.notes.pop().is_none()
                && outcome.artifacts.pop().is_none()
            {
                break;
            }
        }
    }

    async fn keep_whole(
        &self,
        outcome: &mut Outcome,
        name: &str,
        stream: Option<Capture>,
        text: &str,
        is_json: bool,
    ) {
        let cap = self.store.quota(Collection::Overflow).max_entry_bytes.get();
        let total = stream
            .as_ref()
            .map_or(text.len() as u64, |stream| stream.total_bytes);
        let saved = async {
            let data: Box<dyn AsyncRead + Unpin + Send> = match stream
                .map(Capture::into_whole)
                .transpose()
                .cannot("keep it")?
            {
                Some((head, Some(rest))) => {
                    Box::new(std::io::Cursor::new(head).chain(tokio::fs::File::from_std(rest)))
                }
                _ => Box::new(text.as_bytes().take(cap)),
            };
            let filename = format!("{name}.{}", if is_json { "json" } else { "txt" });
            self.store
                .save(
                    self.owner,
                    Collection::Overflow,
                    (Some(&filename), None),
                    total.min(cap),
                    data,
                )
                .await
        };
        let saved: Result<_> = saved.await;
        outcome.notes.push(match saved {
            Ok(entry) => {
                let load = format!("await load_artifact('{}')", entry.handle);
                outcome.artifacts.push(entry);
                match (total > cap, is_json) {
                    (true, _) => format!("{name} was cut; the first {cap} of its {total} bytes: data = {load}"),
                    (false, true) => format!("{name} was cut to text; all of it: value = json.loads({load})"),
                    (false, false) => format!("{name} was cut; all of it: text = ({load}).decode()"),
                }
            }
            Err(error) => redact_and_shorten(
                &format!("{name} was cut, and its {total} bytes could not be saved ({error}). Print less."),
                CHARS_PER_CUT,
            ),
        });
    }

    /// Lists are rarely long, but must leave room for the texts. Each gets `room`.
    async fn shorten_lists(&self, outcome: &mut Outcome, room: usize) {
        fn fitting(items: impl Iterator<Item = Value>, room: usize) -> usize {
            let mut used = 0;
            let fits = |item: &Value| {
                used += item.to_string().len();
                used <= room
            };
            items.take_while(fits).count()
        }
        if let Some(error) = &mut outcome.error {
            (error.class, error.hint) = (
                redact_and_shorten(&error.class, 60),
                head_and_tail(&error.hint, room.max(300)),
            );
        }
        outcome.plan.iter_mut().for_each(|plan| plan.shorten(room));
        outcome.notes.truncate(fitting(
            outcome.notes.iter().map(|note| note.as_str().into()),
            room.max(300),
        ));
        outcome.calls.truncate(fitting(
            outcome.calls.keys().map(|id| id.as_str().into()),
            room,
        ));
        let shown = fitting(
            outcome
                .artifacts
                .iter()
                .map(|entry| serde_json::json!(entry)),
            room,
        );
        if shown < outcome.artifacts.len() {
            outcome.notes.push(format!(
                "{} artifacts were saved; `await list_artifacts()` lists them all.",
                outcome.artifacts.len()
            ));
            outcome.artifacts.truncate(shown);
        }
        let shown = fitting(
            outcome
                .files_written
                .iter()
                .map(|path| path.as_str().into()),
            room,
        );
        if shown < outcome.files_written.len() {
            let all = outcome.files_written.join("\n");
            outcome.files_written.truncate(shown);
            self.keep_whole(outcome, "files_written", None, &all, false)
                .await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::runtime::output::Status;

    #[test]
    fn short_parts_stay_whole_and_long_ones_share_the_rest() {
        for (sizes, room, expected) in [
            ([10, 500, 900], 210, 100),
            ([10, 20, 900], 210, 180),
            ([90, 90, 90], 30, 10),
            ([1, 1, 1], 0, 0),
        ] {
            assert_eq!(allowance(&sizes, room), expected, "{sizes:?} in {room}");
        }
    }

    #[test]
    fn a_cut_counts_characters_as_json_spells_them() {
        for (filler, kept) in [("a", 6), ("é", 6), ("\"", 3), ("😀", 3), ("\u{1}", 1)] {
            let end = filler.repeat(kept);
            assert_eq!(
                head_and_tail(&filler.repeat(100), 27),
                format!("{end}{MARK}{end}")
            );
        }
    }

    #[tokio::test]
    async fn an_outcome_fits_and_what_was_cut_is_saved_whole() {
        let folder = tempfile::tempdir().unwrap();
        let config = Config::parse("store.url = '.'", &folder.path().join("c.toml")).unwrap();
        let store = Artifacts::new(config.into());
        let owner = Owner::new("ann", "");
        let cases: [(usize, usize, &[&str]); 4] = [
            (100, 100, &[]),
            (9000, 100, &["stdout.txt"]),
            (100, 9000, &["value.txt"]),
            (1500, 1400, &["stdout.txt", "value.txt"]),
        ];
        for (printed, returned, saved) in cases {
            let mut streams = Streams {
                stdout: Capture::new(2000, 1 << 20),
                stderr: Capture::new(2000, 1 << 20),
            };
            streams.stdout.push("p".repeat(printed).as_bytes());
            streams.stdout.finish();
            let mut outcome = Outcome {
                value: to_raw_value(&"v".repeat(returned)).unwrap(),
                ..Outcome::new(Status::Success, None)
            };
            Fitter {
                limit: 2000,
                store: &store,
                owner: &owner,
            }
            .fit(&mut outcome, streams)
            .await;

            assert!(length(&outcome) <= 2000);
            assert_eq!(
                Vec::from_iter(
                    outcome
                        .artifacts
                        .iter()
                        .map(|entry| entry.filename.as_str())
                ),
                saved
            );
            for entry in &outcome.artifacts {
                let whole = if entry.filename == "stdout.txt" {
                    printed
                } else {
                    returned
                };
                assert_eq!(entry.size_bytes, whole as u64);
            }
        }
    }
}
