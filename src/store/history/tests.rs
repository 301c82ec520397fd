//! Runs written to a history in a folder of its own, and read back.

use std::num::NonZeroUsize;
use std::sync::Arc;

use serde_json::json;
use tempfile::TempDir;
use tokio_util::task::TaskTracker;

use super::file::Failure;
use super::rows::{CallRow, RunEnd};
use super::writer::Writer;
use super::{
    CallStart, CallState, EarlierCall, Failures, History, Identity, Journal, Lookup, RunStart,
};
use crate::catalog::Safety;
use crate::config::HistoryConfig;

/// A history of at most 1 MB.
struct Bench {
    history: Arc<History>,
    folder: TempDir,
}

impl Bench {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = HistoryConfig {
            max_size_mb: NonZeroUsize::MIN,
            ..HistoryConfig::default()
        };
        let history = Arc::new(History::in_folder(&config, folder.path()));
        Self { history, folder }
    }

    fn writer(&self, run: RunStart) -> Writer {
        Writer::new(self.history.clone(), run)
    }

    /// A run that has made these calls. Dropping it is like the death of its process.
    fn begin(&self, run: RunStart, calls: &[CallRow]) -> Writer {
        let mut writer = self.writer(run);
        write(&mut writer, calls);
        writer
    }

    fn record(&self, run: RunStart, calls: &[CallRow], status: &'static str) {
        finish(self.begin(run, calls), status);
    }

    fn record_resumed(&self, id: &str, parent: &str, calls: &[CallRow]) {
        let mut writer = self.writer(run(id));
        ok(writer.resume(parent));
        write(&mut writer, calls);
        finish(writer, "error");
    }

    fn sql(&self, statements: &str) {
        ok(self
            .history
            .with(|connection| connection.execute_batch(statements)));
    }

    /// The id of each run, newest first.
    fn ids(&self) -> Vec<String> {
        let runs = self.history.runs(None, 100).unwrap();
        runs.into_iter().map(|record| record.run).collect()
    }
}

fn message(failure: Failure) -> String {
    match failure {
        Failure::Busy => "busy".to_owned(),
        Failure::Broken(error) => error.to_string(),
    }
}

fn ok<T>(outcome: Result<T, Failure>) -> T {
    outcome.map_err(message).unwrap()
}

fn run(id: &str) -> RunStart {
    RunStart {
        id: id.to_owned(),
        caller: "ann".into(),
        project: "shop".to_owned(),
        backend: "pyodide",
        seed: format!("seed of {id}"),
        code: "pass".to_owned(),
    }
}

fn bobs(id: &str) -> RunStart {
    RunStart {
        caller: "bob".into(),
        ..run(id)
    }
}

fn elsewhere(id: &str) -> RunStart {
    RunStart {
        project: "blog".to_owned(),
        ..run(id)
    }
}

/// Only the capability `read` has no effect.
fn call(capability: &str, state: CallState) -> CallRow {
    CallRow {
        index: 0,
        capability: capability.into(),
        fingerprint: capability.into(),
        identity: Arc::default(),
        safety: if capability == "read" {
            Safety::Reads
        } else {
            Safety::Once
        },
        replaces: None,
        arguments: r#"{"x":1}"#.into(),
        started_ms: 0.0,
        state,
        duration_ms: Some(1.0),
        result: (state == CallState::Done).then(|| ("json", "[7]".into())),
    }
}

fn done(capability: &str) -> CallRow {
    call(capability, CallState::Done)
}

fn write(writer: &mut Writer, calls: &[CallRow]) {
    for (index, call) in (0..).zip(calls) {
        ok(writer.write(&CallRow {
            index,
            ..call.clone()
        }));
    }
}

fn finish(mut writer: Writer, status: &'static str) {
    ok(writer.finish(&RunEnd {
        status,
        error: None,
        duration_ms: 1.0,
    }));
}

fn names(calls: &[EarlierCall]) -> Vec<String> {
    let name = |call: &EarlierCall| format!("{} {}", call.run, call.capability);
    calls.iter().map(name).collect()
}

