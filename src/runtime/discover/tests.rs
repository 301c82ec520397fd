//! Discovery over sources that only have a list and a state.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::{
    Detail, Search, View, describe, explain, meaning_of, members_of, search, showcase,
    source_table, target_of,
};
use crate::catalog::{Capability, Kind, SourceId};
use crate::config::Config;
use crate::policy::Verdict;
use crate::runtime::caller::Caller;
use crate::runtime::introduced::Introduced;
use crate::runtime::snapshot::{Blueprint, Snapshot};
use crate::sources::{Prepared, Request, Requester, Source, SourceContext, State, Status};
use crate::support::fault::Fault;

/// Each tool's name and description.
type Tools = &'static [(&'static str, &'static str)];

const SHOP: Tools = &[
    ("cancel_order", "Cancel an order."),
    ("list_orders", "List the orders."),
    ("refund", "Pay money back."),
];
const MAIL: Tools = &[("send", "Send a message.")];
/// It hides one tool, and one whole source.
const DENYING: &str = "policy.deny = ['mcp:shop/refund', 'mcp:mail/*']";

struct Listed {
    id: SourceId,
    tools: Tools,
    state: State,
}

#[async_trait::async_trait]
impl Source for Listed {
    fn id(&self) -> &SourceId {
        &self.id
    }

    fn settings(&self) -> String {
        String::new()
    }

    fn capabilities(&self) -> Vec<Arc<Capability>> {
        let input = json!({"properties": {"id": {"type": "integer"}, "note": {"type": "string"}}, "required": ["id"]});
        let tool = |(name, description): &(&str, &str)| {
            Arc::new(Capability::new(&self.id, name, description, input.clone()))
        };
        self.tools.iter().map(tool).collect()
    }

    async fn prepare(self: Arc<Self>, _: Request, _: &Requester) -> Result<Prepared, Fault> {
        unreachable!("discovery calls nothing")
    }

    fn status(&self, _: &str) -> Status {
        Status::new(self.state)
    }

    fn instructions(&self) -> String {
        format!("Be kind to {}.", self.id.name)
    }
}

