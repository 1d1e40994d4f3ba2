//! Received: the rows that one partition is dealt.

use std::sync::Arc;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt};
use tokio::sync::Mutex;

use super::{Batches, Request, Task};
use crate::error::{Error, Result};
use crate::plan::Node;

/// Clones share one stream, and each batch goes to whichever asks first.
#[derive(Clone)]
pub(crate) struct Feed {
    batches: Arc<Mutex<Batches>>,
    /// Whether rows that nobody reads would hold up those of other partitions.
    must_end: bool,
}

impl Feed {
    pub fn new(batches: Batches, must_end: bool) -> Self {
        Self { batches: Arc::new(Mutex::new(batches.fuse().boxed())), must_end }
    }

    /// Discards the rest, if that is needed.
    pub async fn finish(&self) -> Result<()> {
        while self.must_end && self.batches.lock().await.try_next().await?.is_some() {}
        Ok(())
    }
}

impl Request {
    pub fn fed_by(feeds: &[Feed]) -> Self {
        Self { feeds: Some(feeds.into()), ..Self::default() }
    }
}

pub(super) async fn received(task: &Task, feed: usize) -> Result<()> {
    let feeds =
        task.request.feeds.as_ref().ok_or_else(|| Error::internal("a partition ran without its rows"))?;
    loop {
        let Some(batch) = feeds[feed].batches.lock().await.try_next().await? else { return Ok(()) };
        task.emit(batch).await?;
    }
}

/// For a join that has ended, which it may do without a look at one input if the other is empty.
pub(super) async fn finish_below(task: &Task) -> Result<()> {
    let Some(feeds) = &task.request.feeds else { return Ok(()) };
    let below = task.plan.nodes().into_iter().filter_map(|plan| match plan.node {
        Node::Received { feed, .. } => Some(feeds[feed].finish()),
        _ => None,
    });
    try_join_all(below.collect::<Vec<_>>()).await.map(drop)
}
