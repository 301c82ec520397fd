//! What a description declares of an operation, in one form for Swagger 2.0 and OpenAPI 3.

use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::content::Format;
use super::document::Node;
use super::schemas::Bundle;
use super::styles::{Place, Style};

/// By place and name. The operation's own replace those of its path.
pub fn declared<'a>(item: Node<'a>, operation: Node<'a>) -> IndexMap<(String, String), Node<'a>> {
    let lists = [item, operation].map(|node| node.get("parameters").followed().items());
    let parameters = lists.into_iter().flatten().map(Node::followed);
    let keyed = |node: Node<'a>| ((node.get("in").text(), node.get("name").text()), node);
    parameters.map(keyed).collect()
}

/// JSON is preferred, since it keeps every value's type.
fn preference(media_type: &str) -> (Format, bool) {
    (Format::of(media_type), media_type != "application/json")
}

pub fn best_content<'a>(content: Node<'a>) -> Option<(String, Node<'a>)> {
    let offered = content.members().into_iter();
    let best = offered.min_by_key(|(kind, _)| preference(kind));
    best.map(|(kind, media)| (kind, media.followed()))
}

fn texts(list: Node) -> Vec<String> {
    list.items().into_iter().map(Node::text).collect()
}

fn best_type(list: Node) -> Option<String> {
    texts(list).into_iter().min_by_key(|kind| preference(kind))
}

/// `nearer` has the operation and its path, whose servers replace the description's.
pub fn server_of<'a>(root: Node<'a>, nearer: &[Node<'a>]) -> Option<String> {
    let mut servers = nearer
        .iter()
        .chain([&root])
        .map(|node| node.get("servers").get("0"));
    if let Some(server) = servers.find(|server| server.exists()) {
        let fill = |url: String, (name, variable): (String, Node)| {
            url.replace(&format!("{{{name}}}"), &variable.get("default").text())
        };
        let variables = server.get("variables").members().into_iter();
        return Some(variables.fold(server.get("url").text(), fill));
    }
    let (host, path) = (root.get("host").text(), root.get("basePath").text());
    let schemes = texts(root.get("schemes"));
    let scheme = match (schemes.is_empty(), root.address().scheme()) {
        (true, "http") => "http",
        (false, _) if !schemes.iter().any(|scheme| scheme == "https") => "http",
        _ => "https",
    };
    match (host.is_empty(), path.is_empty()) {
        (true, true) => None,
        (true, false) => Some(path),
        (false, _) => Some(format!("{scheme}://{host}{path}")),
    }
}

/// What a successful response is best asked for as, and its schema.
pub fn result_of<'a>(root: Node<'a>, operation: Node<'a>) -> (String, Option<Value>) {
    let responses = operation.get("responses").members().into_iter();
    let successes = responses.filter(|(status, _)| status.starts_with('2'));
    let first = successes.min_by(|(a, _), (b, _)| a.cmp(b));
    let response = first
        .map_or(operation.get("responses").get("default"), |(_, node)| node)
        .followed();
    let produced = best_type(operation.get("produces").or(root.get("produces")));
    let (kind, schema) = match best_content(response.get("content")) {
        Some((kind, media)) => (Some(kind), media.get("schema")),
        None => (produced, response.get("schema")),
    };
    let is_json = kind
        .as_deref()
        .is_none_or(|kind| Format::of(kind) == Format::Json);
    let output = (is_json && schema.is_object()).then(|| {
        let mut bundle = Bundle::default();
        let result = bundle.add(schema);
        json!({"type": "object", "properties": {"result": result}, "$defs": bundle.finish()})
    });
    let kind = kind.filter(|kind| kind.contains('/') && !kind.contains('*') && kind.is_ascii());
    let kind = kind.unwrap_or_else(|| "application/json".to_owned());
    (format!("{kind}, */*;q=0.5"), output)
}

