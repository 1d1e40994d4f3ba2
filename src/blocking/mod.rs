//! The same API for programs that are not async.
//!
//! An [`Engine`] here has a Tokio runtime of its own, and each method waits until its work is done. Calling
//! one from async code works, but holds up that thread: use [`crate::Engine`] there.
//!
//! ```
//! let mut session = ladle::blocking::Engine::new()?.session();
//! for row in session.run_with("SELECT $1 + 1, 'two'", &[1.into()])?.rows::<(i64, String)>() {
//!     assert_eq!(row?, (2, "two".to_owned()));
//! }
//! # Ok::<(), ladle::Error>(())
//! ```

mod result;
mod runtime;

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::DataType;
use ladle_adapters::{Adapter, TableEntry, Value};

use crate::description::Description;
use crate::error::Result;
use crate::function::ScalarFunction;
pub use result::{QueryResult, Rows};
use runtime::Runtime;

/// A blocking [`crate::Engine`]. Clones are cheap, and threads can share them.
///
/// It is closed when the last of its clones, sessions and results is dropped.
#[derive(Debug, Clone)]
pub struct Engine {
    runtime: Arc<Runtime>,
}

impl Engine {
    /// See [`crate::Engine::new`]. It fails only if its runtime cannot start.
    pub fn new() -> Result<Self> {
        Ok(Self { runtime: Arc::new(Runtime::new()?) })
    }

    /// See [`crate::Engine::open`].
    pub fn open(catalog: impl AsRef<Path>) -> Result<Self> {
        let mut runtime = Runtime::new()?;
        runtime.engine = runtime.wait(crate::Engine::open(catalog.as_ref()))?;
        Ok(Self { runtime: Arc::new(runtime) })
    }

    /// See [`crate::Engine::attach`].
    pub fn attach(&self, name: &str, url: &str) -> Result<()> {
        self.runtime.wait(self.runtime.engine.attach(name, url))
    }

    /// See [`crate::Engine::attach_adapter`].
    pub fn attach_adapter(&self, name: &str, adapter: Arc<dyn Adapter>) -> Result<()> {
        self.runtime.wait(self.runtime.engine.attach_adapter(name, adapter))
    }

    /// See [`crate::Engine::register_function`].
    pub fn register_function(&self, name: &str, function: ScalarFunction) -> Result<()> {
        self.runtime.engine.register_function(name, function)
    }

    /// See [`crate::Engine::use_workers`].
    #[cfg(feature = "cluster")]
    pub fn use_workers(
        &self,
        addresses: &[impl AsRef<str> + Sync],
        credentials: &crate::cluster::Credentials,
    ) -> Result<()> {
        self.runtime.wait(self.runtime.engine.use_workers(addresses, credentials))
    }

    /// See [`crate::Engine::source_tables`].
    pub fn source_tables(&self, source: &str) -> Result<Vec<TableEntry>> {
        self.runtime.wait(self.runtime.engine.source_tables(source))
    }

    /// See [`crate::Engine::view_names`].
    pub fn view_names(&self) -> Vec<String> {
        self.runtime.engine.view_names()
    }

    /// A new session with the default settings.
    pub fn session(&self) -> Session {
        Session { inner: self.runtime.engine.session(), runtime: self.runtime.clone() }
    }

    /// See [`crate::Engine::close`].
    pub fn close(&self) {
        self.runtime.wait(self.runtime.engine.close());
    }
}

/// A blocking [`crate::Session`].
#[derive(Debug, Clone)]
pub struct Session {
    inner: crate::Session,
    runtime: Arc<Runtime>,
}

impl Session {
    /// See [`crate::Session::run`].
    pub fn run(&mut self, sql: &str) -> Result<QueryResult> {
        self.run_with(sql, &[])
    }

    /// See [`crate::Session::run_with`].
    pub fn run_with(&mut self, sql: &str, parameters: &[Value]) -> Result<QueryResult> {
        let result = self.runtime.wait(self.inner.run_with(sql, parameters))?;
        Ok(QueryResult::new(result, self.runtime.clone()))
    }

    /// See [`crate::Session::describe`].
    pub fn describe(&self, sql: &str, declared: &[Option<DataType>]) -> Result<Description> {
        self.runtime.wait(self.inner.describe(sql, declared))
    }

    /// See [`crate::Session::restricted`].
    #[must_use]
    pub fn restricted(self) -> Self {
        Self { inner: self.inner.restricted(), runtime: self.runtime }
    }
}
