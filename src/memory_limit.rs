//! The value of `SET memory_limit`, and its default on this machine.

use std::fmt;
use std::path::Path;
use std::sync::LazyLock;

const MIB: u64 = 1 << 20;
const LEAST: u64 = 1000;
/// Stands for the memory of a system that has no `/proc/meminfo`.
const ASSUMED_MEMORY: u64 = 8 << 30;
/// From the largest down, so that a limit is shown in the largest unit that divides it.
const UNITS: [(&str, u64); 9] = [
    ("TiB", 1 << 40),
    ("TB", 1_000_000_000_000),
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", MIB),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("kB", 1000),
    ("B", 1),
];

/// The bytes that the operators of one statement may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct MemoryLimit(u64);

impl MemoryLimit {
    const UNLIMITED: Self = Self(u64::MAX);

    pub const EXPECTED: &str = "a size of at least 1kB, such as '64MB' or '1.5 GiB', or 'unlimited'";

    pub fn parse(text: &str) -> Option<Self> {
        if ["unlimited", "none", "off"].iter().any(|word| text.eq_ignore_ascii_case(word)) {
            return Some(Self::UNLIMITED);
        }
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = if unit.is_empty() || unit.eq_ignore_ascii_case("bytes") { "B" } else { unit };
        let (_, factor) = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
        let bytes = (number.trim().parse::<f64>().ok()? * *factor as f64).round();
        (bytes >= LEAST as f64).then_some(Self(bytes as u64))
    }

    /// Low enough that sums of a few such sizes cannot overflow.
    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX).min(usize::MAX / 4)
    }
}

/// Half of what the process may use. The rest is for rows in flight and for other statements.
impl Default for MemoryLimit {
    fn default() -> Self {
        static AVAILABLE: LazyLock<u64> =
            LazyLock::new(|| available_memory(|path| std::fs::read_to_string(path).ok()));
        Self((*AVAILABLE / 2 / MIB).max(1) * MIB)
    }
}

impl fmt::Display for MemoryLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS.iter().find(|(_, factor)| self.0.is_multiple_of(*factor)) {
            Some((unit, factor)) if *self != Self::UNLIMITED => write!(f, "{}{unit}", self.0 / factor),
            _ => f.write_str("unlimited"),
        }
    }
}

/// The least of physical memory and the limits of the process's control groups and their ancestors.
fn available_memory(read: impl Fn(&Path) -> Option<String>) -> u64 {
    let physical = read(Path::new("/proc/meminfo")).and_then(|text| {
        let total = text.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
        total.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
    });
    let mut least = physical.unwrap_or(ASSUMED_MEMORY);
    for line in read(Path::new("/proc/self/cgroup")).unwrap_or_default().lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        let limit_of = |group: &Path| read(&Path::new(root).join(group).join(file))?.trim().parse().ok();
        least =
            Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit_of).fold(least, u64::min);
    }
    least
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available_with(files: &[(&str, &str)]) -> u64 {
        available_memory(|path| {
            files.iter().find(|(name, _)| Path::new(name) == path).map(|(_, text)| (*text).to_owned())
        })
    }

    #[test]
    fn the_tightest_control_group_bounds_the_available_memory() {
        let physical = ("/proc/meminfo", "MemTotal:  4000 kB\nMemFree: 1 kB\n");
        assert_eq!(available_with(&[]), ASSUMED_MEMORY);
        assert_eq!(available_with(&[physical]), 4_096_000);
        let version_2 = [
            physical,
            ("/proc/self/cgroup", "0::/pod/app\n"),
            ("/sys/fs/cgroup/pod/app/memory.max", "max\n"),
            ("/sys/fs/cgroup/pod/memory.max", "3000\n"),
        ];
        assert_eq!(available_with(&version_2), 3000);
        let version_1 = [
            physical,
            ("/proc/self/cgroup", "5:cpu:/x\n4:memory:/docker/abc\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "2000\n"),
        ];
        assert_eq!(available_with(&version_1), 2000);
    }
}
