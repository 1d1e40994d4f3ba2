//! Makes Arrow batches in memory a source, and joins them with a SQLite file. Run it with
//! `cargo run --example custom_adapter`.

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{self, Write};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use ladle::Engine;
use ladle::adapter::{
    Adapter, BatchStream, Column, Reader, SourceError, SourceErrorKind, SourceQuery, SourceResult, Table,
    TableEntry, TableKind, TableName, Traffic, async_trait,
};
use ladle::arrow::array::{ArrayRef, StringArray};
use ladle::arrow::datatypes::FieldRef;
use ladle::arrow::record_batch::{RecordBatch, RecordBatchOptions};
use ladle::format::{Format, Options, Writer};

/// The tables never change, so a clone is a snapshot.
#[derive(Clone)]
struct Memory(BTreeMap<TableName, RecordBatch>);

impl Memory {
    fn table(&self, name: &TableName) -> SourceResult<&RecordBatch> {
        let missing = || SourceError::new(SourceErrorKind::NotFound, format!("there is no table {name}"));
        self.0.get(name).ok_or_else(missing)
    }
}

/// These three methods make an adapter that scans. Ladle does the rest of each query.
#[async_trait]
impl Adapter for Memory {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        Ok(self.0.keys().map(|name| TableEntry::new(name.clone(), TableKind::Table)).collect())
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        let column =
            |field: &FieldRef| Column::new(field.name(), field.data_type().clone(), field.is_nullable());
        Ok(Table::new(name.clone(), self.table(name)?.schema().fields().iter().map(column).collect()))
    }

    async fn reader(&self, _traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Reader for Memory {
    async fn read(&mut self, query: &SourceQuery) -> SourceResult<BatchStream> {
        let unsupported = || SourceError::new(SourceErrorKind::Unsupported, "it only scans");
        let (table, columns) = query.as_plain_scan().ok_or_else(unsupported)?;
        let wanted = self.table(&table.name)?.project(&columns)?;
        // For `count(*)` no column is wanted, but the number of rows still is.
        let rows = RecordBatchOptions::new().with_row_count(Some(wanted.num_rows()));
        let batch = RecordBatch::try_new_with_options(query.schema(), wanted.columns().to_vec(), &rows)?;
        Ok(stream::iter([Ok(batch)]).boxed())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    run(&mut io::stdout()).await
}

pub async fn run(out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    let text = |values: [&str; 3]| Arc::new(StringArray::from_iter_values(values)) as ArrayRef;
    let currencies = RecordBatch::try_from_iter([
        ("code", text(["EUR", "JPY", "PEN"])),
        ("name", text(["Euro", "Yen", "Sol"])),
    ])?;
    let file = tempfile::NamedTempFile::new()?;
    rusqlite::Connection::open(&file)?.execute_batch(
        "CREATE TABLE payments (currency TEXT, amount INTEGER);
         INSERT INTO payments VALUES ('EUR', 40), ('JPY', 1200), ('EUR', 25)",
    )?;

    let engine = Engine::new();
    let memory = Memory(BTreeMap::from([(TableName::bare("currencies"), currencies)]));
    engine.attach_adapter("memory", Arc::new(memory)).await?;
    engine.attach("shop", &file.path().to_string_lossy()).await?;

    let sql = "SELECT c.name, sum(p.amount) AS total
               FROM shop.payments p JOIN memory.currencies c ON c.code = p.currency
               GROUP BY c.name ORDER BY total DESC";
    let mut result = engine.session().run(sql).await?;
    let mut csv = Writer::new(out, result.schema(), &Options::new(Format::Csv))?;
    while let Some(batch) = result.try_next().await? {
        csv.write(&batch)?;
    }
    csv.finish()?;

    engine.close().await;
    Ok(())
}
