//! What a byte to or from each source costs, beside one on a local network.

use std::collections::BTreeMap;
use std::fmt;

const DEFAULT_COST: f64 = 1.0;
/// Keeps the sums of costs finite.
const MAX_COST: f64 = 1e12;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ByteCosts {
    others: f64,
    /// By the source's name in lower case.
    named: BTreeMap<String, f64>,
}

impl Default for ByteCosts {
    fn default() -> Self {
        Self { others: DEFAULT_COST, named: BTreeMap::new() }
    }
}

impl ByteCosts {
    pub const EXPECTED: &str = "a number from 0 to 1e12, or a list such as 'crm=5, bank=0.5'";

    /// Reads `crm=5, bank=1`. A number without a name is the cost of all other sources.
    pub fn parse(text: &str) -> Option<Self> {
        let mut costs = Self::default();
        for entry in text.split(',') {
            match entry.rsplit_once(['=', ':']) {
                Some((source, _)) if source.trim().is_empty() => return None,
                Some((source, cost)) => costs.set(source.trim(), Some(Self::parse_cost(cost)?)),
                None => costs.others = Self::parse_cost(entry)?,
            }
        }
        Some(costs)
    }

    pub fn parse_cost(text: &str) -> Option<f64> {
        text.trim().parse().ok().filter(|cost| (0.0..=MAX_COST).contains(cost))
    }

    pub fn of(&self, source: &str) -> f64 {
        self.named.get(&source.to_lowercase()).copied().unwrap_or(self.others)
    }

    /// With `None`, the source costs what the others do.
    pub fn set(&mut self, source: &str, cost: Option<f64>) {
        match cost {
            Some(cost) => self.named.insert(source.to_lowercase(), cost),
            None => self.named.remove(&source.to_lowercase()),
        };
    }

    pub fn sources(&self) -> impl Iterator<Item = &str> {
        self.named.keys().map(String::as_str)
    }
}

impl fmt::Display for ByteCosts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = self.named.iter().map(|(source, cost)| format!("{source}={cost}"));
        let others = (self.named.is_empty() || self.others != DEFAULT_COST).then(|| self.others.to_string());
        f.write_str(&named.chain(others).collect::<Vec<_>>().join(", "))
    }
}
