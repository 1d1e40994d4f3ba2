//! The engine's sources, tables and views, as the schemas and relations of one PostgreSQL database.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, stream};
use ladle::Engine;
use ladle::adapter::{Column, Table, TableEntry, TableKind, TableName};

use super::text_rows;
use crate::serve::error::Result;

/// The schema of Ladle's own views.
pub const PUBLIC: &str = "public";
const FIRST_OID: i32 = 16_384;
const LISTING_TIMEOUT: Duration = Duration::from_secs(5);
const TABLES_AT_ONCE: usize = 4;
/// A client sends many catalog queries in a row. What takes longer than this to read is kept for
/// `KEPT_FOR` times as long as it took.
const SLOW: Duration = Duration::from_secs(1);
const KEPT_FOR: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Depth {
    /// No source is contacted.
    Schemas,
    Relations,
    Columns,
}

#[derive(Clone)]
pub struct Schema {
    pub oid: i32,
    pub name: String,
    pub relations: Vec<Relation>,
}

#[derive(Clone)]
pub struct Relation {
    pub oid: i32,
    pub name: String,
    pub kind: TableKind,
    /// These two are empty below [`Depth::Columns`].
    pub columns: Vec<Column>,
    pub indexes: Vec<Index>,
}

#[derive(Clone)]
pub struct Index {
    pub oid: i32,
    pub name: String,
    pub columns: Vec<usize>,
    pub is_unique: bool,
    pub is_primary: bool,
}

/// `None` if the source did not answer.
type Listing = Option<Arc<Vec<Relation>>>;

pub struct Inventory {
    engine: Engine,
    /// By the path of names. An object keeps its oid while the server runs.
    oids: Mutex<HashMap<Vec<String>, i32>>,
    slow_listings: Mutex<HashMap<(String, Depth), (Instant, Listing)>>,
}

impl Inventory {
    pub fn new(engine: Engine) -> Self {
        Self { engine, oids: Mutex::default(), slow_listings: Mutex::default() }
    }

    /// The schemas, and a notice for each source that did not answer.
    pub async fn read(&self, depth: Depth) -> Result<(Vec<Schema>, Vec<String>)> {
        let sources = text_rows(&self.engine.session(), "SHOW SOURCES").await?;
        let listings = join_all(sources.iter().map(|(source, _)| self.listing(source, depth))).await;
        let (mut schemas, mut notices) = (BTreeMap::new(), Vec::new());
        for ((source, _), listing) in sources.into_iter().zip(listings) {
            if listing.is_none() {
                notices.push(format!("the list is incomplete: source {source} did not answer"));
            }
            schemas.insert(source, Arc::unwrap_or_clone(listing.unwrap_or_default()));
        }
        let views = if depth > Depth::Schemas { self.engine.view_names() } else { Vec::new() };
        let views = join_all(views.iter().map(|name| self.view(name, depth))).await;
        schemas.entry(PUBLIC.to_owned()).or_default().extend(views);
        let schema = |(name, relations): (String, _)| Schema { oid: self.oid(&[&name]), name, relations };
        Ok((schemas.into_iter().map(schema).collect(), notices))
    }

    fn oid(&self, path: &[&str]) -> i32 {
        let mut oids = self.oids.lock().unwrap_or_else(PoisonError::into_inner);
        let next = FIRST_OID + oids.len() as i32;
        *oids.entry(path.iter().map(|name| (*name).to_owned()).collect()).or_insert(next)
    }

    async fn listing(&self, source: &str, depth: Depth) -> Listing {
        let kept = || self.slow_listings.lock().unwrap_or_else(PoisonError::into_inner);
        let (key, start) = ((source.to_owned(), depth), Instant::now());
        if depth == Depth::Schemas {
            return Some(Arc::default());
        }
        if let Some((_, listing)) = kept().get(&key).filter(|(until, _)| start < *until) {
            return listing.clone();
        }
        let listing = self.relations(source, depth).await.map(Arc::new);
        if start.elapsed() > SLOW {
            kept().insert(key, (Instant::now() + KEPT_FOR * start.elapsed(), listing.clone()));
        }
        listing
    }

    /// The tables that `source.table` can name, which are the first of each name on the source's search path.
    async fn relations(&self, source: &str, depth: Depth) -> Option<Vec<Relation>> {
        let mut entries =
            tokio::time::timeout(LISTING_TIMEOUT, self.engine.source_tables(source)).await.ok()?.ok()?;
        entries.retain(|entry| entry.search_rank.is_some());
        entries.sort_by(|a, b| (&a.name.table, a.search_rank).cmp(&(&b.name.table, b.search_rank)));
        entries.dedup_by(|later, first| later.name.table == first.name.table);
        let relations = stream::iter(entries).map(|entry| self.table(source, entry, depth));
        Some(relations.buffered(TABLES_AT_ONCE).collect().await)
    }

    /// One that cannot be described, such as a view over a missing table, has no columns.
    async fn table(&self, source: &str, entry: TableEntry, depth: Depth) -> Relation {
        let TableEntry { name: full_name @ TableName { table: name, .. }, kind, .. } = &entry;
        let mut relation = self.relation(source, name, *kind);
        if depth == Depth::Columns
            && let Ok(Some(table)) = self.engine.source_table(source, full_name).await
        {
            (relation.columns, relation.indexes) = (table.columns.clone(), self.indexes(source, &table));
        }
        relation
    }

    async fn view(&self, name: &str, depth: Depth) -> Relation {
        let mut relation = self.relation(PUBLIC, name, TableKind::View);
        let (session, sql) =
            (self.engine.session(), format!("SELECT * FROM \"{}\"", name.replace('"', "\"\"")));
        if depth == Depth::Columns
            && let Ok(Ok(description)) =
                tokio::time::timeout(LISTING_TIMEOUT, session.describe(&sql, &[])).await
        {
            let fields = description.schema.iter().flat_map(|schema| schema.fields());
            relation.columns =
                fields.map(|field| Column::new(field.name(), field.data_type().clone(), true)).collect();
        }
        relation
    }

    fn relation(&self, schema: &str, name: &str, kind: TableKind) -> Relation {
        Relation {
            oid: self.oid(&[schema, name]),
            name: name.to_owned(),
            kind,
            columns: Vec::new(),
            indexes: Vec::new(),
        }
    }

    /// They get the names that PostgreSQL would give them. The first key without NULLs stands as the primary one.
    fn indexes(&self, source: &str, table: &Table) -> Vec<Index> {
        let primary =
            table.unique_keys.iter().find(|key| key.iter().all(|column| !table.columns[*column].nullable));
        let mut all: Vec<_> =
            table.unique_keys.iter().chain(table.indexes.iter().map(|index| &index.columns)).collect();
        all.retain(|columns| !columns.is_empty());
        all.sort();
        all.dedup();
        let index = |columns: &Vec<usize>| {
            let (is_primary, is_unique) = (primary == Some(columns), table.unique_keys.contains(columns));
            let names: Vec<_> = columns.iter().map(|column| table.columns[*column].name.as_str()).collect();
            let name = match (&table.name.table, names.join("_")) {
                (table, _) if is_primary => format!("{table}_pkey"),
                (table, names) => format!("{table}_{names}_{}", if is_unique { "key" } else { "idx" }),
            };
            let oid = self.oid(&[source, &table.name.table, &format!("{columns:?}")]);
            Index { oid, name, columns: columns.clone(), is_unique, is_primary }
        };
        all.into_iter().map(index).collect()
    }
}
