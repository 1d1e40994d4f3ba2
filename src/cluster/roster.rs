//! Which workers answer, and what they say of themselves.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, StringArray};
use datafusion_distributed::{GetWorkerInfoRequest, WorkerChannel};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use url::Url;

use super::links::Links;
use super::{address, faults};
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::key_hashes;
use crate::plan::WorkerProfile;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// A worker that has let that pass is not waited for again until this has.
const PAUSE: Duration = Duration::from_secs(15);

/// It travels as the worker's version, which is all that datafusion-distributed asks of one.
#[derive(Serialize, Deserialize)]
pub(super) struct Greeting {
    build: String,
    /// Tells one process under two addresses from two processes.
    instance: u64,
    cores: usize,
    sources: Vec<String>,
}

impl Greeting {
    pub fn of(engine: &Engine, instance: u64) -> String {
        let greeting = Self {
            build: build(),
            instance,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            sources: engine.catalog.sources().iter().map(|source| source.name.to_lowercase()).collect(),
        };
        serde_json::to_string(&greeting).unwrap_or_default()
    }
}

/// Machines that hash a key differently would send its rows to different partitions, and lose matches.
fn build() -> String {
    let text: ArrayRef = Arc::new(StringArray::from(vec!["a key that is longer than sixteen bytes"]));
    let hashes = key_hashes(&[text], 1).unwrap_or_default();
    format!("{} ({:04x})", env!("CARGO_PKG_VERSION"), hashes.iter().sum::<u64>() as u16)
}

pub(super) struct Roster {
    links: Links,
    members: Vec<Member>,
}

struct Member {
    url: Url,
    silent_since: Mutex<Option<Instant>>,
}

impl Roster {
    pub fn new(links: Links, urls: Vec<Url>) -> Self {
        Self {
            links,
            members: urls.into_iter().map(|url| Member { url, silent_since: Mutex::default() }).collect(),
        }
    }

    pub fn url_of(&self, name: &str) -> Result<Url> {
        let mut urls = self.members.iter().map(|member| &member.url);
        urls.find(|url| address::name(url) == name)
            .cloned()
            .ok_or_else(|| Error::internal(format!("{name} is no worker")))
    }

    /// Those that answer, and why the others do not. One that is set up wrongly is an error.
    pub async fn call(&self) -> Result<(Vec<WorkerProfile>, Vec<Error>)> {
        let greetings = join_all(self.members.iter().map(|member| self.greet(member))).await;
        let (mut present, mut absent, mut instances) = (Vec::new(), Vec::new(), HashSet::new());
        for (member, greeting) in self.members.iter().zip(greetings) {
            match greeting {
                Ok(Greeting { instance, cores, sources, .. }) if instances.insert(instance) => {
                    present.push(WorkerProfile { address: address::name(&member.url), cores, sources });
                }
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::Unavailable => absent.push(error),
                Err(error) => return Err(error),
            }
        }
        Ok((present, absent))
    }

    pub async fn answers(&self, name: &str) -> bool {
        match self.members.iter().find(|member| address::name(&member.url) == name) {
            Some(member) => self.greet(member).await.is_ok(),
            None => false,
        }
    }

    async fn greet(&self, Member { url, silent_since }: &Member) -> Result<Greeting> {
        let (name, mut link) = (address::name(url), self.links.to(url)?);
        let silent_since = || silent_since.lock().unwrap_or_else(PoisonError::into_inner);
        let silent = || faults::unavailable(&name, "it does not answer");
        if silent_since().is_some_and(|since| since.elapsed() < PAUSE) {
            return Err(silent());
        }
        let ask = async {
            // The first call may meet a connection that has died unnoticed.
            match link.get_worker_info(GetWorkerInfoRequest {}).await {
                Err(_) => link.get_worker_info(GetWorkerInfoRequest {}).await,
                answer => answer,
            }
        };
        let Ok(answer) = tokio::time::timeout(ANSWER_TIMEOUT, ask).await else {
            *silent_since() = Some(Instant::now());
            return Err(silent());
        };
        let answer = answer.map_err(|error| faults::of_greeting(url, faults::from_wire(error)))?;
        match serde_json::from_str::<Greeting>(&answer.version) {
            Ok(greeting) if greeting.build == build() => Ok(greeting),
            other => {
                let theirs = other.map_or_else(
                    |_| "another program".to_owned(),
                    |greeting| format!("Ladle {}", greeting.build),
                );
                Err(Error::invalid(format!("worker {name} runs {theirs}, and this is Ladle {}", build())))
            }
        }
    }
}
