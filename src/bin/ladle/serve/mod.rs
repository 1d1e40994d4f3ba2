//! `ladle serve`: the PostgreSQL protocol, on pgwire's messages and its SCRAM.
//!
//! [`Server::accept`] gives each socket a task, in which [`login`] sets up TLS and checks the password, and
//! [`connection`] then reads messages. A [`backend::Backend`] answers them. It sorts each [`statement`] into a
//! [`command`] that only concerns the connection, a query on the [`catalog`], or one for a restricted session
//! of the engine, and streams the [`rows`] in PostgreSQL's [`types`].

mod backend;
mod catalog;
mod command;
mod connection;
mod error;
mod extended;
mod login;
mod options;
mod parameters;
mod rows;
mod statement;
mod transaction;
mod transport;
mod types;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicI32;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ladle::{Engine, Session};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::failure::{Failure, note};
use crate::signals::until_stopped;
use login::Credentials;
pub use options::Arguments;
use options::Limits;

const USER: &str = "ladle";
const BACKLOG: u32 = 1024;
/// Sockets that have not logged in yet. They have their own allowance, so that a full server can still be
/// asked to cancel a query.
const MOST_LOGINS: usize = 256;
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);
/// How long a client gets to take its last message.
const FAREWELL: Duration = Duration::from_secs(1);

/// What all connections share.
struct Server {
    /// Each client starts with a clone of this restricted session.
    session: Session,
    inventory: catalog::Inventory,
    credentials: Credentials,
    limits: Limits,
    places: Semaphore,
    /// The clients that are logged in, by their process ids.
    clients: Mutex<HashMap<i32, connection::Canceller>>,
    next_process_id: AtomicI32,
    shutdown: CancellationToken,
}

/// Serves until SIGTERM or Ctrl-C. `attach` is not started unless the server's own options are sound.
pub async fn run(
    arguments: &Arguments,
    attach: impl Future<Output = Result<Engine, Failure>>,
) -> Result<(), Failure> {
    let (tasks, shutdown) = (TaskTracker::new(), CancellationToken::new());
    let serve = async {
        let (address, credentials) = (arguments.address().await?, arguments.credentials()?);
        let engine = attach.await?;
        let server = Arc::new(Server {
            session: arguments.session(&engine).await?.restricted(),
            inventory: catalog::Inventory::new(engine),
            credentials,
            limits: arguments.limits,
            places: Semaphore::new(arguments.limits.max_connections as usize),
            clients: Mutex::default(),
            next_process_id: AtomicI32::new(1),
            shutdown: shutdown.clone(),
        });
        let failed = |error| Failure::io(format_args!("cannot listen on {address}"), error);
        let listener = listen(address).map_err(failed)?;
        note(format_args!("listening on {}", listener.local_addr().map_err(failed)?));
        server.accept(listener, &tasks).await
    };
    let outcome = until_stopped(serve).await;
    shutdown.cancel();
    tasks.close();
    let _ = tokio::time::timeout(2 * FAREWELL, tasks.wait()).await;
    outcome
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    // Accepted sockets inherit it, and so notice a machine that went away without a word.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Server {
    async fn accept(self: Arc<Self>, listener: TcpListener, tasks: &TaskTracker) -> Result<(), Failure> {
        let logins = Arc::new(Semaphore::new(MOST_LOGINS));
        while let Ok(logging_in) = logins.clone().acquire_owned().await {
            let socket = match listener.accept().await {
                Ok((socket, _)) => socket,
                // Most likely there are no file descriptors left, until a client leaves.
                Err(error) => {
                    note(format_args!("warning: cannot accept a connection: {error}"));
                    tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                    continue;
                }
            };
            let server = self.clone();
            tasks.spawn(async move {
                let login = tokio::time::timeout(server.limits.login_timeout, login::run(&server, socket));
                let client = server.shutdown.run_until_cancelled(login).await;
                drop(logging_in);
                if let Some(Ok(Some(client))) = client {
                    connection::run(&server, client).await;
                }
            });
        }
        Ok(())
    }
}
