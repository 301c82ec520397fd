//! What SQL does, by its statements. What cannot be told may do anything, and so counts as a destroy.
//!
//! Nobody has said which database it is for, and databases disagree on where a string or a comment ends. So text that
//! could be split in several ways is judged in each of them.

use std::collections::{BTreeSet, HashSet};
use std::ops::ControlFlow;
use std::sync::LazyLock;

use serde_json::Value;
use sqlparser::ast::{DataType, Expr, ObjectName, Query, Statement, TableFactor, Visit, Visitor};
use sqlparser::dialect::{
    BigQueryDialect, Dialect, DuckDbDialect, GenericDialect, MsSqlDialect, MySqlDialect,
    PostgreSqlDialect, SQLiteDialect, SnowflakeDialect,
};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

use crate::catalog::Effect;
use crate::policy::guards::is_among;
use crate::support::text::one_line;

const MAX_BYTES: usize = 1 << 20;
/// A long chain such as `a or b or ...` is as deep as it is long, and dropping it recurses.
const STACK_BYTES_PER_TOKEN: usize = 256;
const DIALECTS: [&(dyn Dialect + Sync); 8] = [
    &PostgreSqlDialect {},
    &MySqlDialect {},
    &SQLiteDialect {},
    &MsSqlDialect {},
    &DuckDbDialect,
    &BigQueryDialect,
    &SnowflakeDialect,
    &GenericDialect,
];
/// Without these, all databases split a text alike.
const DISPUTED: [&str; 10] = ["\\", "#", "--", "/*", "//", "$", "`", "[", "'''", "\"\"\""];

static PURE_FUNCTIONS: LazyLock<HashSet<&str>> = LazyLock::new(|| {
    include_str!("pure_functions.txt")
        .split_whitespace()
        .collect()
});
const WRITING_FUNCTIONS: &str = "nextval setval pg_notify pg_sleep sleep pg_advisory_lock pg_advisory_unlock \
    pg_advisory_xact_lock pg_try_advisory_lock";
const READING_PRAGMAS: &str = "compile_options database_list foreign_key_check foreign_key_list index_info index_list \
    index_xinfo integrity_check quick_check table_info table_list table_xinfo";
/// They count wherever they stand, since SQL Server needs no semicolon: `SELECT 1 DELETE FROM t` is two statements there.
const DESTROYING_WORDS: &str = "dbcc delete drop exec kill overwrite shutdown truncate";
const WRITING_WORDS: &str = "alter create grant insert into merge revoke update";

/// An effect, and what the SQL does to have it.
type Finding = (Effect, String);

fn unknown(why: impl Into<String>) -> Finding {
    (Effect::Destroy, why.into())
}

/// It keeps the gravest of what it is shown.
struct Gravest(Finding);

impl Gravest {
    fn note(&mut self, effect: Effect, why: impl FnOnce() -> String) {
        if effect > self.0.0 {
            self.0 = (effect, why());
        }
    }

    fn note_function(&mut self, name: &ObjectName) {
        let name = name.to_string();
        let lower = name.to_lowercase();
        let bare = lower.strip_prefix("pg_catalog.").unwrap_or(&lower);
        let effect = match bare {
            _ if PURE_FUNCTIONS.contains(bare) => Effect::Read,
            _ if is_among(bare, WRITING_FUNCTIONS) => Effect::Write,
            _ => Effect::Destroy,
        };
        self.note(effect, || {
            format!(
                "calls {}(), which is not known to be pure",
                one_line(&name, 60)
            )
        });
    }
}

fn effect_of(statement: &Statement) -> Effect {
    use Statement::*;
    match statement {
        // What these hold is visited too.
        Query(_) | Explain { .. } => Effect::Read,
        ExplainTable { .. }
        | ShowCatalogs { .. }
        | ShowCharset(_)
        | ShowCollation { .. }
        | ShowColumns { .. }
        | ShowCreate { .. }
        | ShowDatabases { .. }
        | ShowFunctions { .. }
        | ShowObjects(_)
        | ShowProcessList { .. }
        | ShowSchemas { .. }
        | ShowStatus { .. }
        | ShowTables { .. }
        | ShowVariable { .. }
        | ShowVariables { .. }
        | ShowViews { .. } => Effect::Read,
        Pragma { name, .. } if is_among(&name.to_string().to_lowercase(), READING_PRAGMAS) => {
            Effect::Read
        }
        CreateTable(table) if table.or_replace => Effect::Destroy,
        AlterIndex { .. }
        | AlterTable(_)
        | AlterView(_)
        | Analyze(_)
        | Comment { .. }
        | Commit { .. }
        | CreateDatabase { .. }
        | CreateIndex(_)
        | CreateRole(_)
        | CreateSchema { .. }
        | CreateSequence { .. }
        | CreateTable(_)
        | CreateType { .. }
        | CreateView(_)
        | Grant(_)
        | Insert(_)
        | Merge(_)
        | Pragma { .. }
        | RefreshMaterializedView(_)
        | ReleaseSavepoint { .. }
        | RenameTable(_)
        | Rollback { .. }
        | Savepoint { .. }
        | Set(_)
        | StartTransaction { .. }
        | Update(_)
        | Use(_)
        | Vacuum(_) => Effect::Write,
        _ => Effect::Destroy,
    }
}

