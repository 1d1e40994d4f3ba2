//! Runs the SQL examples of README.md and docs/*.md. docs/testing.md says how a page marks them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::cli::Workdir;
use crate::support::Fixture;

/// An untagged block that starts with one of these is an example that would escape the test.
const STATEMENTS: [&str; 9] =
    ["SELECT ", "WITH ", "EXPLAIN ", "CREATE ", "COPY ", "ANALYZE ", "SHOW ", "SET ", "ATTACH "];

struct Page {
    name: String,
    text: String,
    blocks: Vec<Block>,
}

/// What stands between two fences.
struct Block {
    tag: String,
    /// The number of the opening fence's line.
    line: usize,
    text: String,
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Vec<Page> {
    let mut paths: Vec<PathBuf> =
        root().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
    paths.sort();
    let page = |path: PathBuf| {
        let text = fs::read_to_string(&path).unwrap();
        Page { name: path.file_name().unwrap().to_str().unwrap().to_owned(), blocks: blocks(&text), text }
    };
    [root().join("README.md")].into_iter().chain(paths).map(page).collect()
}

fn blocks(text: &str) -> Vec<Block> {
    let (mut blocks, mut open) = (Vec::new(), None::<Block>);
    for (text, line) in text.lines().zip(1..) {
        match (text.trim_start().strip_prefix("```"), &mut open) {
            (Some(tag), None) => open = Some(Block { tag: tag.to_owned(), line, text: String::new() }),
            (Some(_), Some(_)) => blocks.extend(open.take()),
            (None, Some(block)) => block.text.extend([text, "\n"]),
            (None, None) => {}
        }
    }
    blocks
}

impl Block {
    /// Its statements. Those of a shell session are what `ladle` gets as `-c "..."`.
    fn sql(&self) -> Option<String> {
        match self.tag.as_str() {
            "sql" => Some(self.text.clone()),
            "sh" => {
                let joined = self.text.replace("\\\n", " ");
                let commands = joined.lines().filter(|line| line.starts_with("ladle "));
                let quoted = commands.flat_map(|line| line.split(" -c \"").skip(1));
                Some(quoted.filter_map(|rest| Some(format!("{};", rest.split_once('"')?.0))).collect())
            }
            _ => None,
        }
    }
}

/// The page's examples on their own lines, so that an error gives its place in the page.
fn script(page: &Page) -> String {
    let mut script = String::new();
    for (block, sql) in page.blocks.iter().filter_map(|block| Some((block, block.sql()?))) {
        script += &"\n".repeat(block.line - script.matches('\n').count());
        script += &(sql + ";");
    }
    script
}

/// The options that give a page its sources: the bank data, and what tests/docs/PAGE.sql adds.
async fn set_up(page: &Page, bank: &Fixture, here: &Workdir, kept: &mut Vec<Fixture>) -> Vec<String> {
    let systems = BTreeMap::from([("crm", "pg"), ("bank", "my"), ("risk", "lite")]);
    let mut options: Vec<String> =
        systems.iter().map(|(name, system)| format!("--source={name}={}", bank.url(system))).collect();
    let file = root().join("tests/docs").join(&page.name).with_extension("sql");
    for section in fs::read_to_string(file).unwrap_or_default().split("-- source ").skip(1) {
        let (heading, sql) = section.split_once('\n').unwrap();
        match heading.split_once(" on ") {
            Some((name, "lite")) => {
                here.sqlite(name, sql);
                options.push(format!("--source={name}={name}"));
            }
            Some((name, system)) => {
                let fixture = Fixture::new().await;
                fixture.run(system, sql).await;
                options.push(format!("--source={name}={}", fixture.url(system)));
                kept.push(fixture);
            }
            None => drop(bank.run(systems[heading], sql).await),
        }
    }
    options
}

#[tokio::test]
async fn the_examples_run() {
    let bank = Fixture::with_bank(0.01).await;
    let (mut failures, mut statements) = (Vec::new(), 0);
    for page in pages() {
        let script = script(&page);
        assert!(!script.contains("://"), "{}: an example with a URL must be tagged `sql syntax`", page.name);
        let count = ladle::split_script(&script).len();
        if count == 0 {
            continue;
        }
        statements += count;
        let (here, mut kept) = (Workdir::new(), Vec::new());
        let options = set_up(&page, &bank, &here, &mut kept).await;
        here.write(&page.name, script);
        let options = options.iter().map(String::as_str).chain(["-f", &page.name]);
        let run = here.run(&options.collect::<Vec<_>>());
        if run.status != Some(0) {
            failures.push(run.stderr);
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(statements > 20, "only {statements} statements were found");
}

#[test]
fn the_demo_prints_the_output_that_is_shown() {
    let pages = pages();
    let shown = pages.iter().flat_map(|page| page.blocks.windows(2)).filter(|pair| pair[0].tag == "sql demo");
    let (queries, outputs): (Vec<_>, Vec<_>) = shown.map(|pair| (&*pair[0].text, &*pair[1].text)).unzip();
    assert_eq!(pages[0].blocks[0].tag, "sql demo", "the README starts with a query and its output");
    let arguments: Vec<&str> =
        ["demo"].into_iter().chain(queries.iter().flat_map(|sql| ["-c", sql])).collect();
    assert_eq!(Workdir::new().run(&arguments).success(), outputs.join("\n"));
}

#[test]
fn no_example_escapes_by_its_tag() {
    for page in pages() {
        for Block { tag, line, text } in &page.blocks {
            let is_sql = tag.to_lowercase().contains("sql")
                || tag.is_empty() && STATEMENTS.iter().any(|start| text.starts_with(start));
            let tags = ["sql", "sql demo", "sql syntax"];
            assert!(!is_sql || tags.contains(&&**tag), "{}:{line} needs one of the tags {tags:?}", page.name);
        }
    }
}

#[test]
fn the_readme_lists_every_page() {
    let pages = pages();
    for page in &pages[1..] {
        assert!(pages[0].text.contains(&format!("(docs/{})", page.name)), "{} is not listed", page.name);
    }
}
