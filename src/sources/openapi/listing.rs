//! The operations of a description as capabilities, with no more read of each than a search needs.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use globset::{Glob, GlobSet};

use super::document::{Document, Node};
use super::operation::{Operation, Route};
use super::security::Configured;
use crate::catalog::{Capability, Declared, Schemas, SourceId};
use crate::config::ApiConfig;
use crate::support::error::{Error, Result};
use crate::support::text;

const METHODS: [&str; 9] = [
    "get", "put", "post", "delete", "options", "head", "patch", "trace", "query",
];
const MAX_OPERATIONS: usize = 100_000;
const MAX_NAME_CHARS: usize = 1000;
const DESCRIPTION_CHARS: usize = 1500;

/// An operation, which is read when it is first needed.
pub struct Entry {
    pub document: Arc<Document>,
    route: Route,
    configured: Arc<Configured>,
    operation: OnceLock<Operation>,
}

impl Entry {
    fn read(&self) -> (Operation, Schemas) {
        Operation::read(self.document.root(), &self.route, &self.configured)
    }

    fn schemas(&self) -> Schemas {
        let (operation, schemas) = self.read();
        self.operation.get_or_init(|| operation);
        schemas
    }

    pub fn operation(&self) -> &Operation {
        self.operation.get_or_init(|| self.read().0)
    }
}

pub struct Listing {
    pub document: Arc<Document>,
    pub capabilities: Vec<Arc<Capability>>,
    pub entries: HashMap<String, Arc<Entry>>,
    /// What a user should know of the description.
    pub remarks: Vec<String>,
}

struct Found {
    route: Route,
    id: String,
    summary: String,
    description: String,
    tags: Vec<String>,
    parameter_names: String,
}

fn describe(route: Route, operation: Node) -> Found {
    let mut members = operation.members();
    if members.contains_key("$ref") {
        members = operation.followed().members();
    }
    let text_of = |key: &str| members.get(key).map(|node| node.text()).unwrap_or_default();
    let items_of = |key: &str| {
        members
            .get(key)
            .map(|node| node.items())
            .unwrap_or_default()
    };
    // A shared parameter is mostly filed under its own name, which saves looking it up.
    let name_of = |parameter: &Node| {
        let own = parameter.members();
        let name = own.get("name").or(own.get("$ref")).map(|name| name.text());
        name.and_then(|name| name.rsplit('/').next().map(|last| format!("{last} ")))
    };
    let parameter_names: String = items_of("parameters").iter().filter_map(name_of).collect();
    Found {
        id: text::one_line(&text_of("operationId"), MAX_NAME_CHARS),
        summary: text::one_line(&text_of("summary"), 300),
        description: text_of("description"),
        tags: items_of("tags").iter().map(|tag| tag.text()).collect(),
        parameter_names,
        route,
    }
}

fn operations(root: Node) -> Vec<Found> {
    let mut found = Vec::new();
    let paths = root.get("paths").members().into_iter();
    for (path, item) in paths.filter(|(path, _)| !path.starts_with("x-")) {
        let mut members = item.members();
        if members.contains_key("$ref") {
            members.extend(item.followed().members());
        }
        let additional = members
            .get("additionalOperations")
            .map(|more| more.members());
        members.retain(|key, _| METHODS.contains(&key.to_lowercase().as_str()));
        for (key, operation) in members.into_iter().chain(additional.unwrap_or_default()) {
            let method = key.to_uppercase().parse().ok();
            let Some(method) = method.filter(|_| operation.is_object()) else {
                continue;
            };
            let path = path.clone();
            found.push(describe(Route { method, key, path }, operation));
        }
    }
    found
}

/// `GET /users/{id}/keys` becomes `get_users_by_id_keys`.
fn name_from_route(route: &Route) -> String {
    let spoken = format!(
        "{} {}",
        route.method.as_str().to_lowercase(),
        route.path.replace('{', " by ")
    );
    let words = spoken.split(|c: char| !c.is_alphanumeric());
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    text::one_line(&words.join("_"), MAX_NAME_CHARS)
}

