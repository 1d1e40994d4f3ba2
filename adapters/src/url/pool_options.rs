//! The parameters that limit a source's connections, and how long we wait for them.

use std::time::Duration;

use super::parse::{invalid_url, parameter_name};
use crate::SourceResult;

const DEFAULT_MAX_CONNECTIONS: u32 = 32;
/// One for a statement's snapshot, and one for what it asks outside that.
const FEWEST_CONNECTIONS: u32 = 2;
const MOST_CONNECTIONS: u32 = 100_000;
const DEFAULT_QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

/// `Duration::MAX` stands for no limit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PoolOptions {
    pub max_connections: u32,
    pub queue_timeout: Duration,
    pub read_timeout: Duration,
    pub connect_timeout: Duration,
}

impl PoolOptions {
    /// `take` removes a parameter, named in lower case without `-` or `_`.
    pub(super) fn take(
        connect_timeout: Duration,
        mut take: impl FnMut(&str) -> Option<String>,
    ) -> SourceResult<Self> {
        let count = take("maxconnections").map_or(Some(DEFAULT_MAX_CONNECTIONS), |text| text.parse().ok());
        let Some(max_connections) =
            count.filter(|count| (FEWEST_CONNECTIONS..=MOST_CONNECTIONS).contains(count))
        else {
            return Err(invalid_url(format!(
                "max_connections is not a number from {FEWEST_CONNECTIONS} to {MOST_CONNECTIONS}"
            )));
        };
        Ok(Self {
            max_connections,
            queue_timeout: seconds("queue_timeout", take("queuetimeout"), DEFAULT_QUEUE_TIMEOUT)?,
            read_timeout: seconds("read_timeout", take("readtimeout"), Duration::MAX)?,
            connect_timeout,
        })
    }

    /// Splits a file's path from its parameters. Unless only ours follow it, a `?` is part of the name.
    pub(super) fn after_path(text: &str) -> SourceResult<(&str, Self)> {
        let own = |parameter: &str| {
            let (name, value) = parameter.split_once('=')?;
            let name = parameter_name(name);
            ["maxconnections", "queuetimeout"].contains(&name.as_str()).then(|| (name, value.to_owned()))
        };
        let split = text
            .rsplit_once('?')
            .and_then(|(path, query)| Some((path, query.split('&').map(own).collect::<Option<Vec<_>>>()?)));
        let (path, parameters) = split.unwrap_or((text, Vec::new()));
        let find =
            |name: &str| parameters.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.clone());
        Ok((path, Self::take(Duration::MAX, find)?))
    }
}

pub(super) fn seconds(name: &str, text: Option<String>, default: Duration) -> SourceResult<Duration> {
    let Some(text) = text else { return Ok(default) };
    match text.parse::<f64>().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()) {
        Some(Duration::ZERO) => Ok(Duration::MAX),
        Some(timeout) => Ok(timeout),
        None => Err(invalid_url(format!("{name} is not a number of seconds"))),
    }
}
