//! Lets a timeout, Ctrl-C or a dropped result stop a computation that never waits for a source.
//!
//! Work stops by being dropped, which can happen only between polls. So operators [`pause`] between
//! batches. That is not enough for a join with a filter, which may test billions of pairs and emit none:
//! it is polled [`aside`], where nobody has to wait for it, and its filter looks whether it is still wanted.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use arrow::datatypes::DataType;
use async_fn_stream::try_fn_stream;
use datafusion::logical_expr::{ColumnarValue, Expr, Volatility, create_udf};
use futures::StreamExt;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::Batches;
use crate::catalog::Waits;
use crate::error::{Error, Result};
use crate::plan::Node;

const TIME_SLICE: Duration = Duration::from_millis(10);

thread_local! {
    static LAST_PAUSE: Cell<Instant> = Cell::new(Instant::now());
    /// Of the stream that this thread is polling [`aside`].
    static DROPPED: RefCell<Option<CancellationToken>> = const { RefCell::new(None) };
}

/// Yields if this thread has not done so lately.
pub(super) async fn pause() {
    if LAST_PAUSE.get().elapsed() >= TIME_SLICE {
        LAST_PAUSE.set(Instant::now());
        tokio::task::yield_now().await;
    }
}

/// The batches of `node`, in a form that can always be dropped at once.
pub(super) fn droppable(node: &Node, batches: Batches) -> Batches {
    match node {
        Node::Join(join) if !join.filter.is_empty() => aside(batches),
        _ => batches,
    }
}

/// Fails within a stream that is polled [`aside`] and has been dropped. Nobody sees the error.
pub(super) fn check_wanted() -> Result<()> {
    if DROPPED.with_borrow(|dropped| dropped.as_ref().is_some_and(CancellationToken::is_cancelled)) {
        return Err(Error::internal("a join went on after it was dropped"));
    }
    Ok(())
}

/// A join's filter, with [`check_wanted`] at each evaluation.
pub(super) fn checked(filter: Expr) -> Expr {
    let pass = |arguments: &[ColumnarValue]| {
        check_wanted().map_err(Error::into_engine)?;
        Ok(arguments[0].clone())
    };
    let truth = DataType::Boolean;
    create_udf("while_wanted", vec![truth.clone()], truth, Volatility::Stable, Arc::new(pass))
        .call(vec![filter])
}

/// Makes each poll on a blocking thread. None is kept while the stream waits, so they cannot run out.
fn aside(mut batches: Batches) -> Batches {
    try_fn_stream(|out| async move {
        let (alarm, dropped) = (Arc::new(Alarm::default()), CancellationToken::new());
        let _on_drop = dropped.clone().drop_guard();
        loop {
            let (waker, dropped, waits) = (Waker::from(alarm.clone()), dropped.clone(), Waits::current());
            let poll = move || {
                DROPPED.set(Some(dropped));
                let polled =
                    Waits::during(waits, || batches.poll_next_unpin(&mut Context::from_waker(&waker)));
                DROPPED.set(None);
                (batches, polled)
            };
            let (returned, polled) = tokio::task::spawn_blocking(poll).await.map_err(Error::internal)?;
            batches = returned;
            match polled {
                Poll::Pending => alarm.0.notified().await,
                Poll::Ready(Some(batch)) => out.emit(batch?).await,
                Poll::Ready(None) => return Ok(()),
            }
        }
    })
    .boxed()
}

#[derive(Default)]
struct Alarm(Notify);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}
