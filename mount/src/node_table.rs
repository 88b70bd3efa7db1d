//! Numbers for things that are found by name and never listed. Each is kept while the kernel holds it,
//! so the table is no larger than the kernel's own cache.

use std::collections::HashMap;
use std::hash::Hash;

use fuser::Errno;
use parking_lot::Mutex;

use crate::error::Result;
use crate::node::Node;

/// Maps keys to nodes of one area, with a value beside each.
pub(crate) struct NodeTable<K, V> {
    area: u64,
    table: Mutex<Table<K, V>>,
}

struct Table<K, V> {
    by_key: HashMap<K, Node>,
    by_node: HashMap<Node, Row<K, V>>,
    next: u64,
}

struct Row<K, V> {
    key: K,
    value: V,
    /// How often the kernel has been told of the node, less what it has forgotten.
    holds: u64,
}

impl<K: Clone + Eq + Hash, V: Clone> NodeTable<K, V> {
    /// Numbers below `first` are the area's own.
    pub(crate) fn new(area: u64, first: u64) -> Self {
        let table = Table {
            by_key: HashMap::new(),
            by_node: HashMap::new(),
            next: first,
        };
        Self {
            area,
            table: Mutex::new(table),
        }
    }

    /// The node of `key`, which from now on has `value`.
    pub(crate) fn intern(&self, key: K, value: V) -> Node {
        let table = &mut *self.table.lock();
        let node = *table.by_key.entry(key.clone()).or_insert_with(|| {
            let node = Node::new(self.area, table.next);
            table.next += 1;
            node
        });
        let holds = table.by_node.get(&node).map_or(0, |row| row.holds);
        table.by_node.insert(node, Row { key, value, holds });
        node
    }

    pub(crate) fn get(&self, node: Node) -> Result<(K, V)> {
        let table = self.table.lock();
        let row = table.by_node.get(&node).ok_or(Errno::ESTALE)?;
        Ok((row.key.clone(), row.value.clone()))
    }

    pub(crate) fn value(&self, key: &K) -> Option<V> {
        let table = self.table.lock();
        let node = table.by_key.get(key)?;
        let row = table.by_node.get(node)?;
        Some(row.value.clone())
    }

    /// Gives the node of `from` the key `to`, as the kernel does after a rename.
    pub(crate) fn rename(&self, from: &K, to: K) {
        let table = &mut *self.table.lock();
        let Some(node) = table.by_key.remove(from) else {
            return;
        };
        table.by_key.insert(to.clone(), node);
        if let Some(row) = table.by_node.get_mut(&node) {
            row.key = to;
        }
    }

    pub(crate) fn hold(&self, node: Node) {
        if let Some(row) = self.table.lock().by_node.get_mut(&node) {
            row.holds += 1;
        }
    }

    pub(crate) fn release(&self, node: Node, count: u64) {
        let table = &mut *self.table.lock();
        let Some(row) = table.by_node.get_mut(&node) else {
            return;
        };
        row.holds = row.holds.saturating_sub(count);
        if row.holds > 0 {
            return;
        }
        // A rename may have given the key to another node.
        if table.by_key.get(&row.key) == Some(&node) {
            table.by_key.remove(&row.key);
        }
        table.by_node.remove(&node);
    }
}
