//! The statistics of one source's tables: values of any type, in memory and as JSON in the file.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ladle_adapters::TableName;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::file::{CatalogFile, FactChange, SourceId};
use super::lock;

type Fact = Arc<dyn Any + Send + Sync>;

#[derive(Default)]
struct TableFacts {
    /// `None` records that the file has nothing usable either.
    by_subject: HashMap<String, Option<Fact>>,
    /// The file's rows are void, though their deletion may still be queued.
    forgotten: bool,
}

#[derive(Default)]
pub(super) struct Facts {
    tables: Mutex<HashMap<TableName, TableFacts>>,
    file: Option<(Arc<CatalogFile>, SourceId)>,
}

impl Facts {
    pub fn saved_in(file: Arc<CatalogFile>, id: SourceId) -> Self {
        Self { tables: Mutex::default(), file: Some((file, id)) }
    }

    pub fn recall<T>(&self, table: &TableName, subject: &str) -> Option<Arc<T>>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        let mut tables = lock(&self.tables);
        let TableFacts { by_subject, forgotten } = tables.entry(table.clone()).or_default();
        let fact = by_subject.entry(subject.to_owned()).or_insert_with(|| {
            let (file, source) = self.file.as_ref().filter(|_| !*forgotten)?;
            let json =
                file.fact(*source, table, subject).inspect_err(|error| tracing::warn!("{error}")).ok()??;
            Some(Arc::new(serde_json::from_str::<T>(&json).ok()?))
        });
        fact.clone()?.downcast().ok()
    }

    pub fn remember<T>(&self, table: &TableName, subject: &str, fact: Arc<T>)
    where
        T: Serialize + Send + Sync + 'static,
    {
        // Held while queueing, so that the file sees changes in the order that memory does.
        let mut tables = lock(&self.tables);
        tables.entry(table.clone()).or_default().by_subject.insert(subject.to_owned(), Some(fact.clone()));
        if let Some((file, source)) = &self.file {
            let json = Box::new(move || serde_json::to_string(&*fact).ok());
            file.queue(*source, table, FactChange::Put { subject: subject.to_owned(), json });
        }
    }

    pub fn forget(&self, table: &TableName) {
        let mut tables = lock(&self.tables);
        tables.insert(table.clone(), TableFacts { by_subject: HashMap::new(), forgotten: true });
        if let Some((file, source)) = &self.file {
            file.queue(*source, table, FactChange::DeleteAll);
        }
    }
}
