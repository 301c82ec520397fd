//! How a command tells the servers that are running which config they may take up.
//!
//! Each server has three files in the state folder: a lock that it holds while it runs, a [`Grant`] that commands
//! change, and its [`Receipt`]. They mean nothing once it has ended, and are then deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::paths;
use crate::support::error::{Context, Result};
use crate::support::{environment, files, text};

/// What a config file says, as a hash for each source and key. It holds no secret, and ignores comments.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Digest(BTreeMap<String, String>);

/// The key that a digest has for any file that exists.
const WHOLE_FILE: &str = "the file";

impl Digest {
    /// `None` stands for a file that does not exist.
    pub fn of(text: Option<&str>) -> Self {
        let mut digest = Self::default();
        let Some(text) = text else {
            return digest;
        };
        let parsed = text.parse::<toml::Table>();
        let unparsed = if parsed.is_ok() { "" } else { text };
        digest.0.insert(WHOLE_FILE.into(), text::sha256(unparsed));
        for (key, value) in parsed.iter().flatten() {
            digest.add(vec![key], value);
        }
        digest
    }

    fn add<'a>(&mut self, keys: Vec<&'a String>, value: &'a toml::Value) {
        let depth = if keys[0] == "mcp" { 3 } else { 2 };
        if let Some(table) = value.as_table().filter(|_| keys.len() < depth) {
            for (key, value) in table {
                self.add([&keys[..], &[key]].concat(), value);
            }
            return;
        }
        let quoted = keys.iter().map(|key| toml_edit::Key::new(*key).to_string());
        let name = Vec::from_iter(quoted).join(".");
        self.0.insert(name, text::sha256(value.to_string()));
    }

    /// Of a file as it is now.
    pub fn of_file(file: &Path) -> Result<Self> {
        match super::read(file) {
            Err(error) if error.is_missing_file() => Ok(Self::of(None)),
            text => Ok(Self::of(Some(&text?))),
        }
    }

    /// The keys that were added, changed or removed since `earlier`.
    pub fn changes_since(&self, earlier: &Self) -> BTreeSet<String> {
        let keys = self.0.keys().chain(earlier.0.keys());
        let changed = keys.filter(|key| self.0.get(*key) != earlier.0.get(*key));
        let mut changed: BTreeSet<String> = changed.cloned().collect();
        if changed.len() > 1 {
            changed.remove(WHOLE_FILE);
        }
        changed
    }
}

/// What one server may use.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Grant {
    /// It grows with every command that concerns the server.
    pub generation: u64,
    /// For each file that is or could become its config: the content that the user has seen.
    pub files: BTreeMap<String, Digest>,
    pub renewals: BTreeMap<String, u64>,
}

/// What a server made of its latest grant.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Receipt {
    pub generation: u64,
    /// Why it kept the config that it had.
    pub problem: Option<String>,
    /// Its files that still have edits which nobody has approved.
    pub waiting: Vec<String>,
}

pub fn name_of(file: &Path) -> String {
    paths::full_path(file).display().to_string()
}

fn folder() -> PathBuf {
    environment::state_dir().join("servers")
}

/// It is held while any grant is changed.
fn lock_grants() -> Result<File> {
    files::lock(&folder().join("grants")).cannot("reach the running servers")
}

/// The files of one running server.
pub struct Entry(PathBuf);

impl Entry {
    fn read<T: DeserializeOwned>(&self, extension: &str) -> Option<T> {
        serde_json::from_slice(&files::read_cached(&self.0.with_extension(extension))?).ok()
    }

    fn write(&self, extension: &str, content: &impl Serialize) {
        let json = serde_json::to_vec(content).unwrap_or_default();
        files::write_cached(&self.0.with_extension(extension), &json);
    }

    pub fn grant(&self) -> Option<Grant> {
        self.read("grant")
    }

    pub fn receipt(&self) -> Option<Receipt> {
        self.read("receipt")
    }

    fn delete(&self) {
        for extension in ["grant", "receipt", "lock"] {
            let _ = std::fs::remove_file(self.0.with_extension(extension));
        }
    }
}

/// It deletes the files of servers that were killed. The grants must be locked.
fn live_entries() -> Vec<Entry> {
    let files = folder().read_dir().into_iter().flatten().flatten();
    let locks = files.map(|file| file.path());
    let locks = locks.filter(|path| {
        path.extension()
            .is_some_and(|extension| extension == "lock")
    });
    let is_held = |entry: &Entry| File::open(&entry.0).is_ok_and(|file| file.try_lock().is_err());
    let (live, dead): (Vec<_>, Vec<_>) = locks.map(Entry).partition(is_held);
    dead.iter().for_each(Entry::delete);
    live
}

