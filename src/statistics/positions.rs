//! Numbers that each name at most one row of a table, so that random numbers are random rows.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::record_batch::RecordBatch;
use futures::TryStreamExt;
use ladle_adapters::{AggregateFunction, Expr, KeyList, Reader, SourceQuery, SourceResult, Table, Value};

use crate::catalog::Source;

/// Every value that a unique integer key or the row id has in one snapshot, and perhaps many more.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct PositionSpace {
    /// The key or row id, over table 0.
    pub expr: Expr,
    /// Disjoint, ascending and not empty, each with the number of positions before it.
    ranges: Vec<(RangeInclusive<i128>, u128)>,
}

impl PositionSpace {
    /// The expressions whose values can be positions: single integer keys that cannot be NULL, then
    /// the row id. The source takes each in a key list.
    pub fn candidates(source: &Source, table: &Arc<Table>) -> Vec<Expr> {
        let keys = table.unique_keys.iter().filter_map(|key| match key[..] {
            [column] if table.columns[column].data_type.is_integer() && !table.columns[column].nullable => {
                Some(Expr::Column { table: 0, column })
            }
            _ => None,
        });
        let keys = keys.filter(|key| source.accepts(&Self::bounds_query(table, key)));
        let row_id = table.has_row_ids.then_some(Expr::RowId { table: 0 });
        keys.chain(row_id)
            .filter(|expr| source.accepts(&lookup(table, expr, vec![vec![Value::Int(1)]])))
            .collect()
    }

    /// The query for a key's least and greatest value.
    pub fn bounds_query(table: &Arc<Table>, key: &Expr) -> SourceQuery {
        let mut query = SourceQuery::scan(table.clone());
        let data_type = query.type_of(key);
        query.group_by = Some(Vec::new());
        query.outputs = [AggregateFunction::Min, AggregateFunction::Max]
            .map(|function| {
                let (argument, data_type) = (Some(Box::new(key.clone())), data_type.clone());
                Expr::Aggregate { function, argument, distinct: false, data_type }.into()
            })
            .into();
        query
    }

    /// From the result of [`Self::bounds_query`]. An empty table has no positions.
    pub fn from_bounds(key: Expr, result: &[RecordBatch]) -> Self {
        let row = result.iter().find(|batch| batch.num_rows() > 0);
        let bound = |index: usize| match Value::from_array(row?.columns().get(index)?, 0)? {
            Value::Int(bound) => Some(bound),
            _ => None,
        };
        Self::from_ranges(key, bound(0).zip(bound(1)).map(|(low, high)| low..=high))
    }

    /// From disjoint ascending ranges, as [`Reader::row_id_ranges`] gives them.
    pub fn from_ranges(expr: Expr, ranges: impl IntoIterator<Item = RangeInclusive<i128>>) -> Self {
        let mut space = Self { expr, ranges: Vec::new() };
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            space.ranges.push((range, space.len()));
        }
        space
    }

    /// Asks the source for the space of one of the [`Self::candidates`]. `None` if it has none after all.
    pub async fn read(reader: &mut dyn Reader, table: &Arc<Table>, expr: Expr) -> SourceResult<Option<Self>> {
        if matches!(expr, Expr::RowId { .. }) {
            return Ok(reader.row_id_ranges(table).await?.map(|ranges| Self::from_ranges(expr, ranges)));
        }
        let result: Vec<_> = reader.read(&Self::bounds_query(table, &expr)).await?.try_collect().await?;
        Ok(Some(Self::from_bounds(expr, &result)))
    }

    pub fn len(&self) -> u128 {
        self.ranges.last().map_or(0, |(range, before)| {
            before.saturating_add(range.end().abs_diff(*range.start())).saturating_add(1)
        })
    }

    /// The position at an index below [`Self::len`], in ascending order. Beyond that it is NULL.
    pub fn value_at(&self, index: u128) -> Value {
        let reached = &self.ranges[..self.ranges.partition_point(|(_, before)| *before <= index)];
        let value = reached.last().and_then(|(range, before)| {
            range.start().checked_add_unsigned(index - before).filter(|value| range.contains(value))
        });
        value.map_or(Value::Null, Value::Int)
    }

    /// The query for the rows at these distinct indexes, with the position as its only output so far.
    pub fn rows_at(&self, table: &Arc<Table>, indexes: impl IntoIterator<Item = u128>) -> SourceQuery {
        lookup(table, &self.expr, indexes.into_iter().map(|index| vec![self.value_at(index)]).collect())
    }
}

fn lookup(table: &Arc<Table>, expr: &Expr, values: Vec<Vec<Value>>) -> SourceQuery {
    let mut query = SourceQuery::scan(table.clone());
    query.keys = Some(KeyList::new(vec![expr.clone()], values));
    query.outputs = vec![expr.clone().into()];
    query
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indexes_and_values_correspond_across_gaps() {
        let space = PositionSpace::from_ranges(Expr::RowId { table: 0 }, [-2..=0, 7..=7, 10..=11]);
        let values: Vec<_> = (0..space.len()).map(|index| space.value_at(index)).collect();
        assert_eq!(values, [-2, -1, 0, 7, 10, 11].map(Value::Int));
        assert_eq!(space.value_at(6), Value::Null);
    }

    #[test]
    fn a_space_can_span_all_64_bit_keys_or_none() {
        let space = PositionSpace::from_ranges(Expr::RowId { table: 0 }, [i64::MIN.into()..=i64::MAX.into()]);
        assert_eq!(space.len(), 1 << 64);
        assert_eq!(space.value_at((1 << 64) - 1), Value::Int(i64::MAX.into()));
        assert_eq!(PositionSpace::from_bounds(Expr::RowId { table: 0 }, &[]).len(), 0);
    }
}
