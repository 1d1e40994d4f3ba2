//! One attached source, with what is cached of it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ladle_adapters::{Adapter, SourceError, SourceErrorKind, SourceQuery, Table, TableName};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::OnceCell;

use super::facts::Facts;
use super::listing::Listing;
use super::lock;
use super::saved::SourceId;
use super::store::Store;
use crate::error::{Error, Result};

pub(crate) struct Source {
    pub name: String,
    pub adapter: Arc<dyn Adapter>,
    /// The URL without its password. An adapter that was attached directly has none.
    pub location: Option<String>,
    /// Whether it was read from the store, and not attached in this run.
    pub restored: bool,
    /// Its row in the store.
    pub(super) id: Option<SourceId>,
    /// Replaced to refresh it, so that statements which wait for a listing share one request.
    listing: Mutex<Arc<OnceCell<Result<Arc<Listing>>>>>,
    descriptions: Mutex<HashMap<TableName, Arc<Table>>>,
    pub(super) facts: Facts,
}

impl Source {
    pub fn new(name: String, adapter: Arc<dyn Adapter>) -> Self {
        Self {
            name,
            adapter,
            location: None,
            restored: false,
            id: None,
            listing: Mutex::default(),
            descriptions: Mutex::default(),
            facts: Facts::default(),
        }
    }

    pub(super) fn located_at(self, location: String) -> Self {
        Self { location: Some(location), ..self }
    }

    pub(super) fn saved_in(self, store: Store, id: SourceId) -> Self {
        Self { id: Some(id), facts: Facts::saved_in(store, id), ..self }
    }

    /// Whether it can run a query.
    pub fn accepts(&self, query: &SourceQuery) -> bool {
        self.adapter.capabilities().cover(query) && self.adapter.accepts(query)
    }

    /// Names this source in one of its adapter's errors. A table or column that was not found means
    /// that what is cached is stale, so the next statement asks again.
    pub fn error(&self, error: SourceError) -> Error {
        if error.kind() == SourceErrorKind::NotFound {
            self.drop_descriptions();
        }
        Error::from_source(&self.name, error)
    }

    /// Drops the cached listing and descriptions.
    pub fn drop_descriptions(&self) {
        self.drop_listing();
        lock(&self.descriptions).clear();
    }

    pub(super) fn drop_listing(&self) {
        *lock(&self.listing) = Arc::default();
    }

    pub(super) fn has_listing(&self) -> bool {
        lock(&self.listing).initialized()
    }

    /// A failure is cached too, so that a dead source is not waited for at every bare name.
    pub(super) async fn cached_listing(&self) -> Result<Arc<Listing>> {
        let _waiting = self.waiting();
        let cell = lock(&self.listing).clone();
        let list = async || match self.adapter.list_tables().await {
            Ok(entries) => Ok(Arc::new(Listing::new(entries))),
            Err(error) => Err(Error::from_source(&self.name, error)),
        };
        cell.get_or_init(list).await.clone()
    }

    /// Lists the tables as they are now, and drops their cached descriptions.
    pub async fn fresh_listing(&self) -> Result<Arc<Listing>> {
        self.drop_descriptions();
        self.cached_listing().await
    }

    /// `None` for a listed table that has since been dropped.
    pub async fn describe(&self, name: &TableName) -> Result<Option<Arc<Table>>> {
        if let Some(table) = lock(&self.descriptions).get(name) {
            return Ok(Some(table.clone()));
        }
        let _waiting = self.waiting();
        match self.adapter.describe(name).await {
            Ok(table) => {
                Ok(Some(lock(&self.descriptions).entry(name.clone()).or_insert(table.into()).clone()))
            }
            Err(error) if error.kind() == SourceErrorKind::NotFound => {
                let error = self.error(error);
                // A view over a missing table is still listed, and the source's reason is the useful one.
                let listed =
                    self.cached_listing().await?.named(&name.table).iter().any(|entry| entry.name == *name);
                if listed { Err(error) } else { Ok(None) }
            }
            Err(error) => Err(self.error(error)),
        }
    }

    /// Whether the table is no longer as it was described, in which case what is cached is dropped.
    pub async fn notice_change(&self, table: &Table) -> bool {
        let _waiting = self.waiting();
        let has_changed = match self.adapter.describe(&table.name).await {
            Ok(current) => current != *table,
            Err(error) => error.kind() == SourceErrorKind::NotFound,
        };
        if has_changed {
            self.drop_descriptions();
        }
        has_changed
    }

    /// Makes sure that what is recalled of a table is what a shared catalog has. Finding its name only tries to.
    pub async fn fetch_statistics(&self, table: &TableName) -> Result<()> {
        self.facts.fetch(table).await
    }

    /// The statistic that was last remembered under `subject` for a table.
    pub fn recall<T>(&self, table: &TableName, subject: &str) -> Option<Arc<T>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        self.facts.recall(table, subject)
    }

    /// Keeps a statistic for later statements, and in the store if there is one.
    pub fn remember<T>(&self, table: &TableName, subject: &str, fact: Arc<T>)
    where
        T: Serialize + Send + Sync + 'static,
    {
        self.facts.remember(table, subject, fact);
    }

    /// Drops all statistics of a table.
    pub fn forget(&self, table: &TableName) {
        self.facts.forget(table);
    }
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}
