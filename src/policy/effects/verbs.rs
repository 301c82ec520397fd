//! What the verbs in a tool's name say of its effect. A write must never pass for a read, so any doubt gives no guess.

use heck::ToSnakeCase;

use crate::catalog::Effect;
use crate::policy::guards::is_among;

const DESTROYING: &str = "clear del delete destroy discard drop erase expunge flush flushall flushdb getdel kill nuke prune purge remove reset revoke \
    rm rmdir terminate trash truncate uninstall unlink wipe";
/// They are verbs wherever they stand.
const WRITING: &str = "accept ack acknowledge activate add adjust allocate alter amend append apply approve assign associate \
    attach authorize ban bind bump buy cancel capture change claim click clone compact compose configure confirm consume convert copy \
    create deactivate decline decrement dedupe deduplicate demote deny dequeue deregister detach disable disconnect dismiss dispatch duplicate edit \
    empty enable enqueue enroll eval evaluate exec execute fill finalize generate grant hide increment init initialize insert \
    install invalidate invoke join kick launch leave make manage mark migrate mkdir modify move mutate mute navigate notify \
    overwrite patch pause pay persist pop populate prepend press prioritize promote publish put reboot redeem refresh register \
    reindex reject rename renew replace reserve resize restore resume retry revert rollback rotate save sell send set shuffle shutdown \
    snooze submit subscribe suspend swap sync take toggle trigger trim unfurl update upgrade upload upsert withdraw write";
/// They are nouns or adjectives too, as in `list_open_issues` and `get_merge_status`.
const SOMETIMES_WRITING: &str = "archive block book build call charge checkout clean cleanup close complete connect deploy end \
    exchange favorite finish flag follow fork forward import invite like link lock login logout merge new open order pin post process provision \
    purchase push rebase refund reply request resolve run scale schedule share sign sort split star start stop store switch \
    transfer transition vote watch";
/// They are mostly nouns, as in `tag_list`, and count only after `and`.
const SELDOM_WRITING: &str =
    "commit comment download email export label log message pull record release review tag";
/// They are nouns as a pair.
const PAIRS: &str = "pull_request merge_request check_run workflow_run";

const READING: &str = "browse compare describe diff fetch find get getter grep inspect list lookup ls read reader retrieve \
    search searcher show";
/// At the end of a name these are mostly nouns, as in `mysql_query`.
const READING_AHEAD: &str = "count preview query view";
/// These can only be verbs, so what follows them is their object.
const ONLY_READING: &str = "describe fetch find get retrieve";
/// A tool that takes a query in one of these may run any statement.
const LANGUAGES: &str = "cypher database db graphql raw sql";
const CONJUNCTIONS: &str = "and or then";

fn sure_effect(word: &str) -> Option<Effect> {
    if is_among(word, DESTROYING) {
        return Some(Effect::Destroy);
    }
    let stem = word.strip_prefix("un").or(word.strip_prefix("re"));
    let is_verb = |stem| is_among(stem, WRITING) || is_among(stem, SOMETIMES_WRITING);
    (is_among(word, WRITING) || stem.is_some_and(is_verb)).then_some(Effect::Write)
}

/// For words that are run together, as in `getorcreateuser`. `deleted` and `updates` are no verbs.
fn effect_inside(word: &str) -> Option<Effect> {
    let has = |verb: &str| {
        word.match_indices(verb).any(|(at, _)| {
            let (before, after) = (&word[..at], &word[at + verb.len()..]);
            let is_inflected = is_among(
                after,
                "d s r rs ed er ers ing ings ion ions or ors al als ment ments able",
            );
            let is_joined = CONJUNCTIONS.split(' ').any(|own| before.ends_with(own));
            !is_inflected
                && (is_joined
                    || is_among(
                        verb,
                        "create delete destroy insert modify purge remove update upsert",
                    ))
        })
    };
    let any_of = |verbs: &str| verbs.split_whitespace().any(has);
    if any_of(DESTROYING) {
        return Some(Effect::Destroy);
    }
    (any_of(WRITING) || any_of(SOMETIMES_WRITING)).then_some(Effect::Write)
}

