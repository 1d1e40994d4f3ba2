//! Sources, their tables, views, functions and statistics, and the file that keeps them.
//!
//! A [`Catalog`] is shared by all sessions of an engine. It reads sources, views and functions from its
//! file when it opens, and contacts a source only when a statement names one of its tables.

mod facts;
mod file;
mod functions;
mod listing;
mod names;
mod resolve;
mod source;
mod unopened;
mod waits;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ladle_adapters::{Adapter, Table};

use crate::error::{Error, Result};
use file::CatalogFile;
pub(crate) use functions::{Definition, Function, parse_function};
use names::fold;
pub(crate) use names::{NamePart, did_you_mean, quote_if_needed, suggestion};
pub(crate) use source::Source;
use unopened::Unopened;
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
    file: Option<Arc<CatalogFile>>,
}

impl Catalog {
    /// Opens or creates a catalog file. No source is contacted.
    pub async fn open(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        let (file, saved_sources, views, functions) = blocking(move || {
            let file = CatalogFile::open(&path)?;
            let (sources, views, functions) = (file.sources()?, file.views()?, file.functions()?);
            Ok((Arc::new(file), sources, views, functions))
        })
        .await?;
        let sources = saved_sources.into_iter().map(|saved| {
            // A URL that needs an unset variable must fail only the statements that use it.
            let adapter = ladle_adapters::open(&saved.url).unwrap_or_else(|error| Arc::new(Unopened(error)));
            let mut source =
                Source::new(saved.name, adapter).located_at(saved.url).saved_in(file.clone(), saved.id);
            source.restored = true;
            (fold(&source.name), Arc::new(source))
        });
        Ok(Self {
            sources: Mutex::new(sources.collect()),
            views: Mutex::new(views.into_iter().map(|view| (fold(&view.name), Arc::new(view))).collect()),
            functions: Mutex::new(functions.into_iter().map(|own| (fold(&own.name), own)).collect()),
            file: Some(file),
        })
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

    /// Attaches a source in place of any other of that name. One with a `location`, which is its URL
    /// without the password, is saved in the file.
    pub async fn add_source(
        &self,
        name: &str,
        adapter: Arc<dyn Adapter>,
        location: Option<String>,
    ) -> Result<()> {
        let mut source = Source::new(name.to_owned(), adapter);
        if let Some(location) = location {
            source = source.located_at(location.clone());
            if let Some(file) = self.file.clone() {
                let (name, saving) = (name.to_owned(), file.clone());
                source = source.saved_in(file, blocking(move || saving.save_source(&name, &location)).await?);
            }
        }
        lock(&self.sources).insert(fold(name), Arc::new(source));
        Ok(())
    }

    /// Detaches a source and drops its statistics. Running statements keep their connections.
    pub async fn remove_source(&self, name: &str) -> Result<()> {
        let name = self.source(name)?.name.clone();
        let key = fold(&name);
        self.write(move |file| file.delete_source(&name)).await?;
        lock(&self.sources).remove(&key);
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
        let view = Arc::new(view);
        let saving = view.clone();
        let free = replace || self.find_view(&view.name).is_none();
        // The file decides too, since another process may have taken the name.
        if !free || self.write(move |file| file.save_view(&saving, replace)).await? == Some(false) {
            let name = &view.name;
            return Err(Error::invalid(format!("view {name} already exists; use CREATE OR REPLACE VIEW")));
        }
        lock(&self.views).insert(fold(&view.name), view);
        Ok(())
    }

    pub async fn remove_view(&self, name: &str) -> Result<()> {
        let view = self.find_view(name).ok_or_else(|| {
            let hint = did_you_mean(name, self.views().iter().map(|view| view.name.as_str()));
            Error::invalid(format!("there is no view named {name}{hint}"))
        })?;
        self.write(move |file| file.delete_view(&view.name)).await?;
        lock(&self.views).remove(&fold(name));
        Ok(())
    }

    /// A throwaway catalog that also has `view`, in which to try it out.
    pub fn with_view(&self, view: View) -> Self {
        let mut views = lock(&self.views).clone();
        views.insert(fold(&view.name), Arc::new(view));
        Self {
            sources: Mutex::new(lock(&self.sources).clone()),
            views: Mutex::new(views),
            functions: Mutex::new(lock(&self.functions).clone()),
            file: None,
        }
    }

    /// Waits until the statistics remembered so far are in the file.
    pub async fn save_statistics(&self) -> Result<()> {
        self.write(CatalogFile::flush).await.map(drop)
    }

    async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&CatalogFile) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        match self.file.clone() {
            Some(file) => blocking(move || change(&file)).await.map(Some),
            None => Ok(None),
        }
    }
}

impl Drop for Catalog {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            file.flush_or_warn();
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
