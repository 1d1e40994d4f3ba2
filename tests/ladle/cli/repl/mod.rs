//! The prompt, through a pseudo-terminal.

mod completion;
mod passwords;
mod results;
mod terminal;

use std::os::unix::fs::PermissionsExt;

use super::{Workdir, assert_has};
use terminal::{CTRL_C, Terminal};

const HISTORY: &str = ".local/state/ladle/history";

#[test]
fn a_statement_spans_lines_and_can_be_recalled_and_edited() {
    let terminal = Terminal::open(&Workdir::new(), &[]);
    let screen = terminal.enter("SELECT 'a;\rb' AS text,\r41 AS n;");
    assert_has(
        &screen,
        &["ladle> SELECT 'a;\n  ...> b' AS text,\n  ...> 41 AS n;", "│ a;\\nb │ 41 │", "1 row · "],
    );
    assert_has(&terminal.enter("\x1b[A\x1b[1;5F\x7f, 42 AS m;"), &["│ a;\\nb │ 41 │ 42 │"]);

    // A command leaves an unfinished statement to be continued, and \r drops it.
    assert_has(&terminal.enter("SELECT 7 AS seven\r\\null ?"), &["NULL is shown as \"?\"."]);
    assert_has(&terminal.enter(", NULL AS nothing;"), &["│     7 │ ?       │"]);
    terminal.enter("SELECT oops\r\\r");
    terminal.finish_with(&format!("SELECT oops\r{CTRL_C}"));
    assert_has(&terminal.enter("SELECT 1 AS one \\gx"), &["[ RECORD 1 ]", "one │ 1"]);
    assert_has(&terminal.enter("\\g"), &["│ one │"]);
}

#[test]
fn history_is_private_searchable_and_free_of_passwords() {
    let here = Workdir::new();
    let mut first = Terminal::open(&here, &[]);
    first.enter("SELECT 'needle' AS found;");
    first.enter("ATTACH 'oracle://ann:hunter2@127.0.0.1/crm' AS crm;");
    first.enter("SELECT 2;");
    first.press("\x04");
    assert_eq!(first.exit_status(), 0);
    assert_eq!(here.read(HISTORY), "SELECT 'needle' AS found;\nSELECT 2;\n");
    assert_eq!(here.path(HISTORY).metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let second = Terminal::open(&here, &[]);
    second.press("\x12eedl");
    second.wait_for("(search: eedl) SELECT 'needle'");
    assert_has(&second.finish_with("\r\r"), &["│ needle │"]);
}

#[test]
fn every_way_out_ends_well() {
    let here = Workdir::new();
    for keys in ["\\q\r", "quit\r", "EXIT;\r", ".quit\r", "SELECT 1,\r\\q\r"] {
        let mut terminal = Terminal::open(&here, &[]);
        terminal.press(keys);
        assert_eq!(terminal.exit_status(), 0, "{keys}");
    }
}

#[test]
fn help_and_errors_keep_the_prompt() {
    let here = Workdir::new();
    let terminal = Terminal::open(&here, &[]);
    assert_has(&terminal.enter("help"), &["LIMIT SAMPLE n", "\\?"]);
    assert_has(&terminal.enter("\\?"), &["\\dt [pattern]", "\\timing"]);
    assert!(!terminal.has_wrapped_lines());
    assert_has(&terminal.enter("help limit"), &["equally likely"]);
    assert_has(&terminal.enter("SELCT 1;"), &["did you mean SELECT?\n1 | SELCT 1\n  | ^"]);
    assert_has(&terminal.enter("\\timng"), &["did you mean \\timing?"]);
    assert_has(&terminal.enter("\\timing"), &["Timing is on."]);
    assert_has(&terminal.enter("SET pushdown = off;"), &["done\nTime: "]);
}

#[test]
fn typing_is_highlighted_unless_colours_are_refused() {
    let here = Workdir::new();
    let terminal = Terminal::open(&here, &[]);
    terminal.enter("SELECT 'x' AS plain;");
    let [keyword, text, name] = [7, 14, 21].map(|column| terminal.colour_at(0, column));
    assert!(keyword != text && keyword != name && text != name, "{keyword:?} {text:?} {name:?}");

    let terminal = Terminal::open_with(&here, &[], &[("NO_COLOR", "1")]);
    terminal.enter("SELECT 'x' AS plain, NULL AS nothing; SELCT;");
    let raw = terminal.raw();
    let sequences = raw.split("\x1b[").skip(1);
    let styles = sequences.filter_map(|rest| rest.split_once('m').map(|(style, _)| style));
    let styles: Vec<_> =
        styles.filter(|style| style.chars().all(|c| c.is_ascii_digit() || c == ';')).collect();
    assert!(styles.iter().all(|style| ["", "0"].contains(style)), "{styles:?}");
}

#[test]
fn a_dumb_terminal_gets_no_escape_sequences() {
    let here = Workdir::new();
    let mut terminal = Terminal::start(&here, &[], &[("TERM", "dumb")]);
    terminal.wait_for("ladle>");
    terminal.press("SELECT oops\r");
    terminal.wait_for("...>");
    terminal.press(CTRL_C);
    terminal.wait_until("a new prompt", |screen| screen.ends_with("ladle>"));
    terminal.press("SELECT * FROM generate_series(1, 5000);\r");
    terminal.wait_for("cut after 1000 rows");
    terminal.press("\\q\r");
    assert_eq!(terminal.exit_status(), 0);
    assert!(!terminal.raw().contains('\x1b'));
}

#[test]
fn an_editor_changes_the_last_or_the_unfinished_statement() {
    let here = Workdir::new();
    here.write("edit.sh", "sed 's/old/new/' \"$1\" > edited && cat edited > \"$1\"");
    let terminal = Terminal::open_with(&here, &[], &[("EDITOR", "sh edit.sh")]);
    terminal.enter("SELECT 'old' AS word;");
    assert_has(&terminal.enter("\\e"), &["ladle> SELECT 'new' AS word;", "│ new  │"]);
    terminal.enter("SELECT 'older'\r\\e");
    assert_has(&terminal.enter(" AS word;"), &["│ newer │"]);
    assert_has(&here.read(HISTORY), &["SELECT 'new' AS word;\n"]);

    here.write("edit.sh", "exit 3");
    assert_has(&terminal.enter("SELECT 'kept'\r\\e"), &["cannot edit with sh edit.sh"]);
    assert_has(&terminal.enter("AS word;"), &["│ kept │"]);
}