#[test]
fn a_run_is_resumed_only_if_its_record_is_whole_and_it_has_stopped() {
    let bench = Bench::new();
    bench.record(run("ended"), &[done("post")], "error");
    bench.record(bobs("bobs"), &[done("post")], "error");
    drop(bench.begin(run("killed"), &[done("post")]));
    let _going = bench.begin(run("going"), &[done("post")]);
    bench.begin(run("gaps"), &[done("post")]).give_up();
    let mut ended_with_gaps = bench.begin(run("late"), &[done("post")]);
    ended_with_gaps.give_up();
    finish(ended_with_gaps, "error");

    for (id, expected) in [
        ("ended", "seed of ended"),
        ("killed", "seed of killed"),
        ("going", "run going is still going"),
        (
            "gaps",
            "the record of run gaps is incomplete, so resuming it could repeat calls",
        ),
        (
            "late",
            "the record of run late is incomplete, so resuming it could repeat calls",
        ),
        ("bobs", r#"there is no run "bobs" to resume"#),
    ] {
        let resumed = bench.writer(run(&format!("after-{id}"))).resume(id);
        assert_eq!(
            resumed.map_or_else(message, |resumed| resumed.seed),
            expected
        );
    }
    for (id, status) in [
        ("ended", "error"),
        ("going", "running"),
        ("gaps", "interrupted"),
    ] {
        assert_eq!(bench.history.runs(Some(id), 1).unwrap()[0].status, status);
    }
}

#[test]
fn last_is_the_callers_latest_run_with_effects_in_this_project() {
    let bench = Bench::new();
    bench.record(run("older"), &[done("post")], "error");
    bench.record(run("meant"), &[done("post")], "error");
    bench.record(run("reader"), &[done("read")], "error");
    bench.record(bobs("bobs"), &[done("mail")], "error");
    bench.record(elsewhere("other"), &[done("post")], "error");

    let resumed = ok(bench.writer(run("next")).resume("last"));
    assert_eq!(resumed.run, "meant");
    let writes = resumed.others_writes.iter();
    assert_eq!(
        Vec::from_iter(writes.map(|write| (write.run.as_deref(), &*write.capability))),
        [(Some("older"), "post"), (None, "mail")]
    );
}

#[test]
fn a_call_that_was_sent_again_stands_for_the_first_unless_it_failed() {
    for (state, expected) in [
        (CallState::Done, &["second post"][..]),
        (CallState::Unknown, &["second post"]),
        (CallState::Failed, &["first post", "second post"]),
    ] {
        let bench = Bench::new();
        bench.record(run("first"), &[call("post", CallState::Unknown)], "error");
        let mut second = bench.writer(run("second"));
        let replaces = Some(ok(second.resume("first")).calls[0].id);
        write(
            &mut second,
            &[CallRow {
                replaces,
                ..call("post", state)
            }],
        );
        finish(second, "error");

        let resumed = ok(bench.writer(run("third")).resume("second"));
        assert_eq!(names(&resumed.calls), expected, "{state:?}");
        assert_eq!(resumed.seed, "seed of first");
    }
}

#[test]
fn the_last_run_counts_as_a_failure_by_how_it_ended() {
    // A run without a status was killed.
    for (status, failures, expected) in [
        (Some("success"), Failures::Last, &[][..]),
        (Some("error"), Failures::Last, &["last post"]),
        (None, Failures::Last, &["last post"]),
        (Some("error"), Failures::LastInterrupted, &[]),
        (None, Failures::LastInterrupted, &["last post"]),
        (None, Failures::Known(vec!["old".into()]), &["old mail"]),
    ] {
        let bench = Bench::new();
        bench.record(run("old"), &[done("mail")], "error");
        let last = bench.begin(run("last"), &[done("post")]);
        match status {
            Some(status) => finish(last, status),
            None => drop(last),
        }
        let calls = ok(bench.writer(run("next")).calls_of(&failures));
        assert_eq!(names(&calls), expected, "{status:?} {failures:?}");
    }
}

#[test]
fn rows_of_other_releases_are_read_with_caution() {
    let bench = Bench::new();
    bench.record(run("first"), &[done("read")], "error");
    bench.sql("UPDATE calls SET position = 3, state = 'queued', repeatable = 9");

    let call = &ok(bench.writer(run("next")).resume("first")).calls[0];
    assert_eq!(call.identity.version, 1);
    assert_eq!(call.state, CallState::Unknown);
    assert_eq!(call.safety, Safety::Once);
}

#[test]
fn old_runs_go_by_whole_chains_and_other_projects_keep_theirs_longer() {
    let bench = Bench::new();
    bench.record(elsewhere("ancient"), &[], "success");
    bench.record(elsewhere("other"), &[], "success");
    bench.record(run("old"), &[done("post")], "error");
    let _going = bench.begin(run("going"), &[done("post")]);
    bench.record(run("recent"), &[], "success");
    bench.record_resumed("resumer", "old", &[done("post")]);
    for (id, days) in [
        ("ancient", 401),
        ("other", 15),
        ("old", 15),
        ("going", 15),
        ("recent", 13),
    ] {
        bench.sql(&format!(
            "UPDATE runs SET started_ms = started_ms - {days} * 86400000 WHERE id = '{id}'"
        ));
    }

    ok(bench.history.prune(0, "shop"));
    assert_eq!(bench.ids(), ["recent", "going", "other"]);
}

#[test]
fn a_full_history_drops_its_oldest_runs() {
    let bench = Bench::new();
    let large = [CallRow {
        result: Some(("text", vec![b'x'; 400_000].into())),
        ..done("read")
    }];
    for id in ["a", "b", "c"] {
        bench.record(run(id), &large, "success");
    }
    ok(bench.history.prune(0, "shop"));
    assert_eq!(bench.ids(), ["c", "b"]);
}

#[tokio::test]
async fn a_lookup_gives_a_replayed_call_its_result_while_there_is_room() {
    let bench = Bench::new();
    bench.record(run("first"), &[done("post")], "error");
    bench.record_resumed("second", "first", &[call("post", CallState::Replayed)]);
    let lookup = |caller: &str, room| Lookup {
        run: "last".to_owned(),
        caller: caller.into(),
        project: "shop".to_owned(),
        asker: "third".into(),
        room,
    };

    for (room, arguments, result) in [
        (10, Some(r#"{"x":1}"#), Some(&b"[7]"[..])),
        (9, Some(r#"{"x":1}"#), None),
        (2, None, None),
    ] {
        let found = bench
            .history
            .look_up(lookup("ann", room))
            .await
            .unwrap()
            .unwrap();
        assert_eq!(found.id, "second");
        let call = &found.calls[0];
        assert_eq!(call.arguments.as_deref(), arguments, "{room}");
        assert_eq!(
            call.result.as_ref().map(|(_, body)| &body[..]),
            result,
            "{room}"
        );
    }
    assert!(
        bench
            .history
            .look_up(lookup("bob", 10))
            .await
            .unwrap()
            .is_none()
    );
}

#[tokio::test]
async fn a_call_is_on_record_before_it_is_sent_and_again_when_it_has_ended() {
    let bench = Bench::new();
    let journal = Journal::new(bench.history.clone(), run("only"));
    let recorded = || {
        let calls = bench.history.calls("only").unwrap().into_iter();
        Vec::from_iter(calls.map(|call| json!([call.state, call.arguments, call.result])))
    };
    let mut start = CallStart {
        capability: "post",
        fingerprint: "post",
        identity: Arc::new(Identity::default()),
        safety: Safety::Once,
        replaces: None,
        index: None,
        arguments: "[1]".into(),
    };

    let open = journal.begin(&mut start, true, |_| {}).await.unwrap();
    assert_eq!(recorded(), [json!(["unknown", [1], null])]);
    open.end(CallState::Done, Some(("text", "42".into())));
    assert!(
        journal
            .finish("success", None, &TaskTracker::new())
            .await
            .is_none()
    );
    assert_eq!(recorded(), [json!(["done", [1], "42"])]);
}

#[test]
fn a_damaged_file_is_set_aside_and_a_newer_one_is_left_alone() {
    let bench = Bench::new();
    std::fs::write(bench.folder.path().join("history.db"), [b'x'; 4096]).unwrap();
    let error = bench.history.runs(None, 1).unwrap_err().to_string();
    assert!(error.starts_with("the history was damaged"), "{error}");
    bench.record(run("first"), &[], "success");

    bench.sql("PRAGMA user_version = 2");
    let older = History::in_folder(&HistoryConfig::default(), bench.folder.path());
    let error = older.clear().unwrap_err().to_string();
    assert!(
        error.ends_with("it was written by a newer toolplane"),
        "{error}"
    );
    assert_eq!(bench.ids(), ["first"]);
}
