//! Whether a stateful server is still as one chain of runs left it.

use parking_lot::Mutex;

use crate::support::text;

/// A streak is a row of calls by one chain of runs to one process. Any other caller ends it, and so does a restart.
#[derive(Default)]
pub struct Streak(Mutex<Option<Current>>);

struct Current {
    chain: String,
    name: String,
}

impl Streak {
    /// Counts a call of this chain, and gives the name of the streak that it is part of.
    pub fn enter(&self, chain: &str) -> String {
        let mut current = self.0.lock();
        current.take_if(|current| current.chain != chain);
        let begin = || Current {
            chain: chain.to_owned(),
            name: text::random_hex::<8>(),
        };
        current.get_or_insert_with(begin).name.clone()
    }

    pub fn is_named(&self, name: &str) -> bool {
        let current = self.0.lock();
        current.as_ref().is_some_and(|current| current.name == name)
    }

    /// The server has lost what it held in memory.
    pub fn end(&self) {
        *self.0.lock() = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_chain_or_a_restart_ends_it_for_good() {
        let streak = Streak::default();
        let first = streak.enter("a");
        assert_eq!(streak.enter("a"), first);
        streak.enter("b");
        let second = streak.enter("a");
        assert!(!streak.is_named(&first) && streak.is_named(&second));
        streak.end();
        assert!(!streak.is_named(&second));
    }
}
