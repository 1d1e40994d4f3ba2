//! The statistics of one source's tables: values of any type, in memory and as JSON in the store.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ladle_adapters::TableName;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backlog::FactChange;
use super::lock;
use super::saved::SourceId;
use super::store::Store;
use crate::error::Result;

type Fact = Arc<dyn Any + Send + Sync>;

#[derive(Default)]
struct TableFacts {
    /// `None` records that the store has nothing usable either.
    by_subject: HashMap<String, Option<Fact>>,
    /// The store's rows are void, though their deletion may still be queued.
    forgotten: bool,
    /// What a database had for each subject that has not been recalled yet. A file is asked as they are needed.
    fetched: HashMap<String, String>,
    /// Counts the changes that others have made in the database, and tells how many of them `fetched` includes.
    changes: u64,
    fetched_after: Option<u64>,
    own_changes: u64,
}

#[derive(Default)]
pub(super) struct Facts {
    tables: Mutex<HashMap<TableName, TableFacts>>,
    store: Option<(Store, SourceId)>,
}

impl Facts {
    pub fn saved_in(store: Store, id: SourceId) -> Self {
        Self { tables: Mutex::default(), store: Some((store, id)) }
    }

    /// Gets a table's statistics from a database, unless those in memory are as new.
    pub async fn fetch(&self, table: &TableName) -> Result<()> {
        let Some((Store::Postgres(database), source)) = &self.store else { return Ok(()) };
        let (changes, own_changes) = match lock(&self.tables).entry(table.clone()).or_default() {
            known if known.fetched_after == Some(known.changes) => return Ok(()),
            known => (known.changes, known.own_changes),
        };
        let fetched = database.facts(*source, table).await?;
        let mut tables = lock(&self.tables);
        let known = tables.entry(table.clone()).or_default();
        // What this process has saved meanwhile is newer than the answer.
        if known.fetched_after < Some(changes) && known.own_changes == own_changes {
            (known.by_subject, known.forgotten) = (HashMap::new(), false);
            (known.fetched, known.fetched_after) = (fetched, Some(changes));
        }
        Ok(())
    }

    /// The same for a query, which can do without.
    pub async fn fetch_if_prompt(&self, table: &TableName) {
        if let Some((Store::Postgres(database), _)) = &self.store {
            database.if_prompt(self.fetch(table)).await;
        }
    }

    /// They stay in use until the next [`fetch`](Self::fetch), so a statement that is being planned loses none.
    pub fn outdate(&self, table: &TableName) {
        if let Some(known) = lock(&self.tables).get_mut(table) {
            known.changes += 1;
        }
    }

    pub fn recall<T>(&self, table: &TableName, subject: &str) -> Option<Arc<T>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        let mut tables = lock(&self.tables);
        let TableFacts { by_subject, forgotten, fetched, .. } = tables.entry(table.clone()).or_default();
        let fact = by_subject.entry(subject.to_owned()).or_insert_with(|| {
            let json = match self.store.as_ref().filter(|_| !*forgotten)? {
                (Store::File(file), source) => file
                    .fact(*source, table, subject)
                    .inspect_err(|error| tracing::warn!("{error}"))
                    .ok()??,
                (Store::Postgres(_), _) => fetched.remove(subject)?,
            };
            Some(Arc::new(serde_json::from_str::<T>(&json).ok()?))
        });
        fact.clone()?.downcast().ok()
    }

    pub fn remember<T>(&self, table: &TableName, subject: &str, fact: Arc<T>)
    where
        T: Serialize + Send + Sync + 'static,
    {
        let mut tables = lock(&self.tables);
        let known = tables.entry(table.clone()).or_default();
        known.by_subject.insert(subject.to_owned(), Some(fact.clone()));
        let json = Box::new(move || serde_json::to_string(&*fact).ok());
        self.save(table, known, FactChange::Put { subject: subject.to_owned(), json });
    }

    pub fn forget(&self, table: &TableName) {
        let mut tables = lock(&self.tables);
        let known = tables.entry(table.clone()).or_default();
        (known.by_subject, known.forgotten) = (HashMap::new(), true);
        self.save(table, known, FactChange::DeleteAll);
    }

    /// `known` is still locked, so the store sees changes in the order that memory does.
    fn save(&self, table: &TableName, known: &mut TableFacts, change: FactChange) {
        match &self.store {
            // It may have better ones, which could not be fetched.
            Some((Store::Postgres(_), _)) if known.fetched_after.is_none() => {}
            Some((store, source)) => {
                known.own_changes += 1;
                store.queue(*source, table, change);
            }
            None => {}
        }
    }
}
