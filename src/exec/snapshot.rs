//! A statement's one view of one source.
//!
//! All reads of a source in a statement go through one reader. So they see one snapshot, and a
//! query that names a source a hundred times still holds one connection. A reader runs one query at
//! a time: when a read starts while another is unfinished, the rest of the other is spooled first.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use ladle_adapters::{Reader, SourceQuery, Table};
use tokio::sync::Mutex;

use super::memory::Reservation;
use super::{Batches, spool};
use crate::catalog::Source;
use crate::error::{Error, Result};
use crate::report::Meter;

pub(crate) struct Snapshot {
    source: Arc<Source>,
    meter: Arc<Meter>,
    memory: Reservation,
    started: AtomicBool,
    connection: Mutex<Connection>,
}

#[derive(Default)]
struct Connection {
    reader: Option<Box<dyn Reader>>,
    last_read: Weak<Mutex<Batches>>,
}

impl Snapshot {
    pub(super) fn new(source: Arc<Source>, meter: Arc<Meter>, memory: Reservation) -> Self {
        Self { source, meter, memory, started: AtomicBool::new(false), connection: Mutex::default() }
    }

    pub fn has_started(&self) -> bool {
        self.started.load(Ordering::SeqCst)
    }

    pub async fn read(&self, query: &SourceQuery) -> Result<Batches> {
        let _waiting = self.source.waiting();
        let mut connection = self.connection.lock().await;
        let reader = self.idle_reader(&mut connection).await?;
        self.meter.queries.fetch_add(1, Ordering::Relaxed);
        let batches = reader.read(query).await.map_err(|error| self.source.error(error))?;
        let (source, meter, schema) = (self.source.clone(), self.meter.clone(), query.schema());
        let batches = batches.fuse().map(move |batch| {
            let batch = batch.map_err(|error| source.error(error))?;
            meter.rows.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
            check_types(&batch, &schema, &source)?;
            Ok(batch)
        });
        let read = Arc::new(Mutex::new(batches.boxed()));
        connection.last_read = Arc::downgrade(&read);
        let pull = |(read, source): (Arc<Mutex<Batches>>, Arc<Source>)| async move {
            let _waiting = source.waiting();
            let batch = read.lock().await.try_next().await?;
            Ok(batch.map(|batch| (batch, (read, source))))
        };
        Ok(stream::try_unfold((read, self.source.clone()), pull).boxed())
    }

    pub async fn read_all(&self, query: &SourceQuery) -> Result<RecordBatch> {
        super::batches::collect(self.read(query).await?, &query.schema()).await
    }

    pub async fn row_id_ranges(&self, table: &Table) -> Result<Option<Vec<RangeInclusive<i128>>>> {
        let _waiting = self.source.waiting();
        let mut connection = self.connection.lock().await;
        let reader = self.idle_reader(&mut connection).await?;
        self.meter.queries.fetch_add(1, Ordering::Relaxed);
        reader.row_id_ranges(table).await.map_err(|error| self.source.error(error))
    }

    #[cfg(feature = "cluster")]
    pub async fn share(&self, tables: &[Arc<Table>]) -> Result<ladle_adapters::SharedSnapshot> {
        let _waiting = self.source.waiting();
        let mut connection = self.connection.lock().await;
        let shared = self.idle_reader(&mut connection).await?.share_snapshot(tables).await;
        shared.map_err(|error| self.source.error(error))
    }

    /// Before any read.
    #[cfg(feature = "cluster")]
    pub async fn join(&self, shared: &ladle_adapters::SharedSnapshot, tables: &[Arc<Table>]) -> Result<()> {
        let mut connection = self.connection.lock().await;
        let joined = self.idle_reader(&mut connection).await?.join_snapshot(shared, tables).await;
        joined.map_err(|error| self.source.error(error))
    }

    #[cfg(feature = "cluster")]
    pub async fn set_label(&self, label: u64) -> Result<()> {
        let mut connection = self.connection.lock().await;
        self.idle_reader(&mut connection).await.map(|reader| reader.set_label(label))
    }

    async fn idle_reader<'a>(&self, connection: &'a mut Connection) -> Result<&'a mut Box<dyn Reader>> {
        if let Some(unfinished) = std::mem::take(&mut connection.last_read).upgrade() {
            let mut batches = unfinished.lock().await;
            // Should this wait be dropped halfway, the other read must fail rather than seem complete.
            let lost =
                stream::once(async { Err(Error::internal("a read was interrupted while it was set aside")) });
            let live = std::mem::replace(&mut *batches, lost.boxed());
            *batches = spool::drain(live, &self.memory).await;
        }
        self.started.store(true, Ordering::SeqCst);
        let reader = match connection.reader.take() {
            Some(reader) => reader,
            None => {
                let opened = self.source.adapter.reader(self.meter.traffic.clone()).await;
                opened.map_err(|error| self.source.error(error))?
            }
        };
        Ok(connection.reader.insert(reader))
    }
}

/// An adapter may be a user's own, and a batch of the wrong shape must not be taken for data.
fn check_types(batch: &RecordBatch, schema: &arrow::datatypes::Schema, source: &Source) -> Result<()> {
    let found = batch.columns().iter().map(|array| array.data_type());
    let expected = schema.fields().iter().map(|field| field.data_type());
    if found.clone().eq(expected.clone()) {
        return Ok(());
    }
    let (found, expected): (Vec<_>, Vec<_>) = (found.collect(), expected.collect());
    let message =
        format!("source {}: its adapter returned {found:?} for the columns {expected:?}", source.name);
    Err(Error::new(crate::ErrorKind::Source, message))
}
