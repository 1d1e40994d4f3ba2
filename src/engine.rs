//! The entry to the library.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use futures::future::join_all;
use ladle_adapters::{Adapter, redact_url};

use crate::bind::check_function_name;
use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::exec::Cluster;
use crate::function::ScalarFunction;
use crate::session::Session;

/// The attached sources with their connections, the views, the functions and the statistics.
///
/// Clones are cheap and share all of these. An engine must be used within a Tokio runtime.
#[derive(Clone, Default)]
pub struct Engine {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) catalog_path: Option<Arc<Path>>,
    pub(crate) cluster: Arc<RwLock<Option<Arc<dyn Cluster>>>>,
}

impl Engine {
    /// An engine with no sources, which keeps its catalog in memory.
    pub fn new() -> Self {
        Self::default()
    }

    /// An engine that keeps sources (without passwords), views, functions and statistics in a catalog file, which
    /// is created if absent. A saved source is contacted only when a statement needs it.
    ///
    /// With a `postgres://` URL in place of a path, they are kept in that database, for many machines to share.
    pub async fn open(catalog: impl AsRef<Path>) -> Result<Self> {
        let catalog_path = std::path::absolute(&catalog).ok().map(Arc::from);
        Ok(Self {
            catalog: Arc::new(Catalog::open(catalog.as_ref()).await?),
            catalog_path,
            cluster: Arc::default(),
        })
    }

    /// Connects to a database and attaches it as `name`, in place of any source of that name.
    ///
    /// The URL is `postgres://`, `postgresql://`, `mysql://`, `mariadb://`, `sqlite://PATH` or the path
    /// of a SQLite file. If it cannot be reached, nothing changes.
    pub async fn attach(&self, name: &str, url: &str) -> Result<()> {
        self.attach_url(name, url, true).await
    }

    pub(crate) async fn attach_url(&self, name: &str, url: &str, replace: bool) -> Result<()> {
        check_name(name)?;
        let adapter = ladle_adapters::open(url).map_err(|error| Error::from_source(name, error))?;
        self.connect(name, adapter, Some(redact_url(url)), replace).await
    }

    /// Attaches your own [`Adapter`] as `name`, in place of any source of that name. Neither it nor its
    /// statistics are saved in the catalog.
    pub async fn attach_adapter(&self, name: &str, adapter: Arc<dyn Adapter>) -> Result<()> {
        check_name(name)?;
        self.connect(name, adapter, None, true).await
    }

    /// Lets all sessions call `function` as `name`, in place of any that was registered under that name.
    /// It is not saved in the catalog.
    ///
    /// The name of a built-in function, or of one made by `CREATE FUNCTION`, is refused.
    pub fn register_function(&self, name: &str, function: ScalarFunction) -> Result<()> {
        check_function_name(name)?;
        self.catalog.register_function(name, function)
    }

    /// A new session with the default settings.
    pub fn session(&self) -> Session {
        Session::new(self.clone())
    }

    /// Stops all work at the sources, closes their connections and finishes writing the catalog.
    /// It ends the use of this engine, its clones and its sessions.
    pub async fn close(&self) {
        join_all(self.catalog.sources().iter().map(|source| source.adapter.close())).await;
        self.catalog.close().await;
    }

    pub(crate) fn cluster(&self) -> Option<Arc<dyn Cluster>> {
        self.cluster.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn connect(
        &self,
        name: &str,
        adapter: Arc<dyn Adapter>,
        location: Option<String>,
        replace: bool,
    ) -> Result<()> {
        adapter.check_connection().await.map_err(|error| Error::from_source(name, error))?;
        self.catalog.add_source(name, adapter, location, replace).await
    }
}

/// A URL given as the name would carry its password into every message.
fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.contains(':') {
        return Err(Error::invalid("a source's name cannot be empty or hold a colon"));
    }
    Ok(())
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("sources", &self.catalog.sources()).finish_non_exhaustive()
    }
}
