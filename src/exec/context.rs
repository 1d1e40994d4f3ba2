//! What the operators of one statement share.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::record_batch::RecordBatch;
use datafusion::common::DFSchema;
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use tokio::sync::OnceCell;

use super::Cluster;
use super::admission::Admissions;
use super::memory::Memory;
use super::percent::Settled;
use super::proofs::Proofs;
use super::snapshot::Snapshot;
use super::spool::Spool;
use crate::catalog::Source;
use crate::error::{EngineResult, Result};
use crate::plan::exprs::conjunction;
use crate::plan::{ColumnId, Columns, RowLimit, SharedId};
use crate::report::Report;
use crate::settings::Settings;
use crate::stack::Room;

/// The state of one statement, its subqueries included. Dropping it ends its snapshots.
pub(crate) struct Statement {
    pub settings: Settings,
    pub report: Arc<Report>,
    pub memory: Arc<Memory>,
    snapshots: Registry<String, Arc<Snapshot>>,
    pub(super) shared: Registry<SharedId, Arc<OnceCell<Arc<Spool>>>>,
    pub(super) percents: Registry<u64, Settled>,
    pub(super) proofs: Proofs,
    pub(super) admissions: Admissions,
}

impl Statement {
    pub fn new(settings: Settings, report: Arc<Report>) -> Self {
        Self {
            memory: Memory::new(settings.memory_limit, report.clone()),
            settings,
            report,
            snapshots: Registry::default(),
            shared: Registry::default(),
            percents: Registry::default(),
            proofs: Proofs::default(),
            admissions: Admissions::default(),
        }
    }

    /// Whether it has begun a snapshot of this source.
    pub fn has_read(&self, source: &Source) -> bool {
        self.snapshots.get(&source.name).is_some_and(|snapshot| snapshot.has_started())
    }

    pub fn snapshot(&self, source: &Arc<Source>) -> Arc<Snapshot> {
        let open =
            || Arc::new(Snapshot::new(source.clone(), self.report.meter(&source.name), self.memory.spare()));
        self.snapshots.get_or_insert(source.name.clone(), open)
    }

    pub fn rows_of(&self, limit: RowLimit) -> u64 {
        limit.resolve(|id| self.percents.get(&id).map(|settled| settled.rows))
    }
}

/// What running one plan needs.
#[derive(Clone)]
pub(crate) struct Context {
    pub statement: Arc<Statement>,
    pub columns: Arc<Columns>,
    pub state: Arc<SessionState>,
    pub room: Room,
    pub cluster: Option<Arc<dyn Cluster>>,
}

impl Context {
    pub(super) fn logical_schema(&self, columns: &[ColumnId]) -> Result<DFSchema> {
        DFSchema::try_from(self.columns.schema(columns)).lift()
    }

    /// Prepares expressions for batches of the `input` columns.
    pub(super) fn compile<'a>(
        &self,
        exprs: impl IntoIterator<Item = &'a Expr>,
        input: &[ColumnId],
    ) -> Result<Compiled> {
        let schema = self.logical_schema(input)?;
        let planning = PhysicalPlanningContext::default();
        let compile =
            |expr| create_physical_expr(expr, &schema, self.state.execution_props(), &planning).lift();
        Ok(Compiled(exprs.into_iter().map(compile).collect::<Result<_>>()?))
    }

    /// `None` if there are no conditions.
    pub(super) fn compile_all_of(
        &self,
        conditions: &[Expr],
        input: &[ColumnId],
    ) -> Result<Option<Condition>> {
        let all = conjunction(conditions.iter().cloned());
        all.map(|all| Ok(Condition(self.compile([&all], input)?))).transpose()
    }
}

pub(super) struct Compiled(Vec<Arc<dyn PhysicalExpr>>);

impl Compiled {
    pub fn of(exprs: Vec<Arc<dyn PhysicalExpr>>) -> Self {
        Self(exprs)
    }

    pub fn evaluate(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        self.0
            .iter()
            .map(|expr| expr.evaluate(batch).and_then(|value| value.into_array(batch.num_rows())).lift())
            .collect()
    }

    /// Rows that do not pass are not evaluated, so they cannot fail.
    pub fn evaluate_where(&self, batch: &RecordBatch, passes: &BooleanArray) -> Result<Vec<ArrayRef>> {
        let values = self.0.iter().map(|expr| expr.evaluate_selection(batch, passes));
        values.map(|value| value.and_then(|value| value.into_array(batch.num_rows())).lift()).collect()
    }
}

pub(super) struct Condition(Compiled);

impl Condition {
    pub fn test(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        super::yielding::check_wanted()?;
        let truth = arrow::compute::cast(&self.0.evaluate(batch)?[0], &arrow::datatypes::DataType::Boolean)?;
        Ok(truth.as_boolean().clone())
    }
}

/// A map that operators on any thread can use.
pub(super) struct Registry<K, V>(Mutex<HashMap<K, V>>);

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V: Clone> Registry<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(key).cloned()
    }

    pub fn insert(&self, key: K, value: V) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(key, value);
    }

    pub fn get_or_insert(&self, key: K, make: impl FnOnce() -> V) -> V {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(key).or_insert_with(make).clone()
    }
}
