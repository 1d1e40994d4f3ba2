//! `ANALYZE`.

use std::sync::Arc;

use ladle_adapters::TableKind;
use ladle_grammar::Name;

use super::name_parts;
use crate::catalog::{Catalog, Resolved, Source};
use crate::error::{Error, Result};
use crate::statistics::analyze;

pub(super) async fn run(catalog: &Catalog, name: &[Name], at_source: bool) -> Result<()> {
    let whole_source = if let [only] = name { catalog.find_source(&only.text) } else { None };
    match whole_source {
        Some(source) => analyze_source(&source, at_source).await?,
        None => match catalog.resolve_afresh(&name_parts(name)).await? {
            Resolved::Table { source, table } => analyze(&source, &table, at_source).await?,
            Resolved::View(view) => {
                return Err(Error::invalid(format!("{} is a view: analyze the tables it reads", view.name)));
            }
        },
    }
    catalog.save_statistics().await
}

/// Views and foreign tables are left out, since sampling one can cost as much as reading it. So are
/// tables off the search path, which on MySQL are those of all other databases.
async fn analyze_source(source: &Arc<Source>, at_source: bool) -> Result<()> {
    let listing = source.fresh_listing().await?;
    let stored = |kind| matches!(kind, TableKind::Table | TableKind::MaterializedView);
    for entry in listing.entries() {
        if stored(entry.kind)
            && entry.search_rank.is_some()
            && let Some(table) = source.describe(&entry.name).await?
        {
            analyze(source, &table, at_source).await?;
        }
    }
    Ok(())
}
