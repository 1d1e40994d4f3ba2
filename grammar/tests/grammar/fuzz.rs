//! Mutated statements through `parse`, `split_script` and `is_complete`.

use std::panic::catch_unwind;

use ladle_grammar::{is_complete, parse, split_script};
use sqlparser::keywords::ALL_KEYWORDS;

use crate::mutator::{Mutator, seeds};

const CORPUS: &str = concat!(include_str!("queries.sql"), include_str!("statements.sql"));
/// The lexer reads this much at a time.
const WINDOW_BYTES: usize = 1 << 15;

/// The statements of a script, with their places as if its first `skipped_lines` were not there.
fn pieces(text: &str, skipped_lines: u64) -> Vec<(&str, u64, u64)> {
    split_script(text).iter().map(|piece| (piece.text, piece.line - skipped_lines, piece.column)).collect()
}

/// Returns how many statements parse.
fn check(text: &str, seed: u64) -> usize {
    let (found, mut parsed) = (pieces(text, 0), 0);
    for (piece, line, column) in &found {
        let rest = text.trim_start_matches('\u{feff}').split('\n').nth(*line as usize - 1).unwrap();
        let first = piece.chars().next().filter(|_| !text.starts_with('\u{feff}'));
        assert!(first.is_none() || rest.chars().nth(*column as usize - 1) == first, "a piece is misplaced");
        match parse(piece) {
            Ok(statement) => {
                assert_eq!(statement.clone(), statement);
                assert!(is_complete(&format!("{piece};")) && !is_complete(piece));
                parsed += 1;
            }
            Err(error) => assert!(error.line as usize <= piece.split('\n').count(), "{error} is misplaced"),
        }
    }
    let complete = is_complete(text);
    if seed.is_multiple_of(16) && !text.starts_with('\u{feff}') {
        // The same again, with the end of a window somewhere within it.
        let blank = WINDOW_BYTES - 2 - (seed as usize / 16) % (text.len() + 1);
        let padded = format!("--{}{}{text}", "-".repeat(blank - 20), "\n".repeat(20));
        assert_eq!((pieces(&padded, 20), is_complete(&padded)), (found, complete));
        assert_eq!(
            parse(&padded).map_err(|error| error.message).err(),
            parse(text).map_err(|error| error.message).err()
        );
    }
    parsed
}

#[test]
fn no_mutant_panics_or_is_misplaced() {
    let (mutator, seeds) = (Mutator::new(CORPUS, ALL_KEYWORDS), seeds(5000));
    let (mut parsed, mut failures) = (0, Vec::new());
    for seed in seeds.clone() {
        let text = mutator.mutant(seed, false);
        match catch_unwind(|| check(&text, seed)) {
            Ok(count) => parsed += count,
            Err(_) => failures.push(format!("seed {seed}: {text:?}")),
        }
    }
    println!("{} mutants, of which {parsed} statements parsed", seeds.clone().count());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(parsed >= seeds.count() / 50, "too few mutants parse to reach far");
}
