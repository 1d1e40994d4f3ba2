//! `CREATE VIEW`.

use arrow::datatypes::SchemaRef;
use ladle_grammar::{Query, Statement};

use crate::bind::bind;
use crate::catalog::{Catalog, View};
use crate::error::{Error, Result};

pub(super) async fn create(catalog: &Catalog, view: View, query: &Query, replace: bool) -> Result<()> {
    // The query alone first, so that its errors point into the user's text.
    bind(catalog, query, &[]).await?;
    // Then as it will be used, which checks the column names and that it does not come back to itself.
    schema(&catalog.with_view(view.clone()), &view).await?;
    catalog.add_view(view, replace).await
}

pub(super) async fn schema(catalog: &Catalog, view: &View) -> Result<SchemaRef> {
    let sql = format!("SELECT * FROM \"{}\"", view.name.replace('"', "\"\""));
    let Ok(Statement::Query(query)) = ladle_grammar::parse(&sql) else {
        return Err(Error::invalid(format!("\"{}\" cannot be the name of a view", view.name)));
    };
    // A position would be one in the text above.
    let bound = bind(catalog, &query, &[]).await.map_err(|error| Error::new(error.kind(), error))?;
    Ok(bound.schema())
}
