//! Connections to workers, from a coordinator or from another worker. Each call proves the secret, and each
//! error names the worker.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arrow::record_batch::RecordBatch;
use async_trait::async_trait;
use datafusion::error::{DataFusionError, Result as DfResult};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest, GetWorkerInfoResponse,
    MaybeEncoded, ProducerHead, SetPlanRequest, TaskKey, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, Request};
use tonic::transport::Endpoint;
use tower::ServiceExt;
use url::Url;

use super::{Credentials, address, faults};
use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A machine that has frozen or been cut off is noticed by a ping that it does not answer.
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(2);
pub(super) const PING_TIMEOUT: Duration = Duration::from_secs(8);
const STREAM_WINDOW: u32 = 2 << 20;
/// The most that HTTP/2 allows. Streams that wait for their turn must not use up the window of those that are read.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// datafusion-distributed forgets a task that nobody has asked for in ten minutes, as one may wait for a long build.
const REMINDER_INTERVAL: Duration = Duration::from_mins(4);

#[derive(Clone)]
pub(super) struct Links {
    credentials: Credentials,
    /// Each connects when it is used, and again once it has broken.
    channels: Arc<Mutex<HashMap<Url, BoxCloneSyncChannel>>>,
}

impl Links {
    pub fn new(credentials: &Credentials) -> Self {
        Self { credentials: credentials.clone(), channels: Arc::default() }
    }

    pub fn to(&self, url: &Url) -> Result<Link> {
        let mut channels = self.channels.lock().unwrap_or_else(PoisonError::into_inner);
        let channel = match channels.get(url) {
            Some(channel) => channel.clone(),
            None => channels.entry(url.clone()).insert_entry(self.open(url)?).get().clone(),
        };
        Ok(Link { worker: address::name(url), channel })
    }

    fn open(&self, url: &Url) -> Result<BoxCloneSyncChannel> {
        let unusable = |error: tonic::transport::Error| {
            Error::invalid(format!(
                "cannot set up the connection to worker {}: {}",
                address::name(url),
                faults::root_cause(&error)
            ))
        };
        let mut endpoint = Endpoint::from_shared(url.to_string())
            .map_err(unusable)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .keep_alive_while_idle(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        if address::needs_tls(url)? {
            let host = address::bare_host(url.host_str().unwrap_or_default());
            let tls = self.credentials.client_tls().domain_name(host).timeout(CONNECT_TIMEOUT);
            endpoint = endpoint.tls_config(tls).map_err(unusable)?;
        }
        let credentials = self.credentials.clone();
        let signed = endpoint.connect_lazy().map_request(move |mut request: Request<Body>| {
            credentials.sign(request.headers_mut());
            request
        });
        Ok(BoxCloneSyncChannel::new(signed))
    }
}

#[async_trait]
impl ChannelResolver for Links {
    async fn get_worker_client_for_url(&self, url: &Url) -> DfResult<Box<dyn WorkerChannel>> {
        Ok(Box::new(self.to(url).map_err(|error| faults::to_wire(&error))?))
    }
}

#[derive(Clone)]
pub(super) struct Link {
    worker: String,
    channel: BoxCloneSyncChannel,
}

impl Link {
    fn client(&self) -> Box<dyn WorkerChannel> {
        create_worker_client(self.channel.clone())
    }

    fn named(&self) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
        let worker = self.worker.clone();
        move |error| faults::to_wire(&faults::of_call(&worker, error))
    }

    /// Asks for a partition that the task does not have, which starts nothing. It never ends.
    async fn remind_of(self, task_key: TaskKey, partitioning: Partitioning, context: Arc<TaskContext>) {
        loop {
            tokio::time::sleep(REMINDER_INTERVAL).await;
            let request = ExecuteTaskRequest {
                task_key,
                target_partition_start: partitioning.partition_count(),
                target_partition_end: partitioning.partition_count() + 1,
                producer_head: ProducerHead::RepartitionExec {
                    partitioning: MaybeEncoded::Decoded(partitioning.clone()),
                },
            };
            let asked = self
                .client()
                .execute_task(HeaderMap::new(), request, ExecutionPlanMetricsSet::new(), &context)
                .await;
            for mut refusal in asked.unwrap_or_default() {
                refusal.next().await;
            }
        }
    }
}

#[async_trait]
impl WorkerChannel for Link {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> DfResult<BoxStream<'static, DfResult<WorkerToCoordinatorMsg>>> {
        let MaybeEncoded::Decoded(plan) = &request.plan else {
            return Err(faults::to_wire(&Error::internal("a stage was encoded before it was sent")));
        };
        let reminding =
            self.clone().remind_of(request.task_key, plan.output_partitioning().clone(), context.clone());
        let answers = self.client().coordinator_channel(headers, request, messages, metrics, context).await;
        Ok(answers.map_err(self.named())?.map_err(self.named()).take_until(reminding).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> DfResult<Vec<BoxStream<'static, DfResult<RecordBatch>>>> {
        let partitions =
            self.client().execute_task(headers, request, metrics, context).await.map_err(self.named())?;
        Ok(partitions.into_iter().map(|batches| batches.map_err(self.named()).boxed()).collect())
    }

    async fn get_worker_info(&mut self, request: GetWorkerInfoRequest) -> DfResult<GetWorkerInfoResponse> {
        self.client().get_worker_info(request).await.map_err(self.named())
    }
}
