//! Stand-ins until binding and statistics exist.

use arrow::datatypes::SchemaRef;
use ladle_adapters::Value;
use ladle_grammar::Query;

use crate::catalog::Catalog;
use crate::error::{Error, Result};

pub(super) struct Bound(SchemaRef);

impl Bound {
    pub fn schema(&self) -> SchemaRef {
        self.0.clone()
    }
}

pub(super) async fn bind(_: &Catalog, _: &Query, _: &[Value]) -> Result<Bound> {
    Err(Error::invalid("queries cannot be bound yet"))
}