/// `shop` and `mail` are ready. `others` have no list.
fn view_with(config: &str, others: &[(&'static str, State)]) -> View {
    let config = format!("history.enabled = false\n{config}");
    let mut blueprint =
        Blueprint::new(Config::parse(&config, Path::new("toolplane.toml")).unwrap());
    let ready = [("shop", SHOP, State::Ready), ("mail", MAIL, State::Ready)];
    let others = others.iter().map(|(name, state)| (*name, &[][..], *state));
    for (name, tools, state) in ready.into_iter().chain(others) {
        let id = SourceId {
            kind: Kind::MCP,
            name: name.to_owned(),
        };
        let source = Arc::new(Listed { id, tools, state });
        blueprint.add(move |_, _| Ok(source.clone()));
    }
    let snapshot = Snapshot::new(&blueprint, &SourceContext::default(), None).unwrap();
    View::new(Arc::new(snapshot), &Caller::local(""), None)
}

fn view(config: &str) -> View {
    view_with(config, &[])
}

/// One field of each entry of an answer in full detail.
fn column(answer: &str, field: &str) -> Vec<String> {
    let entries: Vec<Value> = serde_json::from_str(answer).unwrap();
    let values = entries.iter().filter_map(|entry| entry[field].as_str());
    values.map(Into::into).collect()
}

fn remarks(answer: &str) -> Vec<&str> {
    answer
        .lines()
        .filter_map(|line| line.strip_prefix("# "))
        .collect()
}

#[tokio::test]
async fn a_search_keeps_to_its_tags_its_limit_and_the_policy() {
    let all = || Search::new("");
    for (config, request, expected) in [
        ("", Search::new("money"), &["mcp:shop/refund"][..]),
        (DENYING, Search::new("money"), &[]),
        ("", Search::new("money").tags(["mail"]), &[]),
        ("", all().tags(["mcp", "mail"]), &["mcp:mail/send"]),
        ("", all().tags(["shop", "mail"]), &[]),
        (
            "",
            all().tags(["shop"]).limit(1),
            &["mcp:shop/cancel_order"],
        ),
        (
            DENYING,
            all(),
            &["mcp:shop/cancel_order", "mcp:shop/list_orders"],
        ),
    ] {
        let answer = search(&view(config), request.clone().detail(Detail::Full)).await;
        assert_eq!(column(&answer, "name"), expected, "{config} {request:?}");
    }
}

#[tokio::test]
async fn a_search_says_what_it_left_out() {
    let view = view_with(
        "",
        &[
            ("slow", State::Starting),
            ("down", State::Failed),
            ("locked", State::NeedsLogin),
        ],
    );
    let answer = search(&view, Search::new("").tags(["shop"]).limit(1)).await;
    assert_eq!(
        remarks(&answer),
        [
            "2 more match; add a query, or raise `limit`.",
            "Not searched: slow, still starting; search again shortly.",
            "Not searched: down, locked, not available; an empty query says why.",
        ]
    );
}

#[tokio::test]
async fn a_sources_instructions_come_with_its_first_hit_only() {
    let mut view = view("");
    view.introduced = Some(Arc::new(Introduced::new(true)));
    for (query, expected) in [
        ("money", &["shop says of itself:", "Be kind to shop."][..]),
        ("cancel", &[]),
        ("message", &["mail says of itself:", "Be kind to mail."]),
    ] {
        assert_eq!(
            remarks(&search(&view, Search::new(query)).await),
            expected,
            "{query}"
        );
    }
}

#[tokio::test]
async fn the_overview_counts_only_what_may_be_called() {
    for (config, expected) in [
        (
            "",
            &[
                "shop [mcp:shop]: ready, 3 capabilities",
                "mail [mcp:mail]: ready, 1 capability",
            ][..],
        ),
        (DENYING, &["shop [mcp:shop]: ready, 2 capabilities"]),
        (
            "policy.deny = ['*']",
            &["The policy allows you no source; execute_code still runs plain Python."],
        ),
    ] {
        let answer = search(&view(config), Search::new("")).await;
        let lines = answer.lines().take_while(|line| !line.contains("project"));
        assert_eq!(Vec::from_iter(lines), expected);
    }
}

#[tokio::test]
async fn every_spelling_of_a_name_is_described() {
    let view = view(DENYING);
    let cancel = &["mcp:shop/cancel_order"][..];
    for (names, expected) in [
        (&["mcp:shop/cancel_order"][..], cancel),
        (&["shop_cancel_order"], cancel),
        (&[" await shop.cancel_order()"], cancel),
        (
            &["shop.list_orders", "shop"],
            &["mcp:shop/list_orders", "mcp:shop/cancel_order"],
        ),
    ] {
        let (answer, found_all) = describe(&view, names, Detail::Full).await;
        assert_eq!(column(&answer, "name"), expected, "{names:?}");
        assert!(found_all, "{names:?}");
    }
}

#[tokio::test]
async fn a_name_that_cannot_be_described_says_why_and_suggests_nothing_hidden() {
    let view = view_with(DENYING, &[("down", State::Failed)]);
    for (name, expected) in [
        ("mail", "`mail` has nothing that you may call."),
        ("down.anything", "down [mcp:down]: failed, 0 capabilities"),
        (
            "save_result",
            "`save_result` is built into every snippet; `help(save_result)` there describes it.",
        ),
        (
            "shop.refunds",
            "There is no capability `shop.refunds`. `shop` has: cancel_order, list_orders.",
        ),
        (
            "mail.sent",
            "There is no capability `mail.sent`. Find it with search_capabilities. The sources are: shop, down.",
        ),
    ] {
        let (answer, found_all) = describe(&view, &[name], Detail::Full).await;
        assert_eq!(column(&answer, "error"), [expected]);
        assert!(!found_all, "{name}");
    }
}

#[tokio::test]
async fn a_call_of_a_wrong_name_is_told_the_nearest() {
    let view = view("");
    for (name, nearest) in [
        ("shop.refnud", "shop.refund"),
        ("shop_refnud", "shop.refund"),
        ("shop.money_back", "shop.refund"),
        ("mail.cancel_order", "shop.cancel_order"),
    ] {
        let fault = target_of(&view, name).await.err().unwrap();
        let start = format!(
            "There is no capability `{name}`. Did you mean {nearest}? The call is: await {nearest}("
        );
        assert!(fault.message.starts_with(&start), "{}", fault.message);
    }
}

#[tokio::test]
async fn a_snippet_sees_only_the_names_that_it_may_call() {
    let view = view(DENYING);
    let shop = json!({"kind": "mcp", "source": "shop", "qualified": "mcp.shop"});
    assert_eq!(source_table(&view)["shop"], shop);
    assert_eq!(source_table(&view).get("mail"), None);
    assert_eq!(
        members_of(&view, "shop").await.unwrap(),
        ["cancel_order", "list_orders"]
    );
    for (name, is_called, expected) in [
        ("shop", false, Some(shop)),
        ("shop_list_orders", false, Some(json!("capability"))),
        // The call then says what is near, while a variable of that name is just undefined.
        ("shop_total", true, Some(json!("capability"))),
        ("shop_total", false, None),
        ("total", true, None),
    ] {
        assert_eq!(meaning_of(&view, name, is_called).await, expected, "{name}");
    }
}

#[tokio::test]
async fn the_user_may_ask_about_what_is_hidden() {
    let view = view(&format!(
        "{DENYING}\ncli.mode = 'allowlist'\ncli.allow = ['git log']"
    ));
    for (name, id, verdict) in [
        ("shop.list_orders", "mcp:shop/list_orders", Verdict::Allow),
        ("mail_send", "mcp:mail/send", Verdict::Deny),
        ("git log -3", "cli:git log -3", Verdict::Allow),
        ("cli:git push", "cli:git push", Verdict::Deny),
    ] {
        let (found, decision) = explain(&view, &[name.to_owned()], None).await.unwrap();
        assert_eq!((&*found, decision.verdict), (id, verdict));
    }
}

#[tokio::test]
async fn the_showcase_gives_up_detail_first_and_then_takes_from_each_source_in_turn() {
    for (config, room, expected, is_whole) in [
        (
            DENYING,
            1000,
            &[
                "shop.cancel_order(id, note=None)",
                "shop.list_orders(id, note=None)",
            ][..],
            true,
        ),
        (
            DENYING,
            55,
            &["shop.cancel_order(id, ...)", "shop.list_orders(id, ...)"],
            true,
        ),
        (
            "",
            50,
            &["shop.list_orders(id, ...)", "mail.send(id, ...)"],
            false,
        ),
        ("", 0, &[], false),
    ] {
        let shown = showcase(&view(config), room).await;
        assert_eq!(shown.calls, expected, "{room}");
        assert_eq!(shown.is_whole, is_whole, "{room}");
    }
}
