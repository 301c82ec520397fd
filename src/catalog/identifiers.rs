//! Python identifiers for names that are none.

use std::collections::{BTreeSet, HashSet};
use std::sync::LazyLock;

use heck::ToSnakeCase;
use unicode_normalization::UnicodeNormalization;

/// What a name gets that cannot start an identifier.
pub const SOURCE_PREFIX: &str = "mcp";
pub const MEMBER_PREFIX: &str = "tool";

const KEYWORDS: &str = "False None True and as assert async await break class continue def del elif else except finally \
    for from global if import in is lambda nonlocal not or pass raise return try while with yield __debug__";

const BUILT_IN: &str = "call_tool cli_run reset_session save_result load_result save_artifact load_artifact \
    list_artifacts search_capabilities help media_of host_path call_many get_run save_script";

/// A source by one of these names would take it from every snippet, so it is reached by its qualified form.
const RESERVED: &str = "mcp cli py tools ToolError ResumeError \
    abs aiter all anext any ascii bin bool breakpoint bytearray bytes callable chr classmethod compile complex delattr \
    dict dir divmod enumerate eval exec exit filter float format frozenset getattr globals hasattr hash hex id input int \
    isinstance issubclass iter len list locals map max memoryview min next object oct open ord pow print property quit \
    range repr reversed round set setattr slice sorted staticmethod str sum super tuple type vars zip \
    Exception BaseException ExceptionGroup Warning KeyboardInterrupt SystemExit StopIteration NotImplemented Ellipsis";

fn is_keyword(name: &str) -> bool {
    static WORDS: LazyLock<HashSet<&str>> = LazyLock::new(|| KEYWORDS.split(' ').collect());
    WORDS.contains(name)
}

pub fn is_built_in(name: &str) -> bool {
    BUILT_IN.split(' ').any(|function| function == name)
}

pub fn is_reserved(name: &str) -> bool {
    static WORDS: LazyLock<HashSet<&str>> =
        LazyLock::new(|| BUILT_IN.split(' ').chain(RESERVED.split(' ')).collect());
    WORDS.contains(name) || (name.ends_with("Error") && name.starts_with(char::is_uppercase))
}

/// Python reads identifiers in NFKC, so one in any other form would name something else.
pub fn is_identifier(name: &str) -> bool {
    let mut characters = name.chars();
    characters
        .next()
        .is_some_and(|first| first == '_' || unicode_ident::is_xid_start(first))
        && characters.all(unicode_ident::is_xid_continue)
        && (name.is_ascii() || unicode_normalization::is_nfkc(name))
        && !is_keyword(name)
}

/// Each run of other characters becomes `_`. A name that starts with a digit gets `prefix`, and a keyword a trailing `_`.
pub fn identifier(name: &str, prefix: &str) -> String {
    let normal: String = if name.is_ascii() {
        name.to_owned()
    } else {
        name.nfkc().collect()
    };
    let words: Vec<&str> = normal
        .split(|c| c == '_' || !unicode_ident::is_xid_continue(c))
        .filter(|word| !word.is_empty())
        .collect();
    let joined = words.join("_");
    if is_keyword(&joined) {
        format!("{joined}_")
    } else if joined.starts_with(unicode_ident::is_xid_start) {
        joined
    } else {
        format!("{prefix}_{joined}")
    }
}

/// Every way to write a name in Python, the one to show first.
pub fn spellings(name: &str, prefix: &str) -> Vec<String> {
    let original = identifier(name, prefix);
    let verbatim = (is_identifier(name) && !name.starts_with('_')).then(|| name.to_owned());
    let mut all = vec![identifier(&original.to_snake_case(), prefix)];
    for spelling in verbatim.into_iter().chain([
        original.clone(),
        identifier(&original.to_lowercase(), prefix),
    ]) {
        if !all.contains(&spelling) {
            all.push(spelling);
        }
    }
    all
}

/// Every way to name a capability in a call, in lower case.
pub fn spellings_of_id(id: &str) -> Vec<String> {
    let all_of = |name: &str, prefix| {
        let all = spellings(name, prefix).into_iter().chain([name.to_owned()]);
        BTreeSet::from_iter(all.map(|spelling| spelling.to_lowercase()))
    };
    let (kind, rest) = id.split_once(':').unwrap_or(("", id));
    let Some((source, member)) = rest.split_once('/').filter(|_| kind != "cli") else {
        let programs = all_of(rest, SOURCE_PREFIX).into_iter();
        return Vec::from_iter(programs.map(|program| format!("{kind}:{program}")));
    };
    let members = all_of(member, MEMBER_PREFIX);
    let mut all = Vec::new();
    for source in all_of(source, SOURCE_PREFIX) {
        for member in &members {
            all.push(format!("{kind}:{source}/{member}"));
            all.push(format!("{kind}.{source}.{member}"));
            all.push(format!("{source}_{member}"));
        }
    }
    all
}

/// What is left of a name when case and separators do not count.
pub fn skeleton(name: &str) -> String {
    name.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}
