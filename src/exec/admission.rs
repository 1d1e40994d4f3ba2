//! Admits a statement to its sources, whose connections may be capped.
//!
//! A statement keeps one source's snapshot while it waits for the next. If each took them as it came to
//! them, those that hold A and want B could wait for ever for those that hold B and want A. So it is
//! admitted to all of them before its first read, in an order that all statements share.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use ladle_adapters::Admission;
use tokio::sync::OnceCell;

use super::{Batches, Statement};
use crate::catalog::Source;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct Admissions(OnceCell<Vec<Admission>>);

/// The same batches, once the statement is admitted. Until they are pulled it takes nobody's place.
/// The first call for a statement that is pulled must name all the sources that it will read.
pub(crate) fn admitted(statement: Arc<Statement>, sources: Vec<Arc<Source>>, batches: Batches) -> Batches {
    let start = async move {
        statement.admissions.0.get_or_try_init(|| admit(sources)).await?;
        Ok::<_, Error>(batches)
    };
    stream::once(start).try_flatten().boxed()
}

async fn admit(mut sources: Vec<Arc<Source>>) -> Result<Vec<Admission>> {
    sources.sort_by(|a, b| (address(a), &a.name).cmp(&(address(b), &b.name)));
    sources.dedup_by(|a, b| Arc::ptr_eq(a, b));
    let sharing: Vec<_> = sources.chunk_by(|a, b| address(a) == address(b)).collect();
    let mut admissions = Vec::new();
    for names in sharing {
        let _waiting = names[0].waiting();
        admissions.push(names[0].adapter.admit(names.len()).await.map_err(|error| names[0].error(error))?);
    }
    Ok(admissions)
}

/// The order is that of the adapters, since one may have several names, in one engine or in more.
fn address(source: &Source) -> usize {
    Arc::as_ptr(&source.adapter).addr()
}
