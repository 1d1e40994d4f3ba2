//! The stand-in for a saved source whose URL cannot be opened in this run.

use std::sync::Arc;

use ladle_adapters::{
    Adapter, Reader, SourceError, SourceResult, Table, TableEntry, TableName, Traffic, async_trait,
};

/// Answers every use with the reason.
pub(super) struct Unopened(pub SourceError);

#[async_trait]
impl Adapter for Unopened {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        Err(self.0.clone())
    }

    async fn describe(&self, _: &TableName) -> SourceResult<Table> {
        Err(self.0.clone())
    }

    async fn reader(&self, _: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        Err(self.0.clone())
    }
}
