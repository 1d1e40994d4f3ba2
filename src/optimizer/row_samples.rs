//! Decides which scans get a sample of their rows, and puts it together.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::record_batch::RecordBatch;
use ladle_adapters::{Traffic, Value};

use super::statistics::table_columns;
use crate::error::Result;
use crate::plan::{ColumnId, Node, Plan, Scan, estimate, exprs, values};
use crate::statistics::{self, TableSample, array_of};
use crate::stats::{Estimate, Histogram, Referred, RowSample};

/// The most rows that are looked up for one key of a table.
const MOST_REFERRED: usize = 256;

/// The columns of a scan that its sample must have, each with its position in the table.
pub(super) struct Sampling {
    /// Those that the scan's own conditions use.
    tested: Vec<(ColumnId, usize)>,
    /// Those whose distribution matters after the conditions.
    shaped: Vec<(ColumnId, usize)>,
    /// Those that are grouped by together, and are no key.
    grouped: Vec<Vec<(ColumnId, usize)>>,
}

impl Sampling {
    /// It has no columns where histograms say all that a sample could.
    pub fn of(scan: &Scan, plan: &Plan, used_later: &HashSet<ColumnId>) -> Self {
        let conditions = plan.nodes().into_iter().filter(|plan| matches!(plan.node, Node::Filter(_)));
        let (mut used, mut complex) = (HashSet::new(), false);
        for condition in conditions.flat_map(|plan| plan.node.exprs()) {
            let columns = exprs::columns_of(condition);
            if columns.iter().all(|column| scan.columns.contains(column)) {
                complex |= estimate::predicate(condition).only_column().is_none();
                used.extend(columns);
            }
        }
        let among =
            |ids: &HashSet<_>| table_columns(scan).filter(|(id, _)| ids.contains(id)).collect::<Vec<_>>();
        let (tested, shaped) = (among(&used), among(used_later));
        let several =
            tested.first().is_some_and(|first| tested.iter().chain(&shaped).any(|other| other != first));
        let (tested, shaped) =
            if several || (complex && !tested.is_empty()) { (tested, shaped) } else { Default::default() };

        let grouped = plan.nodes().into_iter().filter_map(|plan| match &plan.node {
            Node::Aggregate { groups, .. } => {
                Some(among(&groups.iter().flat_map(|(_, expr)| exprs::columns_of(expr)).collect()))
            }
            _ => None,
        });
        let has_key = |columns: &[(ColumnId, usize)]| {
            let has = |part: &usize| columns.iter().any(|(_, column)| column == part);
            scan.query.tables[0].unique_keys.iter().any(|key| key.iter().all(has))
        };
        let grouped = grouped.filter(|columns| columns.len() > 1 && !has_key(columns)).collect();
        Self { tested, shaped, grouped }
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.tested.iter().chain(&self.shaped).chain(self.grouped.iter().flatten()).map(|(_, column)| *column)
    }

    /// Tells an estimate how many groups there are, since the columns may go together.
    pub fn count_groups(&self, mut estimate: Estimate, sample: &TableSample) -> Estimate {
        for columns in &self.grouped {
            let (ids, columns): (Vec<_>, Vec<_>) = columns.iter().map(|(id, column)| (id.0, *column)).unzip();
            if let Some(combinations) = sample.combinations(&columns) {
                estimate = estimate.with_combinations(&ids, combinations);
            }
        }
        estimate
    }

    /// `partners` gives the histograms of the columns that a column is joined to.
    pub async fn assemble(
        &self,
        scan: &Scan,
        sample: &TableSample,
        partners: impl Fn(ColumnId) -> Vec<Arc<Histogram>>,
        traffic: &Arc<Traffic>,
    ) -> Result<Option<RowSample>> {
        let table = &scan.query.tables[0];
        let read = |&(id, column): &(ColumnId, usize)| Some((id, column, sample.array(table, column)?));
        let tested: Vec<_> = self.tested.iter().filter_map(read).collect();
        let Some(size) = tested.first().map(|(.., array)| array.len()) else { return Ok(None) };
        let columns: Vec<_> = tested.iter().map(|(_, column, _)| *column).collect();

        let (mut referred, mut extra_rows) = (Vec::new(), Vec::new());
        for &(id, key) in self.shaped.iter().filter(|(_, key)| table.unique_keys.contains(&vec![*key])) {
            let data_type = &table.columns[key].data_type;
            let keys: Vec<_> =
                heaviest(&partners(id)).filter_map(|value| values::fit(value, data_type)).collect();
            // A small table is in its sample whole.
            if size <= MOST_REFERRED
                || !values::is_key_type(data_type)
                || array_of(keys.iter(), data_type).is_none()
            {
                continue;
            }
            let found =
                statistics::load_rows_at(&scan.source, table, (key, &keys), &columns, traffic).await?;
            let mut place = |row| {
                extra_rows.push(row);
                size + extra_rows.len() - 1
            };
            let rows: Vec<_> =
                keys.into_iter().zip(found.into_iter().flatten().map(|row| row.map(&mut place))).collect();
            referred.extend((!rows.is_empty()).then_some(Referred { key: id.0, rows }));
        }

        let arrays = tested.iter().enumerate().filter_map(|(index, (id, _, array))| {
            if extra_rows.is_empty() {
                return Some((id.name(), array.clone(), true));
            }
            let extra = array_of(extra_rows.iter().map(|row: &Vec<Value>| &row[index]), array.data_type())?;
            Some((id.name(), arrow::compute::concat(&[array, &extra]).ok()?, true))
        });
        let shaped =
            self.shaped.iter().filter_map(|(id, column)| Some((id.0, sample.values(*column)?.clone())));
        let batch = RecordBatch::try_from_iter_with_nullable(arrays).ok();
        Ok(batch.map(|batch| RowSample::new(batch, size, sample.of_rows, shaped.collect(), referred)))
    }
}

/// The values with the greatest share of any of these columns, ascending.
fn heaviest(histograms: &[Arc<Histogram>]) -> impl Iterator<Item = &Value> {
    let mut common: Vec<_> = histograms.iter().flat_map(|histogram| histogram.common()).collect();
    common.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
    common.dedup_by(|a, b| a.0 == b.0);
    if common.len() > MOST_REFERRED {
        common.sort_by(|a, b| b.1.total_cmp(&a.1));
        common.truncate(MOST_REFERRED);
        common.sort_by_key(|(value, _)| value);
    }
    common.into_iter().map(|(value, _)| value)
}
