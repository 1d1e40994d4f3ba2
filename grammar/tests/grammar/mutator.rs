//! Seeded mutations of SQL, for the fuzzers of the grammar and of the binder.

use std::ops::Range;

use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const ODD_TOKENS: &str = "( ) (( )) , ; . * ? $1 $0 $$ $a$ ' '' \" ` -- /* */ \n \r \0 \\ [ ] { } :: : < > >> <> = || \
    - + / % ^ & | ~ ! @ # -> => é 😀 \u{feff} E' U&' X' N' 0 1 -1 0.5 1e999 1e-999 1. .5 1_0 0x1 2147483648 \
    9223372036854775807 18446744073709551616 NULL TRUE '' '%' 'a' '2024-02-30'";

/// The seeds to run: `LADLE_FUZZ=FROM..TO`, or else the first `usual`.
pub fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("LADLE_FUZZ") else { return 0..usual };
    let range = text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    range.expect("LADLE_FUZZ is FROM..TO")
}

pub struct Mutator<'a> {
    statements: Vec<Vec<&'a str>>,
    vocabulary: Vec<&'a str>,
    odd_tokens: Vec<&'a str>,
}

impl<'a> Mutator<'a> {
    /// The corpus has one statement a line. Mutants are made of its tokens and the `extra` ones.
    pub fn new(corpus: &'a str, extra: &[&'a str]) -> Self {
        let lines = corpus.lines().filter(|line| !line.is_empty() && !line.starts_with("--"));
        let statements: Vec<_> = lines.map(|line| tokens(line.trim_end_matches(';'))).collect();
        let vocabulary = statements.iter().flatten().chain(extra).copied().collect();
        Self { statements, vocabulary, odd_tokens: ODD_TOKENS.split(' ').collect() }
    }

    /// With `keeps_shape`, only changes that are likely to leave a statement which parses.
    pub fn mutant(&self, seed: u64, keeps_shape: bool) -> String {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut tokens = self.statements.choose(random).unwrap().clone();
        for _ in 0..random.random_range(1..=if keeps_shape { 3 } else { 5 }) {
            let kind = random.random_range(0..if keeps_shape { 4 } else { 10 });
            self.mutate(&mut tokens, kind, random);
        }
        let mut text = tokens.join(if keeps_shape || random.random_ratio(9, 10) { " " } else { "" });
        if !keeps_shape && !text.is_empty() && random.random_ratio(1, 5) {
            let at = text.floor_char_boundary(random.random_range(0..text.len()));
            match random.random_range(0..3) {
                0 => text.truncate(at),
                1 => drop(text.remove(at)),
                _ => text.insert(at, random.random_range('\0'..'\u{250}')),
            }
        }
        text
    }

    fn mutate(&self, tokens: &mut Vec<&'a str>, kind: u32, random: &mut ChaCha8Rng) {
        let donor = self.statements.choose(random).unwrap();
        let span = |tokens: &[&str], random: &mut ChaCha8Rng| {
            let start = random.random_range(0..=tokens.len());
            start..tokens.len().min(start + random.random_range(1..6))
        };
        let at = span(tokens, random);
        let one = at.start..at.end.min(at.start + 1);
        let (place, new): (_, Vec<&str>) = match kind {
            0 | 1 => {
                let places: Vec<_> = (0..tokens.len()).filter(|at| class(tokens[*at]).is_some()).collect();
                let Some(&at) = places.choose(random) else { return };
                let pool = if random.random_ratio(1, 4) { &self.odd_tokens } else { &self.vocabulary };
                let others = std::iter::repeat_with(|| *pool.choose(random).unwrap());
                let Some(alike) = others.take(200).find(|other| class(other) == class(tokens[at])) else {
                    return;
                };
                (at..at + 1, vec![alike])
            }
            2 => {
                let (Some(own), Some(other)) = (group(tokens, random), group(donor, random)) else { return };
                (own, donor[other].to_vec())
            }
            3 => {
                let values: Vec<_> =
                    (0..tokens.len()).filter(|at| class(tokens[*at]) == Some(Class::Value)).collect();
                let (Some(&at), Some(other)) = (values.choose(random), group(donor, random)) else { return };
                (at..at + 1, donor[other].to_vec())
            }
            4 => (at, Vec::new()),
            5 => (at.start..at.start, tokens[at].repeat(*[1, 2, 40].choose(random).unwrap())),
            6 => (at, donor[span(donor, random)].to_vec()),
            7 => (one, vec![*self.odd_tokens.choose(random).unwrap()]),
            8 => (one, vec![*self.vocabulary.choose(random).unwrap()]),
            _ => (at.start..at.start, vec![*self.vocabulary.choose(random).unwrap()]),
        };
        tokens.splice(place, new);
    }
}

/// Tokens of one class can mostly stand for each other.
#[derive(PartialEq)]
enum Class {
    Value,
    Function,
    Operator,
    JoinKind,
    SetOperator,
}

fn class(token: &str) -> Option<Class> {
    Some(match token {
        "=" | "<" | ">" | "<>" | "<=" | ">=" | "+" | "-" | "/" | "%" | "||" | "AND" | "OR" | "LIKE" => {
            Class::Operator
        }
        "LEFT" | "RIGHT" | "FULL" | "INNER" | "SEMI" | "ANTI" => Class::JoinKind,
        "UNION" | "INTERSECT" | "EXCEPT" => Class::SetOperator,
        "NULL" | "TRUE" => Class::Value,
        _ if token.starts_with(|c: char| c.is_ascii_digit())
            || token.len() > 1 && token.starts_with('\'') =>
        {
            Class::Value
        }
        _ if !token.starts_with(|c: char| c.is_ascii_lowercase()) => return None,
        _ if token.ends_with('(') => Class::Function,
        _ => Class::Value,
    })
}

/// A pair of parentheses with what they hold.
fn group(tokens: &[&str], random: &mut ChaCha8Rng) -> Option<Range<usize>> {
    let starts: Vec<_> = (0..tokens.len()).filter(|at| tokens[*at].ends_with('(')).collect();
    let (start, mut depth) = (*starts.choose(random)?, 0);
    let length = tokens[start..].iter().position(|token| {
        depth += i32::from(token.ends_with('(')) - i32::from(*token == ")");
        depth == 0
    })?;
    Some(start..start + length + 1)
}

/// Splits at blanks, commas and parentheses. A function's name keeps its opening parenthesis.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while !text.is_empty() {
        let length = match (text.strip_prefix('\''), text.find([' ', ',', '(', ')'])) {
            (Some(rest), _) => rest.find('\'').map_or(text.len(), |end| end + 2),
            (_, Some(end)) if end == 0 || text[end..].starts_with('(') => end + 1,
            (_, end) => end.unwrap_or(text.len()),
        };
        tokens.push(&text[..length]);
        text = text[length..].trim_start();
    }
    tokens
}
