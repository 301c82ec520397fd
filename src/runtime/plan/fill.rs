//! The real value of a stand-in, as Python would have got it from the result. It does no I/O.

use serde_json::Value;

use super::python_text::{repr_of, str_of};
use crate::sources::MEDIA_KEY;
use crate::support::stand_in::{Access, Manner, StandIn};
use crate::support::{exact, text};

/// Python takes a large integer for a number, though a `Value` holds it as a string.
fn as_text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| exact::digits(text).is_none())
}

fn item<T>(mut items: impl ExactSizeIterator<Item = T>, index: i64) -> Option<T> {
    let from_start = if index < 0 {
        index + items.len() as i64
    } else {
        index
    };
    items.nth(from_start.try_into().ok()?)
}

/// As `CommandResult.text` has it.
fn printed(result: &Value) -> Option<&str> {
    let mut text = result["stdout"]
        .as_str()
        .filter(|_| result.get("stdout_base64").is_none())?;
    while let Some(shorter) = text.strip_suffix('\n') {
        text = shorter.strip_suffix('\r').unwrap_or(shorter);
    }
    Some(text)
}

fn part(value: &Value, access: &Access) -> Option<Value> {
    match (access, value) {
        (Access::Key(key), _)
            if value.get(format!("{key}_base64")).is_some() && value.get("exit_code").is_some() =>
        {
            None
        }
        (Access::Key(key), _) => value.get(key).cloned(),
        (Access::Get(key, default), Value::Object(fields)) => {
            Some(fields.get(key).unwrap_or(default).clone())
        }
        (Access::Get(..), _) => None,
        (Access::Index(index), Value::Array(items)) => item(items.iter(), *index).cloned(),
        (Access::Index(index), _) => {
            item(Vec::from_iter(as_text(value)?.chars()).into_iter(), *index)
                .map(|it| it.to_string().into())
        }
        (Access::Text, _) => printed(value).map(Into::into),
        (Access::Lines, _) => {
            let lines = printed(value)?.split_terminator('\n');
            Some(
                lines
                    .map(|line| line.strip_suffix('\r').unwrap_or(line))
                    .collect(),
            )
        }
        (Access::Json, _) => match printed(value)?.trim() {
            "" => Some(Value::Null),
            json => exact::from_slice(json.as_bytes()).ok(),
        },
    }
}

/// The error says what is there in its place.
pub fn value_of(stand_in: &StandIn, result: &Value) -> Result<Value, String> {
    let shown = |value: &Value| text::one_line(&exact::to_string(value), 500);
    let mut own = None;
    for access in &stand_in.path {
        let whole = own.as_ref().unwrap_or(result);
        own = Some(
            part(whole, access)
                .ok_or_else(|| format!("there is no such part in {}", shown(whole)))?,
        );
    }
    let value = own.unwrap_or_else(|| result.clone());
    if value.to_string().contains(MEDIA_KEY) {
        return Err("that has an image or a blob, which a plan cannot pass on".into());
    }
    match stand_in.manner {
        Manner::Value => Ok(value),
        Manner::Str => Ok(str_of(&value).into()),
        Manner::Repr => Ok(repr_of(&value).into()),
        Manner::Text if as_text(&value).is_some() => Ok(value),
        Manner::Text => Err(format!(
            "that is {}, which cannot be added to a text",
            shown(&value)
        )),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_path_leads_where_it_would_in_python() {
        let result =
            json!({"rows": [{"id": 7}, {"id": null}], "name": "né", "stdout": "a\r\n\nb\n\n"});
        for (manner, path, expected) in [
            (
                "value",
                json!([{"key": "rows"}, {"index": -2}, {"key": "id"}]),
                Some(json!(7)),
            ),
            (
                "str",
                json!([{"key": "rows"}, {"index": 1}, {"get": ["id", 5]}]),
                Some(json!("None")),
            ),
            ("value", json!([{"get": ["other", 5]}]), Some(json!(5))),
            (
                "repr",
                json!([{"key": "name"}, {"index": 1}]),
                Some(json!("'é'")),
            ),
            ("value", json!(["lines"]), Some(json!(["a", "", "b"]))),
            ("value", json!([{"key": "other"}]), None),
            ("value", json!([{"key": "rows"}, {"index": -3}]), None),
            (
                "value",
                json!([{"key": "rows"}, {"get": ["id", null]}]),
                None,
            ),
            (
                "text",
                json!([{"key": "rows"}, {"index": 0}, {"key": "id"}]),
                None,
            ),
        ] {
            let stand_in = json!({"run": "", "call": 1, "manner": manner, "path": path});
            let stand_in = serde_json::from_value(stand_in).unwrap();
            assert_eq!(value_of(&stand_in, &result).ok(), expected, "{path}");
        }
    }
}
