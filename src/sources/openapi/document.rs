//! A description and the files that it refers to, kept as JSON text and parsed piece by piece.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::Value;
use serde_json::value::RawValue;
use url::Url;

/// Where the members of a larger object stand is remembered, so that it is scanned once.
const REMEMBERED_BYTES: usize = 16 << 10;
const MAX_REFERENCE_CHAIN: usize = 16;

/// Each file as JSON, by its address. The first is the description itself.
pub type Files = IndexMap<Url, String>;
type Places = IndexMap<String, Range<usize>>;

pub struct Document {
    pub files: Files,
    places: Mutex<HashMap<usize, Arc<Places>>>,
}

impl Document {
    pub fn new(files: Files) -> Self {
        Self {
            files,
            places: Mutex::default(),
        }
    }

    pub fn root(&self) -> Node<'_> {
        self.root_of(0)
    }

    fn root_of(&self, file: usize) -> Node<'_> {
        Node {
            document: self,
            file,
            json: self.files[file].trim(),
        }
    }
}

/// One JSON value of a document, not yet parsed. One that is absent has no text, and no members.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    document: &'a Document,
    file: usize,
    json: &'a str,
}

impl<'a> Node<'a> {
    fn part(self, json: &'a str) -> Self {
        Self { json, ..self }
    }

    pub fn nothing(self) -> Self {
        self.part("")
    }

    pub fn exists(self) -> bool {
        !self.json.is_empty()
    }

    pub fn is_object(self) -> bool {
        self.json.starts_with('{')
    }

    pub fn or(self, other: Self) -> Self {
        if self.exists() { self } else { other }
    }

    /// It is the same for the same place in the document, however that was reached.
    pub fn identity(self) -> usize {
        self.json.as_ptr().addr()
    }

    pub fn address(self) -> &'a Url {
        let file = self.document.files.get_index(self.file);
        file.expect("a node is in a file of its document").0
    }

    pub fn value(self) -> Value {
        serde_json::from_str(self.json).unwrap_or_default()
    }

    /// A string's text. YAML makes numbers of some names, so those count too.
    pub fn text(self) -> String {
        match self.json.bytes().next() {
            Some(b'"') => serde_json::from_str(self.json).unwrap_or_default(),
            Some(b'0'..=b'9') => self.json.to_owned(),
            _ => String::new(),
        }
    }

    pub fn flag(self) -> Option<bool> {
        self.json.trim_matches('"').parse().ok()
    }

    pub fn members(self) -> IndexMap<String, Self> {
        if self.json.len() < REMEMBERED_BYTES {
            return self.scan();
        }
        let member = |(key, place): (&String, &Range<usize>)| {
            (key.clone(), self.part(&self.json[place.clone()]))
        };
        self.places().iter().map(member).collect()
    }

    fn scan(self) -> IndexMap<String, Self> {
        let members: IndexMap<String, &RawValue> =
            serde_json::from_str(self.json).unwrap_or_default();
        let node = |(key, raw): (String, &'a RawValue)| (key, self.part(raw.get()));
        members.into_iter().map(node).collect()
    }

    pub fn items(self) -> Vec<Self> {
        let items: Vec<&RawValue> = serde_json::from_str(self.json).unwrap_or_default();
        items.into_iter().map(|raw| self.part(raw.get())).collect()
    }

    fn places(self) -> Arc<Places> {
        if let Some(known) = self.document.places.lock().get(&self.identity()) {
            return known.clone();
        }
        let place = |(key, member): (String, Self)| {
            let start = member.identity() - self.identity();
            (key, start..start + member.json.len())
        };
        let places: Arc<Places> = Arc::new(self.scan().into_iter().map(place).collect());
        let mut known = self.document.places.lock();
        known.insert(self.identity(), places.clone());
        places
    }

    pub fn get(self, key: &str) -> Self {
        let found = if self.json.starts_with('[') {
            let item = key.parse().ok();
            item.and_then(|at: usize| self.items().get(at).copied())
        } else if self.json.len() < REMEMBERED_BYTES {
            self.scan().swap_remove(key)
        } else {
            let place = self.places().get(key).cloned();
            place.map(|place| self.part(&self.json[place]))
        };
        found.unwrap_or(self.nothing())
    }

    /// What a `$ref` that stands in this node's file leads to. Only files that were loaded can be reached.
    pub fn resolve(self, reference: &str) -> Self {
        let (file, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        let file = match self.address().join(file) {
            _ if file.is_empty() => Some(self.file),
            Ok(address) => self.document.files.get_index_of(&address),
            Err(_) => None,
        };
        let Some(file) = file.filter(|_| pointer.is_empty() || pointer.starts_with('/')) else {
            return self.nothing();
        };
        let step = |node: Self, key: &str| {
            let key = key.replace("~1", "/").replace("~0", "~");
            let decoded = percent_encoding::percent_decode_str(&key).decode_utf8_lossy();
            Some(node.get(&decoded))
                .filter(|found| found.exists())
                .unwrap_or_else(|| node.get(&key))
        };
        let root = self.document.root_of(file);
        pointer.split('/').skip(1).fold(root, step)
    }

    /// The node itself, or what it refers to.
    pub fn followed(mut self) -> Self {
        for _ in 0..MAX_REFERENCE_CHAIN {
            match self.get("$ref").text() {
                reference if reference.is_empty() => return self,
                reference => self = self.resolve(&reference),
            }
        }
        self.nothing()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_cross_files_and_a_circle_leads_nowhere() {
        let files = [
            (
                "file:///s/api.json",
                r##"{"a": {"$ref": "more/b.json#/x~1y/1"}, "o": {"$ref": "#/o"}, "n": 7}"##,
            ),
            (
                "file:///s/more/b.json",
                r#"{"x/y": [0, {"$ref": "../api.json#/n"}]}"#,
            ),
        ];
        let files = files.map(|(address, json)| (address.parse().unwrap(), json.to_owned()));
        let document = Document::new(files.into());
        assert_eq!(document.root().get("a").followed().value(), 7);
        assert!(!document.root().get("o").followed().exists());
        assert!(
            !document
                .root()
                .resolve("https://elsewhere.example/api.json#/n")
                .exists()
        );
    }
}
