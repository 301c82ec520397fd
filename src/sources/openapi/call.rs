//! Sending one call: its credentials, its redirects and its pages.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_TYPE, LOCATION};
use http::{Method, StatusCode};
use serde_json::Value;
use url::{Host, Url};

use super::access::Access;
use super::pages::{self, MAX_PAGES};
use super::request::Outgoing;
use super::response::{Answer, MAX_BYTES};
use crate::sources::pacing::Pacer;
use crate::sources::payload::{Form, Payload};
use crate::sources::source::{Origin, Reply, Sender};
use crate::store::history::CallState;
use crate::support::error::{Error, with_causes};
use crate::support::fault::{Class, Fault};
use crate::support::{net, offload};

const MAX_REDIRECTS: usize = 10;
/// How often, and for how long each time, a later page waits out a refusal for rate.
const MAX_WAITS: u32 = 8;
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const MAY_HAVE_HAPPENED: &str = "The call was sent and may have taken effect, so it was not repeated. Check before you call again.";

fn unsent(error: Error) -> Fault {
    Fault::from_error(Class::Tool, &error)
}

fn doubtful(fault: Fault, request: &Outgoing) -> Fault {
    if !request.is_change {
        return fault;
    }
    fault.with_hint(MAY_HAVE_HAPPENED).with_unknown_outcome()
}

async fn send_once(access: &Access, request: &Outgoing, signed: Outgoing) -> Result<Answer, Fault> {
    let shown = || net::display_url(request.url.as_str());
    let lost = |error: reqwest::Error| {
        let is_unsent = error.is_connect() || error.is_builder();
        let why = with_causes(&error.without_url());
        let fault = Fault::new(
            Class::Tool,
            format!(
                "no answer from {}{}: {why}",
                shown(),
                net::through_proxy(request.url.as_str())
            ),
        );
        if is_unsent {
            return fault.with_hint("Nothing was sent. Call again later, or ask the user whether the API is up and its `base_url` is right.");
        }
        doubtful(fault.with_hint("Call again."), request)
    };
    let client = access.client(&signed.url).map_err(unsent)?;
    let mut builder = client
        .request(signed.method, signed.url)
        .headers(signed.headers);
    // Some servers refuse a write that states no length.
    builder = match signed.body {
        Some(body) => builder.body(body),
        None if request.method.is_safe() || request.method == Method::DELETE => builder,
        None => builder.header("content-length", 0),
    };
    let mut response = builder.send().await.map_err(lost)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(lost)? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_BYTES {
            let message = format!(
                "the answer of {} is larger than the limit of {} MB",
                shown(),
                MAX_BYTES >> 20
            );
            return Err(doubtful(
                Fault::new(Class::Tool, message).with_hint("Ask for less at a time."),
                request,
            ));
        }
    }
    let answer = Answer {
        url: request.url.clone(),
        status: response.status(),
        headers: std::mem::take(response.headers_mut()),
        body,
    };
    Ok(offload::work(answer.is_packed(), || answer.unpacked()).await)
}

/// A token that is refused is replaced once. A 401 says that nothing was done, so any request may be sent again.
async fn send_signed(
    access: &Access,
    home: Option<&Url>,
    request: &Outgoing,
) -> Result<Answer, Fault> {
    let is_own_origin = home.is_some_and(|home| home.origin() == request.url.origin());
    let mut refused = None;
    loop {
        let token = match access.tokens().filter(|_| is_own_origin) {
            Some(tokens) => tokens.token(refused.as_deref()).await.map_err(unsent)?,
            None => None,
        };
        let signed = access
            .sign(request, is_own_origin, token.as_deref())
            .map_err(unsent)?;
        let answer = send_once(access, request, signed).await?;
        if answer.status != StatusCode::UNAUTHORIZED || token.is_none() || refused.is_some() {
            return Ok(answer);
        }
        refused = token;
    }
}

/// Whether the address itself says that it is of this machine or of a private network.
fn is_private(url: &Url) -> bool {
    let is_inner = |address: std::net::Ipv4Addr| address.is_private() || address.is_link_local();
    net::is_loopback(url)
        || match url.host() {
            Some(Host::Ipv4(address)) => is_inner(address),
            Some(Host::Ipv6(address)) => {
                address.is_unique_local()
                    || address.is_unicast_link_local()
                    || address.to_ipv4_mapped().is_some_and(is_inner)
            }
            _ => false,
        }
}