fn reads(words: &[&str], at: usize) -> bool {
    let word = words[at];
    let next = words.get(at + 1);
    // As in `listusers`, but not `listening`.
    let is_run_together = ["get", "list", "search", "fetch"].iter().any(|verb| {
        let rest = word.strip_prefix(verb).unwrap_or_default();
        rest.len() >= 4 && !rest.starts_with("ing") && !word.starts_with("listen")
    });
    // As in `flag_as_read` and `to_list`.
    let is_object = at > 0 && is_among(words[at - 1], "as to into from in");
    let takes_statements = word == "query" && words.iter().any(|word| is_among(word, LANGUAGES));
    let reads_ahead = next.is_some() && is_among(word, READING_AHEAD) && !takes_statements;
    !is_object && (is_among(word, READING) || reads_ahead || is_run_together)
}

pub fn guess(name: &str) -> Option<Effect> {
    let mut name = name.replace(char::is_numeric, "_").to_snake_case();
    for pair in PAIRS.split(' ') {
        name = name.replace(pair, "item");
    }
    let words = Vec::from_iter(name.split('_'));
    let by_word = |word: &&str| sure_effect(word).or_else(|| effect_inside(word));
    if let Some(effect) = words.iter().filter_map(by_word).max() {
        return Some(effect);
    }
    let reading = (0..words.len()).find(|at| reads(&words, *at));
    let only_reads = reading.is_some_and(|at| is_among(words[at], ONLY_READING));
    let is_joined = |at: usize| at > 0 && is_among(words[at - 1], CONJUNCTIONS);
    let writes = |(at, word): (usize, &&str)| {
        // In `list_archive` and `archive_list`, either word may be the verb.
        let may_be_verb = reading.is_none_or(|reading| {
            !only_reads && (at < reading || (at == reading + 1 && at + 1 == words.len()))
        });
        match is_among(word, SOMETIMES_WRITING) {
            true => may_be_verb || is_joined(at),
            false => is_among(word, SELDOM_WRITING) && is_joined(at),
        }
    };
    if words.iter().enumerate().any(writes) {
        return Some(Effect::Write);
    }
    // What is joined to a read may be a verb that we do not know.
    let is_in_doubt = (0..words.len()).any(|at| {
        let is_plural = words[at].ends_with('s') && !words[at].ends_with("ss");
        let joins_two_verbs = words
            .get(at + 1)
            .is_some_and(|next| is_among(next, CONJUNCTIONS));
        let leads = joins_two_verbs && at + 2 < words.len() && reading == Some(at + 2);
        (is_joined(at) || leads) && !is_plural && !reads(&words, at)
    });
    (reading.is_some() && !is_in_doubt).then_some(Effect::Read)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verb_is_found_wherever_it_stands_and_any_writing_one_wins() {
        let reads = "get_commit getUser GET-USER users.list listusers issue_read pull_request_read web_search tag_list \
            list_deleted_items list_open_issues get_merge_status repoGetArchive get_updates list_workflow_runs \
            search_issues_and_pull_requests query_range s3ListBuckets get_settings list_addresses";
        let writes = "get_or_create getOrCreateUser getorcreate mark_all_notifications_read search_and_replace list_add \
            create_list archive_list list_archive views_open unstar_list fetch_and_merge find_and_commit run_query \
            reorder_list readAndUpdate flag_as_read chat.postMessage createview getandset \
            fetch_and_process trim_list list_compact search_reindex";
        let destroys = "delete_file repoDelete find_and_delete list-remove auth.revoke DROP_VIEW deleteall clear_search getdel";
        let unknown = "query mysql_query query_database think listen listing \
            find_and_frobnicate find_and_compress frobnicate_and_get tempo 获取";
        for (names, expected) in [
            (reads, Some(Effect::Read)),
            (writes, Some(Effect::Write)),
            (destroys, Some(Effect::Destroy)),
            (unknown, None),
        ] {
            for name in names.split_whitespace() {
                assert_eq!(guess(name), expected, "{name}");
            }
        }
    }
}
