//! Sources, their tables, views, functions and statistics, and the store that keeps them.
//!
//! A [`Catalog`] is shared by all sessions of an engine. It reads sources, views and functions from its
//! store whenever that has changed, and contacts a source only when a statement names one of its tables.

mod backlog;
mod facts;
mod file;
mod following;
mod functions;
mod listing;
mod names;
mod postgres;
mod resolve;
mod saved;
mod source;
mod store;
mod unopened;
mod waits;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ladle_adapters::{Adapter, Table};

use crate::error::{Error, Result};
use backlog::warn_if_unsaved;
pub(crate) use functions::{Definition, Function, parse_function};
use names::fold;
pub(crate) use names::{NamePart, did_you_mean, quote_if_needed, suggestion};
use saved::Edit;
pub(crate) use source::Source;
use store::Store;
pub(crate) use waits::Waits;

/// What a name in FROM stands for.
#[derive(Debug, Clone)]
pub(crate) enum Resolved {
    Table { source: Arc<Source>, table: Arc<Table> },
    View(Arc<View>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct View {
    pub name: String,
    /// New names for the query's columns, or none.
    pub columns: Vec<String>,
    /// The query, as the user wrote it.
    pub sql: String,
}

/// The maps are keyed by the folded name, so no two names differ only in letter case.
#[derive(Default)]
pub(crate) struct Catalog {
    sources: Mutex<BTreeMap<String, Arc<Source>>>,
    views: Mutex<BTreeMap<String, Arc<View>>>,
    functions: Mutex<BTreeMap<String, Function>>,
    store: Option<Store>,
    /// That of the store's definitions which the maps hold.
    generation: Mutex<u64>,
    refreshing: Arc<tokio::sync::Mutex<()>>,
}

impl Catalog {
    /// Opens or creates the catalog at a path or a URL. No source is contacted.
    pub async fn open(place: &Path) -> Result<Self> {
        let (store, definitions) = Store::open(place).await?;
        let mut catalog = Self::default();
        catalog.store = Some(store);
        catalog.adopt(definitions, None);
        Ok(catalog)
    }

    /// In order of name.
    pub fn sources(&self) -> Vec<Arc<Source>> {
        lock(&self.sources).values().cloned().collect()
    }

    pub fn find_source(&self, name: &str) -> Option<Arc<Source>> {
        lock(&self.sources).get(&fold(name)).cloned()
    }

    pub fn source(&self, name: &str) -> Result<Arc<Source>> {
        self.find_source(name).ok_or_else(|| {
            let names: Vec<String> = self.sources().iter().map(|source| source.name.clone()).collect();
            let hint = match suggestion(name, names.iter().map(|name| (name.as_str(), name))) {
                Some(near) => format!("did you mean {near}?"),
                None if names.is_empty() => "no source is attached".to_owned(),
                None => format!("the sources are {}", names.join(", ")),
            };
            Error::invalid(format!("there is no source named {name}; {hint}"))
        })
    }

    /// Attaches a source, in place of any other of that name if `replace`. One with a `location`, which is
    /// its URL without the password, is saved in the store.
    pub async fn add_source(
        &self,
        name: &str,
        adapter: Arc<dyn Adapter>,
        location: Option<String>,
        replace: bool,
    ) -> Result<()> {
        let mut source = Source::new(name.to_owned(), adapter);
        source.location.clone_from(&location);
        let is_added = match location.filter(|_| self.store.is_some()) {
            Some(url) => {
                let edit = Edit::SaveSource { name: name.to_owned(), url, replace };
                self.save(edit, Some(source)).await? == Some(true)
            }
            None => put(&self.sources, name, Arc::new(source), replace),
        };
        is_added.then_some(()).ok_or_else(|| already_attached(name))
    }

    /// Detaches a source and drops its statistics. Running statements keep their connections.
    pub async fn remove_source(&self, name: &str) -> Result<()> {
        let source = self.source(name)?;
        self.save(Edit::DeleteSource(source.name.clone()), None).await?;
        lock(&self.sources).retain(|_, other| !Arc::ptr_eq(other, &source));
        Ok(())
    }

    /// In order of name.
    pub fn views(&self) -> Vec<Arc<View>> {
        lock(&self.views).values().cloned().collect()
    }

    pub fn find_view(&self, name: &str) -> Option<Arc<View>> {
        lock(&self.views).get(&fold(name)).cloned()
    }

    pub async fn add_view(&self, view: View, replace: bool) -> Result<()> {
        let name = view.name.clone();
        let saved = self.save(Edit::SaveView { view: view.clone(), replace }, None).await?;
        if saved.unwrap_or_else(|| put(&self.views, &name, Arc::new(view), replace)) {
            return Ok(());
        }
        Err(Error::invalid(format!("view {name} already exists; use CREATE OR REPLACE VIEW")))
    }

    pub async fn remove_view(&self, name: &str) -> Result<()> {
        self.find_view(name).ok_or_else(|| {
            let hint = did_you_mean(name, self.views().iter().map(|view| view.name.as_str()));
            Error::invalid(format!("there is no view named {name}{hint}"))
        })?;
        if self.save(Edit::DeleteView(name.to_owned()), None).await?.is_none() {
            lock(&self.views).remove(&fold(name));
        }
        Ok(())
    }

    /// A throwaway catalog that also has `view`, in which to try it out.
    pub fn with_view(&self, view: View) -> Self {
        let mut views = lock(&self.views).clone();
        views.insert(fold(&view.name), Arc::new(view));
        let sources = lock(&self.sources).clone();
        Self {
            sources: Mutex::new(sources),
            views: Mutex::new(views),
            functions: Mutex::new(lock(&self.functions).clone()),
            store: None,
            generation: Mutex::default(),
            refreshing: Arc::default(),
        }
    }

    /// Waits until the statistics remembered so far are in the store.
    pub async fn save_statistics(&self) -> Result<()> {
        let Some(store) = &self.store else { return Ok(()) };
        store.flush().await
    }

    pub async fn close(&self) {
        warn_if_unsaved(self.save_statistics().await);
        if let Some(Store::Postgres(database)) = &self.store {
            database.close().await;
        }
    }
}

pub(crate) fn already_attached(name: &str) -> Error {
    Error::invalid(format!("source {name} is already attached; DETACH it first"))
}

/// False if the name is taken and not to be replaced.
fn put<T>(map: &Mutex<BTreeMap<String, T>>, name: &str, value: T, replace: bool) -> bool {
    let (mut map, key) = (lock(map), fold(name));
    let is_free = replace || !map.contains_key(&key);
    if is_free {
        map.insert(key, value);
    }
    is_free
}

impl Drop for Catalog {
    fn drop(&mut self) {
        if let Some(Store::File(file)) = &self.store {
            warn_if_unsaved(file.flush());
        }
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::internal)?
}

/// Every change under these locks is a single step, so a panic elsewhere leaves them consistent.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
