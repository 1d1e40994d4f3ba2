//! Plans a query again when a table turns out to have changed since it was described.
//!
//! Descriptions are cached, and a source compares them with its tables as it reads, at no extra round
//! trip. Until the first row is delivered nobody has seen the failed attempt, so all of it is discarded.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrow::datatypes::SchemaRef;
use async_fn_stream::try_fn_stream;
use datafusion::common::ScalarValue;
use futures::{StreamExt, TryStreamExt};
use ladle_grammar::Query;

use crate::catalog::Catalog;
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::{Batches, relabel};
use crate::query::{self, Execution};
use crate::report::Report;
use crate::settings::Settings;

/// A table that changes all the time must not keep a statement going for ever.
const MOST_REPLANS: usize = 4;

/// The columns of a result. A new plan may replace them until somebody has asked for them.
#[derive(Clone, Debug)]
pub(crate) struct Heading(Arc<Mutex<(SchemaRef, bool)>>);

impl From<SchemaRef> for Heading {
    fn from(schema: SchemaRef) -> Self {
        Self(Arc::new(Mutex::new((schema, false))))
    }
}

impl Heading {
    pub fn schema(&self) -> SchemaRef {
        let (schema, is_promised) = &mut *self.lock();
        *is_promised = true;
        schema.clone()
    }

    /// The columns under which the rows of a new plan are delivered. `None` if they break a promise.
    fn adopt(&self, new: SchemaRef) -> Option<SchemaRef> {
        let (schema, is_promised) = &mut *self.lock();
        if !*is_promised {
            *schema = new.clone();
        }
        let mut pairs = schema.fields().iter().zip(new.fields());
        let fits = schema.fields().len() == new.fields().len() && pairs.all(|(old, new)| old.contains(new));
        fits.then(|| schema.clone())
    }

    fn lock(&self) -> MutexGuard<'_, (SchemaRef, bool)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Counts the attempts of one statement.
pub(super) struct Replans<'a> {
    catalog: &'a Catalog,
    made: usize,
}

impl<'a> Replans<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, made: 0 }
    }

    /// Passes the error on, unless another attempt may mend it.
    pub fn after(&mut self, error: Error) -> Result<()> {
        if !error.is_from_stale_description() || self.made == MOST_REPLANS {
            return Err(error);
        }
        // The source that failed has dropped its own. A second failure suggests a change to many shards.
        if self.made > 0 {
            self.catalog.drop_descriptions();
        }
        self.made += 1;
        Ok(())
    }
}

/// All that planning a query again takes.
pub(super) struct Request {
    engine: Engine,
    settings: Settings,
    query: Query,
    parameters: Vec<ScalarValue>,
    report: Arc<Report>,
}

impl Request {
    pub fn new(engine: &Engine, settings: &Settings, query: Query, parameters: &[ScalarValue]) -> Self {
        let (engine, settings) = (engine.clone(), settings.clone());
        Self { engine, settings, query, parameters: parameters.to_vec(), report: Report::start() }
    }

    pub async fn run(self) -> Result<Execution> {
        let Execution { schema: heading, batches, report } =
            self.plan(&mut Replans::new(&self.engine.catalog)).await?;
        let schema = heading.clone();
        let batches = try_fn_stream(|out| async move {
            let (mut batches, mut replans) = (batches, Replans::new(&self.engine.catalog));
            let mut next = batches.try_next().await;
            while let Err(error) = next {
                // The old attempt must give up its places at the sources before a new one queues for them.
                drop(batches);
                replans.after(error)?;
                batches = under(&heading, self.plan(&mut replans).await?)?;
                next = batches.try_next().await;
            }
            drop(self);
            while let Some(batch) = next? {
                out.emit(batch).await;
                next = batches.try_next().await;
            }
            Ok(())
        });
        Ok(Execution { schema, batches: batches.boxed(), report })
    }

    async fn plan(&self, replans: &mut Replans<'_>) -> Result<Execution> {
        loop {
            let Self { engine, settings, query, parameters, report } = self;
            match Box::pin(query::run(engine, settings, query, parameters, report)).await {
                Err(error) => replans.after(error)?,
                planned => return planned,
            }
        }
    }
}

fn under(heading: &Heading, execution: Execution) -> Result<Batches> {
    let schema = heading.adopt(execution.schema.schema()).ok_or_else(|| {
        let message = "a table was altered, and the result no longer has the columns that were announced; \
                       run the query again";
        Error::new(ErrorKind::Source, message)
    })?;
    Ok(execution.batches.map(move |batch| relabel(&batch?, &schema)).boxed())
}
