//! Stops what a lost worker has left running at the sources.
//!
//! A server notices a dead client only when it next sends rows, and a frozen or cut-off one not even then. So each
//! worker labels its reads, and the coordinator ends the sessions that have a lost worker's label.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::faults;
use super::roster::Roster;
use crate::catalog::Source;
use crate::error::Error;
use crate::plan::Crew;

/// The statement's error waits for this, since a process may exit on it.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn label(visit: u64, worker: usize) -> u64 {
    visit.wrapping_add(worker as u64)
}

/// Does nothing unless `error` is the loss of a worker. Those that still answer stop their own reads.
pub(super) async fn stop(error: &Error, visit: u64, crew: &Crew, sources: &[Arc<Source>], roster: &Roster) {
    let is_named = |address: &String| faults::is_loss_of(address, error);
    if !crew.addresses.iter().any(is_named) {
        return;
    }
    let stop_for = async |(worker, address): (usize, &String)| {
        if is_named(address) || !roster.answers(address).await {
            let stops = sources.iter().map(|source| source.adapter.stop_labelled(label(visit, worker)));
            let outcomes = tokio::time::timeout(PATIENCE, join_all(stops)).await.unwrap_or_default();
            for error in outcomes.into_iter().filter_map(Result::err) {
                tracing::debug!(%error, worker = address, "a lost worker's read could not be stopped");
            }
        }
    };
    join_all(crew.addresses.iter().enumerate().map(stop_for).collect::<Vec<_>>()).await;
}
