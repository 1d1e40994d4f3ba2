//! ANALYZE: an exact count and a large sample, or the source's own new analysis as far as that goes.

use std::sync::Arc;

use ladle_adapters::{SourceResult, Table, Traffic};

use super::column::{self, Built, Choices};
use super::size::{Change, Size};
use super::survey::Surveyor;
use super::{keyed, read_catalog, sample};
use crate::catalog::Source;
use crate::error::Result;
use crate::stats::{Choice, Origin};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Analysis {
    pub at_source: bool,
    pub choice: Choice,
}

/// Replaces the table's size and the histograms of these distinct columns.
pub(crate) async fn analyze(
    source: &Source,
    table: &Arc<Table>,
    columns: &[usize],
    analysis: Analysis,
    traffic: &Arc<Traffic>,
) -> Result<()> {
    source.fetch_statistics(&table.name).await?;
    let _waiting = source.waiting();
    replace(source, table, columns, analysis, traffic).await.map_err(|error| source.error(error))
}

async fn replace(
    source: &Source,
    table: &Arc<Table>,
    columns: &[usize],
    Analysis { at_source, choice }: Analysis,
    traffic: &Arc<Traffic>,
) -> SourceResult<()> {
    if at_source {
        source.adapter.analyze_at_source(table).await?;
    }
    let mut catalog = read_catalog(source, table, if at_source { columns } else { &[] }).await?;
    catalog.columns.retain(|_, _| at_source);
    let mut choices = Choices::recall(source, table);
    columns.iter().for_each(|column| choices.set(table, *column, choice));

    let sampled = column::to_sample(table, columns, Some(&catalog), &choices);
    let mut surveyor = Surveyor::open(source, table, traffic).await?;
    let mut findings = surveyor.study(&sampled).await?;
    surveyor.count_values(&mut findings).await?;
    drop(surveyor);
    let mut size = Size::new(findings.rows, catalog.rows);
    let origin = (&catalog, Origin::SourceAnalysis);
    let built = column::histograms(table, columns, size.rows, origin, &findings, &choices);

    // The other columns keep their histograms, unless the table has changed a lot.
    let before = Size::recall(source, table);
    let has_changed = before.as_ref().is_some_and(|before| before.known && before.is_far_from(size.rows));
    let others = (0..table.columns.len()).filter(|column| !has_changed && !columns.contains(column));
    let kept: Built = column::recall(source, table, others).collect();
    if has_changed || before.is_some_and(|before| before.after_change) {
        size = size.after(Change { scanned: None });
    }

    // All is worked out first, so that the store gets the old statistics' end and the new ones together.
    let pairs = keyed::of_all_pairs(table, &findings.values);
    source.forget(&table.name);
    choices.remember(source, table);
    for (subject, histogram) in pairs {
        source.remember(&table.name, &subject, Arc::new(histogram));
    }
    // A sample of only some columns would be replaced by the first query that needs another.
    if (0..table.columns.len()).all(|column| sampled.contains(&column) || !column::can_sample(table, column))
    {
        sample::remember(source, table, &sampled, &findings);
    }
    column::remember(source, table, &[kept, built].concat());
    Arc::new(size).remember(source, table);
    Ok(())
}
