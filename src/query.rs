//! One query, from its syntax tree to its rows: bind, load statistics, optimize, execute.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use arrow::array::StringArray;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::record_batch::RecordBatch;
use async_trait::async_trait;
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use ladle_grammar::Query;

use crate::bind::{self, BoundQuery, Evaluator};
use crate::catalog::Source;
use crate::engine::Engine;
use crate::error::Result;
use crate::exec::{self, Batches, Cluster, Context, Request, Statement};
use crate::plan::{self, ColumnId, Columns, PlanRef};
use crate::report::Report;
use crate::settings::{Settings, UseWorkers};
use crate::stack::Room;
use crate::statements::Heading;
use crate::{explain, optimizer};

pub(crate) struct Execution {
    pub schema: Heading,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
    pub report: Arc<Report>,
}

pub(crate) async fn run(
    engine: &Engine,
    settings: &Settings,
    query: &Query,
    parameters: &[ScalarValue],
    report: &Arc<Report>,
) -> Result<Execution> {
    let bound = bind::bind(&engine.catalog, query, parameters).await?;
    bound.room().around(run_bound(bound, engine, settings, report).boxed()).await
}

async fn run_bound(
    bound: BoundQuery,
    engine: &Engine,
    settings: &Settings,
    report: &Arc<Report>,
) -> Result<Execution> {
    let planner = Planner::new(engine, settings, report.clone(), false, bound.room());
    let (prepared, schema) = planner.prepare_query(bound).await?;
    let batches = prepared.start(schema.clone(), prepared.plan.sources()).await?;
    Ok(Execution { schema: schema.into(), batches, report: planner.statement.report.clone() })
}

pub(crate) async fn explain(
    engine: &Engine,
    settings: &Settings,
    query: &Query,
    parameters: &[ScalarValue],
    analyze: bool,
    json: bool,
) -> Result<Execution> {
    let bound = bind::bind(&engine.catalog, query, parameters).await?;
    bound.room().around(explain_bound(bound, engine, settings, analyze, json).boxed()).await
}

async fn explain_bound(
    bound: BoundQuery,
    engine: &Engine,
    settings: &Settings,
    analyze: bool,
    json: bool,
) -> Result<Execution> {
    let planner = Planner::new(engine, settings, Report::start(), true, bound.room());
    let (prepared, schema) = planner.prepare_query(bound).await?;
    if analyze {
        prepared.start(schema, prepared.plan.sources()).await?.try_for_each(|_| async { Ok(()) }).await?;
    }
    let describe = |prepared: &Prepared| {
        explain::describe(&prepared.plan, &prepared.cx.columns, &planner.statement, analyze)
    };
    let mut root = describe(&prepared);
    for subquery in planner.subqueries.lock().unwrap_or_else(PoisonError::into_inner).iter() {
        root.add_subquery(describe(subquery));
    }
    let report = planner.statement.report.clone();
    let metrics = analyze.then(|| report.metrics());
    let lines =
        if json { vec![root.to_json(metrics.as_ref()).to_string()] } else { root.to_lines(metrics.as_ref()) };
    let schema = Arc::new(Schema::new(vec![Field::new("plan", DataType::Utf8, false)]));
    let batch = RecordBatch::try_new(schema.clone(), vec![Arc::new(StringArray::from(lines))])?;
    Ok(Execution { schema: schema.into(), batches: stream::iter([Ok(batch)]).boxed(), report })
}

struct Planner {
    statement: Arc<Statement>,
    cluster: Option<Arc<dyn Cluster>>,
    /// A subquery runs before it is known which of these the statement will read.
    named_sources: OnceLock<Vec<Arc<Source>>>,
    /// EXPLAIN shows estimates even where no rule needs them.
    explaining: bool,
    room: Room,
    /// The scalar subqueries that were run so that their values could be planned with.
    subqueries: Mutex<Vec<Prepared>>,
}

struct Prepared {
    plan: PlanRef,
    output: Vec<ColumnId>,
    cx: Context,
}

impl Planner {
    fn new(engine: &Engine, settings: &Settings, report: Arc<Report>, explaining: bool, room: Room) -> Self {
        Self {
            statement: Arc::new(Statement::new(settings.clone(), report)),
            cluster: engine.cluster().filter(|_| settings.use_workers != UseWorkers::Never),
            named_sources: OnceLock::new(),
            explaining,
            room,
            subqueries: Mutex::default(),
        }
    }

    async fn prepare_query(&self, bound: BoundQuery) -> Result<(Prepared, SchemaRef)> {
        self.named_sources.get_or_init(|| bound.sources.clone());
        let bound = bound.optimize(self).await?;
        Ok((self.prepare(&bound.plan, &bound.state, false).await?, bound.schema))
    }

    async fn prepare(
        &self,
        logical: &LogicalPlan,
        state: &Arc<SessionState>,
        is_subquery: bool,
    ) -> Result<Prepared> {
        let settings = &self.statement.settings;
        let mut columns = Columns::default();
        let (mut plan, output) = plan::convert(logical, &mut columns)?;
        if self.explaining || optimizer::needs_statistics(&plan, settings, self.cluster.is_some()) {
            plan = optimizer::load_statistics(&plan, &self.statement.report).await?;
        }
        plan = optimizer::optimize(plan, &output, &mut columns, settings);
        if let Some(cluster) = self.cluster.as_deref() {
            plan = optimizer::distribute(plan, &output, &mut columns, cluster, &self.statement, is_subquery)
                .await?;
        }
        let plan = optimizer::balance(plan, &output, &columns, &self.statement).await?;
        let cx = Context {
            statement: self.statement.clone(),
            columns: Arc::new(columns),
            state: state.clone(),
            room: self.room,
            cluster: self.cluster.clone(),
        };
        Ok(Prepared { plan, output, cx })
    }
}

#[async_trait]
impl Evaluator for Planner {
    async fn rows(&self, plan: LogicalPlan, state: &Arc<SessionState>) -> Result<Vec<RecordBatch>> {
        let prepared = self.prepare(&plan, state, true).await?;
        let sources = self.named_sources.get().cloned().unwrap_or_default();
        let rows = prepared
            .start(prepared.cx.columns.schema(&prepared.output), sources)
            .await?
            .try_collect()
            .await?;
        self.subqueries.lock().unwrap_or_else(PoisonError::into_inner).push(prepared);
        Ok(rows)
    }
}

impl Prepared {
    async fn start(&self, schema: SchemaRef, sources: Vec<Arc<Source>>) -> Result<Batches> {
        self.cx.statement.memory.divide_among(&self.plan);
        exec::read_change_markers(&self.plan, &self.cx.statement).await?;
        let output = self.output.clone();
        let batches = exec::execute(&self.plan, &self.cx, Request::default());
        let batches = exec::admitted(self.cx.statement.clone(), sources, batches);
        Ok(batches.map(move |batch| exec::relabel(&exec::select(&batch?, &output)?, &schema)).boxed())
    }
}
