//! The keywords by which a snippet gives an operation's parameters and the fields of its body.

use serde_json::{Map, Value, json};

use super::body::{Body, CONTENT_TYPE, FILE_NOTE, WHOLE_BODY};
use super::content::Format;
use super::declared::DeclaredBody;
use crate::catalog::arguments::TAKES_TEXT;
use crate::catalog::schema;

pub const ALL_PAGES: &str = "_all";

/// The input schema as it grows.
#[derive(Default)]
pub struct Keywords {
    pub properties: Map<String, Value>,
    pub required: Vec<String>,
}

impl Keywords {
    /// It returns the keyword, which is `name` unless that is taken, and then starts with the place.
    pub fn add(&mut self, name: &str, place: &str, schema: Value, is_required: bool) -> String {
        let mut keyword = name.to_owned();
        while self.properties.contains_key(&keyword)
            || [WHOLE_BODY, ALL_PAGES, "_again", "_raw", ""].contains(&keyword.as_str())
        {
            keyword = format!("{place}_{keyword}");
        }
        self.properties.insert(keyword.clone(), schema);
        self.required.extend(is_required.then(|| keyword.clone()));
        keyword
    }
}

pub fn described(mut schema: Value, description: String) -> Value {
    if !description.is_empty() {
        schema["description"] = description.into();
    }
    schema
}

fn schema_of_field(root: &Value, field: &schema::Field) -> Value {
    let all_of = |parts: &Vec<&Value>| match &parts[..] {
        [one] => (*one).clone(),
        several => json!({"allOf": several}),
    };
    match &field.variants[..] {
        [] => json!({}),
        [one] => all_of(one),
        several => {
            let variants: Vec<Value> = several.iter().map(all_of).collect();
            described(
                json!({"anyOf": variants}),
                field.description(root).to_owned(),
            )
        }
    }
}

