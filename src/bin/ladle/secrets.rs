//! Keeping passwords out of what the shell repeats: statements, arguments and history.
//!
//! The text may be anything that a user mistyped, so this goes by its looks and not by the grammar.

use std::cmp::Reverse;

use ladle::adapter::redact_url;

const QUOTES: [char; 2] = ['\'', '"'];

pub fn may_hold_password(text: &str) -> bool {
    has_password_keyword(text) || sets_password(text) || !secret_parts(text).is_empty()
}

/// `message`, less the passwords that it repeats from `input`.
pub fn hide_passwords(message: &str, input: &str) -> String {
    let mut parts = secret_parts(input);
    parts.sort_by_key(|(secret, _)| Reverse(secret.len()));
    parts.iter().fold(message.to_owned(), |message, (secret, shown)| message.replace(secret, shown))
}

pub fn hide_passwords_of_arguments(message: &str) -> String {
    std::env::args_os().skip(1).fold(message.to_owned(), |message, argument| {
        let argument = argument.to_string_lossy();
        let value = argument.strip_prefix("--").and_then(|option| option.split_once('='));
        hide_passwords(&message, value.map_or(&argument, |(_, value)| value))
    })
}

/// The stretches of `text` that hold a password, each with what to show in its place. A password may
/// have a space or a quote in it, so the text is cut both ways.
fn secret_parts(text: &str) -> Vec<(&str, String)> {
    let words =
        text.split_whitespace().map(|word| word.trim_matches(|c| QUOTES.contains(&c) || ";,()".contains(c)));
    text.split(QUOTES).chain(words).filter_map(secret_part).collect()
}

fn secret_part(piece: &str) -> Option<(&str, String)> {
    match piece.find("://").map(|at| piece.split_at(at)) {
        Some((before, _)) if before.to_ascii_lowercase().ends_with("sqlite") => None,
        Some((_, address)) => {
            let shown = redact_url(&format!("x{address}")).strip_prefix('x')?.to_owned();
            (shown != address).then_some((address, shown))
        }
        None => (has_login(piece) || has_password_keyword(piece)).then(|| (piece, "***".to_owned())),
    }
}

/// `user:password@host`
fn has_login(piece: &str) -> bool {
    let password = piece.rsplit_once('@').and_then(|(login, _)| login.split_once(':'));
    !piece.contains(char::is_whitespace) && password.is_some_and(|(_, password)| !password.starts_with(':'))
}

/// `password=...`, unless the value is a variable.
fn has_password_keyword(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let ends = ["password", "pwd"].into_iter().flat_map(|word| text.split(word).skip(1));
    ends.filter_map(|rest| rest.trim_start().strip_prefix('=')).any(|value| !value.starts_with("${"))
}

/// `CREATE USER` and its like, typed at the wrong prompt.
fn sets_password(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    ["password '", "identified by"].iter().any(|sign| text.contains(sign))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_noticed_in_broken_statements_too() {
        for text in [
            "ATTACH 'postgres://ann:secret@db/crm' AS crm;",
            "ATACH 'postgres://ann:sec ret@db/crm",
            "ATTACH 'postgres://ann:sec''ret@db/crm' AS crm",
            "ATTACH postgres://ann:secret@db/crm AS crm",
            "ATTACH \"mysql://db/bank?password=secret\" AS bank",
            "ATTACH 'postgres:/ann:secret@db' AS crm",
            "ATTACH 'host=db password = secret' AS crm",
            "SELECT 1; -- mysql://ann:secret@db",
            "ALTER USER ann PASSWORD 'secret';",
        ] {
            assert!(may_hold_password(text), "{text}");
        }
    }

    #[test]
    fn ordinary_statements_are_not_suspected() {
        for text in [
            "ATTACH 'postgres://ann@db:5432/crm?sslmode=require' AS crm;",
            "ATTACH 'mysql://ann:${BANK}@db:3306' AS bank;",
            "ATTACH 'sqlite://risk.db' AS risk;",
            "SELECT id::text, '12:30' FROM t WHERE email = 'ann@example.com' AND site = 'https://example.com/a';",
        ] {
            assert!(!may_hold_password(text), "{text}");
        }
    }

    #[test]
    fn a_message_loses_only_the_password() {
        let input = "SELECT * FROM 'postgres://ann:secret@db/crm'";
        let message = "no table \"postgres://ann:secret@db/crm\" here";
        assert_eq!(hide_passwords(message, input), "no table \"postgres://ann@db/crm\" here");
    }
}
