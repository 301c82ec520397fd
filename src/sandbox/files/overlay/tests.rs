//! Operations at random, judged by a second folder that really gets them.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use proptest::prelude::*;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{FileStep, Overlay, rehearse};
use crate::config::Config;
use crate::sandbox::files::OpenFiles;
use crate::sandbox::files::workspace::Workspace;
use crate::sandbox::protocol::FileOperation;

fn folder() -> (TempDir, Arc<Workspace>) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(folder.path().join("d/d")).unwrap();
    for file in ["a", "d/a", "d/d/b"] {
        std::fs::write(folder.path().join(file), file).unwrap();
    }
    let text = format!(
        "workspace = {{ path = {:?}, access = 'write' }}",
        folder.path()
    );
    let config = Config::parse(&text, "toolplane.toml".as_ref()).unwrap();
    (folder, Arc::new(Workspace::new(&config)))
}

fn contents(folder: &Path) -> BTreeMap<String, Option<Vec<u8>>> {
    let entries = walkdir::WalkDir::new(folder).into_iter().flatten();
    let entry = |path: &Path| {
        (
            path.strip_prefix(folder).unwrap().display().to_string(),
            std::fs::read(path).ok(),
        )
    };
    entries.map(|it| entry(it.path())).collect()
}

/// What the snippet can tell of the answer, apart from the number of an error.
fn perform(operation: &Value, workspace: &Arc<Workspace>, overlay: Option<&mut Overlay>) -> Value {
    let parsed: FileOperation = serde_json::from_value(operation.clone()).unwrap();
    let reply = parsed.perform(
        b"xy",
        workspace,
        &HashSet::new(),
        &mut OpenFiles::default(),
        overlay,
    );
    let answer = json!(reply.answer);
    json!([
        answer["errno"].is_string(),
        answer["entries"],
        answer["directory"],
        reply.body.to_vec()
    ])
}

/// A null stands for a planned call.
fn operations() -> impl Strategy<Value = Vec<Value>> {
    let path = || "(d/|e/|d/d/|){1}[abde]".prop_map(|path| format!("/workspace/{path}"));
    let action =
        "create|create|append|write|truncate|mkdir|unlink|rmdir|rename|rename|list|read|stat|call";
    let operation = (action, path(), path(), 0..4).prop_map(|(action, path, to, number)| match &*action {
        "call" => Value::Null,
        _ => json!({"do": action, "path": path, "to": to, "offset": number, "size": number, "length": 99}),
    });
    proptest::collection::vec(operation, 0..60)
}

fn plan(
    operations: &[Value],
    workspace: &Arc<Workspace>,
    applied: &[FileStep],
) -> (Overlay, Vec<Value>) {
    let mut overlay = Overlay::new(workspace.clone(), 1 << 20);
    assert_eq!(overlay.rewind(applied), [""; 0]);
    let mut answers = Vec::new();
    for operation in operations {
        match operation {
            Value::Null => assert!(overlay.record_for_call(0).is_ok()),
            _ => answers.push(perform(operation, workspace, Some(&mut overlay))),
        }
    }
    (overlay, answers)
}

fn apply(steps: &[FileStep], workspace: &Arc<Workspace>) {
    rehearse(steps, workspace).unwrap();
    for step in steps {
        step.make(workspace).unwrap();
        assert!(step.clone().settle(workspace).unwrap());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn two_stages_answer_and_end_as_the_real_folder_does(first in operations(), second in operations()) {
        let (plain, plain_workspace) = folder();
        let (planned, workspace) = folder();
        let before = contents(planned.path());
        let (mut overlay, _) = plan(&first, &workspace, &[]);
        prop_assert_eq!(contents(planned.path()), before);
        let applied = overlay.all_steps().ok().unwrap();
        apply(&applied, &workspace);

        // The calls of the first stage are replayed now, and not planned.
        let again = first.into_iter().filter(|it| !it.is_null());
        let all = Vec::from_iter(again.chain(second));
        let (mut overlay, answers) = plan(&all, &workspace, &applied);
        let real = all.iter().filter(|it| !it.is_null()).map(|it| perform(it, &plain_workspace, None));
        prop_assert_eq!(answers, Vec::from_iter(real));
        apply(&overlay.all_steps().ok().unwrap(), &workspace);
        prop_assert_eq!(contents(planned.path()), contents(plain.path()));
    }
}
