//! From a name in a statement to a view or a source's table.

use std::sync::Arc;

use futures::future::{join, join_all};
use ladle_adapters::{TableEntry, TableName};

use super::listing::Listing;
use super::names::{fold, quote_if_needed, suggestion};
use super::{Catalog, NamePart, Resolved, Source};
use crate::error::{Error, Result};

impl Catalog {
    /// Finds `view`, `table`, `source.table` or `source.schema.table`. A name that was resolved before
    /// costs no round trip.
    pub(crate) async fn resolve(&self, parts: &[NamePart]) -> Result<Resolved> {
        let (sources, schema, table) = match parts {
            [name] => match self.find_view(&name.text) {
                Some(view) => return Ok(Resolved::View(view)),
                None => (self.sources(), None, name),
            },
            // PostgreSQL's clients put a schema before every name.
            [schema, name]
                if schema.text == "public"
                    && self.find_source("public").is_none()
                    && let Some(view) = self.find_view(&name.text) =>
            {
                return Ok(Resolved::View(view));
            }
            [source, table] => (vec![self.source(&source.text)?], None, table),
            [source, schema, table] => (vec![self.source(&source.text)?], Some(schema.text.as_str()), table),
            _ => {
                return Err(Error::invalid(format!(
                    "{} is not a table name: write table, source.table or source.schema.table",
                    NamePart::spelled(parts)
                )));
            }
        };
        let wanted = Wanted { parts, schema, table: &table.text };

        let from_cache = sources.iter().any(|source| source.has_listing());
        let mut search = Search::over(&sources).await;
        if let Some(found) = search.find(&wanted).await? {
            return Ok(found);
        }
        // The table may have been made or dropped since it was listed, or its source may be back.
        if from_cache {
            sources.iter().for_each(|source| source.drop_listing());
            search = Search::over(&sources).await;
            if let Some(found) = search.find(&wanted).await? {
                return Ok(found);
            }
        }
        Err(self.unknown_table(&wanted, &search))
    }

    /// Resolves a name without trusting what is cached of the sources that it could be in.
    pub(crate) async fn resolve_afresh(&self, parts: &[NamePart]) -> Result<Resolved> {
        match parts {
            [source, _, ..] => self.source(&source.text)?.drop_descriptions(),
            _ => self.drop_descriptions(),
        }
        self.resolve(parts).await
    }

    pub(crate) fn drop_descriptions(&self) {
        self.sources().iter().for_each(|source| source.drop_descriptions());
    }

    fn unknown_table(&self, wanted: &Wanted, search: &Search) -> Error {
        let written = NamePart::spelled(wanted.parts);
        let names: Vec<&str> = search.listings.iter().map(|(source, _)| source.name.as_str()).collect();
        let problem = match (wanted.parts, search.failure.clone()) {
            ([_], Some(failure)) => {
                return Error::new(failure.kind(), format!("cannot look for table {written}: {failure}"));
            }
            (_, Some(failure)) => return failure,
            ([_, within @ ..], None) if !within.is_empty() => {
                format!("source {} has no table {}", names.join(", "), NamePart::spelled(within))
            }
            _ => match names.as_slice() {
                [] => format!("there is no table {written}: no source is attached"),
                [name] => format!("source {name} has no table {written}"),
                _ => format!("there is no table {written} in sources {}", names.join(", ")),
            },
        };

        let views = if wanted.parts.len() == 1 { self.views() } else { Vec::new() };
        let views = views.iter().map(|view| (view.name.as_str(), quote_if_needed(&view.name).into_owned()));
        let listed =
            search.listings.iter().flat_map(|(source, all)| all.entries().map(move |one| (source, one)));
        let mut tables: Vec<_> = listed.collect();
        tables.sort_by_key(|(_, entry)| entry.search_rank.is_none());
        let tables = tables.into_iter().map(|(source, TableEntry { name, search_rank, .. })| {
            let implied = wanted.schema.is_none() && *search_rank == Some(0);
            let shown = if implied { &TableName::bare(&name.table) } else { name };
            (name.table.as_str(), full_name(source, shown))
        });
        Error::invalid(match suggestion(wanted.table, views.chain(tables)) {
            Some(near) => format!("{problem}; did you mean {near}?"),
            None => problem,
        })
    }
}

struct Wanted<'a> {
    parts: &'a [NamePart],
    schema: Option<&'a str>,
    table: &'a str,
}

impl Wanted<'_> {
    /// How far an entry with this table's folded name is from the one meant. Less is nearer.
    fn distance(&self, entry: &TableEntry) -> Option<(bool, bool)> {
        let other_case = entry.name.table != self.table;
        match (self.schema, &entry.name.schema) {
            // Off the search path lie other people's tables: on MySQL, all the server's databases.
            (None, _) => entry.search_rank.map(|_| (false, other_case)),
            (Some(wanted), Some(schema)) if fold(wanted) == fold(schema) => {
                Some((wanted != schema, other_case))
            }
            (Some(_), _) => None,
        }
    }
}

/// The listings of the sources that answered, and the first failure among the others.
struct Search {
    listings: Vec<(Arc<Source>, Arc<Listing>)>,
    failure: Option<Error>,
}

impl Search {
    async fn over(sources: &[Arc<Source>]) -> Self {
        let answers = join_all(sources.iter().map(|source| source.cached_listing())).await;
        let mut search = Self { listings: Vec::new(), failure: None };
        for (source, answer) in sources.iter().zip(answers) {
            match answer {
                Ok(listing) => search.listings.push((source.clone(), listing)),
                Err(error) => search.failure = search.failure.or(Some(error)),
            }
        }
        search
    }

    async fn find(&self, wanted: &Wanted<'_>) -> Result<Option<Resolved>> {
        let mut candidates = Vec::new();
        for (source, listing) in &self.listings {
            let named = listing.named(wanted.table).iter();
            let mut own: Vec<_> = named.filter_map(|entry| Some((wanted.distance(entry)?, entry))).collect();
            // The search path settles a name within a source, never between sources.
            keep_least(&mut own, |(distance, entry)| {
                (*distance, entry.search_rank.filter(|_| wanted.schema.is_none()))
            });
            candidates.extend(own.into_iter().map(|(distance, entry)| (distance, source, entry)));
        }
        keep_least(&mut candidates, |(distance, ..)| *distance);

        match candidates.as_slice() {
            [] => Ok(None),
            [(_, source, entry)] => {
                let (table, ()) =
                    join(source.describe(&entry.name), source.facts.fetch_if_prompt(&entry.name)).await;
                Ok(table?.map(|table| Resolved::Table { source: Arc::clone(source), table }))
            }
            several => {
                let mut names: Vec<String> =
                    several.iter().map(|(_, source, entry)| full_name(source, &entry.name)).collect();
                names.sort();
                let written = NamePart::spelled(wanted.parts);
                Err(Error::invalid(format!(
                    "table {written} is ambiguous: it could be {}",
                    names.join(" or ")
                )))
            }
        }
    }
}

fn keep_least<T, K: Ord>(items: &mut Vec<T>, key: impl Fn(&T) -> K) {
    if let Some(least) = items.iter().map(&key).min() {
        items.retain(|item| key(item) == least);
    }
}

fn full_name(source: &Source, name: &TableName) -> String {
    let parts = [Some(&source.name), name.schema.as_ref(), Some(&name.table)];
    parts.into_iter().flatten().map(|part| quote_if_needed(part)).collect::<Vec<_>>().join(".")
}
