//! What a call says: its arguments as values and words, with a blank for each thing that the run may have made up.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};
use serde_json::Value;

use super::times::{self, Moment};
use crate::catalog::Kind;
use crate::support::exact;

/// Values and words beyond these limits still count when two calls are compared whole, but not for likeness.
const MAX_LEAVES: usize = 2000;
const MAX_LEAF_CHARS: usize = 2000;

/// What stands for a blank.
const TIME: char = '\u{1}';
const MADE_UP: char = '\u{2}';

/// A hash of something that calls can have in common. It is never stored.
pub type Trait = u64;

pub fn trait_of(parts: impl Hash) -> Trait {
    let mut hasher = DefaultHasher::new();
    parts.hash(&mut hasher);
    hasher.finish()
}

/// A string, a number, a boolean or a null in the arguments.
pub struct Leaf {
    /// The keys that lead to it, with dots between them. All the items of a list have the same.
    pub path: String,
    pub text: String,
    /// The same without its blanks, in lower case.
    pub bare: String,
    /// Of its path and its whole text, in any letter case.
    pub value: Trait,
    /// Of its path and each word of `bare`. A word that comes again under the same path is another trait.
    pub words: Vec<Trait>,
    /// A boolean or a null never names anything.
    pub is_flag: bool,
}

impl Leaf {
    pub fn is_prose(&self) -> bool {
        self.bare.trim().contains(' ')
    }

    pub fn has_blank(&self) -> bool {
        self.bare.contains([TIME, MADE_UP])
    }

    /// The argument or field that it stands in.
    pub fn name(&self) -> &str {
        self.path.rsplit('.').next().unwrap_or_default()
    }
}

/// A uuid, a random value, or something that is written like a time.
pub struct Blank {
    pub leaf: usize,
    pub text: String,
    pub time: Option<Moment>,
}

pub struct Saying {
    /// The capability. For a binary the subcommands count, or `git add` would be compared with `git commit`.
    pub kind: String,
    /// It is the same for two calls that differ only in their blanks.
    pub outline: Trait,
    pub leaves: Vec<Leaf>,
    pub blanks: Vec<Blank>,
}

/// Runs of letters and digits. A decimal point does not end a number.
pub fn words_in(text: &str) -> impl Iterator<Item = &str> {
    let pieces = text.split(|c: char| !c.is_alphanumeric() && c != '.');
    pieces
        .flat_map(|piece| {
            let piece = piece.trim_matches('.');
            let is_number = piece.parse::<f64>().is_ok();
            piece.split(move |c| c == '.' && !is_number)
        })
        .filter(|word| !word.is_empty())
}

/// Whether a name such as `issueId` or `file_name` ends in one of these words.
pub fn is_named(name: &str, endings: &[&str]) -> bool {
    let name = heck::AsSnakeCase(name).to_string();
    endings.contains(&name.rsplit('_').next().unwrap_or_default())
}

/// Whether an argument or a field of this name usually tells which thing is meant.
pub fn is_name_of_an_id(name: &str) -> bool {
    is_named(
        name,
        &[
            "id", "uuid", "key", "number", "index", "ref", "name", "path",
        ],
    )
}

fn kind_of(capability: &str, arguments: &Value) -> String {
    let is_word = |word: &&str| {
        word.starts_with(char::is_alphabetic)
            && word.chars().all(|c| c.is_ascii_lowercase() || c == '-')
    };
    let args = arguments["args"]
        .as_array()
        .filter(|_| Kind::command_in(capability).is_some())
        .into_iter()
        .flatten();
    std::iter::once(capability)
        .chain(args.filter_map(Value::as_str).take_while(is_word).take(2))
        .collect::<Vec<_>>()
        .join(" ")
}

struct Reader {
    made_up: Option<AhoCorasick>,
    outline: DefaultHasher,
    leaves: Vec<Leaf>,
    blanks: Vec<Blank>,
    /// How often each word has come under each path.
    repeats: HashMap<Trait, u32>,
}

impl Reader {
    fn read(&mut self, value: &Value, path: &str) {
        std::mem::discriminant(value).hash(&mut self.outline);
        match value {
            Value::Array(items) => {
                items.len().hash(&mut self.outline);
                items.iter().for_each(|item| self.read(item, path));
            }
            Value::Object(fields) => {
                let mut fields = Vec::from_iter(fields);
                fields.sort_unstable_by_key(|(key, _)| *key);
                for (key, field) in fields {
                    let path = format!("{path}.{key}");
                    path.hash(&mut self.outline);
                    self.read(field, &path);
                }
            }
            _ if self.leaves.len() >= MAX_LEAVES => exact::to_word(value).hash(&mut self.outline),
            _ => self.read_leaf(value, path),
        }
    }

