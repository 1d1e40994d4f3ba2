//! What a statement did besides returning rows.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use ladle_adapters::Traffic;

/// The work that a statement has caused so far.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metrics {
    /// The sources that it read, by name.
    pub sources: Vec<SourceMetrics>,
    /// The most bytes that its operators held at one time, as counted against `memory_limit`.
    pub peak_memory: u64,
    /// The bytes that it wrote to temporary files.
    pub spilled_bytes: u64,
}

impl Metrics {
    /// The rows received from all sources.
    pub fn rows(&self) -> u64 {
        self.sources.iter().map(|source| source.rows).sum()
    }

    /// The bytes sent to and received from all sources.
    pub fn bytes(&self) -> u64 {
        self.sources.iter().map(|source| source.bytes).sum()
    }
}

/// The work that a statement has caused at one source.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceMetrics {
    /// The source's name.
    pub name: String,
    /// The queries that the plan sent.
    pub queries: u64,
    /// The rows that they returned.
    pub rows: u64,
    /// The bytes sent and received, those of samples for statistics included.
    pub bytes: u64,
}

/// A view of a statement's work from outside, also before it has a result: while it loads statistics,
/// counts rows, or runs `EXPLAIN ANALYZE` or `ANALYZE`. Clones see the same statement.
///
/// ```no_run
/// # async fn example(mut session: ladle::Session) -> ladle::Result<()> {
/// let progress = ladle::Progress::default();
/// let seen = progress.clone();
/// tokio::spawn(async move { println!("{} bytes so far", seen.metrics().bytes()) });
/// progress.watch(session.run("ANALYZE crm.customers")).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<Mutex<Arc<Report>>>);

tokio::task_local! {
    static WATCHER: Progress;
}

impl Progress {
    /// Runs `work`, and from then on follows the last statement that it started.
    pub async fn watch<T>(&self, work: impl Future<Output = T>) -> T {
        WATCHER.scope(self.clone(), work).await
    }

    /// The work that the statement has caused so far, reading its result included.
    pub fn metrics(&self) -> Metrics {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).metrics()
    }
}

/// Collects a running statement's metrics and notices.
#[derive(Debug, Default)]
pub(crate) struct Report {
    meters: Mutex<BTreeMap<String, Arc<Meter>>>,
    notices: Mutex<Vec<String>>,
    pub peak_memory: AtomicU64,
    pub spilled_bytes: AtomicU64,
}

#[derive(Debug, Default)]
pub(crate) struct Meter {
    pub queries: AtomicU64,
    pub rows: AtomicU64,
    pub traffic: Arc<Traffic>,
}

impl Report {
    /// A new report, which is shown to the [`Progress`] that watches this task, if one does.
    pub fn start() -> Arc<Self> {
        let report = Arc::<Self>::default();
        let show = |watcher: &Progress| {
            *watcher.0.lock().unwrap_or_else(PoisonError::into_inner) = report.clone();
        };
        let _ = WATCHER.try_with(show);
        report
    }

    pub fn meter(&self, source: &str) -> Arc<Meter> {
        self.meters
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(source.to_owned())
            .or_default()
            .clone()
    }

    pub fn metrics(&self) -> Metrics {
        let meters = self.meters.lock().unwrap_or_else(PoisonError::into_inner);
        let sources = meters.iter().map(|(name, meter)| SourceMetrics {
            name: name.clone(),
            queries: meter.queries.load(Ordering::Relaxed),
            rows: meter.rows.load(Ordering::Relaxed),
            bytes: meter.traffic.sent() + meter.traffic.received(),
        });
        Metrics {
            sources: sources.filter(|source| source.queries + source.bytes > 0).collect(),
            peak_memory: self.peak_memory.load(Ordering::Relaxed),
            spilled_bytes: self.spilled_bytes.load(Ordering::Relaxed),
        }
    }

    /// Tells the user something about the answer, once.
    pub fn notify(&self, notice: String) {
        let mut notices = self.notices.lock().unwrap_or_else(PoisonError::into_inner);
        if !notices.contains(&notice) {
            notices.push(notice);
        }
    }

    pub fn rewrite_notices(&self, rewrite: fn(&str) -> String) {
        for notice in self.notices.lock().unwrap_or_else(PoisonError::into_inner).iter_mut() {
            *notice = rewrite(notice);
        }
    }

    pub fn notices(&self) -> Vec<String> {
        self.notices.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
