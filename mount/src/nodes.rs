//! Numbers for things that are found by name and never listed. Each is kept while the kernel holds it,
//! so the table is no larger than the kernel's own cache.

use std::collections::HashMap;
use std::hash::Hash;

use fuser::Errno;
use parking_lot::Mutex;

use crate::area::Node;
use crate::error::Result;

/// Maps keys to nodes of one area, with a value beside each.
pub(crate) struct Nodes<K, V> {
    area: u64,
    table: Mutex<Table<K, V>>,
}

struct Table<K, V> {
    by_key: HashMap<K, Node>,
    by_node: HashMap<Node, (K, V, u64)>,
    next: u64,
}

impl<K: Clone + Eq + Hash, V: Clone> Nodes<K, V> {
    /// Numbers below `first` are the area's own.
    pub(crate) fn new(area: u64, first: u64) -> Self {
        Self {
            area,
            table: Mutex::new(Table { by_key: HashMap::new(), by_node: HashMap::new(), next: first }),
        }
    }

    /// The node of `key`, which from now on has `value`.
    pub(crate) fn intern(&self, key: K, value: V) -> Node {
        let table = &mut *self.table.lock();
        let node = *table.by_key.entry(key.clone()).or_insert_with(|| {
            table.next += 1;
            Node::new(self.area, table.next - 1)
        });
        let holds = table.by_node.get(&node).map_or(0, |(.., holds)| *holds);
        table.by_node.insert(node, (key, value, holds));
        node
    }

    pub(crate) fn get(&self, node: Node) -> Result<(K, V)> {
        let table = self.table.lock();
        table
            .by_node
            .get(&node)
            .map(|(key, value, _)| (key.clone(), value.clone()))
            .ok_or(Errno::ESTALE.into())
    }

    pub(crate) fn value(&self, key: &K) -> Option<V> {
        let table = self.table.lock();
        table.by_node.get(table.by_key.get(key)?).map(|(_, value, _)| value.clone())
    }

    /// Gives the node of `from` the key `to`, as the kernel does after a rename.
    pub(crate) fn rename(&self, from: &K, to: K) {
        let table = &mut *self.table.lock();
        let Some(node) = table.by_key.remove(from) else { return };
        table.by_key.insert(to.clone(), node);
        table.by_node.entry(node).and_modify(|(key, ..)| *key = to);
    }

    pub(crate) fn hold(&self, node: Node) {
        if let Some((.., holds)) = self.table.lock().by_node.get_mut(&node) {
            *holds += 1;
        }
    }

    pub(crate) fn release(&self, node: Node, count: u64) {
        let table = &mut *self.table.lock();
        let Some((key, _, holds)) = table.by_node.get_mut(&node) else { return };
        *holds = holds.saturating_sub(count);
        if *holds == 0 {
            if table.by_key.get(key) == Some(&node) {
                table.by_key.remove(key);
            }
            table.by_node.remove(&node);
        }
    }
}