/// Whatever may describe a value, in any branch.
fn possible_parts<'a>(root: &'a Value, schemas: &[&'a Value]) -> Vec<&'a Value> {
    let certain = schema::parts(root, schemas);
    let branches = schema::branch_parts(root, &certain).concat();
    [certain, branches].concat()
}

fn takes_file(root: &Value, schemas: &[&Value], depth: usize) -> bool {
    possible_parts(root, schemas).iter().any(|part| {
        part["format"] == "binary" || depth == 0 && takes_file(root, &[&part["items"]], 1)
    })
}

fn may_be(root: &Value, schemas: &[&Value], kind: &str) -> bool {
    let has_kind = |part: &&Value| schema::type_names(part).contains(&kind);
    possible_parts(root, schemas).iter().any(has_kind)
}

/// Outside JSON a number is only text, and a float would lose digits that matter, as in Slack's `1512085950.000210`.
pub fn allow_digits_as_text(root: &Value, schema: &mut Value) {
    if may_be(root, &[schema], "number") {
        schema[TAKES_TEXT] = true.into();
    }
}

/// Many descriptions give a file as plain text, and only its name says more.
fn is_file(root: &Value, name: &str, field: &schema::Field) -> bool {
    name == "file" || takes_file(root, &field.variants.concat(), 0)
}

fn file_schema(root: &Value, field: &schema::Field) -> Value {
    json!({"description": format!("{FILE_NOTE} {}", field.description(root))})
}

/// The files of the multipart form that is offered beside the preferred type.
fn add_uploads(in_parts: &Value, root: &Value, body: &mut Body, keywords: &mut Keywords) {
    for (name, field) in schema::fields(root, &[in_parts]) {
        // Django's descriptions give a file as the address that it has once it is stored.
        let is_address = field.parts(root).iter().any(|part| part["format"] == "uri");
        if is_address || is_file(root, name, &field) {
            body.uploads.insert(name.to_owned());
        }
        let has_keyword = body.fields.values().any(|known| known == name);
        if is_file(root, name, &field) && !has_keyword {
            let keyword = keywords.add(name, WHOLE_BODY, file_schema(root, &field), false);
            body.fields.insert(keyword, name.to_owned());
        }
    }
}

/// Whether a snippet may need to name the type. Other spellings of plain JSON are no reason.
fn has_choice(body: &Body) -> bool {
    let differs = |kind: &String| {
        Format::of(kind) != Format::Json || kind.contains("+json") && !kind.contains('*')
    };
    let mut others = body.offered.iter().filter(|kind| **kind != body.media_type);
    !body.format.has_fields() || body.media_type == "*/*" || others.any(differs)
}

/// Adds the body's fields and `body` itself to the keywords. `root` holds the definitions.
pub fn add_body(declared: DeclaredBody, root: &Value, keywords: &mut Keywords) -> Body {
    let is_any_file = declared.media_type == "*/*" && takes_file(root, &[&declared.schema], 1);
    let format = if is_any_file {
        Format::Bytes
    } else {
        Format::of(&declared.media_type)
    };
    let mut body = Body {
        format,
        may_be_text: may_be(root, &[&declared.schema], "string"),
        media_type: declared.media_type,
        is_required: declared.is_required,
        offered: declared.offered,
        styles: declared.styles,
        part_types: declared.part_types,
        ..Body::default()
    };
    let fields = schema::fields(root, &[&declared.schema]).into_iter();
    let mut whole = json!({"description": "The whole body, in place of its fields."});
    let mut needs_whole = false;
    for (name, field) in fields.filter(|_| format.has_fields()) {
        let parts = field.parts(root);
        if parts.iter().any(|part| part["readOnly"] == true) {
            continue;
        }
        let mut own = schema_of_field(root, &field);
        if !may_be(root, &field.variants.concat(), "array") {
            body.singles.insert(name.to_owned());
        }
        if format != Format::Json {
            allow_digits_as_text(root, &mut own);
        }
        if format != Format::Json && is_file(root, name, &field) {
            body.uploads.insert(name.to_owned());
        }
        if format == Format::Multipart && is_file(root, name, &field) {
            own = file_schema(root, &field);
            body.files.insert(name.to_owned());
        }
        let is_required = field.required && declared.is_required;
        // Text cannot be the whole of an object, so one keyword serves both, as people expect of GitHub's `body`.
        if name == WHOLE_BODY
            && parts
                .iter()
                .any(|part| schema::type_names(part).contains(&"string"))
        {
            let about = format!(
                "{} A dict is the whole body instead.",
                field.description(root)
            );
            whole = described(json!({"anyOf": [own, {"type": "object"}]}), about);
            (needs_whole, body.has_text_named_body) = (is_required, true);
            continue;
        }
        let keyword = keywords.add(name, WHOLE_BODY, own, is_required);
        body.fields.insert(keyword, name.to_owned());
    }
    if body.fields.is_empty() && !body.has_text_named_body {
        let about = match format {
            Format::Bytes => FILE_NOTE,
            Format::Text => "Text, bytes or a pathlib.Path.",
            _ => "",
        };
        // It is only shown, since bytes or a file may stand for any body.
        let shown = if format.has_fields() {
            declared.schema
        } else {
            json!({})
        };
        whole = described(json!({"allOf": [shown, {}]}), about.to_owned());
        needs_whole = declared.is_required;
    }
    let known_fields = body.fields.len();
    add_uploads(&declared.schema_in_parts, root, &mut body, keywords);
    needs_whole &= body.fields.len() == known_fields;
    keywords.properties.insert(WHOLE_BODY.to_owned(), whole);
    keywords
        .required
        .extend(needs_whole.then(|| WHOLE_BODY.to_owned()));
    if has_choice(&body) {
        let about = format!("What the body is sent as: {}.", body.offered.join(", "));
        let choice = json!({"type": "string", "description": about});
        keywords.properties.insert(CONTENT_TYPE.to_owned(), choice);
    }
    body
}
