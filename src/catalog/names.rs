//! Comparing and spelling names.

use std::borrow::Cow;

/// One dot-separated part of a name, as the user wrote it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct NamePart {
    pub text: String,
    pub quoted: bool,
}

impl NamePart {
    pub(super) fn spelled(parts: &[Self]) -> String {
        let spell = |part: &Self| if part.quoted { quote(&part.text) } else { part.text.clone() };
        parts.iter().map(spell).collect::<Vec<_>>().join(".")
    }
}

/// The form in which names that differ only in letter case are equal.
pub(super) fn fold(name: &str) -> String {
    name.to_lowercase()
}

/// The name as it must be written in SQL.
pub(crate) fn quote_if_needed(name: &str) -> Cow<'_, str> {
    let plain = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || c == '_');
    if plain { name.into() } else { quote(name).into() }
}

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The candidate whose name is nearest to `wanted`, if a slip of the keys could explain the difference.
pub(crate) fn suggestion<'a, T>(wanted: &str, candidates: impl Iterator<Item = (&'a str, T)>) -> Option<T> {
    let wanted = fold(wanted);
    let slips = (wanted.chars().count() / 3).min(3);
    candidates
        .map(|(name, candidate)| (strsim::osa_distance(&wanted, &fold(name)), candidate))
        .filter(|(distance, _)| *distance <= slips)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// The end of a message about a name that is not among `names`. It is empty if none is near.
pub(crate) fn did_you_mean<'a>(wanted: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let near = suggestion(wanted, names.into_iter().map(|name| (name, name)));
    near.map_or_else(String::new, |near| format!("; did you mean {}?", quote_if_needed(near)))
}
