//! Source URLs: which adapter they name, their parts, and the form that is safe to show.

mod parse;
mod pool_options;
mod redact;

pub(crate) use parse::{ServerUrl, Target, invalid_url};
pub(crate) use pool_options::PoolOptions;
pub use redact::redact_url;

/// The text of a server URL after `://`, cut into parts. Nothing is decoded or expanded yet.
struct RawParts<'a> {
    userinfo: Option<&'a str>,
    address: &'a str,
    path: Option<&'a str>,
    query: Option<&'a str>,
}

impl<'a> RawParts<'a> {
    fn split(rest: &'a str) -> Self {
        let (userinfo, rest) = match userinfo_end(rest) {
            Some(at) => (Some(&rest[..at]), &rest[at + 1..]),
            None => (None, rest),
        };
        let (rest, query) = cut(rest, '?');
        let (address, path) = cut(rest, '/');
        Self { userinfo, address, path, query }
    }
}

fn cut(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}

/// People leave `@`, `/` and `?` unencoded in passwords, so the last `@` ends the user's part, unless it
/// lies in a parameter of a URL that is well formed without it.
fn userinfo_end(rest: &str) -> Option<usize> {
    let last = rest.rfind('@')?;
    let (before_query, query) = cut(&rest[..last], '?');
    if !query.is_some_and(|query| query.contains('=')) {
        return Some(last);
    }
    let at = before_query.rfind('@');
    let address = cut(&before_query[at.map_or(0, |at| at + 1)..], '/').0;
    if address.split(',').all(|host| split_port(host).1.is_none_or(is_port)) { at } else { Some(last) }
}

fn split_port(address: &str) -> (&str, Option<&str>) {
    match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, rest)) => (host, rest.strip_prefix(':')),
        None => cut(address, ':'),
    }
}

fn is_port(text: &str) -> bool {
    text.is_empty() || text.parse::<u16>().is_ok() || is_variable(text)
}

/// Whether the text is one `${NAME}` and nothing else.
fn is_variable(text: &str) -> bool {
    text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')).is_some_and(is_variable_name)
}

fn is_variable_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// The scheme and what follows `://`.
fn split_scheme(url: &str) -> Option<(&str, &str)> {
    url.split_once("://").filter(|(scheme, _)| {
        !scheme.is_empty() && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-._:".contains(c))
    })
}

/// Whether text that should be a path is a URL or the like, and so may hold a password.
pub fn is_not_a_path(text: &str) -> bool {
    is_connection_string(text) || split_scheme(text).is_some() && !std::path::Path::new(text).exists()
}

/// Whether text with no scheme is more likely a mistyped connection string than the name of a file.
fn is_connection_string(text: &str) -> bool {
    let lower = text.to_ascii_lowercase();
    let has_login = text.rfind('@').is_some_and(|at| text[..at].contains(':'));
    let has_keyword = lower.replace(' ', "").contains("password=") || lower.contains("pwd=");
    let names_server =
        ["postgres:", "postgresql:", "mysql:", "mariadb:"].iter().any(|s| lower.starts_with(s));
    (has_login || has_keyword || names_server) && !std::path::Path::new(text).exists()
}