    /// In the order of the text. Two may overlap.
    fn blanks_in(&self, text: &str) -> Vec<(Range<usize>, Option<Moment>)> {
        let made_up = self.made_up.iter().flat_map(|all| all.find_iter(text));
        let mut blanks = Vec::from_iter(made_up.map(|found| (found.range(), None)));
        blanks.extend(times::find(text).map(|(span, moment)| (span, Some(moment))));
        blanks.sort_by_key(|(span, _)| span.start);
        blanks
    }

    fn read_leaf(&mut self, value: &Value, path: &str) {
        let text = exact::to_word(value);
        let mut bare = String::new();
        let mut end = 0;
        for (span, time) in self.blanks_in(&text) {
            if span.start < end {
                continue;
            }
            bare.push_str(&text[end..span.start]);
            bare.push(if time.is_some() { TIME } else { MADE_UP });
            end = span.end;
            self.blanks.push(Blank {
                leaf: self.leaves.len(),
                text: text[span].to_owned(),
                time,
            });
        }
        bare.push_str(&text[end..]);
        bare.hash(&mut self.outline);

        let start_of = |text: &str| String::from_iter(text.chars().take(MAX_LEAF_CHARS));
        let bare = start_of(&bare).to_lowercase();
        let word_trait = |word| {
            let times = self.repeats.entry(trait_of((path, word))).or_default();
            *times += 1;
            trait_of((path, word, *times))
        };
        let words = words_in(&bare).map(word_trait).collect();
        self.leaves.push(Leaf {
            path: path.to_owned(),
            value: trait_of((path, text.trim().to_lowercase())),
            text: start_of(&text),
            bare,
            words,
            is_flag: value.is_boolean() || value.is_null(),
        });
    }
}

impl Saying {
    /// `arguments` is JSON, and `made_up` has the uuids and random values in it.
    pub fn new(capability: &str, arguments: &[u8], made_up: &[String], raw: bool) -> Self {
        let arguments: Value = exact::from_slice(arguments).unwrap_or_default();
        let find_all = || {
            AhoCorasick::builder()
                .match_kind(MatchKind::LeftmostLongest)
                .kind(Some(AhoCorasickKind::NoncontiguousNFA))
                .build(made_up)
        };
        let mut reader = Reader {
            made_up: (!made_up.is_empty()).then(find_all).and_then(Result::ok),
            outline: DefaultHasher::new(),
            leaves: Vec::new(),
            blanks: Vec::new(),
            repeats: HashMap::new(),
        };
        (capability, raw).hash(&mut reader.outline);
        reader.read(&arguments, "");
        Self {
            kind: kind_of(capability, &arguments),
            outline: reader.outline.finish(),
            leaves: reader.leaves,
            blanks: reader.blanks,
        }
    }

    pub fn values(&self) -> impl Iterator<Item = Trait> {
        self.leaves.iter().map(|leaf| leaf.value)
    }

    pub fn words(&self) -> impl Iterator<Item = Trait> {
        self.leaves.iter().flat_map(|leaf| &leaf.words).copied()
    }

    /// Whether it asks for one page of something, so that a number in it names no item.
    pub fn is_paging(&self) -> bool {
        const PAGING: [&str; 6] = ["page", "offset", "cursor", "start", "skip", "after"];
        let is_paging = |leaf: &Leaf| is_named(leaf.name(), &PAGING);
        self.leaves.iter().any(is_paging)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outline_leaves_out_the_order_of_keys_and_what_was_made_up() {
        let outline = |json: &str, made_up: &str| {
            Saying::new("mcp:s/t", json.as_bytes(), &[made_up.to_owned()], false).outline
        };
        let first = outline(r#"{"a":"x-9f3c2b1d","b":1798149881.5,"n":1}"#, "9f3c2b1d");
        for (json, expected) in [
            (r#"{"n":1,"b":1798149999.25,"a":"x-77aa01be"}"#, true),
            (r#"{"n":2,"b":1798149999.25,"a":"x-77aa01be"}"#, false),
            (r#"{"n":"1","b":1798149999.25,"a":"x-77aa01be"}"#, false),
            (r#"{"n":1,"b":1798149999.25,"a":"x-00000000"}"#, false),
        ] {
            assert_eq!(outline(json, "77aa01be") == first, expected, "{json}");
        }
    }

    #[test]
    fn a_number_is_one_word() {
        let words = Vec::from_iter(words_in("pay 3.50 to ada.smith@x.org."));
        assert_eq!(words, ["pay", "3.50", "to", "ada", "smith", "x", "org"]);
    }
}
