//! The rules of resuming, as tables of cases.

use serde_json::{Map, Value};

use super::calls::Candidate;
use super::ledger::{Ledger, Verdict};
use super::saying::Saying;
use super::times::Window;
use crate::catalog::Safety;
use crate::runtime::call::prepare::{Manner, fingerprint, identity_of};
use crate::sandbox::protocol::CallSite;
use crate::store::history::{CallState, EarlierCall};

/// The earlier run took this second, and the resumed one takes the same second an hour later.
const THEN_MS: i64 = 1_798_149_880_000;
const NOW_MS: i64 = THEN_MS + 3_600_000;

/// A call is `name=value,name=value`. `@` follows it with the words of its item, and `#` with its key.
///
/// It starts with `<` if it reads, `~` if it is idempotent and `/` if it deletes. It ends in `?` if it was in flight, `-` if it failed,
/// and `!` if it has `_again=True`. A value that starts with `uuid` was made up.
fn candidate(written: &str, from_ms: i64) -> Candidate {
    let (capability, safety) = match written.chars().next() {
        Some('<') => ("mcp:s/get", Safety::Reads),
        Some('~') => ("mcp:s/put", Safety::Idempotent),
        Some('/') => ("mcp:s/delete", Safety::Once),
        _ => ("mcp:s/post", Safety::Once),
    };
    let call = written.trim_matches(['<', '~', '/', '?', '-', '!']);
    let (call, key) = call
        .split_once('#')
        .map_or((call, None), |(call, key)| (call, Some(key)));
    let (fields, item) = call.split_once('@').unwrap_or((call, ""));
    let fields = Vec::from_iter(fields.split(',').filter_map(|field| field.split_once('=')));
    let made_up = fields.iter().filter(|(_, value)| value.starts_with("uuid"));
    let site = CallSite {
        item: item.split_whitespace().map(Into::into).collect(),
        made_up: made_up.map(|(_, value)| (*value).into()).collect(),
        ..CallSite::default()
    };
    let arguments = fields
        .iter()
        .map(|(name, value)| ((*name).into(), (*value).into()));
    let arguments = Value::Object(Map::from_iter(arguments));
    let json = arguments.to_string();
    let manner = Manner {
        site: site.clone().into(),
        ..Manner::default()
    };
    Candidate {
        capability: capability.into(),
        fingerprint: fingerprint(capability, &arguments, false),
        saying: Saying::new(capability, json.as_bytes(), &site.made_up, false),
        arguments: json.into(),
        identity: identity_of(&manner, key).into(),
        site: manner.site,
        key: key.map(Into::into),
        drawn: site.made_up,
        safety,
        takes_sql: false,
        again: written.ends_with('!'),
        window: Window {
            from_ms,
            until_ms: from_ms + 1000,
        },
    }
}

fn ledger(earlier: &str) -> Ledger {
    let record = |(id, written): (i64, &str)| {
        let call = candidate(written, THEN_MS);
        EarlierCall {
            id,
            place: id,
            run: "run_1".into(),
            capability: call.capability,
            fingerprint: call.fingerprint,
            identity: (*call.identity).clone(),
            safety: call.safety,
            state: match written.chars().last() {
                Some('?') => CallState::Unknown,
                Some('-') => CallState::Failed,
                _ => CallState::Done,
            },
            arguments: String::from_utf8_lossy(&call.arguments).into(),
            run_started_ms: THEN_MS,
            started_ms: 1000.0,
        }
    };
    Ledger::new((0..).zip(earlier.split("; ")).map(record).collect())
}

#[track_caller]
fn check(cases: &[(&str, &str, &str)]) {
    for (earlier, now, expected) in cases {
        let mut ledger = ledger(earlier);
        let judge = |call: &str| match ledger.judge(&candidate(call, NOW_MS)) {
            Verdict::Reuse(at) => format!("reuse{}", ledger.record(at).call.id),
            Verdict::Send { replaces: Some(id) } => format!("redo{id}"),
            Verdict::Send { replaces: None } => "send".to_owned(),
            Verdict::Hold(_) => "hold".to_owned(),
        };
        let verdicts = Vec::from_iter(now.split("; ").map(judge)).join(" ");
        assert_eq!(verdicts, *expected, "{now} after {earlier}");
    }
}

