//! The types of statements, of their parameters and of tables.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use futures::FutureExt;
use ladle_adapters::{Table, TableName};
use ladle_grammar::{DescribeTarget, Statement};

use crate::engine::Engine;
use crate::error::{EngineResult, Error, Result};
use crate::result::QueryResult;
use crate::session::Session;
use crate::{bind, semantics, statements};

/// What a statement takes and gives. See [`Session::describe`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Description {
    /// The types of `$1`, `$2`...
    pub parameters: Vec<DataType>,
    /// The columns of the result, or `None` for a statement without rows.
    pub schema: Option<SchemaRef>,
}

impl Session {
    /// Checks a statement and tells its types. It runs no query and changes nothing.
    ///
    /// `declared` fixes the types of any leading parameters. Each other parameter gets the type of what it is
    /// compared or combined with, or else is text.
    ///
    /// ```
    /// # use ladle::arrow::datatypes::DataType;
    /// # #[tokio::main] async fn main() -> ladle::Result<()> {
    /// let session = ladle::Engine::new().session();
    /// let description = session.describe("SELECT DATE '2024-01-31' < $1 AS later LIMIT $2", &[]).await?;
    /// assert_eq!(description.parameters, [DataType::Date32, DataType::Int64]);
    /// # Ok(()) }
    /// ```
    pub async fn describe(&self, sql: &str, declared: &[Option<DataType>]) -> Result<Description> {
        let (query, schema) = match self.admit(sql)? {
            Statement::Query(query) => (query, None),
            Statement::Explain { query, .. } => {
                (query, Some(Arc::new(Schema::new(vec![Field::new("plan", DataType::Utf8, false)]))))
            }
            Statement::Describe(DescribeTarget::Query(query)) => (query, Some(statements::describe_schema())),
            Statement::Describe(_)
            | Statement::Show { .. }
            | Statement::ShowFunctions
            | Statement::ShowHistogram { .. }
            | Statement::ShowSources
            | Statement::ShowTables { .. } => {
                let schema = Some(self.clone().run(sql).await?.schema());
                return Ok(Description { parameters: Vec::new(), schema });
            }
            _ => return Ok(Description { parameters: Vec::new(), schema: None }),
        };
        self.engine.catalog.refresh().await;
        let deadline = statements::Deadline::after(self.settings.statement_timeout);
        let described = deadline.limit(bind::describe(&self.engine.catalog, &query, declared).boxed()).await;
        let (parameters, own) = described.map_err(|error| self.as_shown(error))?;
        Ok(Description { parameters, schema: schema.or(Some(own)) })
    }

    /// Like [`run_with`](Self::run_with), but each parameter is an array of one element. So it can have any
    /// type, such as a list, an interval or a timestamp with a zone, and a NULL has a type too.
    pub async fn run_with_arrays(&mut self, sql: &str, parameters: &[ArrayRef]) -> Result<QueryResult> {
        let scalar = |array: &ArrayRef| match array.len() {
            1 => ScalarValue::try_from_array(&semantics::canonical(array), 0).lift(),
            length => Err(Error::invalid(format!("a parameter is an array of one element, not of {length}"))),
        };
        self.run_scalars(sql, &parameters.iter().map(scalar).collect::<Result<Vec<_>>>()?).await
    }
}

impl Engine {
    /// The columns, keys and indexes of a table that [`source_tables`](Self::source_tables) listed, or `None` if
    /// it has been dropped since.
    pub async fn source_table(&self, source: &str, table: &TableName) -> Result<Option<Arc<Table>>> {
        self.catalog.source(source)?.describe(table).await
    }
}
