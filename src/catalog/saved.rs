//! The sources, views and functions as a store has them.

use std::collections::HashMap;

use super::names::fold;
use super::{Function, View};

/// Never reused: once a name points elsewhere, a process that still has the old source cannot save
/// statistics under it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SourceId(pub i64);

pub(super) struct SavedSource {
    pub id: SourceId,
    pub name: String,
    pub url: String,
}

/// All that a store defines at one moment.
pub(super) struct Definitions {
    /// Greater for a later moment.
    pub generation: u64,
    pub sources: Vec<SavedSource>,
    /// The last source that was detached under each folded name.
    pub detached: HashMap<String, SourceId>,
    pub views: Vec<View>,
    pub functions: Vec<Function>,
}

/// One change. Without `replace`, a name that is taken stays as it is.
pub(super) enum Edit {
    SaveSource { name: String, url: String, replace: bool },
    DeleteSource(String),
    SaveView { view: View, replace: bool },
    DeleteView(String),
    SaveFunction { name: String, sql: String, replace: bool },
    DeleteFunction(String),
}

impl Definitions {
    pub fn source(&self, name: &str) -> Option<&SavedSource> {
        let key = fold(name);
        self.sources.iter().find(|saved| fold(&saved.name) == key)
    }
}

impl Edit {
    /// The same name and URL keep their statistics.
    pub fn is_part_of(&self, definitions: &Definitions) -> bool {
        matches!(self, Self::SaveSource { name, url, .. }
            if definitions.source(name).is_some_and(|saved| saved.url == *url))
    }
}
