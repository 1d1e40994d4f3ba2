//! Running one statement and printing what it gives.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use futures::TryStreamExt;
use ladle::Session;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, JoinSet};

use crate::failure::{Failure, note};
use crate::format::{Event, Printer};

/// Enough to keep the query and the printer both busy.
const BATCHES_IN_FLIGHT: usize = 2;

pub struct Shell {
    session: Session,
    printer: Arc<Mutex<Printer>>,
    /// Outlives a cancelled `run`, so that [`Shell::settle`] can wait for it.
    printing: Option<JoinHandle<Result<(), Failure>>>,
    timing: bool,
}

/// What is left of a statement once its rows are printed.
struct Finished {
    session: Session,
    rows: Option<usize>,
    notices: Vec<String>,
}

impl Shell {
    pub fn new(session: Session, printer: Printer, timing: bool) -> Self {
        Self { session, printer: Arc::new(Mutex::new(printer)), printing: None, timing }
    }

    /// Gives the number of rows, if the statement returns any. Dropping the future cancels it.
    ///
    /// The query is a task and the printing a thread, so neither a long computation nor a full pipe
    /// keeps the caller from seeing a signal.
    pub async fn run(&mut self, sql: &str) -> Result<Option<usize>, Failure> {
        let started = Instant::now();
        let is_plan = sql.get(..7).is_some_and(|word| word.eq_ignore_ascii_case("explain"));
        let (sender, receiver) = mpsc::channel(BATCHES_IN_FLIGHT);
        let mut query = JoinSet::new();
        query.spawn(execute(self.session.clone(), sql.to_owned(), sender));
        let (_running, cancelled) = oneshot::channel();
        let printer = self.printer.clone();
        self.printing = Some(tokio::task::spawn_blocking(move || {
            let events = until_cancelled(receiver, cancelled);
            printer.lock().unwrap_or_else(PoisonError::into_inner).print(events, is_plan)
        }));

        let finished = query.join_next().await.expect("one task was spawned");
        self.settle().await?;
        let Finished { session, rows, notices } = finished??;
        self.session = session;
        for notice in notices {
            note(format_args!("notice: {notice}"));
        }
        if self.timing {
            note(format_args!("Time: {:.1} ms", started.elapsed().as_secs_f64() * 1e3));
        }
        Ok(rows.filter(|_| !is_plan))
    }

    /// Waits until nothing more will be printed.
    pub async fn settle(&mut self) -> Result<(), Failure> {
        let Some(printing) = &mut self.printing else { return Ok(()) };
        let outcome = printing.await;
        self.printing = None;
        outcome?
    }

    pub fn has_printed(&self) -> bool {
        self.printer.lock().unwrap_or_else(PoisonError::into_inner).has_printed()
    }
}

/// A cancelled query lets go of its channel only when it next yields, and the prompt must not wait for that.
fn until_cancelled(
    mut events: mpsc::Receiver<Event>,
    mut cancelled: oneshot::Receiver<()>,
) -> impl Iterator<Item = Event> {
    let runtime = Handle::current();
    let next = move || {
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = &mut cancelled => None,
                event = events.recv() => event,
            }
        })
    };
    std::iter::from_fn(next).fuse()
}

async fn execute(
    mut session: Session,
    sql: String,
    printer: mpsc::Sender<Event>,
) -> Result<Finished, Failure> {
    let mut result = session.run(&sql).await?;
    if !result.returns_rows() {
        return Ok(Finished { session, rows: None, notices: result.notices() });
    }
    // A printer that has given up reports its own reason.
    let send = async |event| printer.send(event).await.map_err(|_| Failure::OutputClosed);
    let mut rows = 0;
    send(Event::Start(result.schema())).await?;
    while let Some(batch) = tokio::select! {
        next = result.try_next() => next?,
        () = printer.closed() => return Err(Failure::OutputClosed),
    } {
        rows += batch.num_rows();
        send(Event::Rows(batch)).await?;
    }
    send(Event::End).await?;
    Ok(Finished { session, rows: Some(rows), notices: result.notices() })
}
