//! Taking the person through a login that a call needs, where their client can show its link.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::json;

use super::context::CallContext;
use crate::support::client::{Answer, Question, QuestionForm};
use crate::support::fault::{Class, Fault};

const MAX_TRIES: usize = 3;

/// What has come of asking for logins in one run.
#[derive(Default)]
pub struct Logins {
    made: AtomicUsize,
    /// The person is then not asked again in this run.
    has_declined: AtomicBool,
}

/// One call's chance to ask for a login.
pub struct Chance<'a> {
    logins: &'a Logins,
    context: &'a CallContext,
    asking: &'a tokio::sync::Mutex<()>,
    /// How many logins had been made when the call was last tried.
    seen: usize,
    is_used: bool,
}

impl Logins {
    /// `asking` is held while a question is open.
    pub fn for_call<'a>(
        &'a self,
        context: &'a CallContext,
        asking: &'a tokio::sync::Mutex<()>,
    ) -> Chance<'a> {
        Chance {
            logins: self,
            context,
            asking,
            seen: self.made.load(Ordering::Relaxed),
            is_used: false,
        }
    }
}

impl Chance<'_> {
    /// It succeeds if the call only lacked a login and is worth another try. Any other fault comes back.
    pub async fn mend(&mut self, fault: Fault) -> Result<(), Fault> {
        let Some(link) = fault.login_link.as_ref().filter(|_| !fault.outcome_unknown) else {
            return Err(fault);
        };
        let Logins { made, has_declined } = self.logins;
        let _turn = self.asking.lock().await;
        // A concurrent call may have led to the login meanwhile.
        if self.seen == made.load(Ordering::Relaxed) {
            if self.is_used || has_declined.load(Ordering::Relaxed) {
                return Err(fault);
            }
            self.is_used = true;
            let offered = Box::pin(offer(self.context, link, &fault.message)).await;
            if !matches!(offered, Ok(true)) {
                has_declined.store(true, Ordering::Relaxed);
                return Err(offered.err().unwrap_or(fault));
            }
            made.fetch_add(1, Ordering::Relaxed);
        }
        self.seen = made.load(Ordering::Relaxed);
        Ok(())
    }
}

/// Whether they are logged in afterwards. If not, the call's own error has the link.
async fn offer(context: &CallContext, link: &str, why: &str) -> Result<bool, Fault> {
    let page = Question {
        message: format!("{why}. Log in on this page, which ends by showing you a code."),
        form: QuestionForm::Page {
            url: link.to_owned(),
            id: String::new(),
        },
    };
    let Some(Answer::Accept(_)) = context.client.ask(page).await else {
        return Ok(false);
    };
    let mut message = "Enter the code that the login's last page shows.";
    let mut tries = 0;
    loop {
        let Some(code) = ask_for_code(context, message).await else {
            return Ok(false);
        };
        tries += 1;
        match context.view.finish_login(&code).await {
            Ok(_) => return Ok(true),
            Err(error) if error.is_usage() && tries < MAX_TRIES => {
                message = "That code is wrong, or has expired. Check it, and enter it again.";
            }
            Err(error) => return Err(Fault::from_error(Class::Tool, &error)),
        }
    }
}

async fn ask_for_code(context: &CallContext, message: &str) -> Option<String> {
    let field = json!({"type": "string", "title": "Code"});
    let schema = json!({"type": "object", "properties": {"code": field}, "required": ["code"]});
    let question = Question {
        message: message.to_owned(),
        form: QuestionForm::Fields(schema),
    };
    match context.client.ask(question).await? {
        Answer::Accept(answer) => Some(answer["code"].as_str().unwrap_or_default().to_owned()),
        _ => None,
    }
}
