//! The kernel's side of the adapter. A request goes through these in order:
//!
//! 1. `readers` decides which thread reads it.
//! 2. `filesystem` turns it into a call on an area, with the help of `flags` and `operations`.
//! 3. `adapter` finds that area, and adds a commit if the mount's options ask for one.
//! 4. `dispatch` runs the call, on that thread or as a task.
//! 5. `reply` turns the result into fuser's answer.

mod adapter;
mod dispatch;
mod export;
mod filesystem;
mod flags;
mod interrupts;
mod operations;
mod readers;
mod reply;
mod tree;

pub(crate) use self::adapter::Adapter;
pub(crate) use self::tree::Tree;
