//! URLs as the adapters use them: decoded, with variables expanded.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::pool_options::{PoolOptions, seconds};
use super::{RawParts, cut, is_connection_string, is_variable, is_variable_name, split_port, split_scheme};
use crate::{SourceError, SourceErrorKind, SourceResult};

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const POOL_PARAMETERS: &str = "max_connections, queue_timeout, read_timeout";
const EXPECTED: &str =
    "expected postgres://, postgresql://, mysql://, mariadb://, sqlite:// or a file's path";

pub(crate) enum Target {
    Postgres(ServerUrl),
    MySql(ServerUrl),
    Sqlite(PathBuf, PoolOptions),
}

/// Not `Debug`, because it holds the password.
pub(crate) struct ServerUrl {
    pub user: Option<String>,
    pub password: Option<String>,
    pub host: Option<String>,
    pub port: Option<u16>,
    pub database: Option<String>,
    parameters: Vec<(String, String)>,
}

pub(crate) fn invalid_url(problem: impl std::fmt::Display) -> SourceError {
    SourceError::new(SourceErrorKind::InvalidUrl, format!("invalid URL: {problem}"))
}

impl Target {
    pub fn parse(url: &str) -> SourceResult<Self> {
        // A leading variable may supply the scheme too.
        let url = &if url.starts_with("${") { expand(url, Encoding::Plain)? } else { url.to_owned() };
        let Some((scheme, rest)) = split_scheme(url) else {
            return if is_connection_string(url) { Err(invalid_url(EXPECTED)) } else { Self::file(url) };
        };
        match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => ServerUrl::parse(rest).map(Self::Postgres),
            "mysql" | "mariadb" => ServerUrl::parse(rest).map(Self::MySql),
            "sqlite" => Self::file(rest),
            _ => Err(invalid_url(format!("unknown scheme \"{scheme}\"; {EXPECTED}"))),
        }
    }

    fn file(path: &str) -> SourceResult<Self> {
        let expanded = expand(path, Encoding::Plain)?;
        let (path, options) = PoolOptions::after_path(&expanded)?;
        std::path::absolute(path)
            .map(|path| Self::Sqlite(path, options))
            .map_err(|_| invalid_url(format!("it names no file; {EXPECTED}")))
    }
}

impl ServerUrl {
    fn parse(rest: &str) -> SourceResult<Self> {
        let parts = RawParts::split(rest);
        let (user, password) = split_expanded(parts.userinfo.unwrap_or_default(), |text| cut(text, ':'))?;
        if parts.address.contains(',') {
            return Err(invalid_url("it names several hosts, and a source has one"));
        }
        let (host, port) = split_expanded(parts.address, split_port)?;
        let mut parameters = Vec::new();
        for parameter in parts.query.unwrap_or_default().split('&').filter(|text| !text.is_empty()) {
            let (name, Some(value)) = cut(parameter, '=') else {
                return Err(invalid_url("a parameter has no value; write & within a value as %26"));
            };
            let name = parameter_name(&expand(name, Encoding::Percent)?);
            parameters.push((name, expand(value, Encoding::Percent)?));
        }
        let database = Some(expand(parts.path.unwrap_or_default(), Encoding::Percent)?);
        let mut url = Self { user: None, password: None, host: None, port: None, database: None, parameters };
        let filled = |text: Option<String>| text.filter(|text| !text.is_empty());
        url.user = filled(url.take("user").or(Some(user)));
        url.password = filled(url.take("password").or(password));
        url.host = filled(url.take("host").or(Some(host)));
        url.database = filled(url.take("dbname").or(database));
        // The text stays out of the message: it may be a password that lost its `@`.
        let port = filled(url.take("port").or(port)).map(|port| port.parse()).transpose();
        url.port = port.map_err(|_| invalid_url("the port is not a number from 0 to 65535"))?;
        Ok(url)
    }

    /// Removes a parameter, named in lower case without `-` or `_`. The last of several wins.
    pub fn take(&mut self, name: &str) -> Option<String> {
        self.parameters.extract_if(.., |(key, _)| key == name).last().map(|(_, value)| value)
    }

    pub fn take_connect_timeout(&mut self) -> SourceResult<Duration> {
        seconds("connect_timeout", self.take("connecttimeout"), DEFAULT_CONNECT_TIMEOUT)
    }

    /// Leaves `connect_timeout`, which logging in needs too.
    pub fn take_pool_options(&mut self) -> SourceResult<PoolOptions> {
        let given = self.parameters.iter().rfind(|(key, _)| key == "connecttimeout");
        let connect_timeout =
            seconds("connect_timeout", given.map(|(_, value)| value.clone()), DEFAULT_CONNECT_TIMEOUT)?;
        PoolOptions::take(connect_timeout, |name| self.take(name))
    }

    /// Fails on any parameter not taken: a misspelt `sslmode` must not pass as plain text.
    pub fn refuse_other_parameters(&self, known: &str) -> SourceResult<()> {
        match self.parameters.first() {
            Some((name, _)) => {
                Err(invalid_url(format!("unknown parameter \"{name}\"; expected {POOL_PARAMETERS}, {known}")))
            }
            None => Ok(()),
        }
    }
}

pub(super) fn parameter_name(written: &str) -> String {
    written.to_ascii_lowercase().replace(['-', '_'], "")
}

/// Splits `user:password` or `host:port`, which one variable may hold whole.
fn split_expanded(
    text: &str,
    split: fn(&str) -> (&str, Option<&str>),
) -> SourceResult<(String, Option<String>)> {
    if is_variable(text) {
        let whole = expand(text, Encoding::Plain)?;
        let (first, second) = split(&whole);
        return Ok((first.to_owned(), second.map(str::to_owned)));
    }
    let (first, second) = split(text);
    Ok((expand(first, Encoding::Percent)?, second.map(|text| expand(text, Encoding::Percent)).transpose()?))
}

#[derive(Clone, Copy)]
enum Encoding {
    Plain,
    Percent,
}

/// Replaces each `${NAME}` by the variable's value, which is taken as it is and not decoded.
fn expand(mut text: &str, encoding: Encoding) -> SourceResult<String> {
    let decode = |text: &str| match encoding {
        Encoding::Plain => Ok(text.to_owned()),
        Encoding::Percent => match percent_decode_str(text).decode_utf8() {
            Ok(decoded) if !decoded.contains('\0') => Ok(decoded.into_owned()),
            _ => Err(invalid_url("a percent-encoded part is not UTF-8 text")),
        },
    };
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded += &decode(before)?;
        let Some((name, rest)) = after.split_once('}').filter(|(name, _)| is_variable_name(name)) else {
            expanded += "${";
            text = after;
            continue;
        };
        let unset = |_| invalid_url(format!("the environment variable {name} is not set"));
        expanded += &std::env::var(name).map_err(unset)?;
        text = rest;
    }
    Ok(expanded + &decode(text)?)
}
