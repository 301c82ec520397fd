//! The kinds of statement in a call's SQL, by their first words. It serves questions and resuming, and decides no effect.

use indexmap::IndexSet;
use serde_json::Value;
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, Tokenizer};

use crate::policy::guards::is_among;

const MAX_BYTES: usize = 1 << 20;
const NAMES: [&str; 4] = ["sql", "query", "statement", "statements"];
const CHANGING: &str = "ALTER CALL COPY CREATE DELETE DO DROP GRANT INSERT MERGE RENAME REPLACE REVOKE TRUNCATE UPDATE";

/// The first three words of each statement, in capitals. Any that is no keyword is empty.
fn openings(arguments: &Value, takes_sql: bool) -> Vec<Vec<String>> {
    let fields = arguments.as_object().into_iter().flatten();
    let given = fields.filter(|(name, _)| takes_sql || NAMES.contains(&name.as_str()));
    let given = given.map(|(_, value)| value);
    let texts = given.flat_map(|value| {
        value
            .as_array()
            .map_or(std::slice::from_ref(value), |it| it)
    });
    let texts = texts.filter_map(Value::as_str);
    let word = |token: &Token| match token {
        Token::Whitespace(_) => None,
        Token::Word(word) if word.keyword != Keyword::NoKeyword => Some(word.value.to_uppercase()),
        _ => Some(String::new()),
    };
    let mut openings = Vec::new();
    for text in texts.filter(|text| text.len() <= MAX_BYTES) {
        let tokens = Tokenizer::new(&GenericDialect, text).tokenize();
        for statement in tokens
            .unwrap_or_default()
            .split(|it| *it == Token::SemiColon)
        {
            openings.push(Vec::from_iter(statement.iter().filter_map(word).take(3)));
        }
    }
    openings
}

/// Such as `DELETE, DROP`. It is empty for a call that has no such statement.
pub fn changing_statements(arguments: &Value) -> String {
    let openings = openings(arguments, false);
    let firsts = openings.iter().filter_map(|words| words.first());
    let changing = firsts.filter(|word| !word.is_empty() && is_among(word, CHANGING));
    Vec::from_iter(IndexSet::<&str>::from_iter(changing.map(String::as_str))).join(", ")
}

/// Whether a transaction is open after the call. There is no answer if it neither begins nor ends one.
///
/// For a tool that is known to take SQL, that may be in an argument of any name.
pub fn leaves_transaction_open(arguments: &Value, takes_sql: bool) -> Option<bool> {
    let step = |words: &Vec<String>| match Vec::from_iter(words.iter().map(String::as_str))[..] {
        ["BEGIN", ..] | ["START", "TRANSACTION", ..] => Some(true),
        ["ROLLBACK", "TO", ..] | ["ROLLBACK", _, "TO"] => None,
        ["COMMIT" | "ROLLBACK" | "END" | "ABORT", ..] => Some(false),
        _ => None,
    };
    openings(arguments, takes_sql).iter().rev().find_map(step)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn statements_are_known_by_their_first_words() {
        for (sql, changing, is_open) in [
            (
                "update t set a = '; drop'; /* x */ drop table t",
                "UPDATE, DROP",
                None,
            ),
            ("begin", "", Some(true)),
            (
                "start transaction; delete from t; rollback to a",
                "DELETE",
                Some(true),
            ),
            (
                "BEGIN; insert into t values (1); commit;",
                "INSERT",
                Some(false),
            ),
            ("weather in Oslo", "", None),
        ] {
            let arguments = json!({"sql": sql});
            assert_eq!(changing_statements(&arguments), changing, "{sql}");
            assert_eq!(leaves_transaction_open(&arguments, false), is_open, "{sql}");
        }
    }
}
