//! `SHOW`.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::record_batch::RecordBatch;
use futures::future::join_all;
use ladle_adapters::TableKind;
use ladle_grammar::Name;

use crate::catalog::{Catalog, did_you_mean};
use crate::error::{Error, Result};
use crate::result::QueryResult;
use crate::settings::{SETTINGS, Setting, Settings};

/// A source that cannot be listed is left out with a notice, unless none can be.
pub(super) async fn tables(catalog: &Catalog, only: Option<&Name>) -> Result<QueryResult> {
    let (sources, views) = match only {
        Some(name) => (vec![catalog.source(&name.text)?], Vec::new()),
        None => (catalog.sources(), catalog.views()),
    };
    let listings = join_all(sources.iter().map(|source| source.fresh_listing())).await;
    if let Some(Err(error)) = listings.first().filter(|_| listings.iter().all(Result::is_err)) {
        return Err(error.clone());
    }

    let (mut rows, mut notices) = (Vec::new(), Vec::new());
    for (source, listing) in sources.iter().zip(&listings) {
        match listing {
            Ok(listing) => rows.extend(listing.entries().map(|entry| {
                let (schema, table) = (entry.name.schema.as_deref(), entry.name.table.as_str());
                [Some(source.name.as_str()), schema, Some(table), Some(kind_name(entry.kind))]
            })),
            Err(error) => notices.push(format!("the list is incomplete: {error}")),
        }
    }
    rows.sort();
    rows.extend(views.iter().map(|view| [None, None, Some(view.name.as_str()), Some("view")]));
    Ok(text_rows(["source", "schema", "name", "kind"], &rows)?.with_notices(notices))
}

pub(super) fn sources(catalog: &Catalog) -> Result<QueryResult> {
    let sources = catalog.sources();
    let rows: Vec<_> =
        sources.iter().map(|source| [Some(&*source.name), source.location.as_deref()]).collect();
    text_rows(["name", "url"], &rows)
}

/// `SHOW SOURCES` without the URLs.
pub(crate) fn source_names(catalog: &Catalog) -> Result<QueryResult> {
    let rows: Vec<_> = catalog.sources().iter().map(|source| [Some(source.name.clone()), None]).collect();
    text_rows(["name", "url"], &rows)
}

pub(super) fn setting(settings: &Settings, name: &str) -> Result<QueryResult> {
    let setting = Setting::named(name).map_err(|error| {
        match did_you_mean(name, ["TABLES", "SOURCES", "FUNCTIONS"]) {
            hint if hint.is_empty() => error,
            hint => Error::invalid(format!("there is no setting named {name}{hint}")),
        }
    })?;
    text_rows([setting.name], &[[Some(setting.get(settings))]])
}

pub(super) fn all_settings(settings: &Settings) -> Result<QueryResult> {
    let row = |one: &Setting| [one.name.to_owned(), one.get(settings), one.description.to_owned()].map(Some);
    text_rows(["name", "value", "description"], &SETTINGS.iter().map(row).collect::<Vec<_>>())
}

pub(super) fn text_rows<const N: usize>(
    names: [&str; N],
    rows: &[[Option<impl AsRef<str>>; N]],
) -> Result<QueryResult> {
    let columns = names.into_iter().enumerate().map(|(column, name)| {
        let values: StringArray = rows.iter().map(|row| row[column].as_ref()).collect();
        (name, Arc::new(values) as ArrayRef, true)
    });
    Ok(QueryResult::of_batch(RecordBatch::try_from_iter_with_nullable(columns)?))
}

fn kind_name(kind: TableKind) -> &'static str {
    match kind {
        TableKind::View => "view",
        TableKind::MaterializedView => "materialized view",
        TableKind::Foreign => "foreign table",
        _ => "table",
    }
}
