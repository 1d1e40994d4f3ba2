//! The server that runs stages.

use std::convert::Infallible;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use datafusion_distributed::{DistributedExt, WorkerQueryContext};
use http_body_util::BodyExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Server, ServerTlsConfig};
use tower::ServiceExt;

use super::links::{Links, PING_INTERVAL, PING_TIMEOUT};
use super::node::StageCodec;
use super::roster::Greeting;
use super::visit::{Stay, Visits};
use super::{Credentials, faults};
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A catalog that is slow to answer must not make the worker seem silent.
const REFRESH_PATIENCE: Duration = Duration::from_secs(1);
/// A statement that is cancelled at once resets many streams, which HTTP/2 would take for an attack.
const MOST_EARLY_RESETS: usize = 10_000;

/// Runs parts of statements for the coordinators that know its secret.
///
/// ```no_run
/// use ladle::cluster::{Credentials, Worker};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let engine = ladle::Engine::new();
/// engine.attach("crm", "postgres://ann@db/crm").await?;
/// Worker::bind("127.0.0.1:7001".parse()?, Credentials::from_env()?).await?.serve(engine).await?;
/// # Ok(())
/// # }
/// ```
pub struct Worker {
    listener: TcpListener,
    address: SocketAddr,
    server: Server,
    credentials: Credentials,
}

impl Worker {
    /// Any address but loopback needs [a certificate](Credentials::with_certificate).
    pub async fn bind(address: SocketAddr, credentials: Credentials) -> Result<Self> {
        let mut server = Server::builder()
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .http2_max_pending_accept_reset_streams(Some(MOST_EARLY_RESETS));
        if let Some(identity) = credentials.identity.clone() {
            let secured =
                server.tls_config(ServerTlsConfig::new().identity(identity).timeout(HANDSHAKE_TIMEOUT));
            server = secured.map_err(|error| {
                Error::invalid(format!("cannot set up TLS: {}", faults::root_cause(&error)))
            })?;
        } else if !address.ip().to_canonical().is_loopback() {
            return Err(Error::invalid(format!("{address} is not a loopback address, and so needs TLS")));
        }
        let failed =
            |error| Error::new(ErrorKind::Unavailable, format!("cannot listen on {address}: {error}"));
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        Ok(Self { address: listener.local_addr().map_err(failed)?, listener, server, credentials })
    }

    /// Where it listens, with the port that was picked if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Reads the sources of `engine` under the names that coordinators have for them. Dropping the future ends
    /// the work under way.
    pub async fn serve(self, engine: Engine) -> Result<()> {
        let closing = CancellationToken::new();
        let _on_drop = closing.clone().drop_guard();
        let host = Arc::new(Host::new(engine, self.credentials, closing));
        let service = tower::service_fn(move |request| host.clone().answer(request));
        let incoming = TcpIncoming::from(self.listener).with_nodelay(Some(true));
        let served = self.server.serve_with_incoming(service, incoming).await;
        served.map_err(|error| faults::unavailable(&self.address.to_string(), faults::root_cause(&error)))
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").field("address", &self.address).finish_non_exhaustive()
    }
}

/// What all calls share.
struct Host {
    engine: Engine,
    credentials: Credentials,
    instance: u64,
    tasks: datafusion_distributed::Worker,
    visits: Arc<Visits>,
    closing: CancellationToken,
}

impl Host {
    fn new(engine: Engine, credentials: Credentials, closing: CancellationToken) -> Self {
        let (visits, links) =
            (Arc::new(Visits::new(engine.clone(), closing.clone())), Links::new(&credentials));
        let session = {
            let visits = visits.clone();
            move |WorkerQueryContext { mut builder, headers }| {
                std::future::ready(visits.of(&headers).map(|visit| {
                    builder.config().get_or_insert_default().set_extension(visit.clone());
                    builder
                        .with_runtime_env(visit.shuffles.clone())
                        .with_distributed_user_codec(StageCodec)
                        .with_distributed_channel_resolver(links.clone())
                        .build()
                }))
            }
        };
        let tasks = datafusion_distributed::Worker::from_session_builder(session);
        Self { engine, credentials, instance: rand::random(), tasks, visits, closing }
    }

    async fn answer(self: Arc<Self>, mut request: Request<Body>) -> Result<Response<Body>, Infallible> {
        if !self.credentials.accepts(request.headers()) {
            return Ok(Status::unauthenticated("wrong secret").into_http());
        }
        if self.closing.is_cancelled() {
            return Ok(Status::unavailable("it has been stopped").into_http());
        }
        let mut tasks = self.tasks.clone();
        match request.uri().path().rsplit('/').next() {
            Some("GetWorkerInfo") => {
                let engine = self.engine.clone();
                let refreshing = tokio::spawn(async move { engine.catalog.refresh().await });
                let _ = tokio::time::timeout(REFRESH_PATIENCE, refreshing).await;
                tasks = tasks.with_version(Greeting::of(&self.engine, self.instance));
            }
            // The coordinator keeps this request open until the statement has ended, or it has itself.
            Some("CoordinatorChannel") => {
                let stay = self.visits.of(request.headers()).map(Stay);
                request = request.map(|body| {
                    Body::new(body.map_frame(move |frame| {
                        let _held = &stay;
                        frame
                    }))
                });
            }
            _ => {}
        }
        tasks.into_worker_server().oneshot(request).await
    }
}
