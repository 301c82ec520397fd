//! Taking the person through a login that a call needs, where their client can show its link.

use serde_json::json;

use super::context::CallContext;
use crate::support::client::{Answer, Question, QuestionForm};
use crate::support::fault::{Class, Fault};

const MAX_TRIES: usize = 3;

/// Whether they are logged in afterwards. If not, the call's own error has the link.
pub async fn offer(context: &CallContext, link: &str, why: &str) -> Result<bool, Fault> {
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
