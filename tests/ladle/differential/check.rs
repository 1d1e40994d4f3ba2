//! Whether rows are a valid answer, given the whole result.

use std::collections::HashMap;

use super::cases::{Case, Limit, Size};
use super::types::Kind;

pub type Rows = Vec<Vec<String>>;

/// Gives each value the same spelling, whether Ladle or PostgreSQL printed it.
pub fn normalized(mut rows: Rows, kinds: &[Kind]) -> Rows {
    let trimmed = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    for (cell, kind) in rows.iter_mut().flat_map(|row| row.iter_mut().zip(kinds)) {
        *cell = match kind {
            _ if cell == "NULL" => continue,
            Kind::Decimal => trimmed(cell),
            // Adding zero makes a negative zero positive.
            Kind::Float => (cell.parse::<f64>().unwrap() + 0.0).to_string(),
            Kind::Timestamp => trimmed(cell.replace('T', " ").trim_end_matches('Z')),
            Kind::Boolean => cell.starts_with('t').to_string(),
            Kind::Integer | Kind::Date | Kind::Text => continue,
        };
    }
    rows
}

/// `whole` is in the case's order. If a count `is_estimated`, any number of rows is valid.
pub fn check(
    case: &Case,
    limit: Option<Limit>,
    whole: &Rows,
    rows: &Rows,
    is_estimated: bool,
) -> Result<(), String> {
    let mut unused: HashMap<&Vec<String>, usize> = HashMap::new();
    whole.iter().for_each(|row| *unused.entry(row).or_default() += 1);
    for row in rows {
        match unused.get_mut(row) {
            Some(0) => return Err(format!("the row {row:?} comes too often")),
            Some(count) => *count -= 1,
            None => return Err(format!("the row {row:?} is not in the whole result")),
        }
    }
    let offset = limit.map_or(0, |limit| limit.offset).min(whole.len());
    let wanted = match limit.map(|limit| limit.size) {
        None => whole.len(),
        Some(Size::Rows(count)) => count.min(whole.len() - offset),
        Some(Size::Thousandths(_)) if is_estimated => rows.len(),
        Some(Size::Thousandths(share)) => (whole.len() * share).div_ceil(1000),
    };
    if rows.len() != wanted {
        let absent = whole.iter().find(|row| unused[row] > 0);
        return Err(format!("{} rows instead of {wanted}, without {absent:?}", rows.len()));
    }
    let key = |row: &Vec<String>| case.order.iter().map(|&column| row[column].clone()).collect::<Vec<_>>();
    let mut keys = whole[offset..].iter().map(key);
    for (position, own) in rows.iter().map(key).enumerate() {
        let may_skip = limit.is_some_and(|limit| limit.is_sample);
        let expected = keys.find(|key| !may_skip || *key == own);
        if expected.as_ref() != Some(&own) {
            return Err(format!("row {position} has the sort key {own:?} instead of {expected:?}"));
        }
    }
    Ok(())
}

#[test]
fn invalid_answers_are_caught() {
    let rows = |text: &str| text.split(' ').map(|row| row.chars().map(String::from).collect()).collect();
    let case = Case {
        sql: String::new(),
        whole: String::new(),
        oracle: None,
        kinds: Vec::new(),
        order: vec![0],
        limit: None,
        may_fail: false,
        needs_exact_counts: false,
    };
    let is_valid = |answer, is_sample| {
        let limit = Limit { size: Size::Rows(2), offset: 0, is_sample, is_repeatable: false };
        check(&case, Some(limit), &rows("1a 2b 2c 3d"), &rows(answer), false).is_ok()
    };
    assert!(is_valid("1a 2c", false) && is_valid("2c 3d", true));
    for answer in ["1a", "1a 2x", "2b 2c", "2b 1a", "1a 2b 2c"] {
        assert!(!is_valid(answer, false), "{answer}");
    }
    assert!(!is_valid("3d 1a", true) && !is_valid("2b 2b", true));
}
