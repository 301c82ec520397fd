//! The tools' arguments, in the forms that models and clients really send.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::config::Seconds;
use crate::support::exact;
use crate::support::text::{nearest, one_line};
use crate::{Detail, Execute, Search};

struct Arguments(Map<String, Value>);

impl Arguments {
    /// `null` and an empty string both stand for an argument that was left out.
    fn take(&mut self, name: &str) -> Option<Value> {
        self.0
            .shift_remove(name)
            .filter(|value| !value.is_null() && value != "")
    }

    /// The value itself, or else the JSON inside a string.
    fn get<T: DeserializeOwned>(
        &mut self,
        name: &str,
        expected: &str,
    ) -> Result<Option<T>, String> {
        let Some(value) = self.take(name) else {
            return Ok(None);
        };
        let parsed = T::deserialize(&value)
            .ok()
            .map(Some)
            .or_else(|| exact::from_slice(value.as_str()?.as_bytes()).ok());
        parsed.ok_or_else(|| {
            format!(
                "`{name}` must be {expected}, not {}",
                one_line(&exact::to_string(&value), 80)
            )
        })
    }

    fn text(&mut self, name: &str) -> Result<Option<String>, String> {
        match self.0.get(name).map(exact::rounded).as_deref() {
            Some(Value::Number(_)) => Ok(self.take(name).map(|number| exact::to_word(&number))),
            _ => self.get(name, "a string"),
        }
    }

    fn list(&mut self, name: &str) -> Result<Option<Vec<String>>, String> {
        let lone = self
            .0
            .get(name)
            .and_then(Value::as_str)
            .map(|text| vec![text.to_owned()]);
        self.get(name, "a list of strings")
            .or_else(|problem| lone.map(Some).ok_or(problem))
    }

    fn detail(&mut self, default: Detail) -> Result<Detail, String> {
        Ok(self
            .get("detail", "\"brief\", \"detailed\" or \"full\"")?
            .unwrap_or(default))
    }

    /// A misspelt `resume` or `session` must not pass for a call without one.
    fn finish(self, known: &[&str]) -> Result<(), String> {
        let Some((unknown, _)) = self
            .0
            .iter()
            .find(|(name, value)| !value.is_null() && !name.starts_with('_'))
        else {
            return Ok(());
        };
        let advice = match nearest(unknown, known, 1).first() {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("the arguments are {}", known.join(", ")),
        };
        Err(format!(
            "there is no argument `{}`; {advice}",
            one_line(unknown, 60)
        ))
    }
}

pub fn search(arguments: Map<String, Value>) -> Result<Search, String> {
    let mut arguments = Arguments(arguments);
    let mut search = Search::new(arguments.text("query")?.unwrap_or_default())
        .tags(arguments.list("tags")?.unwrap_or_default())
        .detail(arguments.detail(Detail::Brief)?);
    if let Some(limit) = arguments.get::<f64>("limit", "a number")? {
        search = search.limit(limit as usize);
    }
    arguments
        .finish(&["query", "tags", "limit", "detail"])
        .map(|()| search)
}

pub fn schemas(arguments: Map<String, Value>) -> Result<(Vec<String>, Detail), String> {
    let mut arguments = Arguments(arguments);
    let (names, detail) = (
        arguments.list("names")?,
        arguments.detail(Detail::Detailed)?,
    );
    arguments.finish(&["names", "detail"])?;
    Ok((
        names.ok_or("`names` is missing: give ids, aliases or source names, as search_capabilities shows them")?,
        detail,
    ))
}

/// What a call of `execute_code` asks for.
pub enum Order {
    Run(Box<Execute>),
    Wait {
        run: String,
        at_most: Option<Duration>,
    },
    Stop {
        run: String,
    },
}

pub fn execute(arguments: Map<String, Value>) -> Result<Order, String> {
    const KNOWN: &str = "code backend packages inputs session timeout_seconds resume plan apply background wait stop";
    let has_code = arguments.get("code").is_some_and(|code| !code.is_null());
    let mut arguments = Arguments(arguments);
    let request = Execute {
        backend: arguments.text("backend")?,
        packages: arguments.list("packages")?.unwrap_or_default(),
        inputs: arguments.get("inputs", "an object")?.unwrap_or_default(),
        session: arguments.text("session")?,
        timeout: arguments
            .get("timeout_seconds", "a number above 0")?
            .map(Seconds::duration),
        resume: arguments.text("resume")?,
        is_plan: arguments.get("plan", "true or false")?.unwrap_or(false),
        apply: arguments.get("apply", "the `run` of a plan")?,
        is_background: arguments
            .get("background", "true or false")?
            .unwrap_or(false),
        ..Execute::new(arguments.text("code")?.unwrap_or_default())
    };
    let wait = arguments.get("wait", "a run's id")?;
    let stop = arguments.get("stop", "a run's id")?;
    arguments.finish(&Vec::from_iter(KNOWN.split(' ')))?;
    let is_bare = request.code.trim().is_empty() && request.apply.is_none();
    match (wait, stop) {
        (None, None) if has_code || request.apply.is_some() => Ok(Order::Run(Box::new(request))),
        (None, None) => Err("`code` is missing: give the Python to run".to_owned()),
        (Some(run), None) if is_bare => Ok(Order::Wait {
            run,
            at_most: request.timeout,
        }),
        (None, Some(run)) if is_bare => Ok(Order::Stop { run }),
        _ => Err("give only one of `code`, `apply`, `wait` and `stop`".to_owned()),
    }
}
