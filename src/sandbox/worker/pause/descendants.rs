//! Stopping and resuming every process below one, as Linux's `/proc` shows them. Both block.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// A process that waits for a disk stops only afterwards, which is not worth waiting for.
const MAX_ROUNDS: usize = 50;
const BETWEEN_ROUNDS: Duration = Duration::from_millis(2);

#[derive(Debug, PartialEq)]
struct Status {
    id: u32,
    parent: u32,
    is_at_rest: bool,
}

pub fn stop(root: u32) {
    // Until it has stopped, a process can start another or resume a stopped one. So this looks again until all is still.
    let mut signalled = HashSet::new();
    for _ in 0..MAX_ROUNDS {
        let mut is_still = true;
        for process in below(root) {
            let is_new = signalled.insert(process.id);
            is_still &= process.is_at_rest && !is_new;
            signal(process.id, libc::SIGSTOP);
        }
        if is_still {
            return;
        }
        std::thread::sleep(BETWEEN_ROUNDS);
    }
}

pub fn resume(root: u32) {
    for process in below(root) {
        signal(process.id, libc::SIGCONT);
    }
}

fn signal(id: u32, signal: i32) {
    // SAFETY: the call takes no pointer, and fails harmlessly if the process has ended.
    unsafe { libc::kill(id as libc::pid_t, signal) };
}

fn below(root: u32) -> Vec<Status> {
    let mut children = HashMap::<u32, Vec<Status>>::new();
    for entry in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        // A process can give itself a name that is not UTF-8.
        let line = std::fs::read(entry.path().join("stat")).unwrap_or_default();
        if let Some(status) = parse(&String::from_utf8_lossy(&line)) {
            children.entry(status.parent).or_default().push(status);
        }
    }
    let mut found = Vec::new();
    let mut parents = vec![root];
    while let Some(parent) = parents.pop() {
        let own = children.remove(&parent).unwrap_or_default();
        parents.extend(own.iter().map(|child| child.id));
        found.extend(own);
    }
    found
}

/// Reads `id (name) state parent ...`, where the name can hold spaces and parentheses.
fn parse(line: &str) -> Option<Status> {
    let (id, _) = line.split_once(' ')?;
    let (_, after_name) = line.rsplit_once(") ")?;
    let mut fields = after_name.split(' ');
    let state = fields.next()?;
    Some(Status {
        id: id.parse().ok()?,
        parent: fields.next()?.parse().ok()?,
        is_at_rest: matches!(state, "T" | "t" | "Z"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_pose_as_the_fields_after_it() {
        let expected = Status {
            id: 12,
            parent: 7,
            is_at_rest: false,
        };
        assert_eq!(parse("12 (a) T 1 (b) R 7 12 12"), Some(expected));
        assert_eq!(parse(""), None);
    }
}
