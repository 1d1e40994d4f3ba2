//! A relay on loopback between Ladle and a test server, which fails at a chosen step.
//!
//! A step is an exchange, which begins when a client connects or speaks after the server has, or a
//! further [`STEP_BYTES`] of a long answer.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

const STEP_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// The connection closes, and none of the step's answer arrives.
    Cut,
    /// It closes in the middle of the answer's first packets.
    CutMidway,
    /// It stays open, and passes nothing more until [`Relay::heal`].
    Stall,
}

/// Dropping it closes all its connections.
pub struct Relay {
    url: String,
    state: Arc<State>,
    _listener: JoinSet<()>,
}

#[derive(Default)]
struct State {
    counts: Mutex<Counts>,
    healed: watch::Sender<()>,
}

#[derive(Default)]
struct Counts {
    /// The fault, and the steps that pass before it.
    armed: Option<(Fault, usize)>,
    has_struck: bool,
    is_frozen: bool,
    connections: usize,
}

impl Relay {
    /// Stands in front of the server of `url`.
    pub async fn to(url: &str) -> Self {
        let (login, rest) = url.rsplit_once('@').expect("a test server's URL has a user");
        let (server, database) = rest.split_once('/').expect("it has a database");
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("{login}@{}/{database}", listener.local_addr().unwrap());
        let (state, mut task) = (Arc::new(State::default()), JoinSet::new());
        task.spawn(accept(listener, server.to_owned(), state.clone()));
        Self { url, state, _listener: task }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Lets `steps` pass, and fails the next.
    pub fn arm(&self, fault: Fault, steps: usize) {
        self.state.counts.lock().unwrap().armed = Some((fault, steps));
    }

    /// Tells whether the fault has struck. A connection that it stalled stays so.
    pub fn disarm(&self) -> bool {
        let mut counts = self.state.counts.lock().unwrap();
        counts.armed = None;
        std::mem::take(&mut counts.has_struck)
    }

    /// Stalls every step from now on, as a server that hangs would.
    pub fn freeze(&self) {
        self.state.counts.lock().unwrap().is_frozen = true;
    }

    /// Closes the stalled connections, and stalls no more.
    pub fn heal(&self) {
        self.state.counts.lock().unwrap().is_frozen = false;
        self.state.healed.send_replace(());
    }

    /// How many have been opened.
    pub fn connections(&self) -> usize {
        self.state.counts.lock().unwrap().connections
    }
}

impl State {
    fn step(&self) -> Option<Fault> {
        let mut counts = self.counts.lock().unwrap();
        match &mut counts.armed {
            Some((_, steps @ 1..)) => *steps -= 1,
            Some((fault, 0)) => {
                let fault = *fault;
                (counts.armed, counts.has_struck) = (None, true);
                return Some(fault);
            }
            None => {}
        }
        counts.is_frozen.then_some(Fault::Stall)
    }
}

async fn accept(listener: TcpListener, server: String, state: Arc<State>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        state.counts.lock().unwrap().connections += 1;
        connections.spawn(pass(client, server.clone(), state.clone()));
    }
}

async fn pass(mut client: TcpStream, server: String, state: Arc<State>) -> std::io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut request, mut answer) = (vec![0; 16 << 10], vec![0; 16 << 10]);
    // The bytes of the answer within this step; `None` before the step's first.
    let mut answered: Option<usize> = None;
    loop {
        tokio::select! {
            length = client.read(&mut request) => {
                let length @ 1.. = length? else { return Ok(()) };
                server.write_all(&request[..length]).await?;
                answered = None;
            }
            length = server.read(&mut answer) => {
                let length @ 1.. = length? else { return Ok(()) };
                let so_far = answered.filter(|bytes| *bytes < STEP_BYTES);
                let mut healed = state.healed.subscribe();
                match if so_far.is_none() { state.step() } else { None } {
                    None => client.write_all(&answer[..length]).await?,
                    Some(Fault::Cut) => return Ok(()),
                    Some(Fault::CutMidway) => return client.write_all(&answer[..length / 2]).await,
                    Some(Fault::Stall) => return healed.changed().await.map_err(std::io::Error::other),
                }
                answered = Some(so_far.unwrap_or(0) + length);
            }
        }
    }
}
