//! `ANALYZE`.

use std::sync::Arc;

use ladle_adapters::{Table, TableKind};
use ladle_grammar::Name;

use super::name_parts;
use crate::catalog::{Catalog, Resolved, Source, did_you_mean};
use crate::error::{Error, Result};
use crate::report::Report;
use crate::statistics::{Analysis, analyze, can_sample};
use crate::stats::{Choice, Kind, MAX_BUCKETS};

pub(super) async fn run(
    catalog: &Catalog,
    name: &[Name],
    columns: &[Name],
    analysis: Analysis,
) -> Result<()> {
    let whole_source = if let [only] = name { catalog.find_source(&only.text) } else { None };
    match whole_source {
        Some(source) if !columns.is_empty() => {
            return Err(Error::invalid(format!(
                "{} is a source: columns follow the name of a table",
                source.name
            )));
        }
        Some(source) => analyze_source(&source, analysis).await?,
        None => {
            let (source, table) = table_named(catalog, name).await?;
            let (columns, meter) =
                (positions(&table, columns, analysis.choice)?, Report::start().meter(&source.name));
            analyze(&source, &table, &columns, analysis, &meter.traffic).await?;
        }
    }
    catalog.save_statistics().await
}

/// Checks the options of `WITH`.
pub(super) fn choice(histogram: Option<&str>, buckets: Option<u64>) -> Result<Choice> {
    let plain = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
    let kind = histogram.filter(|name| plain(name) != "auto").map(|name| {
        Kind::ALL.into_iter().find(|kind| plain(kind.name()) == plain(name)).ok_or_else(|| {
            let kinds = Kind::ALL.map(Kind::name).join(", ");
            Error::invalid(format!("there is no histogram '{name}'; the kinds are auto, {kinds}"))
        })
    });
    if let Some(buckets) = buckets.filter(|buckets| !(1..=MAX_BUCKETS as u64).contains(buckets)) {
        return Err(Error::invalid(format!("buckets must be from 1 to {MAX_BUCKETS}, not {buckets}")));
    }
    Ok(Choice { kind: kind.transpose()?, buckets: buckets.map(|buckets| buckets as usize) })
}

pub(super) async fn table_named(catalog: &Catalog, name: &[Name]) -> Result<(Arc<Source>, Arc<Table>)> {
    match catalog.resolve_afresh(&name_parts(name)).await? {
        Resolved::Table { source, table } => Ok((source, table)),
        Resolved::View(view) => {
            Err(Error::invalid(format!("{} is a view: statistics are of the tables it reads", view.name)))
        }
    }
}

/// An exact match wins over one in another letter case.
pub(super) fn column_named(table: &Table, name: &Name) -> Result<usize> {
    let columns = || table.columns.iter().map(|column| column.name.as_str()).zip(0..);
    let alike: Vec<_> = columns().filter(|(own, _)| own.to_lowercase() == name.text.to_lowercase()).collect();
    if let Some((_, position)) = alike.iter().find(|(own, _)| *own == name.text || alike.len() == 1) {
        return Ok(*position);
    }
    if !alike.is_empty() {
        let names: Vec<_> = alike.iter().map(|(own, _)| format!("\"{own}\"")).collect();
        return Err(Error::invalid(format!(
            "column {name} is ambiguous: it could be {}",
            names.join(" or ")
        )));
    }
    let hint = did_you_mean(&name.text, columns().map(|(own, _)| own));
    Err(Error::invalid(format!("table {} has no column {name}{hint}", table.name.table)))
}

/// The named columns, or all for none.
fn positions(table: &Table, names: &[Name], choice: Choice) -> Result<Vec<usize>> {
    let mut positions = Vec::new();
    for name in names {
        let position = column_named(table, name)?;
        if positions.contains(&position) {
            return Err(Error::invalid(format!("column {name} is named twice")));
        }
        if choice != Choice::default() && !can_sample(table, position) {
            let of_type = &table.columns[position].source_type;
            return Err(Error::invalid(format!(
                "column {name} is of type {of_type}, which has no histograms"
            )));
        }
        positions.push(position);
    }
    Ok(if names.is_empty() { (0..table.columns.len()).collect() } else { positions })
}

/// Views and foreign tables are left out, since sampling one can cost as much as reading it. So are
/// tables off the search path, which on MySQL are those of all other databases.
async fn analyze_source(source: &Arc<Source>, analysis: Analysis) -> Result<()> {
    let meter = Report::start().meter(&source.name);
    let listing = source.fresh_listing().await?;
    let stored = |kind| matches!(kind, TableKind::Table | TableKind::MaterializedView);
    for entry in listing.entries() {
        if stored(entry.kind)
            && entry.search_rank.is_some()
            && let Some(table) = source.describe(&entry.name).await?
        {
            analyze(source, &table, &positions(&table, &[], analysis.choice)?, analysis, &meter.traffic)
                .await?;
        }
    }
    Ok(())
}