#[test]
#[rustfmt::skip]
fn each_record_is_claimed_once_in_any_order() {
    check(&[
        ("n=1; n=2", "n=2; n=1; n=3", "reuse1 reuse0 send"),
        ("n=1", "n=1; n=1", "reuse0 send"),
        ("n=1", "n=1!", "reuse0"),
        ("n=1?", "n=1; n=1; n=1!", "hold hold redo0"),
        ("~n=1?", "~n=1", "redo0"),
        ("n=1-; n=2", "n=1; n=2", "send reuse1"),
        ("n=1; n=3", "n=1; n=2; n=3", "reuse0 send reuse1"),
        ("n=1; n=3", "n=0; n=2; n=3", "send send reuse1"),
        ("n=1@1", "n=0@0; n=1@1", "send reuse0"),
        ("text=item 1@1", "text=item 0@0", "send"),
        ("u=a,c=x@a x; u=a,c=y@a y; u=b,c=y@b y", "u=b,c=x@b x", "send"),
        ("title=Fix the login@Fix the login; title=Add dark mode@Add dark mode", "title=Fix a leak@Fix a leak", "send"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_call_that_was_only_mended_is_held() {
    check(&[
        ("n=1", "n=2; n=3; n=2!", "hold hold send"),
        ("~n=1", "~n=2", "send"),
        ("to=ada,text=Helo; to=bob,text=Helo", "to=bob,text=Good day; to=cy,text=Good day!", "hold send"),
        ("text=Helo ada@ada; text=Helo bob@bob", "text=Dear bob@bob; text=Dear cy@cy", "hold send"),
        ("text=Helo ada@7 ada; text=Helo bob@8 bob", "text=Dear bob@1 bob", "hold"),
        ("text=first@0; text=second@1", "text=quite other words@1", "hold"),
        ("text=Helo; text=Bye", "text=Hello", "hold"),
        ("text=Hi1@a; text=Hi2@b", "text=Hi 2@c; text=Hi 3@d", "hold send"),
        ("text=No-7@a; text=No-8@b", "text=No-007@c; text=No-70@d", "hold send"),
        ("to=ada,n=5@ada 5", "to=ada,n=6@ada 6", "hold"),
        ("n=1,text=a b@1 a b; n=1,text=c d@1 c d; n=2,text=a b@2 a b; n=2,text=c d@2 c d", "n=2,text=e f@2 e f", "hold"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_key_names_a_call_whatever_it_says() {
    check(&[
        ("n=1#a; n=2#b", "n=9#b; n=1#c", "reuse1 send"),
        ("to=ada,text=Helo; to=bob,text=Helo", "to=bob,text=Hi#bob; to=cy,text=Hi#cy", "reuse1 send"),
        ("text=Helo ada; text=Helo bob", "text=Hi bob#bob; text=Hi cy#cy", "reuse1 send"),
        ("n=1,sum=5; n=3,sum=7", "n=2,sum=7; n=2,sum=7#2", "hold send"),
        ("to=ada@ada#ada", "to=ada@ada#welcome ada", "hold"),
        ("sum=20@1#1", "sum=20@2#2", "send"),
        ("text=Helo Ann Lee@Ann Lee; text=Helo Bo@Bo", "text=Hi Ann@Ann#Ann; text=Hi Ann Lee@Ann Lee#Ann Lee", "hold reuse0"),
        ("text=Ordr 1: 3 items@1 3; text=Ordr 2: 5 items@2 5", "text=Order 3: 4 items@3 4#3; text=Order 1: 3 items@1 3#1", "hold reuse0"),
        ("to=ada,text=Hi@ada#ada", "to=boss,text=Hi ada@ada#ada!; to=ada,text=Hi@ada#ada", "send reuse0"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_write_that_was_undone_does_not_pass_for_done() {
    check(&[
        ("name=ada; /id=ada", "name=ada; /id=ada; ~n=1", "reuse0 reuse1 send"),
        ("name=ada; /id=ada", "name=ada; ~n=1", "reuse0 hold"),
        ("name=ada; /id=ada", "name=ada; ~n=1!", "reuse0 send"),
        ("name=ada; /id=ada", "name=ada!; ~n=1; /id=ada", "redo0 send send"),
        ("name=ada; /id=bob", "name=ada; ~n=1", "reuse0 send"),
        ("~key=mode,v=on; n=1@1; ~key=mode,v=off", "~key=mode,v=on; n=1@1; n=2@2", "reuse0 reuse1 hold"),
        ("~key=mode,v=on; n=1@1; ~key=mode,v=off", "~key=mode,v=on!; n=1@1; n=2@2; ~key=mode,v=off", "redo0 reuse1 send send"),
        ("n=1@1; /n=1@1; n=2@2; /n=2@2", "n=1@1!; n=3@3; /n=1@1; n=2@2!", "reuse0 send reuse1 redo2"),
        ("~path=a,text=runing; ~path=a,text=done", "~path=a,text=running; ~path=a,text=done", "send redo1"),
        ("~path=a,text=x; ~path=b,text=done", "~path=a,text=y; ~path=b,text=done", "send reuse1"),
        ("name=ada", "/id=ada; name=ada; name=ada!", "send hold redo0"),
    ]);
}

#[test]
#[rustfmt::skip]
fn what_a_run_made_up_is_no_part_of_a_call() {
    check(&[
        ("n=1,k=uuid01@1; n=2,k=uuid02@2", "n=2,k=uuid12@2; n=0,k=uuid10@0", "reuse1 send"),
        ("k=uuid01@1; k=uuid02@2", "k=uuid10@0; k=uuid12@2", "send reuse1"),
        ("n=1,k=uuid01; n=2,k=uuid02", "n=0,k=uuid01; n=1,k=uuid02; n=3,k=uuid03", "hold reuse0 send"),
        ("n=1,k=uuid01@1; n=2,k=uuid01@2", "n=0,k=uuid01@0", "send"),
        ("n=1,k=uuid01@1 0-; n=1,k=uuid02@1 1", "n=1,k=uuid01@1 0", "reuse1"),
        ("n=1,at=1798149880.5", "n=1,at=1798153480.5", "reuse0"),
        ("n=1,at=2027-01-01 09:00:00@1", "n=1,at=2027-01-01 10:00:01@1", "reuse0"),
        ("n=1,at=2027-01-01 09:00:00@1", "n=1,at=2027-01-01 11:00:00@1", "hold"),
        ("id=1700000001; id=1700000003", "id=1700003601", "send"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_read_is_reused_only_on_the_way_to_a_finished_write() {
    check(&[
        ("<q=all; n=1", "<q=all; n=1; <q=all", "reuse0 reuse1 send"),
        ("n=1; <q=all", "n=1; n=2; <q=all", "reuse0 send send"),
        ("<q=all; n=1; <q=all", "<q=all; n=1; <q=all", "reuse0 reuse1 send"),
        ("<q=all; n=1", "<q=all!", "redo0"),
        ("<n=1@1; <n=2@2; n=2@2", "<n=1@1; <n=2@2", "send reuse1"),
        ("<page=1@1; <page=2@2; n=2@2", "<page=1@1; <page=2@2", "reuse0 reuse1"),
    ]);
}
