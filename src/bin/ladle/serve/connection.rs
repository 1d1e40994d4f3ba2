//! The life of a client that has logged in: its messages, and what may interrupt them.
//!
//! Work ends by being dropped, which stops it at the sources. So a cancel request, a closed socket and a
//! shutdown each only have to win a `select!`.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering;
use std::sync::{MutexGuard, PoisonError};

use bytes::BytesMut;
use futures::FutureExt;
use pgwire::messages::PgWireFrontendMessage as Request;
use pgwire::messages::startup::{BackendKeyData, SecretKey};
use tokio::sync::watch;

use super::Server;
use super::backend::Backend;
use super::error::{
    CANCELLED, CONNECTION_FAILURE, INTERNAL, PgError, Result, SHUTDOWN, TOO_MANY_CONNECTIONS, fail,
};
use super::login::Client;
use super::transport::{self, Input};

pub struct Canceller {
    secret: i32,
    requests: watch::Sender<()>,
}

impl Server {
    pub fn cancel(&self, process_id: i32, secret: i32) {
        if let Some(client) = self.clients().get(&process_id).filter(|client| client.secret == secret) {
            client.requests.send_replace(());
        }
    }

    fn clients(&self) -> MutexGuard<'_, HashMap<i32, Canceller>> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub async fn run(server: &Server, Client { mut input, output, parameters }: Client) {
    let Ok(place) = server.places.try_acquire() else {
        return output.close(&PgError::new(TOO_MANY_CONNECTIONS, "sorry, too many clients already")).await;
    };
    let process_id = server.next_process_id.fetch_add(1, Ordering::Relaxed) & i32::MAX;
    let (secret, (requests, cancels)) = (rand::random(), watch::channel(()));
    server.clients().insert(process_id, Canceller { secret, requests });

    let mut backend = Backend::new(server, output, process_id);
    let conversation = async {
        backend.start(parameters).await?;
        backend.output.send(BackendKeyData::new(process_id, SecretKey::I32(secret)));
        converse(&mut backend, &mut input, cancels).await
    };
    let reason = match server.shutdown.run_until_cancelled(conversation).await {
        Some(Err(error)) => error,
        Some(Ok(())) => PgError::new(CONNECTION_FAILURE, "the client is done"),
        None => PgError::new(SHUTDOWN, "terminating connection because the server is shutting down"),
    };
    server.clients().remove(&process_id);
    let output = backend.into_output();
    drop(place);
    output.close(&reason).await;
}

async fn converse(
    backend: &mut Backend<'_>,
    input: &mut Input,
    mut cancels: watch::Receiver<()>,
) -> Result<()> {
    // Each round is one simple query, or the messages up to a Sync.
    loop {
        backend.ready();
        backend.output.flush().await?;
        let mut frame = input.frame().await?;
        // A request that came while nothing ran is too late for what it meant.
        cancels.mark_unchanged();
        let mut has_failed = false;
        loop {
            let kind = frame[0];
            match kind {
                b'X' => return Ok(()),
                b'S' => break,
                _ if has_failed => {}
                _ => {
                    let outcome = tokio::select! {
                        biased;
                        Ok(()) = cancels.changed() => fail(CANCELLED, "canceling statement due to user request"),
                        outcome = AssertUnwindSafe(answer(backend, frame)).catch_unwind() => {
                            outcome.unwrap_or_else(|_| fail(INTERNAL, "internal error: the statement panicked"))
                        }
                        () = input.closed() => return Ok(()),
                    };
                    match outcome {
                        Err(error) if error.is_disconnection() || !b"QPBDECH".contains(&kind) => {
                            return Err(error);
                        }
                        Err(error) => {
                            backend.report(&error);
                            backend.output.flush().await?;
                            has_failed = true;
                        }
                        Ok(()) => backend.output.flush_if_full().await?,
                    }
                    if kind == b'Q' {
                        break;
                    }
                }
            }
            frame = input.frame().await?;
        }
    }
}

async fn answer(backend: &mut Backend<'_>, frame: BytesMut) -> Result<()> {
    match transport::decode(frame)? {
        Request::Query(query) => backend.simple_query(&query.query).await,
        Request::Parse(parse) => backend.parse(parse).await,
        Request::Bind(bind) => backend.bind(bind),
        Request::Describe(describe) => backend.describe(describe),
        Request::Execute(execute) => backend.execute(execute).await,
        Request::Close(close) => backend.close(close),
        Request::Flush(_) => backend.output.flush().await,
        _ => Err(transport::malformed()),
    }
}
