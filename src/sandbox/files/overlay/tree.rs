//! The workspace as it would be after some changes: what differs, over the real folder. It does no I/O.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, PartialEq)]
pub enum Node<F> {
    Gone,
    /// A new one, which holds only what the tree says.
    Folder,
    /// Whatever the real folder has at this path, which may be nothing.
    Real(PathBuf),
    File(F),
}

/// Paths are relative, and the root is the empty one.
pub struct Tree<F>(BTreeMap<PathBuf, Node<F>>);

impl<F> Default for Tree<F> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

/// Takes out the entry of `folder` and all below it.
pub fn take_below<T>(map: &mut BTreeMap<PathBuf, T>, folder: &Path) -> Vec<(PathBuf, T)> {
    let later = map.range(folder.to_owned()..).map(|(path, _)| path);
    let below = Vec::from_iter(later.take_while(|path| path.starts_with(folder)).cloned());
    below
        .iter()
        .filter_map(|path| map.remove_entry(path))
        .collect()
}

/// What was at `from` or below it replaces all that is at `to` or below it.
pub fn move_below<T>(map: &mut BTreeMap<PathBuf, T>, from: &Path, to: &Path) {
    let moved = take_below(map, from);
    take_below(map, to);
    map.extend(
        moved
            .into_iter()
            .map(|(path, it)| (rebased(&path, from, to), it)),
    );
}

fn rebased(path: &Path, from: &Path, to: &Path) -> PathBuf {
    to.iter()
        .chain(path.iter().skip(from.iter().count()))
        .collect()
}

impl<F: Clone> Tree<F> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn find(&self, path: &Path) -> Node<F> {
        match path
            .ancestors()
            .find_map(|above| self.0.get_key_value(above))
        {
            None => Node::Real(path.to_owned()),
            Some((own, node)) if own == path => node.clone(),
            Some((above, Node::Real(real))) => Node::Real(rebased(path, above, real)),
            Some(_) => Node::Gone,
        }
    }

    pub fn set(&mut self, path: &Path, node: Node<F>) {
        take_below(&mut self.0, path);
        self.0.insert(path.to_owned(), node);
    }

    pub fn rename(&mut self, from: &Path, to: &Path) {
        let node = self.find(from);
        move_below(&mut self.0, from, to);
        self.0.insert(from.to_owned(), Node::Gone);
        self.0.insert(to.to_owned(), node);
    }

    /// The names in a folder of which the tree says anything.
    pub fn changed_in(&self, folder: &Path) -> impl Iterator<Item = (&str, &Node<F>)> {
        let later = self.0.range(folder.to_owned()..);
        let below = later.take_while(move |(path, _)| path.starts_with(folder));
        let own = below.filter(move |(path, _)| path.parent() == Some(folder));
        own.filter_map(|(path, node)| Some((path.file_name()?.to_str()?, node)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_is_moved_takes_along_both_real_files_and_changed_ones() {
        let mut tree = Tree::default();
        tree.set("a/new".as_ref(), Node::File(1));
        tree.set("a/old".as_ref(), Node::Gone);
        tree.set("a-b".as_ref(), Node::File(2));
        tree.rename("a".as_ref(), "b".as_ref());
        tree.set("a".as_ref(), Node::Folder);
        for (path, node) in [
            ("b/new", Node::File(1)),
            ("b/old", Node::Gone),
            ("b/kept/deep", Node::Real("a/kept/deep".into())),
            ("a/kept", Node::Gone),
            ("a-b", Node::File(2)),
            ("c", Node::Real("c".into())),
        ] {
            assert_eq!(tree.find(path.as_ref()), node, "{path}");
        }
        let names = tree.changed_in("b".as_ref()).map(|(name, _)| name);
        assert_eq!(Vec::from_iter(names), ["new", "old"]);
    }
}