/// A public server must not be able to send us into the user's own network.
fn may_go(from: &Url, to: &Url) -> bool {
    matches!(to.scheme(), "http" | "https") && (is_private(from) || !is_private(to))
}

/// The request that a redirect asks for, if it is one that can be followed without changing the call's meaning.
fn redirected(request: &Outgoing, answer: &Answer) -> Option<Outgoing> {
    let url = answer.url.join(answer.header(LOCATION)?).ok()?;
    let only_fetches = matches!(request.method, Method::GET | Method::HEAD);
    let stays = url.origin() == request.url.origin();
    let mut next = Some(request.towards(url)).filter(|next| may_go(&request.url, &next.url))?;
    match answer.status.as_u16() {
        301..=303 | 307 | 308 if only_fetches => {}
        307 | 308 if stays => {}
        303 => {
            (next.method, next.body) = (Method::GET, None);
            next.headers.remove(CONTENT_TYPE);
        }
        _ => return None,
    }
    Some(next)
}

/// Sends a request and follows its redirects. `home` is the address whose origin gets the credentials.
pub async fn exchange(
    access: &Access,
    home: Option<&Url>,
    mut request: Outgoing,
) -> Result<Answer, Fault> {
    let method = request.method.clone();
    let mut answer = send_signed(access, home, &request).await?;
    for _ in 0..MAX_REDIRECTS {
        let Some(next) = redirected(&request, &answer) else {
            break;
        };
        let outcome = send_signed(access, home, &next).await;
        // After a 303 the call has been made. Only its result is missing, and that must not pass for a refusal.
        if next.method != method && !outcome.as_ref().is_ok_and(|got| got.status.as_u16() < 400) {
            break;
        }
        (request, answer) = (next, outcome?);
    }
    Ok(answer)
}

pub struct ApiCall {
    pub id: String,
    pub access: Arc<Access>,
    pub pacer: Arc<Pacer>,
    pub request: Outgoing,
    pub is_raw: bool,
    pub wants_all: bool,
}

impl ApiCall {
    fn fault(&self, answer: &Answer) -> Fault {
        let fault = answer.fault(&self.id);
        if answer.is_doubtful(self.request.is_change) {
            return doubtful(fault, &self.request);
        }
        let hint = match (answer.status.as_u16(), self.access.tokens()) {
            _ if answer.url.origin() != self.request.url.origin() => "It had sent us on to another origin, which gets no credentials. If the API lives there now, ask the user to change `base_url`.".to_owned(),
            (401, Some(tokens)) => tokens.refusal().hint().unwrap_or_default().to_owned(),
            (401, None) if self.access.has_credential() => r#"Ask the user to check this API's `auth` in the config. It may need a prefix, as in "Token ${KEY}", or the form "user:${KEY}"."#.to_owned(),
            (401, None) => "Ask the user to give this API an `auth` in the config.".to_owned(),
            (404, _) => format!("It was sent to {}. If that is not the API's path, ask the user to check `base_url`. `error.detail` has the body.", net::display_url(answer.url.as_str())),
            (300..=399, _) => "The redirect was not followed. Pass raw=True to see its headers.".to_owned(),
            _ => "`error.status` has the status and `error.detail` the body. With raw=True, no status raises.".to_owned(),
        };
        fault.with_hint(hint)
    }

    /// A refusal is waited out here, since the pipeline would start again from the first page.
    async fn later_page(&self, url: Url) -> Result<Answer, Fault> {
        let mut waits = 0;
        loop {
            let sent = self.pacer.turn(|_| true).await.ok();
            let answer = exchange(
                &self.access,
                Some(&self.request.url),
                self.request.towards(url.clone()),
            )
            .await?;
            let Some(refusal) = answer.rate_refusal() else {
                sent.into_iter()
                    .for_each(|sent| self.pacer.note_answer(sent));
                return Ok(answer);
            };
            let wait = refusal
                .retry_after
                .unwrap_or(Duration::from_millis(100 << waits));
            if waits == MAX_WAITS || wait > LONGEST_WAIT {
                return Ok(answer);
            }
            sent.into_iter()
                .for_each(|sent| self.pacer.note_refusal(sent, refusal.retry_after));
            tokio::time::sleep(wait).await;
            waits += 1;
        }
    }