/// A server's own hold on its entry.
pub struct Registration {
    pub entry: Entry,
    _lock: File,
}

impl Registration {
    pub fn new() -> Result<Self> {
        let _grants = lock_grants()?;
        live_entries();
        let path = folder()
            .join(text::random_hex::<8>())
            .with_extension("lock");
        Ok(Self {
            _lock: files::lock(&path).cannot("register this server")?,
            entry: Entry(path),
        })
    }

    /// Adds files that the server has read for the first time.
    pub fn add_files(&self, files: BTreeMap<String, Digest>) -> Result<()> {
        let _grants = lock_grants()?;
        let mut grant = self.entry.grant().unwrap_or_default();
        grant.files.extend(files);
        self.entry.write("grant", &grant);
        Ok(())
    }

    pub fn acknowledge(&self, receipt: &Receipt) {
        self.entry.write("receipt", receipt);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.entry.delete();
    }
}

/// Changes the grant of each running server. It returns those for which `change` said true, with their new generation.
fn change_grants(mut change: impl FnMut(&mut Grant) -> bool) -> Result<Vec<(Entry, u64)>> {
    if !folder().exists() {
        return Ok(Vec::new());
    }
    let _grants = lock_grants()?;
    let mut told = Vec::new();
    for entry in live_entries() {
        if let Some(mut grant) = entry.grant()
            && change(&mut grant)
        {
            grant.generation += 1;
            entry.write("grant", &grant);
            told.push((entry, grant.generation));
        }
    }
    Ok(told)
}

/// The servers that were told of a change, and the keys that they had not seen.
#[derive(Default)]
pub struct Told {
    pub servers: Vec<(Entry, u64)>,
    pub unseen: BTreeSet<String>,
}

/// For a command's own change. A server that has not seen `before` is left as it is, since the rest is someone's edit.
pub fn pass_on(file: &Path, before: &Digest, after: &Digest) -> Result<Told> {
    let name = name_of(file);
    let mut unseen = BTreeSet::new();
    let servers = change_grants(|grant| match grant.files.get_mut(&name) {
        Some(seen) if seen == before || seen == after => {
            *seen = after.clone();
            true
        }
        Some(seen) => {
            unseen.extend(before.changes_since(seen));
            false
        }
        None => false,
    })?;
    Ok(Told { servers, unseen })
}

/// For the user's word that these files may be used as they are.
pub fn approve(files: &[(PathBuf, Digest)]) -> Result<Told> {
    let mut unseen = BTreeSet::new();
    let servers = change_grants(|grant| {
        let mut is_concerned = false;
        for (file, digest) in files {
            if let Some(seen) = grant.files.get_mut(&name_of(file)) {
                unseen.extend(digest.changes_since(seen));
                *seen = digest.clone();
                is_concerned = true;
            }
        }
        is_concerned
    })?;
    Ok(Told { servers, unseen })
}

/// Has every server look again at the files that it has seen, since the trust in one has changed.
pub fn nudge() -> Result<()> {
    change_grants(|_| true).map(drop)
}

/// Has every server start anew the sources that use this stored secret or login.
pub fn renew(name: &str) -> Result<()> {
    let count = |grant: &mut Grant| {
        *grant.renewals.entry(renewal_name(name)).or_default() += 1;
        true
    };
    change_grants(count).map(drop)
}

/// A login's name is a URL, which may hold a secret.
pub fn renewal_name(name: &str) -> String {
    text::fingerprint(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_tells_which_keys_changed() {
        let before = Digest::of(Some("mcp.servers.a.url = 'u'\ncli.allow = ['git']"));
        let cases: [(_, &[&str]); 5] = [
            (
                Some("# why\ncli.allow = [\"git\"]\n[mcp.servers.a]\nurl = 'u'"),
                &[],
            ),
            (
                Some("mcp.servers.a.url = 'v'\ncli.allow = ['git']"),
                &["mcp.servers.a"],
            ),
            (
                Some("mcp.servers.'a.b'.url = 'u'"),
                &["cli.allow", "mcp.servers.\"a.b\"", "mcp.servers.a"],
            ),
            (Some("["), &["cli.allow", "mcp.servers.a"]),
            (None, &["cli.allow", "mcp.servers.a"]),
        ];
        for (text, expected) in cases {
            assert_eq!(
                Vec::from_iter(Digest::of(text).changes_since(&before)),
                expected
            );
        }
        assert_ne!(Digest::of(Some("")), Digest::of(None));
    }
}
