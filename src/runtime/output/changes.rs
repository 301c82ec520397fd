//! What the outcome of a plan says of it, and the outcome of applying one.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::value::RawValue;

#[derive(Debug, Clone, Serialize)]
pub struct Sample {
    pub call: usize,
    pub capability: String,
    pub arguments: Box<RawValue>,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Changes {
    /// How many calls of each capability are planned, or have been sent.
    pub changes: IndexMap<String, usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sample: Vec<Sample>,
    /// What becomes of each path.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub files: IndexMap<String, String>,
    /// The calls that were sent on a guess that they only read.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub guessed_reads: IndexMap<String, usize>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
}

impl Changes {
    /// The counts stay whole. The sample and the files each get `room`.
    pub fn shorten(&mut self, room: usize) {
        let mut used = 0;
        self.sample.retain(|it| {
            used += it.capability.len() + it.arguments.get().len();
            used <= room
        });
        let all = self.files.len();
        let mut used = 0;
        self.files.retain(|path, change| {
            used += path.len() + change.len();
            used <= room
        });
        if self.files.len() < all {
            self.files
                .insert("...".into(), format!("and {} more", all - self.files.len()));
        }
    }
}