/// No name depends on the order of the description, so that a policy's rule keeps its meaning when that changes.
fn unique_names(found: &[Found]) -> Vec<String> {
    let own = |one: &Found| match one.id.as_str() {
        "" => name_from_route(&one.route),
        id => id.to_owned(),
    };
    let mut names: Vec<String> = found.iter().map(own).collect();
    let suffixes: [fn(&Found) -> String; 2] = [
        |one| match one.id.as_str() {
            "" => String::new(),
            _ => format!("_{}", name_from_route(&one.route)),
        },
        |one| {
            format!(
                "_{}",
                &text::fingerprint(format!("{} {}", one.route.key, one.route.path))[..6]
            )
        },
    ];
    for suffix in suffixes {
        let mut counts = HashMap::<String, usize>::new();
        for name in &names {
            *counts.entry(name.clone()).or_default() += 1;
        }
        for (name, one) in names.iter_mut().zip(found) {
            if counts[name.as_str()] > 1 {
                *name += &suffix(one);
            }
        }
    }
    names
}

fn glob_set(globs: &[String]) -> GlobSet {
    GlobSet::new(globs.iter().filter_map(|glob| Glob::new(glob).ok())).unwrap_or_default()
}

fn capability(source: &SourceId, name: &str, found: Found, entry: Arc<Entry>) -> Capability {
    let route = format!("{} {}", found.route.method, found.route.path);
    let about = text::redact_and_shorten(found.description.trim(), DESCRIPTION_CHARS);
    let about = if about == found.summary { "" } else { &about };
    let paragraphs = [found.summary.as_str(), about, &route].into_iter();
    let paragraphs: Vec<&str> = paragraphs.filter(|text| !text.is_empty()).collect();
    let mut capability = Capability::deferred(
        source,
        name,
        &paragraphs.join("\n\n"),
        found.parameter_names,
        move || entry.schemas(),
    );
    let method = found.route.method.as_str();
    capability.title = found.summary;
    capability.tags.extend(found.tags);
    capability.declared = Declared::by_method(method);
    capability.idempotent = matches!(method, "PUT" | "DELETE");
    capability
}

impl Listing {
    pub fn new(
        source: &SourceId,
        config: &ApiConfig,
        tags: &[String],
        document: Document,
    ) -> Result<Self> {
        let document = Arc::new(document);
        let root = document.root();
        if !["openapi", "swagger", "paths"]
            .iter()
            .any(|key| root.get(key).exists())
        {
            let step = "point `spec` at the description itself, such as openapi.json, and not at a page about it";
            return Err(
                Error::failed("its spec is no Swagger 2.0 or OpenAPI 3 description")
                    .with_users_step(step, ""),
            );
        }
        let mut found = operations(root);
        let mut remarks = Vec::new();
        if found.len() > MAX_OPERATIONS {
            found.truncate(MAX_OPERATIONS);
            remarks.push(format!(
                "Only its first {MAX_OPERATIONS} operations are read."
            ));
        }
        let names = unique_names(&found);
        let total = found.len();
        let (include, exclude) = (glob_set(&config.include), glob_set(&config.exclude));
        let configured = Arc::new(Configured::new(config, root));
        let (mut capabilities, mut entries) = (Vec::new(), HashMap::new());
        for (name, found) in names.into_iter().zip(found) {
            let labels = || found.tags.iter().chain([&name, &found.id]);
            let matches = |globs: &GlobSet| labels().any(|label| globs.is_match(label));
            if matches(&exclude) || !config.include.is_empty() && !matches(&include) {
                continue;
            }
            let entry = Arc::new(Entry {
                document: document.clone(),
                route: found.route.clone(),
                configured: configured.clone(),
                operation: OnceLock::new(),
            });
            let mut capability = capability(source, &name, found, entry.clone());
            capability.tags.extend_from_slice(tags);
            capabilities.push(Arc::new(capability));
            entries.insert(name, entry);
        }
        if total == 0 {
            remarks.push("Its spec has no operations.".to_owned());
        } else if capabilities.is_empty() {
            remarks.push(format!(
                "`include` and `exclude` leave none of its {total} operations."
            ));
        }
        Ok(Self {
            document,
            capabilities,
            entries,
            remarks,
        })
    }
}
