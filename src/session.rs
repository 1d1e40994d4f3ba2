//! Running one statement at a time.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use futures::FutureExt;
use ladle_adapters::Value;

use crate::engine::Engine;
use crate::error::Result;
use crate::result::QueryResult;
use crate::settings::Settings;
use crate::{semantics, statements};

/// Runs statements on an [`Engine`] under its own settings, which `SET` changes.
///
/// A session holds no connection, and a clone starts with the same settings.
#[derive(Debug, Clone)]
pub struct Session {
    pub(crate) engine: Engine,
    pub(crate) settings: Settings,
    /// The settings with which it was restricted, if it was.
    pub(crate) baseline: Option<Arc<Settings>>,
}

impl Session {
    pub(crate) fn new(engine: Engine) -> Self {
        Self { engine, settings: Settings::default(), baseline: None }
    }

    /// Runs one statement. For several, see [`split_script`](crate::split_script).
    ///
    /// A statement without rows is done when this returns; a query runs as its result is read.
    /// Dropping the future or the result stops the work at the sources.
    pub async fn run(&mut self, sql: &str) -> Result<QueryResult> {
        self.run_with(sql, &[]).await
    }

    /// Runs one statement with values for its parameters, which are `$1`, `$2`... or `?`.
    ///
    /// Numbers, text, bytes, chrono's dates and times, and options of them convert to a [`Value`], as in
    /// `&[42.into(), "Oslo".into()]`.
    pub async fn run_with(&mut self, sql: &str, parameters: &[Value]) -> Result<QueryResult> {
        self.run_scalars(sql, &parameters.iter().map(semantics::parameter).collect::<Result<Vec<_>>>()?).await
    }

    /// Every statement passes here, so that none gets around a restriction.
    pub(crate) async fn run_scalars(&mut self, sql: &str, parameters: &[ScalarValue]) -> Result<QueryResult> {
        // Boxed, so that the planner's large future is not part of every caller's.
        match self.baseline.clone() {
            Some(baseline) => self.run_restricted(&baseline, sql, parameters).boxed().await,
            None => statements::run(&self.engine, &mut self.settings, sql, parameters).boxed().await,
        }
    }
}
