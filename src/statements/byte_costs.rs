//! `cost_per_byte`, which names sources and can be set for one: `SET crm.cost_per_byte = 5`.

use super::show::text_rows;
use crate::byte_costs::ByteCosts;
use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::result::QueryResult;
use crate::settings::{Setting, Settings};

const NAME: &str = "cost_per_byte";

/// The source in `crm.cost_per_byte` or `cost_per_byte.crm`.
pub(super) fn source_in(name: &str) -> Option<&str> {
    name.strip_suffix(".cost_per_byte").or_else(|| name.strip_prefix("cost_per_byte."))
}

pub(super) fn is_meant_by(name: &str) -> bool {
    name == NAME || source_in(name).is_some()
}

/// A source that is not attached is refused, since a misspelt one would silently cost nothing more.
pub(super) fn set(catalog: &Catalog, settings: &mut Settings, name: &str, value: &str) -> Result<()> {
    if let Some(source) = source_in(name) {
        catalog.source(source)?;
        let invalid =
            || Error::invalid(format!("{name} cannot be '{value}': it takes a number from 0 to 1e12"));
        settings.cost_per_byte.set(source, Some(ByteCosts::parse_cost(value).ok_or_else(invalid)?));
        return Ok(());
    }
    let mut changed = settings.clone();
    Setting::named(NAME)?.set(&mut changed, value)?;
    changed.cost_per_byte.sources().try_for_each(|source| catalog.source(source).map(drop))?;
    *settings = changed;
    Ok(())
}

pub(super) fn show(catalog: &Catalog, settings: &Settings, source: &str) -> Result<QueryResult> {
    catalog.source(source)?;
    text_rows([NAME], &[[Some(settings.cost_per_byte.of(source).to_string())]])
}
