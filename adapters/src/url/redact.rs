//! URLs without their passwords.

use percent_encoding::percent_decode_str;

use super::{RawParts, cut, is_connection_string, is_port, is_variable, split_port, split_scheme};

/// A source's URL as it is stored and shown: with no password, even when the URL is malformed, with
/// `${VAR}` unexpanded, and with a relative SQLite path made absolute.
///
/// ```
/// use ladle_adapters::redact_url;
///
/// assert_eq!(redact_url("postgres://ann:secret@db/crm"), "postgres://ann@db/crm");
/// assert_eq!(redact_url("mysql://ann:${BANK}@db/bank"), "mysql://ann:${BANK}@db/bank");
/// ```
pub fn redact_url(url: &str) -> String {
    match split_scheme(url) {
        Some((scheme, path)) if scheme.eq_ignore_ascii_case("sqlite") => {
            format!("{scheme}://{}", absolute(path))
        }
        Some((scheme, rest)) => format!("{scheme}://{}", redact_server(rest)),
        None if is_connection_string(url) => redact_server(url),
        None => absolute(url),
    }
}

fn absolute(path: &str) -> String {
    // A leading variable may hold an absolute path, or a whole URL.
    if path.starts_with("${") {
        return path.to_owned();
    }
    let absolute = std::path::absolute(path).ok().and_then(|path| path.to_str().map(str::to_owned));
    absolute.unwrap_or_else(|| path.to_owned())
}

fn redact_server(rest: &str) -> String {
    let parts = RawParts::split(rest);
    let mut shown = String::new();
    if let Some(userinfo) = parts.userinfo {
        let kept = match cut(userinfo, ':') {
            (_, Some(password)) if is_variable(password) => userinfo,
            (user, _) => user,
        };
        shown.push_str(kept);
        shown.push('@');
    }
    // What is not a port may be a password that lost its `@`.
    let bad_port = parts.address.split(',').any(|host| !split_port(host).1.is_none_or(is_port));
    if bad_port {
        shown.push_str(cut(parts.address, ':').0);
        return format!("{}:***", before_keyword_password(&shown));
    }
    shown.push_str(parts.address);
    if let Some(path) = parts.path {
        shown.push('/');
        shown.push_str(path);
    }
    let mut shown = before_keyword_password(&shown).to_owned();
    let kept: Vec<&str> =
        parts.query.into_iter().flat_map(|query| query.split('&')).filter(is_harmless).collect();
    if !kept.is_empty() {
        shown.push('?');
        shown.push_str(&kept.join("&"));
    }
    shown
}

/// A parameter with no `=` may be the tail of a password that holds `&`.
fn is_harmless(parameter: &&str) -> bool {
    let (key, Some(value)) = cut(parameter, '=') else { return false };
    let key = percent_decode_str(key).decode_utf8_lossy().to_ascii_lowercase();
    let secret =
        key != "passfile" && ["pass", "pwd", "secret", "token"].iter().any(|word| key.contains(word));
    if secret { is_variable(value) } else { before_keyword_password(value) == value }
}

/// Cuts `host=db password=...` and `...;pwd=...` short.
fn before_keyword_password(text: &str) -> &str {
    let lower = text.to_ascii_lowercase();
    let starts = ["password", "pwd"].into_iter().flat_map(|word| lower.match_indices(word));
    let assigned = starts.filter(|(at, word)| lower[at + word.len()..].trim_start().starts_with('='));
    assigned.map(|(at, _)| at).min().map_or(text, |at| text[..at].trim_end())
}

#[cfg(test)]
mod tests {
    use super::redact_url;

    #[test]
    fn passwords_are_removed_wherever_they_stand() {
        for url in [
            "postgres://ann:hunter2@db/crm",
            "postgres://ann:hun@ter2@db/crm",
            "postgres://ann:hun/ter2@db/crm",
            "postgres://ann:hun?t=er2@db/crm",
            "postgres://ann:hun#ter2@db:port/crm",
            "postgres://ann:hunter2",
            "postgres://ann:hunter2${SALT}@db",
            "postgres://db/crm?password=hunter2&sslmode=require",
            "postgres://db/crm?PASS%57ORD=hun@ter2",
            "postgres://db/crm?password=hun&ter2",
            "postgres://db/crm?user=ann;password=hunter2",
            "postgres:/ann:hunter2@db/crm",
            "ann:hunter2@db/crm",
            "jdbc:mysql://db/bank?user=ann&pwd=hunter2",
            "oracle://ann:hunter2@db",
            "host=db password = hunter2 user=ann",
        ] {
            let shown = redact_url(url);
            assert!(!shown.contains("hun") && !shown.contains("er2"), "{url} shows as {shown}");
        }
    }

    #[test]
    fn everything_else_is_kept() {
        for url in [
            "postgres://ann@db:5432/crm?sslmode=require&passfile=/etc/pgpass",
            "postgres://db:5432/crm?user=ann@example.com",
            "postgres://[::1]:5432/crm",
            "mysql://${USER}:${PASSWORD}@${HOST}:${PORT}/bank",
            "mysql://db/bank?password=${PASSWORD}",
            "${DATABASE_URL}",
            "sqlite://${DATA}/risk.db",
            "sqlite:///data/risk.db",
            "/data/risk.db",
        ] {
            assert_eq!(redact_url(url), url);
        }
    }

    #[test]
    fn relative_paths_become_absolute() {
        let path = std::env::current_dir().unwrap().join("risk.db").display().to_string();
        assert_eq!(redact_url("risk.db"), path);
        assert_eq!(redact_url("sqlite://./risk.db"), format!("sqlite://{path}"));
    }
}
