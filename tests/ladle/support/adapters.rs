//! Real adapters with some ability taken away or falsified, through the public trait alone.
//! Each constructor fits `Fixture::session_through`.

use std::ops::RangeInclusive;
use std::sync::Arc;

use futures::future::BoxFuture;
use ladle::Value;
use ladle::adapter::{
    Adapter, Admission, BatchStream, Capabilities, CatalogBucket, CatalogHistogram, CatalogStatistics,
    ChangeMarker, Expr, ReadAs, Reader, SourceQuery, SourceResult, Support, Table, TableEntry, TableName,
    Traffic, async_trait,
};
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// An adapter with only the three required methods. It panics on any query but a plain scan.
pub fn scan_only(inner: Arc<dyn Adapter>) -> Arc<dyn Adapter> {
    Arc::new(ScanOnly(inner))
}

/// An adapter whose catalog knows nothing.
pub fn without_statistics(inner: Arc<dyn Adapter>) -> Arc<dyn Adapter> {
    with_statistics(inner, |_| CatalogStatistics::default())
}

/// An adapter whose catalog says what `report` does. Ladle checks a row count against the table
/// unless the first column has a NULL fraction, as it has in [`evenly_spread`].
pub fn with_statistics(
    inner: Arc<dyn Adapter>,
    report: impl Fn(&Table) -> CatalogStatistics + Send + Sync + 'static,
) -> Arc<dyn Adapter> {
    Arc::new(Altered { inner, report: Some(Box::new(report)), before_read: None })
}

/// An adapter that waits for `work` before each call of a reader.
pub fn before_each_read(
    inner: Arc<dyn Adapter>,
    work: impl Fn() -> BoxFuture<'static, ()> + Send + Sync + 'static,
) -> Arc<dyn Adapter> {
    Arc::new(Altered { inner, report: None, before_read: Some(Arc::new(work)) })
}

/// An adapter whose catalog is random nonsense, the same for each seed and table name.
pub fn with_absurd_statistics(inner: Arc<dyn Adapter>, seed: u64) -> Arc<dyn Adapter> {
    with_statistics(inner, move |table| {
        let seed = table.name.table.bytes().fold(seed, |hash, byte| hash.wrapping_mul(31) ^ u64::from(byte));
        absurd(table, &mut ChaCha8Rng::seed_from_u64(seed))
    })
}

/// Statistics of so many rows, in which every column has the values from 1 to `distinct` equally often.
pub fn evenly_spread(table: &Table, rows: f64, distinct: u32) -> CatalogStatistics {
    let mut histogram = CatalogHistogram::default();
    (histogram.null_fraction, histogram.distinct) = (Some(0.0), Some(distinct.into()));
    histogram.buckets = vec![CatalogBucket::new(Value::Int(1), Value::Int(distinct.into()), 1.0)];
    let mut statistics = CatalogStatistics::default();
    statistics.rows = Some(rows);
    statistics.columns = (0..table.columns.len()).map(|column| (column, histogram.clone())).collect();
    statistics
}

fn absurd(table: &Table, rng: &mut ChaCha8Rng) -> CatalogStatistics {
    const NUMBERS: [f64; 10] = [f64::NAN, f64::INFINITY, -1.0, 0.0, 1e-9, 0.01, 0.5, 1.0, 7.0, 1e12];
    let number = |rng: &mut ChaCha8Rng| *NUMBERS.choose(rng).unwrap();
    let value =
        |rng: &mut ChaCha8Rng| Value::Int(rng.random_range(-5..20) * 10i128.pow(rng.random_range(0..6)));
    let mut statistics = evenly_spread(table, *[1.0, 30.0, 1e5, 1e13].choose(rng).unwrap(), 1);
    for histogram in statistics.columns.values_mut() {
        (histogram.null_fraction, histogram.distinct) = (Some(number(rng)), Some(number(rng)));
        histogram.width = Some(number(rng));
        histogram.common = (0..3).map(|_| (value(rng), number(rng))).collect();
        histogram.buckets.extend((0..4).map(|_| CatalogBucket::new(value(rng), value(rng), number(rng))));
    }
    statistics
}

struct ScanOnly(Arc<dyn Adapter>);

#[async_trait]
impl Adapter for ScanOnly {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        self.0.list_tables().await
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        self.0.describe(name).await
    }

    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        Ok(Box::new(ScanOnlyReader(self.0.reader(traffic).await?)))
    }
}

struct ScanOnlyReader(Box<dyn Reader>);

#[async_trait]
impl Reader for ScanOnlyReader {
    async fn read(&mut self, query: &SourceQuery) -> SourceResult<BatchStream> {
        // By calling a column loosely typed, an adapter takes on the other ways to read it.
        let mut typed = query.clone();
        for output in &mut typed.outputs {
            if matches!(output.expr, Expr::Column { table, column } if query.tables[table].columns[column].loosely_typed)
            {
                output.read_as = ReadAs::Typed;
            }
        }
        assert!(typed.as_plain_scan().is_some(), "an adapter that only scans was sent {query:?}");
        self.0.read(query).await
    }
}

type Report = Box<dyn Fn(&Table) -> CatalogStatistics + Send + Sync>;
type Work = Arc<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>;

struct Delayed(Box<dyn Reader>, Work);

#[async_trait]
impl Reader for Delayed {
    async fn read(&mut self, query: &SourceQuery) -> SourceResult<BatchStream> {
        self.1().await;
        self.0.read(query).await
    }

    async fn row_id_ranges(&mut self, table: &Table) -> SourceResult<Option<Vec<RangeInclusive<i128>>>> {
        self.1().await;
        self.0.row_id_ranges(table).await
    }
}

struct Altered {
    inner: Arc<dyn Adapter>,
    report: Option<Report>,
    before_read: Option<Work>,
}

#[async_trait]
impl Adapter for Altered {
    async fn statistics(&self, table: &Table, columns: &[usize]) -> SourceResult<CatalogStatistics> {
        match &self.report {
            Some(report) => Ok(report(table)),
            None => self.inner.statistics(table, columns).await,
        }
    }

    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        self.inner.list_tables().await
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        self.inner.describe(name).await
    }

    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        let reader = self.inner.reader(traffic).await?;
        Ok(match &self.before_read {
            Some(work) => Box::new(Delayed(reader, work.clone())),
            None => reader,
        })
    }

    async fn admit(&self, readers: usize) -> SourceResult<Admission> {
        self.inner.admit(readers).await
    }

    async fn check_connection(&self) -> SourceResult<()> {
        self.inner.check_connection().await
    }

    fn capabilities(&self) -> Capabilities {
        self.inner.capabilities()
    }

    fn condition_support(&self, query: &SourceQuery, condition: &Expr) -> Support {
        self.inner.condition_support(query, condition)
    }

    fn accepts(&self, query: &SourceQuery) -> bool {
        self.inner.accepts(query)
    }

    fn explain(&self, query: &SourceQuery) -> String {
        self.inner.explain(query)
    }

    async fn analyze_at_source(&self, table: &Table) -> SourceResult<()> {
        self.inner.analyze_at_source(table).await
    }

    async fn change_marker(&self, table: &Table) -> SourceResult<Option<ChangeMarker>> {
        self.inner.change_marker(table).await
    }

    async fn close(&self) {
        self.inner.close().await;
    }
}
