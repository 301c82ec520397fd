//! A server that wants something of the user before it goes on: answers to a form, or a visit to a page.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::failure::Trouble;
use super::round::Attempt;
use crate::support::fault::{Class, Fault};
use crate::support::{net, text};

/// How many questions one call may put to the user.
const MAX_QUESTIONS: usize = 100;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// What has been asked for one call so far.
#[derive(Default)]
pub struct Dialogue {
    /// The answer for each page. A server asks for the same one again while its user is still there.
    visits: HashMap<String, Value>,
    latest_page: Option<String>,
    questions: usize,
    pauses: u32,
}

/// Each poll may bring a new `state` in the address.
fn page_of(request: &Value) -> Option<(&str, String)> {
    let url = request["params"]["url"].as_str()?;
    Some((
        url,
        format!("{} {}", net::display_url(url), request["params"]["message"]),
    ))
}

impl Dialogue {
    fn give_up(&self, attempt: &Attempt, why: &str) -> Trouble {
        let message = format!("{} failed: {why}", attempt.id);
        Trouble::Final(match &self.latest_page {
            Some(url) => Fault::new(
                Class::Tool,
                format!("{message}. It wants the user to open {url}"),
            )
            .with_hint("Unless the user has declined, give them that address, and call again once they have finished there."),
            None => Fault::new(Class::Tool, message),
        })
    }

    /// The answers by their keys, and whether any question was new.
    pub async fn answer(
        &mut self,
        attempt: &Attempt<'_>,
        requests: &Map<String, Value>,
    ) -> Result<(Value, bool), Trouble> {
        let mut answers = json!({});
        let questions_before = self.questions;
        for (key, request) in requests {
            let page = page_of(request);
            if let Some(answer) = page.as_ref().and_then(|(_, name)| self.visits.get(name)) {
                if answer["action"] != "accept" {
                    return Err(self.give_up(attempt, "the user declined, or could not be asked"));
                }
                answers[key] = answer.clone();
                continue;
            }
            self.questions += 1;
            if self.questions > MAX_QUESTIONS {
                return Err(self.give_up(
                    attempt,
                    &format!("it asked more than {MAX_QUESTIONS} questions"),
                ));
            }
            let handler = attempt.connection.service.service();
            let answer = handler
                .answer(request, Some(&**attempt.origin.client))
                .await;
            answers[key] = answer.map_err(|why| self.give_up(attempt, &why))?;
            if let Some((url, name)) = page {
                self.latest_page = Some(text::one_line(url, 2000));
                self.visits.insert(name, answers[key].clone());
                // Told of a cancellation, the server would fail with no word of the address.
                if answers[key]["action"] == "cancel" {
                    return Err(
                        self.give_up(attempt, "the user could not be asked, or did not answer")
                    );
                }
            }
        }
        Ok((answers, self.questions > questions_before))
    }

    /// Ahead of asking a server again that is only waiting.
    pub async fn pause(&mut self, attempt: &Attempt<'_>) -> Result<(), Trouble> {
        let pause = (FIRST_PAUSE * 2u32.pow(self.pauses.min(8))).min(LONGEST_PAUSE);
        self.pauses += 1;
        // An error can name the page, where the run's timeout could not.
        if attempt.origin.client.time_left() < pause + Duration::from_secs(1) {
            return Err(self.give_up(
                attempt,
                "it was still waiting for input when the run's time was up",
            ));
        }
        attempt
            .origin
            .client
            .progress(&format!("{} is waiting for input", attempt.id));
        tokio::time::sleep(pause).await;
        Ok(())
    }

    /// For error -32042, which lists pages. Afterwards the call can be sent again.
    pub async fn visit(&mut self, attempt: &Attempt<'_>, pages: &[Value]) -> Result<(), Trouble> {
        let request = |(at, page): (usize, &Value)| {
            (
                at.to_string(),
                json!({"method": "elicitation/create", "params": page}),
            )
        };
        let requests = pages.iter().enumerate().map(request).collect();
        self.answer(attempt, &requests).await?;
        if self
            .visits
            .values()
            .any(|answer| answer["action"] != "accept")
        {
            return Err(self.give_up(attempt, "the user declined"));
        }
        self.pause(attempt).await
    }
}
