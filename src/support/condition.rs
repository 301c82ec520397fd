//! The `when` of a rule: a CEL expression over a call's `args` and its `effect`.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use cel::{Context, Env, ExecutionError, Program};
use serde_json::Value;

use super::{exact, text};

/// Parsing and evaluating take stack for each term.
const MAX_CHARS: usize = 20_000;
const STACK_BYTES_PER_CHAR: usize = 16 << 10;
const NAMES: &str = "args effect bool bytes double int list map null_type string type uint";
/// Each of these gives a name to the items of a list, as in `args.to.all(x, ...)`.
const MACROS: [&str; 7] = [
    "all",
    "exists",
    "exists_one",
    "existsOne",
    "map",
    "filter",
    "optMap",
];

static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut environment = Env::stdlib();
    environment
        .add_extension(cel::extensions::strings)
        .expect("the standard functions have other names");
    Arc::new(environment)
});

pub struct Condition {
    program: Program,
    stack_bytes: usize,
}

/// What conditions can see of one call.
pub struct Facts(Context<'static, 'static>);

impl Facts {
    /// `Null` stands for arguments that cannot be read. Any use of them then fails.
    pub fn new(arguments: &Value, effect: &str) -> Self {
        let mut context = Context::with_env(ENVIRONMENT.clone());
        if !arguments.is_null() {
            context.add_variable_from_value("args", to_cel(&exact::rounded(arguments)));
        }
        context.add_variable_from_value("effect", effect);
        Self(context)
    }
}

/// The crate's own conversion makes whole numbers unsigned, and CEL refuses to add those to a plain `1`.
fn to_cel(value: &Value) -> cel::Value {
    match value {
        Value::Null => cel::Value::Null,
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => whole.into(),
            None => number.as_f64().unwrap_or(f64::NAN).into(),
        },
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => Vec::from_iter(items.iter().map(to_cel)).into(),
        Value::Object(fields) => {
            let fields = fields.iter().map(|(key, item)| (key.clone(), to_cel(item)));
            HashMap::<String, cel::Value>::from_iter(fields).into()
        }
    }
}

fn is_a_function(name: &str, facts: &Facts) -> bool {
    let is_declared = |probe: String| {
        let outcome = ENVIRONMENT
            .compile(&probe)
            .map(|probe| probe.execute(&facts.0));
        !matches!(outcome, Ok(Err(ExecutionError::UndeclaredReference(_))))
    };
    let is_operator =
        !name.chars().all(char::is_alphanumeric) && name.starts_with(['_', '@', '!', '-']);
    is_operator || is_declared(format!("args.{name}()")) || is_declared(format!("{name}(args)"))
}

impl Condition {
    /// An error says what is wrong with the expression.
    pub fn new(source: &str) -> Result<Self, String> {
        if source.len() > MAX_CHARS {
            return Err(format!("it is longer than {MAX_CHARS} characters"));
        }
        let stack_bytes = source.len() * STACK_BYTES_PER_CHAR;
        let compile = || ENVIRONMENT.compile(source);
        let compiled = stacker::grow(stack_bytes + (32 << 20), compile);
        let program = compiled.map_err(|errors| {
            let first = errors.errors.first();
            let said = first.map(|error| format!("at column {}: {}", error.pos.1, error.msg));
            text::one_line(&said.unwrap_or_default(), 200)
        })?;
        Ok(Self {
            program,
            stack_bytes,
        })
    }

    /// The same, and it finds what would fail for every call.
    pub fn check(source: &str) -> Result<(), String> {
        let condition = Self::new(source)?;
        let unspaced = source.replace(char::is_whitespace, "");
        let is_known = |name: &&str| {
            let names_items = |own: &&str| unspaced.contains(&format!(".{own}({name},"));
            NAMES.split(' ').any(|known| known == *name) || MACROS.iter().any(names_items)
        };
        let references = condition.with_stack(|| condition.program.references());
        if let Some(name) = references.variables().iter().find(|name| !is_known(name)) {
            return Err(format!(
                "it knows no `{name}`; an argument is `args.{name}`, and text needs quotes"
            ));
        }
        let facts = Facts::new(&serde_json::json!({}), "write");
        let functions = references.functions();
        if let Some(name) = functions.iter().find(|name| !is_a_function(name, &facts)) {
            return Err(format!("it knows no function `{name}`"));
        }
        match condition.with_stack(|| condition.program.execute(&facts.0)) {
            Ok(cel::Value::Bool(_)) | Err(_) => Ok(()),
            Ok(_) => Err("it gives neither true nor false".to_owned()),
        }
    }

    fn with_stack<T>(&self, work: impl FnOnce() -> T) -> T {
        stacker::maybe_grow(self.stack_bytes, self.stack_bytes, work)
    }

    /// An error says why it cannot be told. It quotes no argument, since the audit log may have to go without those.
    pub fn holds(&self, facts: &Facts) -> Result<bool, String> {
        match self.with_stack(|| self.program.execute(&facts.0)) {
            Ok(cel::Value::Bool(holds)) => Ok(holds),
            Ok(_) => Err("it gives neither true nor false".to_owned()),
            Err(ExecutionError::NoSuchKey(key)) => {
                Err(format!("the call has no `{}`", text::one_line(&key, 80)))
            }
            Err(ExecutionError::UndeclaredReference(_)) => {
                Err("the fields of its body cannot be read; pass them by name".to_owned())
            }
            Err(ExecutionError::NoSuchOverload(error)) => Err(error.to_string()),
            Err(_) => Err("an argument has a value that it cannot use".to_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_condition_holds_or_not_or_says_why_it_cannot_be_told() {
        let arguments =
            json!({"to": "A@example.com", "cc": ["b@x.org"], "n": 3, "price": 2.5, "x": null});
        let facts = Facts::new(&arguments, "write");
        for (source, expected) in [
            (r#"args.to.endsWith("@example.com")"#, Some(true)),
            (r#"args.to.lowerAscii().startsWith("a@")"#, Some(true)),
            (
                r#"args.cc.all(a, a.matches("@example[.]com$"))"#,
                Some(false),
            ),
            (
                "args.n + 1 == 4 && args.price > 2 && args.n < 3.5",
                Some(true),
            ),
            ("has(args.bcc) && args.bcc != ''", Some(false)),
            ("effect == 'destroy' || args.x == null", Some(true)),
            ("type(args.cc) == list && !('to' in args)", Some(false)),
            ("args.bcc != ''", None),
            ("args.cc.endsWith('x')", None),
            ("args.to", None),
        ] {
            assert_eq!(Condition::check(source), Ok(()), "{source}");
            let holds = Condition::new(source).unwrap().holds(&facts);
            assert_eq!(holds.ok(), expected, "{source}");
        }
    }

    #[test]
    fn what_fails_for_every_call_is_found_ahead() {
        let nested = format!("{}true{}", "(".repeat(5000), ")".repeat(5000));
        let long = "1+".repeat(9000) + "1";
        for source in [
            "",
            "args.to.endsWith(",
            "args.n = 1",
            "to == 'a'",
            "args.to.endswith('a')",
            "len(args.to) > 1",
            "'text'",
            &nested,
            &long,
        ] {
            assert!(Condition::check(source).is_err(), "{source}");
        }
    }
}
