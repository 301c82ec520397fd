//! From an operation and its arguments to an HTTP request, still without credentials.

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::{Map, Value};
use url::Url;

use super::body::Body;
use super::operation::{Operation, Parameter, placeholders};
use super::security::KeyPlace;
use super::styles::Place;

#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    /// Some APIs change things with a GET.
    pub is_change: bool,
    pub url: Url,
    pub headers: HeaderMap,
    /// Each as `name=value`.
    pub cookies: Vec<String>,
    pub body: Option<Bytes>,
    pub key_place: KeyPlace,
}

/// Some servers decode a path before they route it, so an escaped `../` could still lead elsewhere.
fn check_segment(text: &str) -> Result<(), String> {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
    let mut pieces = decoded.split(['/', '\\']);
    if text.is_empty() || decoded == "." || pieces.any(|piece| piece == "..") {
        return Err(format!("{decoded:?} would make it another path"));
    }
    Ok(())
}

fn header_value(text: &str) -> Result<HeaderValue, String> {
    HeaderValue::from_bytes(text.as_bytes())
        .map_err(|_| "a header cannot hold a line break or another control character".to_owned())
}

/// What the parameters have added so far.
#[derive(Default)]
struct Parts {
    segments: Vec<(String, String)>,
    query: Vec<String>,
    headers: HeaderMap,
    cookies: Vec<String>,
}

impl Parts {
    fn add(&mut self, parameter: &Parameter, value: &Value) -> Result<(), String> {
        let Parameter {
            name, place, style, ..
        } = parameter;
        let written = |(name, text): (String, String)| format!("{name}={text}");
        match place {
            Place::Path => {
                let text = style.text(name, value)?;
                check_segment(&text)?;
                self.segments.push((name.clone(), text));
            }
            _ if value.is_null() => {}
            Place::WholeQuery => match value {
                Value::Object(fields) if !style.is_json() => {
                    for (name, value) in fields {
                        self.query
                            .extend(style.pairs(name, value)?.into_iter().map(written));
                    }
                }
                _ => self.query.push(style.text(name, value)?),
            },
            Place::Query => self
                .query
                .extend(style.pairs(name, value)?.into_iter().map(written)),
            Place::Header => {
                let name_of_header = HeaderName::try_from(name.trim())
                    .map_err(|_| "the description gives it no valid name")?;
                self.headers
                    .insert(name_of_header, header_value(&style.text(name, value)?)?);
            }
            Place::Cookie => {
                for cookie in style.pairs(name, value)?.into_iter().map(written) {
                    if cookie.contains(|c: char| c == ';' || c.is_control()) {
                        return Err(
                            "a cookie cannot hold a semicolon or a control character".to_owned()
                        );
                    }
                    self.cookies.push(cookie);
                }
            }
        }
        Ok(())
    }

    fn url(&self, base: &Url, template: &str) -> Url {
        // Descriptions tell operations on one path apart by a fragment, or by a query that is always sent.
        let template = template.split('#').next().unwrap_or_default();
        let fill = |text: String, name: &str| {
            let value = self.segments.iter().find(|(own, _)| own == name);
            text.replace(&format!("{{{name}}}"), value.map_or("", |(_, text)| text))
        };
        let filled = placeholders(template).fold(template.to_owned(), fill);
        let (path, fixed_query) = filled.split_once('?').unwrap_or((&filled, ""));
        let mut url = base.clone();
        let path = path.strip_prefix('/').unwrap_or(path);
        url.set_path(&format!("{}/{path}", base.path().trim_end_matches('/')));
        let fixed = [base.query().unwrap_or_default(), fixed_query].into_iter();
        let all = fixed.chain(self.query.iter().map(String::as_str));
        let query = Vec::from_iter(all.filter(|part| !part.is_empty())).join("&");
        url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
        url
    }
}

impl Outgoing {
    pub fn get(url: Url) -> Self {
        Self {
            method: Method::GET,
            is_change: false,
            url,
            headers: HeaderMap::new(),
            cookies: Vec::new(),
            body: None,
            key_place: KeyPlace::Bearer,
        }
    }

    /// It fails with what is wrong with an argument.
    pub fn new(
        operation: &Operation,
        base: &Url,
        arguments: &Map<String, Value>,
    ) -> Result<Self, String> {
        let mut parts = Parts::default();
        for (keyword, parameter) in &operation.parameters {
            let given = arguments.get(keyword).or(parameter.default.as_ref());
            let needed = (parameter.place == Place::Path).then_some(&Value::Null);
            if let Some(value) = given.or(needed) {
                parts
                    .add(parameter, value)
                    .map_err(|problem| format!("in `{keyword}`, {problem}"))?;
            }
        }
        let undeclared = Body::default();
        let body = operation
            .body
            .as_ref()
            .unwrap_or(&undeclared)
            .encode(arguments)?;
        let url = parts.url(base, &operation.route.path);
        let mut headers = parts.headers;
        headers.extend(
            header_value(&operation.accept)
                .ok()
                .map(|accept| (ACCEPT, accept)),
        );
        if let Some((media_type, _)) = &body {
            headers.insert(CONTENT_TYPE, header_value(media_type)?);
        }
        Ok(Self {
            method: operation.route.method.clone(),
            headers,
            cookies: parts.cookies,
            body: body.map(|(_, bytes)| bytes.into()),
            ..Self::get(url)
        })
    }

    /// The same request for another address. Another origin is told nothing but what is accepted.
    pub fn towards(&self, url: Url) -> Self {
        let mut next = Self {
            url,
            ..self.clone()
        };
        if next.url.origin() != self.url.origin() {
            let accept = self.headers.get(ACCEPT).cloned();
            next.headers = accept.map(|accept| (ACCEPT, accept)).into_iter().collect();
            next.cookies.clear();
        }
        next
    }
}