    async fn all_pages(&self, mut answer: Answer, origin: Origin<'_>) -> Result<Payload, Fault> {
        let id = &self.id;
        let first = answer.payload();
        let mut all = first.to_value();
        let mut sign = pages::sign_of_more(&all).cloned();
        let mut bytes = answer.body.len();
        let mut seen = HashSet::from([answer.url.clone()]);
        while let Some(next) = pages::next_page(&answer) {
            let count = seen.len();
            let reason = if count >= MAX_PAGES || bytes > MAX_BYTES {
                Some(format!(
                    "the limit is {MAX_PAGES} pages and {} MB",
                    MAX_BYTES >> 20
                ))
            } else if !may_go(&self.request.url, &next) {
                Some("the next is at an address that is not allowed".to_owned())
            } else {
                (!seen.insert(next.clone()))
                    .then(|| "the next is one that was read already".to_owned())
            };
            if let Some(reason) = reason {
                (origin.note)(format!(
                    "{id} has more pages than the {count} that `_all` read: {reason}. The result may be incomplete; narrow the call, or ask for larger pages."
                ));
                return Ok(first.with_value(&all));
            }
            answer = self.later_page(next).await?;
            if !answer.status.is_success() {
                let mut fault = self.fault(&answer);
                fault.message += &format!(" (on page {})", count + 1);
                return Err(fault);
            }
            bytes += answer.body.len();
            let page = answer.payload().to_value();
            sign = pages::sign_of_more(&page).cloned();
            let is_empty =
                page.is_null() || page.as_object().is_some_and(serde_json::Map::is_empty);
            if first.form != Form::Json || !is_empty && !pages::join(&mut all, page) {
                let fault = Fault::new(
                    Class::Tool,
                    format!("the pages of {id} hold no list that `_all` could join"),
                );
                return Err(fault.with_hint("Call it page by page, without `_all`."));
            }
        }
        if let Some(field) = sign {
            (origin.note)(format!(
                "{id} seems to have more, by its field {:?}, but `_all` follows only Link headers. The result is incomplete; loop over its paging parameter.",
                crate::support::text::one_line(&field, 40)
            ));
        }
        Ok(if seen.len() == 1 {
            first
        } else {
            Payload::json(&all)
        })
    }
}

#[async_trait::async_trait]
impl Sender for ApiCall {
    async fn send(&self, _: &Value, origin: Origin<'_>) -> Result<Reply, Fault> {
        let mut request = self.request.clone();
        let carrier = origin
            .span
            .carrier()
            .and_then(|carrier| http::HeaderMap::try_from(&carrier).ok());
        request.headers.extend(carrier.unwrap_or_default());
        let answer = exchange(&self.access, Some(&self.request.url), request).await?;
        let state = match answer.status {
            status if status.is_success() || status == StatusCode::NOT_MODIFIED => CallState::Done,
            _ if answer.is_doubtful(self.request.is_change) => CallState::Unknown,
            _ => CallState::Failed,
        };
        let is_raw = self.is_raw && answer.rate_refusal().is_none();
        if !is_raw && !answer.status.is_success() {
            return Err(self.fault(&answer));
        }
        let payload = if self.wants_all {
            self.all_pages(answer, origin).await?
        } else {
            if !is_raw && self.request.method == Method::GET && pages::next_page(&answer).is_some()
            {
                (origin.note)(format!(
                    "{} gave one page of several. `_all=True` reads them all.",
                    self.id
                ));
            }
            let is_heavy = answer.body.len() > offload::HUGE_BYTES;
            offload::work(is_heavy, move || {
                if is_raw {
                    answer.raw()
                } else {
                    answer.payload()
                }
            })
            .await
        };
        Ok(Reply { payload, state })
    }
}

#[cfg(test)]
mod tests {
    use super::may_go;

    #[test]
    fn a_public_server_cannot_send_us_inwards() {
        let may = |from: &str, to: &str| may_go(&from.parse().unwrap(), &to.parse().unwrap());
        for to in [
            "http://localhost/",
            "http://10.0.0.1/",
            "http://[fe80::1]/",
            "file:///etc/hosts",
        ] {
            assert!(!may("https://api.example/", to), "{to}");
        }
        assert!(may("https://api.example/", "https://files.example/"));
        assert!(may("http://localhost:1/", "http://localhost:2/"));
    }
}
