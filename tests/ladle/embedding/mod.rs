//! The library as an embedder meets it: typed rows, the blocking API, the examples and the features.

mod blocking;
mod examples;
mod rows;

use std::process::Command;

/// The names of the crates that a build with these options compiles.
fn dependencies(options: &[&str]) -> Vec<String> {
    let mut tree = Command::new(env!("CARGO"));
    tree.args(["tree", "--locked", "--package", "ladle", "--edges", "normal,build", "--prefix", "none"]);
    let output = tree.args(options).current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let lines = String::from_utf8(output.stdout).unwrap();
    lines.lines().filter_map(|line| line.split(' ').next().map(str::to_owned)).collect()
}

#[test]
fn features_keep_the_command_line_and_the_server_out() {
    let present = |options: &[&str]| {
        let all = dependencies(options);
        let optional = ["clap", "reedline", "crossterm", "mimalloc", "pgwire"];
        optional.into_iter().filter(|name| all.iter().any(|found| found == name)).collect::<Vec<_>>()
    };
    assert_eq!(present(&["--no-default-features"]), [""; 0]);
    assert_eq!(
        present(&["--no-default-features", "--features", "cli"]),
        ["clap", "reedline", "crossterm", "mimalloc"]
    );
    assert_eq!(present(&[]), ["clap", "reedline", "crossterm", "mimalloc", "pgwire"]);
}
