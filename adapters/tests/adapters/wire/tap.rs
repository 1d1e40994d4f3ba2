//! A relay on loopback that records what passes between an adapter and its test server.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

use crate::support::{Db, System};

/// What the client sent before it got anything back, and what it then got.
#[derive(Clone, Default)]
pub struct Turn {
    pub request: Vec<u8>,
    pub answer: Vec<u8>,
}

impl Turn {
    fn asks(&self, bytes: &[u8]) -> bool {
        self.request.windows(bytes.len()).any(|window| window == bytes)
    }
}

type Log = Arc<Mutex<Vec<Vec<Turn>>>>;

pub struct Tap {
    pub url: String,
    connections: Log,
    task: JoinHandle<()>,
}

/// The database's URL with another address and no TLS, and its true address.
pub fn redirected(db: &Db, listener: &TcpListener) -> (String, String) {
    let (login, rest) = db.url.rsplit_once('@').unwrap();
    let plain = if db.system == System::Postgres { "sslmode=disable" } else { "ssl-mode=DISABLED" };
    let url = format!("{login}@{}/{}?{plain}", listener.local_addr().unwrap(), db.name);
    (url, rest.split('/').next().unwrap().to_owned())
}

impl Tap {
    /// Gives the database a new adapter, which goes through the tap.
    pub async fn before(db: &mut Db) -> Self {
        let (listener, connections) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Log::default());
        let ((url, server), log) = (redirected(db, &listener), connections.clone());
        db.adapter = ladle_adapters::open(&url).unwrap();
        let task = tokio::spawn(async move {
            let mut relays = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                relays.spawn(relay(client, TcpStream::connect(&server).await.unwrap(), log.clone()));
            }
        });
        Self { url, connections, task }
    }

    /// The turns of each connection. The first has no request, and holds any greeting.
    pub fn turns(&self) -> Vec<Vec<Turn>> {
        self.connections.lock().unwrap().clone()
    }

    pub fn round_trips(&self) -> usize {
        self.connections.lock().unwrap().iter().map(|turns| turns.len() - 1).sum()
    }

    /// The bytes sent to the server, and received from it.
    pub fn bytes(&self) -> (u64, u64) {
        let add = |sum: (u64, u64), turn: &Turn| {
            (sum.0 + turn.request.len() as u64, sum.1 + turn.answer.len() as u64)
        };
        self.connections.lock().unwrap().iter().flatten().fold((0, 0), add)
    }

    /// How many connections have sent these bytes.
    pub fn senders_of(&self, bytes: &[u8]) -> usize {
        let connections = self.connections.lock().unwrap();
        connections.iter().filter(|turns| turns.iter().any(|turn| turn.asks(bytes))).count()
    }

    /// How often a request with the first bytes was followed on its connection by one with the second.
    pub fn sequences_of(&self, first: &[u8], second: &[u8]) -> usize {
        let connections = self.connections.lock().unwrap();
        let pairs = connections.iter().flat_map(|turns| turns.windows(2));
        pairs.filter(|pair| pair[0].asks(first) && pair[1].asks(second)).count()
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn relay(mut client: TcpStream, mut server: TcpStream, log: Log) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let position = {
        let mut connections = log.lock().unwrap();
        connections.push(vec![Turn::default()]);
        connections.len() - 1
    };
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let requests = pass(from_client, to_server, |bytes| {
        let turns = &mut log.lock().unwrap()[position];
        if turns.len() == 1 || !turns[turns.len() - 1].answer.is_empty() {
            turns.push(Turn::default());
        }
        turns.last_mut().unwrap().request.extend_from_slice(bytes);
    });
    let answers = pass(from_server, to_client, |bytes| {
        log.lock().unwrap()[position].last_mut().unwrap().answer.extend_from_slice(bytes);
    });
    tokio::try_join!(requests, answers).map(drop)
}

async fn pass(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, note: impl Fn(&[u8])) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let count @ 1.. = from.read(&mut buffer).await? {
        note(&buffer[..count]);
        to.write_all(&buffer[..count]).await?;
    }
    to.shutdown().await
}
