//! Runs the plan below a Gather on the workers.

use std::sync::Arc;

use async_fn_stream::try_fn_stream;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::error::Result as DfResult;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_distributed::{
    DistributedExt, RouteTasksEvent, RouteTasksEventResponse, SessionStateBuilderExt,
};
use futures::StreamExt;
use tonic::codegen::http::HeaderMap;

use super::links::Links;
use super::node::{Physical, StageCodec};
use super::portable::Portable;
use super::roster::Roster;
use super::tally::{self, Tallies};
use super::{Credentials, address, orphans, parcels, staging, visit};
use crate::error::{EngineResult, Error, Result};
use crate::exec::{Batches, Cluster, Context};
use crate::plan::{Crew, PlanRef, WorkerProfile};
use crate::report::Report;

/// What a partition may have received from one other worker before it needs it.
const BUFFERED_BYTES: usize = 8 << 20;

pub(super) struct Coordinator {
    links: Links,
    roster: Arc<Roster>,
}

impl Coordinator {
    pub async fn connect(addresses: &[&str], credentials: &Credentials) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::invalid("a cluster needs the address of at least one worker"));
        }
        let urls = addresses.iter().map(|text| address::parse(text, credentials.has_authority()));
        let links = Links::new(credentials);
        let roster = Roster::new(links.clone(), urls.collect::<Result<_>>()?);
        roster.call().await?;
        Ok(Self { links, roster: Arc::new(roster) })
    }

    /// A session of DataFusion's in which any query has `stages` as its plan.
    fn session(&self, stages: Physical, crew: &Crew, visit: HeaderMap) -> Result<SessionState> {
        let urls = (0..crew.tasks).map(|task| self.roster.url_of(&crew.addresses[crew.worker_of(task)]));
        let urls: Vec<_> = urls.collect::<Result<_>>()?;
        let builder = SessionStateBuilder::new()
            .with_query_planner(Arc::new(Staged(stages)))
            .with_distributed_planner()
            .with_distributed_user_codec(StageCodec)
            .with_distributed_channel_resolver(self.links.clone())
            // A scan's portions go by task, so each task of every stage is on the same worker.
            .with_distributed_route_tasks_handler(move |_: RouteTasksEvent<'_>| {
                Some(Ok(RouteTasksEventResponse::new(urls.clone())))
            })
            .with_distributed_passthrough_headers(visit)
            .and_then(|builder| builder.with_distributed_compression(None))
            .and_then(|builder| {
                builder.with_distributed_worker_connection_buffer_budget_bytes(BUFFERED_BYTES)
            });
        Ok(builder.lift()?.build())
    }
}

#[async_trait]
impl Cluster for Coordinator {
    async fn roster(&self, report: &Report) -> Result<Vec<WorkerProfile>> {
        let (present, absent) = self.roster.call().await?;
        let place = if present.is_empty() { "here" } else { "on the other workers" };
        absent.iter().for_each(|error| report.notify(format!("{error}; the statement runs {place}")));
        Ok(present)
    }

    fn can_send(&self, expr: &Expr) -> bool {
        Portable::keeps(expr)
    }

    async fn run(&self, gather: &PlanRef, crew: &Crew, cx: &Context) -> Result<Batches> {
        let stages = staging::stages(gather, crew, cx).await?;
        let visit = rand::random();
        let session =
            self.session(stages, crew, visit::headers(visit, cx.statement.settings.memory_limit))?;
        let plan =
            session.query_planner().create_physical_plan(&LogicalPlan::default(), &session).await.lift()?;
        let (tallies, rows) = (Tallies::default(), cx.columns.schema(&gather.columns));
        let mut batches = parcels::unpack((plan, 0, session.task_ctx()), crew.clone(), rows, tallies.clone());
        let (gather, crew, report, roster) =
            (gather.clone(), crew.clone(), cx.statement.report.clone(), self.roster.clone());
        let counted = try_fn_stream(|out| async move {
            let error = loop {
                match batches.next().await {
                    Some(Ok(batch)) => out.emit(batch).await,
                    Some(Err(error)) => break error,
                    None => {
                        tally::record(&tallies.take(), &gather, &crew, &report);
                        return Ok(());
                    }
                }
            };
            drop(batches);
            let sources = gather.sources();
            if error.is_from_stale_description() {
                // The statement is planned again, with the tables as a worker has found them.
                sources.iter().for_each(|source| source.drop_descriptions());
            }
            orphans::stop(&error, visit, &crew, &sources, &roster).await;
            Err(error)
        });
        Ok(counted.boxed())
    }
}

#[derive(Debug)]
struct Staged(Physical);

#[async_trait]
impl QueryPlanner for Staged {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> DfResult<Physical> {
        Ok(self.0.clone())
    }
}
