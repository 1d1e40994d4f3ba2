//! Keeps what is in memory in step with the store.
//!
//! With a store, definitions reach memory only from it. So a write that fails changes nothing, one whose
//! statement was cancelled is seen by the next, and other processes' changes arrive in the same way.

use std::sync::Arc;
use std::time::Duration;

use super::file::CatalogFile;
use super::postgres::CatalogDatabase;
use super::saved::{Definitions, Edit, SavedSource};
use super::store::Store;
use super::unopened::Unopened;
use super::{Catalog, Definition, Source, blocking, fold, lock};
use crate::error::Result;

/// How long a statement waits for a locked file before it goes on with the definitions that it knows.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

impl Catalog {
    /// Takes in what other processes have changed. A store that has become unusable fails only the
    /// statements that write to it.
    pub async fn refresh(&self) {
        match &self.store {
            Some(Store::File(file)) => self.follow_file(file).await,
            Some(Store::Postgres(database)) => self.follow_database(database).await,
            None => {}
        }
    }

    async fn follow_database(&self, database: &CatalogDatabase) {
        let outdate = |id, table| {
            let sources = self.sources();
            sources
                .iter()
                .filter(|source| source.id == Some(id))
                .for_each(|source| source.facts.outdate(&table));
        };
        let generation = *lock(&self.generation);
        if let Some(definitions) = database.news(generation, outdate).await {
            self.adopt(definitions, None);
        }
    }

    async fn follow_file(&self, file: &Arc<CatalogFile>) {
        let is_current = || file.is_unchanged_since(*lock(&self.generation));
        if is_current() {
            return;
        }
        let read = async {
            // One at a time, so that a locked file holds up one thread and not one for each statement.
            let turn = self.refreshing.clone().lock_owned().await;
            if is_current() {
                return Ok(());
            }
            let file = file.clone();
            let (definitions, _turn) = blocking(move || Ok((file.definitions(), turn))).await?;
            definitions.map(|definitions| self.adopt(definitions, None))
        };
        match tokio::time::timeout(LONGEST_WAIT, read).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::warn!("{error}"),
            Err(_) => tracing::warn!("the catalog file is locked, so changes to it are not seen yet"),
        }
    }

    /// Whether the edit took effect, or `None` if there is no store. `attached` is the source that it saves.
    pub(super) async fn save(&self, edit: Edit, attached: Option<Source>) -> Result<Option<bool>> {
        let Some(store) = &self.store else { return Ok(None) };
        let (is_done, definitions) = store.edit(edit).await?;
        self.adopt(definitions, attached.filter(|_| is_done));
        Ok(Some(is_done))
    }

    pub(super) fn adopt(&self, definitions: Definitions, attached: Option<Source>) {
        let Some(store) = &self.store else { return };
        let mut generation = lock(&self.generation);
        if let Some(source) = attached
            && let Some(saved) = definitions.source(&source.name)
        {
            lock(&self.sources)
                .insert(fold(&source.name), Arc::new(source.saved_in(store.clone(), saved.id)));
        }
        if definitions.generation <= *generation {
            return;
        }
        *generation = definitions.generation;
        self.adopt_sources(store, &definitions);
        let views = definitions.views.into_iter().map(|view| (fold(&view.name), Arc::new(view)));
        *lock(&self.views) = views.collect();
        let mut functions = lock(&self.functions);
        functions.retain(|_, function| matches!(function.definition, Definition::Rust(_)));
        for function in definitions.functions {
            functions.entry(fold(&function.name)).or_insert(function);
        }
    }

    /// A source that was replaced without being detached stays. Two runs that give one name different
    /// URLs must not read each other's database.
    fn adopt_sources(&self, store: &Store, definitions: &Definitions) {
        let mut sources = lock(&self.sources);
        let is_detached = |key: &String, source: &mut Arc<Source>| {
            source.id.is_some_and(|id| {
                definitions.source(key).is_none()
                    || definitions.detached.get(key).is_some_and(|last| id <= *last)
            })
        };
        let detached: Vec<_> = sources.extract_if(.., is_detached).map(|(_, source)| source).collect();
        for saved in &definitions.sources {
            sources.entry(fold(&saved.name)).or_insert_with(|| restored(saved, store, &detached));
        }
    }
}

fn restored(saved: &SavedSource, store: &Store, detached: &[Arc<Source>]) -> Arc<Source> {
    let is_same = |old: &&Arc<Source>| old.name == saved.name && old.location.as_ref() == Some(&saved.url);
    let adapter = match detached.iter().find(is_same) {
        // It may have been given a password.
        Some(old) => old.adapter.clone(),
        // A URL that needs an unset variable must fail only the statements that use it.
        None => ladle_adapters::open(&saved.url).unwrap_or_else(|error| Arc::new(Unopened(error))),
    };
    let source = Source::new(saved.name.clone(), adapter).located_at(saved.url.clone());
    let mut source = source.saved_in(store.clone(), saved.id);
    source.restored = true;
    Arc::new(source)
}
