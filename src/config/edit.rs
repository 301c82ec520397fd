//! Changes to the file that keep its comments and order.

use std::path::{Path, PathBuf};

use serde_json::Value;
use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, TableLike};

use super::place::Place;
use super::running::{self, Digest, Told};
use super::{Config, ServerConfig, comments};
use crate::support::error::{Context, Error, Result};
use crate::support::{environment, files, text};

pub struct Editor {
    path: PathBuf,
    document: DocumentMut,
    crlf: bool,
    /// What this file says by itself, without the one that it may extend.
    pub config: Config,
    before: Digest,
    /// Two commands at once must not lose each other's change.
    _lock: Option<std::fs::File>,
}

impl Editor {
    /// A file that does not exist is empty.
    pub fn open(path: &Path) -> Result<Self> {
        let name = text::fingerprint(
            std::path::absolute(path)
                .unwrap_or_default()
                .as_os_str()
                .as_encoded_bytes(),
        );
        let lock = files::lock(&environment::state_dir().join("locks").join(name)).ok();
        let text = if path.exists() {
            super::read(path)?
        } else {
            String::new()
        };
        let config = Config::as_written(&Place::new(&text, path))?;
        let document: DocumentMut = text.parse().cannot(format!("edit {}", path.display()))?;
        // serde reads a struct from an array too.
        if let Some(key) = [
            "cli",
            "effects",
            "history",
            "mcp",
            "packages",
            "policy",
            "workspace",
        ]
        .iter()
        .find(|key| document.get(key).is_some_and(|item| !item.is_table_like()))
        {
            return Err(
                Error::usage(format!("`{key}` is no table in {}", path.display()))
                    .with_hint(format!("Write it as [{key}].")),
            );
        }
        Ok(Self {
            config,
            before: Digest::of(path.exists().then_some(&text)),
            document,
            crlf: std::fs::read(path).is_ok_and(|bytes| bytes.contains(&b'\r')),
            path: path.to_owned(),
            _lock: lock,
        })
    }

    fn table(&mut self, keys: &[&str]) -> &mut dyn TableLike {
        let mut item = self.document.as_item_mut();
        for key in keys {
            let mut table = Table::new();
            table.set_implicit(true);
            let new = if item.is_inline_table() {
                toml_edit::value(InlineTable::new())
            } else {
                Item::Table(table)
            };
            item = item[key].or_insert(new);
        }
        item.as_table_like_mut()
            .expect("`open` has checked that these are tables")
    }

    pub fn add_server(&mut self, name: &str, server: &ServerConfig) {
        let mut table = Table::new();
        let fields = serde_json::json!(server);
        for (key, value) in fields.as_object().into_iter().flatten() {
            if let Some(value) = to_toml(value).filter(|_| key != "lazy" || server.lazy) {
                table.insert(key, Item::Value(value));
            }
        }
        // This list means something when it is empty too.
        if server.enabled_tools.as_ref().is_some_and(Vec::is_empty) {
            table.insert("enabled_tools", toml_edit::value(Array::new()));
        }
        if let Some(Item::Table(old)) = self
            .servers_with(name)
            .and_then(|servers| servers.get_mut(name))
        {
            // In its place, under its comments.
            old.clear();
            return old.extend(table);
        }
        self.remove_server(name);
        let short = self.document.contains_key("mcpServers") && !self.document.contains_key("mcp");
        self.table(if short {
            &["mcpServers"]
        } else {
            &["mcp", "servers"]
        })
        .insert(name, Item::Table(table));
    }

    fn servers_with(&mut self, name: &str) -> Option<&mut dyn TableLike> {
        let has =
            |servers: Option<&Item>| servers.is_some_and(|servers| servers.get(name).is_some());
        let is_long = has(self.document.get("mcp").and_then(|mcp| mcp.get("servers")));
        (is_long || has(self.document.get("mcpServers"))).then(|| {
            self.table(if is_long {
                &["mcp", "servers"]
            } else {
                &["mcpServers"]
            })
        })
    }

    pub fn remove_server(&mut self, name: &str) {
        if let Some(Item::Table(removed)) = self
            .servers_with(name)
            .and_then(|servers| servers.remove(name))
        {
            comments::rescue(&mut self.document, &removed);
        }
    }

    pub fn add_api(&mut self, name: &str, api: &super::ApiConfig) {
        let fields = serde_json::json!(api);
        let fields = fields.as_object().into_iter().flatten();
        let table: Table = fields
            .filter_map(|(key, value)| Some((key, to_toml(value)?)))
            .collect();
        self.remove_api(name);
        self.table(&["openapi"]).insert(name, Item::Table(table));
    }

    pub fn remove_api(&mut self, name: &str) {
        if let Some(Item::Table(removed)) = self.table(&["openapi"]).remove(name) {
            comments::rescue(&mut self.document, &removed);
        }
    }

