//! The proved least and greatest value of a term in one fragment.

use ladle_adapters::{AggregateFunction, Expr as SourceExpr, SortKey, SourceQuery, Value};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::exec::context::Statement;
use crate::exec::proofs::{self, Reuse};
use crate::plan::{ColumnId, Fragment, Scan};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Extremes {
    /// No row has a value.
    Empty,
    Known(Value, Value),
    /// One has more digits than a bound can hold.
    Unusable,
}

/// The queries whose values, in order, are the least and the greatest. `None` if the source cannot
/// run them.
pub(crate) fn extremes_queries(scan: &Scan, column: ColumnId) -> Option<Vec<SourceQuery>> {
    let expr = scan.source_expr(column)?;
    let mut query = scan.query.clone();
    let queries = if query.filters.is_empty() || !is_indexed(scan, expr) {
        let extreme = |function| {
            let (argument, data_type) = (Some(Box::new(expr.clone())), scan.query.type_of(expr));
            SourceExpr::Aggregate { function, argument, distinct: false, data_type }.into()
        };
        query.group_by = Some(Vec::new());
        query.outputs = vec![extreme(AggregateFunction::Min), extreme(AggregateFunction::Max)];
        vec![query]
    } else {
        // With a filter, not every source sees that min and max can walk the index.
        query.outputs = vec![expr.clone().into()];
        query.limit = Some(1);
        let from_one_end = |descending| {
            let mut query = query.clone();
            query.order_by = vec![SortKey::new(expr.clone(), descending, false)];
            query
        };
        vec![from_one_end(false), from_one_end(true)]
    };
    queries.iter().all(|query| scan.accepts(query)).then_some(queries)
}

fn is_indexed(scan: &Scan, expr: &SourceExpr) -> bool {
    crate::plan::indexes_led_by(&scan.query, expr).any(|index| index.ordered)
}

pub(super) fn has_index(Fragment { scan, column, .. }: &Fragment) -> bool {
    scan.source_expr(*column).is_some_and(|expr| is_indexed(scan, expr))
}

/// Whether they take a scan to find, and hold for other queries too.
pub(in crate::exec) fn keeps_extremes(fragment: &Fragment) -> bool {
    subject(fragment).is_some()
}

fn subject(Fragment { scan, column, .. }: &Fragment) -> Option<String> {
    match scan.source_expr(*column)? {
        expr @ SourceExpr::Column { column, .. }
            if scan.query.filters.is_empty() && !is_indexed(scan, expr) =>
        {
            let column = &scan.query.tables[0].columns[*column];
            Some(format!("extremes of {:?} {}", column.name, column.data_type))
        }
        _ => None,
    }
}

pub(super) async fn prove(statement: &Statement, fragment: &Fragment) -> Result<Extremes> {
    let query = ask(statement, fragment);
    match subject(fragment) {
        Some(subject) => Ok(Extremes::clone(
            &*proofs::prove(statement, &fragment.scan, &subject, Reuse::IfUnchanged, query).await?,
        )),
        None => query.await,
    }
}

async fn ask(statement: &Statement, Fragment { scan, column, .. }: &Fragment) -> Result<Extremes> {
    let mut values = Vec::new();
    for query in extremes_queries(scan, *column).unwrap_or_default() {
        let batch = statement.snapshot(&scan.source).read_all(&query).await?;
        let value =
            |array| if batch.num_rows() == 0 { Some(Value::Null) } else { Value::from_array(array, 0) };
        values.extend(batch.columns().iter().map(|array| value(array.as_ref())));
    }
    Ok(match &values[..] {
        [Some(Value::Null), Some(Value::Null)] => Extremes::Empty,
        [Some(least), Some(greatest)] => Extremes::Known(least.clone(), greatest.clone()),
        _ => Extremes::Unusable,
    })
}