impl Visitor for Gravest {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        self.note(effect_of(statement), || {
            let text = statement.to_string();
            format!("has {}", text.split(' ').next().unwrap_or_default())
        });
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        if !query.locks.is_empty() {
            self.note(Effect::Write, || "locks rows".to_owned());
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<()> {
        match expression {
            Expr::Function(function) => self.note_function(&function.name),
            // `name() 'text'` is a value of that type in some databases, and a call with an alias in others.
            Expr::TypedString(typed) if let DataType::Custom(name, _) = &typed.data_type => {
                self.note_function(name)
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Function { name, .. }
        | TableFactor::Table {
            name,
            args: Some(_),
            ..
        } = table
        {
            self.note_function(name);
        }
        ControlFlow::Continue(())
    }
}

fn bare_word(token: Option<&&TokenWithSpan>) -> String {
    match token.map(|token| &token.token) {
        Some(Token::Word(word)) if word.quote_style.is_none() => word.value.to_lowercase(),
        Some(Token::Period) => ".".to_owned(),
        _ => String::new(),
    }
}

/// Notes the words that have an effect. It gives the places where anything could happen: those words, calls and semicolons.
fn scan(tokens: &[TokenWithSpan], gravest: &mut Gravest) -> BTreeSet<Location> {
    let is_blank = |token: &&TokenWithSpan| matches!(token.token, Token::Whitespace(_));
    let tokens = Vec::from_iter(tokens.iter().filter(|token| !is_blank(token)));
    let mut places = BTreeSet::new();
    let mut previous = String::new();
    for (at, token) in tokens.iter().enumerate() {
        let word = bare_word(Some(token));
        let next = tokens.get(at + 1);
        let opens = next.is_some_and(|next| next.token == Token::LParen);
        let effect = match word.as_str() {
            "nextval" => Effect::Write,
            // These are a column's name, `ON DELETE CASCADE`, `SHOW CREATE TABLE` and a function for numbers.
            _ if is_among(&previous, ". as on show") => Effect::Read,
            "truncate" if opens => Effect::Read,
            word if is_among(word, DESTROYING_WORDS) => Effect::Destroy,
            word if is_among(word, WRITING_WORDS) => Effect::Write,
            _ => Effect::Read,
        };
        gravest.note(effect, || format!("has {}", word.to_uppercase()));
        let may_call = opens && matches!(token.token, Token::Word(_));
        let goes_on = token.token == Token::SemiColon && next.is_some();
        if effect != Effect::Read || may_call || goes_on {
            places.insert(token.span.start);
        }
        previous = word;
    }
    places
}

/// It says whether the tokens could be parsed.
fn visit(dialect: &dyn Dialect, tokens: Vec<TokenWithSpan>, gravest: &mut Gravest) -> bool {
    let stack_bytes = tokens.len() * STACK_BYTES_PER_TOKEN + (256 << 10);
    stacker::maybe_grow(stack_bytes, stack_bytes, || {
        let mut parser = Parser::new(dialect).with_tokens_with_locations(tokens);
        let statements = parser.parse_statements();
        // The parser stops in silence at an `END`.
        let is_whole = parser.peek_token_ref().token == Token::EOF;
        is_whole && statements.is_ok_and(|statements| statements.visit(gravest).is_continue())
    })
}

/// The parser takes only a quoted name in `PRAGMA table_info(orders)`.
fn quote_pragma(tokens: &mut [TokenWithSpan]) {
    let mut tokens = tokens.iter_mut().map(|token| &mut token.token);
    if matches!(tokens.next(), Some(Token::Word(word)) if word.value.eq_ignore_ascii_case("pragma"))
        && tokens.any(|token| *token == Token::LParen)
        && let Some(token) = tokens.next()
        && let Token::Word(word) = token
    {
        *token = Token::SingleQuotedString(word.value.clone());
    }
}

fn judge(sql: &str) -> Finding {
    if sql.len() > MAX_BYTES {
        return unknown("is over 1 MB, so send it in parts");
    }
    // MariaDB runs what such a comment holds.
    if sql.contains("/*M!") {
        return unknown("has a comment that may be run");
    }
    let is_disputed = DISPUTED.iter().any(|mark| sql.contains(mark));
    let mut gravest = Gravest((Effect::Read, "only reads".to_owned()));
    let mut seen = BTreeSet::new();
    // The places that some reading has parsed.
    let mut understood: Option<BTreeSet<Location>> = None;
    for dialect in DIALECTS {
        let mut tokens = Vec::new();
        // A database may run the statements ahead of a mistake, so what comes before one counts.
        let split = Tokenizer::new(dialect, sql).tokenize_with_location_into_buf(&mut tokens);
        let places = scan(&tokens, &mut gravest);
        seen.extend(&places);
        let is_new = understood
            .as_ref()
            .is_none_or(|known| !places.is_subset(known));
        quote_pragma(&mut tokens);
        if is_new && split.is_ok() && visit(dialect, tokens, &mut gravest) {
            understood.get_or_insert_default().extend(places);
        }
        if gravest.0.0 == Effect::Destroy || (understood.is_some() && !is_disputed) {
            return gravest.0;
        }
    }
    match understood {
        None => unknown("cannot be parsed"),
        Some(known) if seen.is_subset(&known) => gravest.0,
        Some(_) => unknown("has quotes or comments that databases read differently"),
    }
}

/// `name` may lead into an object with dots. The argument is one text, or a list of them.
pub fn judge_argument(arguments: &Value, name: &str) -> Finding {
    let nested = || {
        name.split('.')
            .try_fold(arguments, |value, key| value.get(key))
    };
    let of_text = |value: &Value| match value.as_str() {
        Some(sql) => judge(sql),
        None => unknown(format!("must be text in the argument `{name}`")),
    };
    match arguments.get(name).or_else(nested).unwrap_or(&Value::Null) {
        Value::Array(texts) => {
            let gravest = texts.iter().map(of_text).max_by_key(|(effect, _)| *effect);
            gravest.unwrap_or_else(|| of_text(&Value::Null))
        }
        other => of_text(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READS: &[&str] = &[
        "select count(*), lower(name) from t where note = 'drop table t; --' group by 2;",
        "WITH a(n) AS (SELECT 1) SELECT n::numeric(5, 2), t.update FROM a, generate_series(1, 3) g(i) -- don't delete",
        "select data #>> '{a}', tags[1], $1 from t where name ~ '^\\d+$' /* and update */",
        "select `order`, truncate(1.5, 0) from `t` limit 1, 2",
        "select top 3 [a b] from t",
        "explain analyze select pg_catalog.version()",
        "select 1; select \"delete\" from t",
        "show create table t",
        "describe t",
        "PRAGMA table_info(orders)",
        "values (1)",
    ];
    const WRITES: &[&str] = &[
        "insert into t values (1) on conflict (id) do update set a = now()",
        "select 1; update t set a = 1",
        "with n as (insert into t values (1) returning *) select * from n",
        "select * into copy from t",
        "select * from t for update",
        "select * from t for share",
        "select nextval('s')",
        "explain analyze update t set a = 1",
        "create table a (b int references c on delete cascade)",
        "pragma user_version = 3",
        "commit",
        "select 1 end; vacuum",
    ];
    const DESTROYS: &[&str] = &[
        "select 1; DROP TABLE t",
        "with gone as (delete from t returning *) select * from gone",
        "truncate t",
        "alter table t drop column a",
        "create or replace table t as select 1",
        "merge into t using s on t.a = s.a when matched then delete",
        "select purge_all()",
        "select * from purge_all()",
        "select purge_all() 'a'",
        "select * from t, lateral purge_all(t.a)",
        "select mine.lower(a) from t order by 1",
        "select a from t order by (select pg_terminate_backend(1))",
        "insert into t values (dblink_exec('x'))",
        "do $$ begin perform 1; end $$",
        "call tidy()",
        "copy t to program 'x'",
        "selec 1",
        "select 1 delete from t",
        r"select '\'; drop table t; --'",
        r"select '\'; call tidy(); '",
        r"select 'a\'', tidy() -- '",
        "select 1 /*! , tidy() */",
        "select 1 /*M! , tidy() */",
        "select 1 /* /* */ , tidy() -- */",
        "select 1 --\r, tidy()",
        "select 1 # 2, tidy()",
    ];

    #[test]
    fn the_gravest_statement_under_any_reading_decides() {
        for (texts, expected) in [
            (READS, Effect::Read),
            (WRITES, Effect::Write),
            (DESTROYS, Effect::Destroy),
        ] {
            for sql in texts {
                let (effect, why) = judge(sql);
                assert_eq!(effect, expected, "{sql}: {why}");
            }
        }
    }

    #[test]
    fn no_length_or_depth_ends_the_process() {
        let chain = format!("select 1{}", "+1".repeat(200_000));
        assert_eq!(judge(&chain).0, Effect::Read);
        let nested = format!("select {}1{}", "(".repeat(9000), ")".repeat(9000));
        assert_eq!(judge(&nested).0, Effect::Destroy);
    }

    #[test]
    fn an_argument_may_be_a_list_or_lie_in_an_object() {
        let arguments =
            serde_json::json!({"all": ["select 1", "commit"], "body": {"q": "select 1"}, "n": 1});
        let effects =
            ["all", "body.q", "n", "missing"].map(|name| judge_argument(&arguments, name).0);
        assert_eq!(
            effects,
            [
                Effect::Write,
                Effect::Read,
                Effect::Destroy,
                Effect::Destroy
            ]
        );
    }
}
