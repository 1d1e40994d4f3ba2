//! The line under a result, and amounts in few digits.

use std::time::Duration;

use ladle::Metrics;

/// `rows` is `None` for a statement that has none.
pub fn footer(rows: Option<usize>, is_whole: bool, time: Option<Duration>, metrics: &Metrics) -> String {
    let rows = match rows {
        None => "done".to_owned(),
        Some(rows) if !is_whole => format!("stopped after {rows} rows"),
        Some(1) => "1 row".to_owned(),
        Some(rows) => format!("{rows} rows"),
    };
    let time = time.map(|time| match time.as_secs_f64() {
        seconds @ 1.0.. => format!("{seconds:.2} s"),
        seconds => format!("{:.1} ms", seconds * 1e3),
    });
    let sources = metrics.sources.iter().map(|source| format!("{} {}", source.name, bytes(source.bytes)));
    [rows].into_iter().chain(time).chain(sources).collect::<Vec<_>>().join(" · ")
}

pub fn bytes(amount: u64) -> String {
    scaled(amount, [" B", " kB", " MB", " GB", " TB"])
}

pub fn count(amount: u64) -> String {
    scaled(amount, ["", "k", "M", "G", "T"])
}

fn scaled(amount: u64, units: [&str; 5]) -> String {
    let (mut value, mut unit) = (amount as f64, 0);
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1e3, unit + 1);
    }
    format!("{value:.*}{}", usize::from(unit > 0 && value < 9.95), units[unit])
}
