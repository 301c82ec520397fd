//! The requests that are refused before anything starts. It needs no worker and does no I/O.

use super::request::Execute;
use super::run::MAX_CODE_BYTES;
use crate::catalog::identifiers::is_identifier;
use crate::config::{Backend, Config};
use crate::runtime::output::Outcome;
use crate::support::text;

const MAX_SESSION_CHARS: usize = 200;

pub fn check(request: &Execute) -> Result<(), Box<Outcome>> {
    let refuse = |message: String, hint: &str| Err(Outcome::refusal("ValueError", message, hint));
    let has_code = !request.code.trim().is_empty() || request.is_plan || request.resume.is_some();
    if request.apply.is_some() && has_code {
        return refuse(
            "`apply` goes with neither code, `plan` nor `resume`".into(),
            "Nothing ran. Pass `apply` alone: it sends what the plan has recorded.",
        );
    }
    if request.code.len() > MAX_CODE_BYTES {
        return refuse(
            format!(
                "the code is larger than the limit of {} MB",
                MAX_CODE_BYTES >> 20
            ),
            "Pass data in `inputs`, not in the code.",
        );
    }
    if request
        .session
        .as_ref()
        .is_some_and(|name| name.chars().count() > MAX_SESSION_CHARS)
    {
        return refuse(
            format!("a session's name has at most {MAX_SESSION_CHARS} characters"),
            "Choose a shorter one.",
        );
    }
    match request
        .inputs
        .keys()
        .find(|name| !is_identifier(name) || name.starts_with("__"))
    {
        Some(name) => refuse(
            format!(
                "the input {:?} is no name for a variable",
                text::one_line(name, 60)
            ),
            "Each key of `inputs` becomes a variable; rename it.",
        ),
        None => Ok(()),
    }
}

pub fn choose_backend(config: &Config, request: &Execute) -> Result<Backend, Box<Outcome>> {
    let Some(name) = request.backend.as_deref().filter(|name| !name.is_empty()) else {
        return Ok(config.toolplane.default_backend);
    };
    let offered = config.offered_backends();
    let hint = if request.restricts_backend {
        format!(
            "Leave `backend` out, or use one of: {}.",
            offered.join(", ")
        )
    } else {
        "Use pyodide, bwrap, docker, remote or local_unsafe.".to_owned()
    };
    match Backend::parse(name) {
        Some(backend) if !request.restricts_backend || offered.contains(&backend.name()) => {
            Ok(backend)
        }
        Some(_) => Err(Outcome::refusal(
            "PermissionError",
            format!("the backend {name} is not in toolplane.backends"),
            hint,
        )),
        None => Err(Outcome::refusal(
            "ValueError",
            format!("there is no backend {:?}", text::one_line(name, 60)),
            hint,
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn class_of(refusal: Box<Outcome>) -> String {
        refusal.error.unwrap().class
    }

    #[test]
    fn a_request_is_refused_only_beyond_its_limits() {
        let with_input = |name: &str| Execute {
            inputs: [(name.to_owned(), 1.into())].into_iter().collect(),
            ..Execute::new("")
        };
        let in_session = |length| Execute {
            session: Some("é".repeat(length)),
            ..Execute::new("")
        };
        for (request, is_taken) in [
            (Execute::new("1".repeat(MAX_CODE_BYTES)), true),
            (Execute::new("1".repeat(MAX_CODE_BYTES + 1)), false),
            (in_session(MAX_SESSION_CHARS), true),
            (in_session(MAX_SESSION_CHARS + 1), false),
            (with_input("rows"), true),
            (with_input("my rows"), false),
            (with_input("__builtins__"), false),
        ] {
            assert_eq!(check(&request).is_ok(), is_taken, "{:?}", request.inputs);
        }
    }

    #[test]
    fn an_agent_gets_only_a_backend_that_is_offered() {
        let text = "[toolplane]\ndefault_backend = 'bwrap'\nbackends = ['bwrap', 'docker']";
        let config = Config::parse(text, "toolplane.toml".as_ref()).unwrap();
        for (name, restricts_backend, expected) in [
            ("", true, Ok(Backend::Bwrap)),
            ("docker", true, Ok(Backend::Docker)),
            ("local_unsafe", true, Err("PermissionError")),
            ("local_unsafe", false, Ok(Backend::LocalUnsafe)),
            ("cloud", false, Err("ValueError")),
        ] {
            let request = Execute {
                backend: Some(name.into()),
                restricts_backend,
                ..Execute::new("")
            };
            let chosen = choose_backend(&config, &request).map_err(class_of);
            assert_eq!(chosen, expected.map_err(String::from), "{name}");
        }
    }
}
