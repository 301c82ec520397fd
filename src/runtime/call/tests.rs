//! The pipeline over a fake source.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::clock::Clock;
use super::context::CallContext;
use super::hooks::Hooks;
use super::pipeline::Pipeline;
use super::prepare::Manner;
use crate::config::Config;
use crate::runtime::caller::{Caller, Connection};
use crate::runtime::discover::View;
use crate::runtime::session::Sessions;
use crate::runtime::snapshot::{Blueprint, Snapshot};
use crate::sources::SourceContext;
use crate::sources::fake::Fake;
use crate::support::client::Nobody;
use crate::support::redact;

fn pipeline(config: &str, hooks: Hooks) -> (Pipeline, Arc<Fake>) {
    let fake = Fake::new();
    let config = Config::parse(
        &format!("history.enabled = false\n{config}"),
        Path::new("toolplane.toml"),
    )
    .unwrap();
    let mut blueprint = Blueprint::new(config);
    let added = fake.clone();
    blueprint.add(move |_, _| Ok(added.clone()));
    let snapshot = Arc::new(Snapshot::new(&blueprint, &SourceContext::default(), None).unwrap());
    let caller = Caller::local("");
    let context = CallContext {
        run: "run_1".into(),
        connection: Arc::new(Connection::new(
            caller.clone(),
            &Sessions::new(&snapshot.config),
            true,
        )),
        view: View::new(snapshot, &caller, None),
        hooks: Arc::new(hooks),
        client: Arc::new(Nobody),
        clock: Arc::new(Clock::start()),
        notes: Arc::default(),
        journal: None,
        leave: None,
        option_names: Default::default(),
        span: Default::default(),
        find_folder: Arc::new(|folder| Ok(folder.into())),
    };
    (Pipeline::new(context, String::new(), None), fake)
}

async fn call(pipeline: &Pipeline, name: &str, keywords: Value) -> Result<Value, &'static str> {
    let result = pipeline
        .call(
            name,
            json!([[], keywords]).to_string().into(),
            Manner::default(),
        )
        .await;
    result
        .map(|payload| payload.to_value())
        .map_err(|fault| fault.class.name())
}

#[tokio::test]
async fn a_call_that_is_refused_at_any_step_is_not_sent() {
    let cases = [
        ("", "fake.nothing", json!({"x": 1}), "LookupError"),
        ("", "fake.post", json!({}), "TypeError"),
        (
            "limits.memory_mb = 256",
            "fake.post",
            json!({"x": vec![0; 1_400_000]}),
            "ValueError",
        ),
        (
            "policy.deny = ['mcp:fake/post']",
            "fake.post",
            json!({}),
            "PermissionError",
        ),
        (
            "policy.deny = ['mcp:fake/*']",
            "fake.nothing",
            json!({}),
            "PermissionError",
        ),
        (
            "policy.read_only = true",
            "fake.put",
            json!({"x": 1}),
            "PermissionError",
        ),
        (
            "policy.ask = ['mcp:fake/post']",
            "fake.post",
            json!({"x": 1}),
            "PermissionError",
        ),
    ];
    for (config, name, keywords, class) in cases {
        let (pipeline, fake) = pipeline(config, Hooks::default());
        assert_eq!(
            call(&pipeline, name, keywords).await,
            Err(class),
            "{config} {name}"
        );
        assert!(fake.received.lock().is_empty(), "{config} {name}");
    }
}

#[tokio::test]
async fn calls_are_counted_and_every_effect_that_may_have_happened_is() {
    let (pipeline, fake) = pipeline("limits.max_tool_calls = 4", Hooks::default());
    for name in ["fake.read", "fake.put", "fake.post"] {
        assert_eq!(call(&pipeline, name, json!({"x": 7})).await, Ok(json!(7)));
    }
    assert_eq!(
        call(&pipeline, "fake.post", json!({"x": "fail"})).await,
        Err("ToolError")
    );
    assert_eq!(
        call(&pipeline, "fake.read", json!({"x": 7})).await,
        Err("PermissionError")
    );
    let tally = pipeline.tally();
    assert_eq!(
        (
            fake.received.lock().len(),
            tally.effects,
            tally.completed.len()
        ),
        (4, 2, 3)
    );
}

#[tokio::test]
async fn hooks_come_after_policy_and_after_redaction() {
    redact::remember("k7Qx93LmZp41vTn8");
    let mut hooks = Hooks::default();
    hooks.before.push(Box::new(|call| {
        assert_ne!(call.capability, "mcp:fake/post");
        Ok(())
    }));
    hooks.after.push(Box::new(|_, value| {
        *value = json!([value.as_str().map(str::to_uppercase)]);
        Ok(())
    }));
    let (pipeline, _) = pipeline("policy.deny = ['mcp:fake/post']", hooks);
    assert_eq!(
        call(&pipeline, "fake.post", json!({"x": 1})).await,
        Err("PermissionError")
    );
    assert_eq!(
        call(&pipeline, "fake.read", json!({"x": "k7Qx93LmZp41vTn8"})).await,
        Ok(json!(["[REDACTED]"]))
    );
}

#[tokio::test]
async fn no_call_is_sent_while_results_lie_unread() {
    let (pipeline, fake) = pipeline("", Hooks::default());
    let unread = pipeline.results.charge(pipeline.results.limit + 1);
    let mut waiting = std::pin::pin!(call(&pipeline, "fake.read", json!({"x": 1})));
    assert!(futures::poll!(&mut waiting).is_pending());
    assert!(fake.received.lock().is_empty());
    drop(unread);
    assert_eq!(waiting.await, Ok(json!(1)));
}
