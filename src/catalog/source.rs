//! One attached source.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use ladle_adapters::{Adapter, SourceError, TableName};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Error;

type Fact = Arc<dyn Any + Send + Sync>;

pub(crate) struct Source {
    pub name: String,
    pub adapter: Arc<dyn Adapter>,
    facts: Mutex<HashMap<(TableName, String), Fact>>,
}

impl Source {
    pub fn new(name: String, adapter: Arc<dyn Adapter>) -> Self {
        Self { name, adapter, facts: Mutex::default() }
    }

    /// Names this source in one of its adapter's errors.
    pub fn error(&self, error: SourceError) -> Error {
        Error::from_source(&self.name, error)
    }

    /// The statistic that was last remembered under `subject` for a table.
    pub fn recall<T>(&self, table: &TableName, subject: &str) -> Option<Arc<T>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        let facts = self.facts.lock().unwrap_or_else(PoisonError::into_inner);
        facts.get(&(table.clone(), subject.to_owned()))?.clone().downcast().ok()
    }

    /// Keeps a statistic for later statements, and in the catalog file if there is one.
    pub fn remember<T>(&self, table: &TableName, subject: &str, fact: Arc<T>)
    where
        T: Serialize + Send + Sync + 'static,
    {
        let mut facts = self.facts.lock().unwrap_or_else(PoisonError::into_inner);
        facts.insert((table.clone(), subject.to_owned()), fact);
    }

    /// Drops all statistics of a table.
    pub fn forget(&self, table: &TableName) {
        self.facts.lock().unwrap_or_else(PoisonError::into_inner).retain(|(name, _), _| name != table);
    }
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}