    pub fn set(&mut self, table: &str, key: &str, value: impl Into<toml_edit::Value>) {
        let mut value = value.into();
        let item = self.table(&[table]).entry(key);
        let item = item.or_insert(Item::Value(value.clone()));
        let decor = item
            .as_value()
            .map(|value| value.decor().clone())
            .unwrap_or_default();
        *value.decor_mut() = decor;
        *item = Item::Value(value);
    }

    /// Puts a rule in or takes it out of `cli.<list>`.
    pub fn set_cli_rule(&mut self, list: &str, rule: &str, present: bool) {
        let cli = self.table(&["cli"]);
        if !present && !cli.contains_key(list) {
            return;
        }
        let Some(rules) = cli
            .entry(list)
            .or_insert(toml_edit::value(Array::new()))
            .as_array_mut()
        else {
            return;
        };
        let same = |value: &toml_edit::Value| {
            value
                .as_str()
                .is_some_and(|text| text.split_whitespace().eq(rule.split_whitespace()))
        };
        let position = |rules: &Array| rules.iter().position(same);
        while let Some(at) = position(rules).filter(|_| !present) {
            comments::remove_entry(rules, at);
        }
        if present && position(rules).is_none() {
            comments::push_entry(rules, rule);
        }
    }

    /// It says whether the glob is new there.
    pub fn add_to_list(&mut self, table: &str, list: &str, glob: &str) -> bool {
        let rules = self.table(&[table]).entry(list);
        let rules = rules
            .or_insert(toml_edit::value(Array::new()))
            .as_array_mut();
        let lacking = rules.filter(|rules| rules.iter().all(|rule| rule.as_str() != Some(glob)));
        lacking
            .map(|rules| comments::push_entry(rules, glob))
            .is_some()
    }

    /// Adds to `packages.allow`, in place of what that has for the same package.
    pub fn allow_package(&mut self, entry: &str) -> Result<()> {
        let name = super::package_name(entry)?;
        let list = self
            .table(&["packages"])
            .entry("allow")
            .or_insert(toml_edit::value(Array::new()));
        let Some(entries) = list.as_array_mut() else {
            return Ok(());
        };
        let is_same = |value: &toml_edit::Value| {
            value
                .as_str()
                .is_some_and(|known| super::package_name(known).is_ok_and(|known| known == name))
        };
        let position = |entries: &Array| entries.iter().position(is_same);
        // A bare name says nothing of versions, so it leaves a pin alone.
        let is_bare = entry
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if is_bare && position(entries).is_some() {
            return Ok(());
        }
        while let Some(at) = position(entries) {
            comments::remove_entry(entries, at);
        }
        comments::push_entry(entries, entry);
        Ok(())
    }

    /// Writes nothing unless the result is a valid config. Running servers are told of the change.
    pub fn save(mut self) -> Result<Told> {
        // Comments that ended the file stay above the tables that were added.
        let trailing = self
            .document
            .trailing()
            .as_str()
            .unwrap_or_default()
            .to_owned();
        if let Some(table) =
            first_new_table(self.document.as_table_mut()).filter(|_| !trailing.trim().is_empty())
        {
            table.decor_mut().set_prefix(format!("{trailing}\n"));
            self.document.set_trailing("");
        }
        let text = self.document.to_string();
        Config::parse(&text, &self.path)
            .map_err(|error| Error::usage(format!("nothing was changed: {}", error.sentence())))?;
        let after = Digest::of(Some(&text));
        let text = if self.crlf {
            text.replace('\n', "\r\n")
        } else {
            text
        };
        files::write_atomically(&self.path, text.as_bytes())
            .cannot(format!("write {}", self.path.display()))?;
        // A file of the user's own making counts as seen before they commit it.
        super::trust::is_trusted(&self.path);
        running::pass_on(&self.path, &self.before, &after)
    }
}

/// Only a top-level table that is new altogether is sure to be written last.
fn first_new_table(root: &mut Table) -> Option<&mut Table> {
    fn first_with_values(table: &mut Table) -> Option<&mut Table> {
        if !table.get_values().is_empty() {
            return Some(table);
        }
        table
            .iter_mut()
            .find_map(|(_, item)| first_with_values(item.as_table_mut()?))
    }
    fn is_new(table: &Table) -> bool {
        table.position().is_none()
            && !table.is_dotted()
            && table
                .iter()
                .filter_map(|(_, item)| item.as_table())
                .all(is_new)
    }
    first_with_values(
        root.iter_mut()
            .filter_map(|(_, item)| item.as_table_mut())
            .find(|table| is_new(table))?,
    )
}

/// `None` for what is not worth writing.
fn to_toml(value: &Value) -> Option<toml_edit::Value> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => whole.into(),
            None => number.as_f64()?.into(),
        },
        Value::String(text) => text.into(),
        Value::Array(items) if items.is_empty() => return None,
        Value::Array(items) => items.iter().filter_map(to_toml).collect(),
        Value::Object(fields) if fields.is_empty() => return None,
        Value::Object(fields) => fields
            .iter()
            .filter_map(|(key, value)| Some((key, to_toml(value)?)))
            .collect(),
    })
}
