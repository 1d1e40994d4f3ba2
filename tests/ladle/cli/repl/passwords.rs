//! Asking for a password that is missing.

use super::terminal::{CTRL_C, Terminal};
use crate::cli::{Workdir, assert_has, with_password};
use crate::support::Fixture;

/// Each of these characters means something in a URL.
const PASSWORD: &str = "p@ss/w&rd?%41 ${x}é";

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_password_is_asked_for_without_echo_and_never_kept() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (n int); INSERT INTO t VALUES (4711)").await;
    let user = format!("ladle_{:08x}", rand::random::<u32>());
    for (source, create, remove) in [
        ("pg", "CREATE USER {} PASSWORD '{p}'; GRANT SELECT ON t TO {}", "DROP OWNED BY {}; DROP USER {}"),
        ("my", "CREATE USER {} IDENTIFIED BY '{p}'; GRANT SELECT ON t TO {}", "DROP USER {}"),
    ] {
        fixture.run(source, &create.replace("{}", &user).replace("{p}", PASSWORD)).await;
        let (scheme, rest) = fixture.url(source).split_once("://").unwrap();
        let url = format!("{scheme}://{user}@{}", rest.rsplit_once('@').unwrap().1);
        let outcome = std::panic::catch_unwind(|| log_in_each_way(&url));
        fixture.run(source, &remove.replace("{}", &user)).await;
        outcome.unwrap();
    }
}

fn log_in_each_way(url: &str) {
    let (here, option) = (Workdir::new(), format!("--source=db={url}"));
    let answer = |terminal: &Terminal, password: &str| {
        terminal.wait_for_password_prompt("db");
        terminal.finish_with(password)
    };
    let right = format!("{PASSWORD}\r");

    let first = Terminal::start(&here, &["--catalog", "c.db", &option], &[]);
    answer(&first, &right);
    assert_has(&first.enter("SELECT n FROM t;"), &["4711"]);

    let saved = Terminal::open(&here, &["--catalog", "c.db"]);
    saved.press("\x0cSELECT n FROM t;\r");
    assert_has(&answer(&saved, CTRL_C), &["cancelled"]);
    saved.press("\x0cSELECT n FROM db.t;\r");
    assert_has(&answer(&saved, "wrong\r"), &["error: source db: "]);
    saved.press("\x0cSELECT n FROM db.t;\r");
    assert_has(&answer(&saved, &right), &["4711"]);

    let attached = Terminal::open(&here, &[]);
    attached.press(&format!("\x0cATTACH '{url}' AS db; SELECT n FROM t;\r"));
    assert_has(&answer(&attached, &right), &["4711"]);

    let catalog = String::from_utf8_lossy(&std::fs::read(here.path("c.db")).unwrap()).into_owned();
    for text in [first.raw(), saved.raw(), attached.raw(), catalog, here.read(super::HISTORY)] {
        assert!(!text.contains("p@ss") && !text.contains("%70%40"), "{text}");
    }
    assert_eq!(
        here.csv(&["--catalog", "c.db", "-c", "SHOW SOURCES"]).lines().last(),
        Some(&*format!("db,{url}"))
    );

    // Nobody is asked without a terminal, or when a password was given.
    assert_has(&here.run(&[&option, "-c", "SELECT 1"]).failure(1), &["source db: "]);
    let wrong = format!("--source=db={}", with_password(url, Some("wrong")));
    assert_eq!(Terminal::start(&here, &[&wrong], &[]).exit_status(), 1);
}
