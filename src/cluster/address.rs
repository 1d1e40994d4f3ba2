//! Workers' addresses, as users write them and as URLs.

use std::net::IpAddr;

use url::Url;

use crate::error::{Error, Result};

/// The port of a worker whose address has none.
pub const DEFAULT_PORT: u16 = 7433;

/// `https://` and `http://` settle whether TLS is used. Otherwise it is, except on loopback without `prefers_tls`.
pub(super) fn parse(address: &str, prefers_tls: bool) -> Result<Url> {
    let (scheme, rest) = address
        .trim()
        .split_once("://")
        .map_or((None, address.trim()), |(scheme, rest)| (Some(scheme), rest));
    // A source's URL in the wrong place would show its password.
    let shown = if rest.contains(['@', '?']) { String::new() } else { format!(" '{address}'") };
    let invalid = || Error::invalid(format!("the worker's address{shown} is not HOST:PORT"));
    // As for `--listen`. A URL would take the number for an IP address.
    let is_port = !rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_digit());
    let rest = if is_port { format!("127.0.0.1:{rest}") } else { rest.to_owned() };
    // Under a scheme of its own, port 80 is not taken for no port.
    let parts = Url::parse(&format!("worker://{}", rest.trim_end_matches('/'))).map_err(|_| invalid())?;
    let host = parts
        .host_str()
        .filter(|_| !rest.trim_end_matches('/').contains(['/', '@', '?', '#']))
        .ok_or_else(invalid)?;
    let scheme = match scheme {
        Some(scheme @ ("http" | "https")) => scheme,
        Some(_) => return Err(invalid()),
        None if prefers_tls || !is_loopback(host) => "https",
        None => "http",
    };
    let url = Url::parse(&format!("{scheme}://{host}:{}", parts.port().unwrap_or(DEFAULT_PORT)))
        .map_err(|_| invalid())?;
    needs_tls(&url).map(|_| url)
}

/// Fails for a URL that would send the secret and the rows over a network in the clear.
pub(super) fn needs_tls(url: &Url) -> Result<bool> {
    match url.scheme() {
        "https" => Ok(true),
        _ if is_loopback(url.host_str().unwrap_or_default()) => Ok(false),
        _ => Err(Error::invalid(format!("worker {} is not on loopback, and so needs TLS", name(url)))),
    }
}

pub(super) fn name(url: &Url) -> String {
    format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(DEFAULT_PORT))
}

pub(super) fn bare_host(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || bare_host(host).parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_without_tls() {
        let url = |address, prefers_tls| {
            parse(address, prefers_tls).map(String::from).map_err(|error| error.to_string())
        };
        assert_eq!(url("127.0.0.1:7001", false).unwrap(), "http://127.0.0.1:7001/");
        assert_eq!(url("7001", false).unwrap(), "http://127.0.0.1:7001/");
        assert_eq!(url("https://7001", false).unwrap(), "https://127.0.0.1:7001/");
        assert_eq!(url(" [::1]:7001", false).unwrap(), "http://[::1]:7001/");
        assert_eq!(url("localhost", true).unwrap(), "https://localhost:7433/");
        assert_eq!(url("w1.example:80", false).unwrap(), "https://w1.example:80/");
        assert!(url("http://w1.example:7001", false).unwrap_err().contains("needs TLS"));
        assert!(url("http://localhost.example:7001", false).unwrap_err().contains("needs TLS"));
        for wrong in
            ["", "w1:port", "w1:70000", "70000", "w1/path", "ftp://w1", "postgres://ann:hunter2@db/crm"]
        {
            let error = url(wrong, false).unwrap_err();
            assert!(error.contains("is not HOST:PORT") && !error.contains("hunter2"), "{error}");
        }
    }
}
