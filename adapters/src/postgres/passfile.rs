//! libpq's password file: lines of `host:port:database:user:password`.

use std::path::Path;

/// The password for a host, port, database and user. Like libpq, it ignores a file that others can read.
pub(super) fn find(path: &Path, wanted: [&str; 4]) -> Option<String> {
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&path.metadata().ok()?) & 0o077 != 0 {
        tracing::warn!("ignoring the password file {}: its permissions should be 0600", path.display());
        return None;
    }
    find_in(&String::from_utf8_lossy(&std::fs::read(path).ok()?), wanted)
}

fn find_in(content: &str, wanted: [&str; 4]) -> Option<String> {
    content.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in wanted {
            let is_wildcard = line.starts_with("*:");
            (next_field(&mut line) == wanted || is_wildcard).then_some(())?;
        }
        Some(next_field(&mut line)).filter(|password| !password.is_empty())
    })
}

fn next_field(line: &mut &str) -> String {
    let mut field = String::new();
    let mut chars = line.chars();
    while let Some(c) = chars.next().filter(|c| *c != ':') {
        field.push(if c == '\\' { chars.next().unwrap_or(c) } else { c });
    }
    *line = chars.as_str();
    field
}

#[cfg(test)]
mod tests {
    use super::find_in;

    #[test]
    fn the_first_matching_line_wins() {
        let file = "#db:5432:crm:ann:no\r\ndb:5432:\\*:ann:no\r\n\\:\\:1:*:*:*:six\ndb:*:crm:ann:a\\:b\\\\\r\n*:*:*:ann:any";
        assert_eq!(find_in(file, ["db", "5432", "crm", "ann"]).as_deref(), Some("a:b\\"));
        assert_eq!(find_in(file, ["::1", "5432", "crm", "bob"]).as_deref(), Some("six"));
        assert_eq!(find_in(file, ["other", "1", "crm", "ann"]).as_deref(), Some("any"));
        assert_eq!(find_in(file, ["db", "5432", "crm", "bob"]), None);
    }
}
