//! A source whose tables are batches in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use ladle::adapter::{
    Adapter, BatchStream, Column, Reader, SourceError, SourceErrorKind, SourceQuery, SourceResult, Table,
    TableEntry, TableKind, TableName, Traffic, async_trait,
};
use ladle::arrow::record_batch::RecordBatch;

#[derive(Clone)]
pub struct Memory(pub Arc<BTreeMap<String, RecordBatch>>);

impl Memory {
    fn batch(&self, name: &TableName) -> SourceResult<&RecordBatch> {
        let missing = || SourceError::new(SourceErrorKind::NotFound, format!("table {name} does not exist"));
        self.0.get(&name.table).ok_or_else(missing)
    }
}

#[async_trait]
impl Adapter for Memory {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        Ok(self.0.keys().map(|name| TableEntry::new(TableName::bare(name), TableKind::Table)).collect())
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        let fields = self.batch(name)?.schema_ref().fields().iter();
        let columns = fields.map(|field| Column::new(field.name(), field.data_type().clone(), true));
        Ok(Table::new(name.clone(), columns.collect()))
    }

    async fn reader(&self, _: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Reader for Memory {
    async fn read(&mut self, query: &SourceQuery) -> SourceResult<BatchStream> {
        let unsupported = || SourceError::new(SourceErrorKind::Unsupported, "it can only scan");
        let (table, columns) = query.as_plain_scan().ok_or_else(unsupported)?;
        Ok(stream::iter([Ok(self.batch(&table.name)?.project(&columns)?)]).boxed())
    }
}