/// A body as the description has it.
pub struct DeclaredBody {
    pub media_type: String,
    pub offered: Vec<String>,
    pub schema: Value,
    /// That of its multipart form, if that is offered beside the preferred type.
    pub schema_in_parts: Value,
    pub is_required: bool,
    pub styles: IndexMap<String, Style>,
    pub part_types: IndexMap<String, String>,
}

pub fn body_of<'a>(
    root: Node<'a>,
    operation: Node<'a>,
    parameters: &IndexMap<(String, String), Node<'a>>,
    bundle: &mut Bundle<'a>,
) -> Option<DeclaredBody> {
    let is_required = |node: Node| node.get("required").flag() == Some(true);
    let request = operation.get("requestBody").followed();
    if request.exists() {
        let nothing = || ("application/json".to_owned(), request.get("content"));
        let (media_type, media) = best_content(request.get("content")).unwrap_or_else(nothing);
        let offered = request.get("content").members();
        let is_other_form =
            |kind: &String| *kind != media_type && Format::of(kind) == Format::Multipart;
        let in_parts = offered.iter().find(|(kind, _)| is_other_form(kind));
        let in_parts = in_parts.map_or(root.nothing(), |(_, media)| media.followed());
        let encoding = media.get("encoding").or(in_parts.get("encoding"));
        let encoding = encoding.members().into_iter();
        let has_style = |(_, node): &(String, Node)| {
            ["style", "explode", "allowReserved"]
                .iter()
                .any(|key| node.get(key).exists())
        };
        let part_type = |(name, node): (String, Node)| (name, node.get("contentType").text());
        return Some(DeclaredBody {
            media_type,
            offered: offered.into_keys().collect(),
            schema: bundle.add(media.get("schema")),
            schema_in_parts: bundle.add(in_parts.get("schema")),
            is_required: is_required(request),
            styles: encoding
                .clone()
                .filter(has_style)
                .map(|(name, node)| (name, Style::of(node, Place::Query)))
                .collect(),
            part_types: encoding.map(part_type).collect(),
        });
    }
    // Swagger 2.0 has the body, or each field of a form, among the parameters.
    let placed = |place: &'static str| parameters.iter().filter(move |((own, _), _)| own == place);
    let consumed = operation.get("consumes").or(root.get("consumes"));
    if let Some((_, whole)) = placed("body").next() {
        return Some(DeclaredBody {
            media_type: best_type(consumed).unwrap_or_else(|| "application/json".to_owned()),
            offered: texts(consumed),
            schema: bundle.add(whole.get("schema")),
            schema_in_parts: json!({}),
            is_required: is_required(*whole),
            styles: IndexMap::new(),
            part_types: IndexMap::new(),
        });
    }
    let fields: Vec<_> = placed("formData")
        .map(|((_, name), node)| (name.clone(), *node))
        .collect();
    let is_file = |node: Node| node.get("items").or(node).get("type").text() == "file";
    let has_file = fields.iter().any(|(_, node)| is_file(*node));
    let formats: Vec<Format> = texts(consumed)
        .iter()
        .map(|kind| Format::of(kind))
        .collect();
    let is_multipart =
        has_file || formats.contains(&Format::Multipart) && !formats.contains(&Format::Form);
    let required: Vec<&String> = fields
        .iter()
        .filter(|(_, node)| is_required(*node))
        .map(|(name, _)| name)
        .collect();
    let properties: Map<_, _> = fields
        .iter()
        .map(|(name, node)| (name.clone(), bundle.add(*node)))
        .collect();
    (!fields.is_empty()).then(|| DeclaredBody {
        media_type: if is_multipart {
            "multipart/form-data"
        } else {
            "application/x-www-form-urlencoded"
        }
        .to_owned(),
        offered: texts(consumed),
        schema: json!({"type": "object", "properties": properties, "required": required}),
        schema_in_parts: json!({}),
        is_required: !required.is_empty(),
        styles: fields
            .iter()
            .map(|(name, node)| (name.clone(), Style::of(*node, Place::Query)))
            .collect(),
        part_types: IndexMap::new(),
    })
}
