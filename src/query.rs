//! One query, from its syntax tree to its rows.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use futures::stream::BoxStream;
use ladle_adapters::Value;
use ladle_grammar::Query;

use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::report::Report;
use crate::settings::Settings;

pub(crate) struct Execution {
    pub schema: SchemaRef,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
    pub report: Arc<Report>,
}

pub(crate) async fn run(_: &Catalog, _: &Settings, _: &Query, _: &[Value]) -> Result<Execution> {
    Err(Error::invalid("queries cannot run yet"))
}

pub(crate) async fn explain(
    _: &Catalog,
    _: &Settings,
    _: &Query,
    _: &[Value],
    _analyze: bool,
    _json: bool,
) -> Result<Execution> {
    Err(Error::invalid("queries cannot run yet"))
}
