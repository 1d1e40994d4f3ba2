//! Exit statuses and messages.

use std::net::TcpListener;

use super::{Workdir, assert_has, with_password};
use crate::support::Fixture;

const SECRET: &str = "hunter2";

/// The one line that attaching `url` fails with, both as an option and as a statement.
fn refusal(url: &str) -> String {
    let here = Workdir::new();
    let message = here.run(&["--source", &format!("crm={url}"), "-c", "SHOW TABLES"]).failure(1);
    assert_eq!(here.run(&["-c", &format!("ATTACH '{url}' AS crm")]).failure(1), message);
    assert!(message.starts_with("error: source crm: ") && message.lines().count() == 1, "{message}");
    assert!(!message.contains(SECRET), "{message}");
    assert_eq!(here.files(), [""; 0]);
    message
}

#[test]
fn a_bad_url_names_the_source() {
    assert_has(&refusal("oracle://ann:hunter2@127.0.0.1/crm"), &["oracle", "postgres"]);
    assert_has(&refusal("postgres://ann:hunter2@127.0.0.1:fifty/crm"), &["port"]);
}

#[test]
fn a_dead_server_names_the_source() {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    for scheme in ["postgres", "postgresql", "mysql", "mariadb"] {
        assert_has(&refusal(&format!("{scheme}://ann:hunter2@{address}/crm")), &[&address, "refused"]);
    }
}

#[tokio::test]
async fn a_wrong_password_names_the_source() {
    let fixture = Fixture::new().await;
    for source in ["pg", "my"] {
        assert_has(&refusal(&with_password(fixture.url(source), Some(SECRET))), &["password"]);
    }
}

#[test]
fn a_missing_sqlite_file_names_the_source_and_is_not_created() {
    for url in ["absent.db", "sqlite://absent.db"] {
        assert_has(&refusal(url), &["absent.db"]);
    }
}

#[tokio::test]
async fn an_unknown_table_names_the_source() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE customers (id int)").await;
    for source in ["pg", "my", "lite"] {
        let attach = format!("crm={}", fixture.url(source));
        let message =
            Workdir::new().run(&["--source", &attach, "-c", "SELECT * FROM crm.custmers"]).failure(1);
        let first_line = "error: source crm has no table custmers; did you mean crm.customers?\n";
        assert!(message.starts_with(first_line), "{message}");
    }
}

#[test]
fn wrong_usage_is_status_2_and_repeats_no_password() {
    let url = "postgres://ann:hunter2@127.0.0.1:1/crm?sslmode=disable";
    let here = Workdir::new();
    for arguments in [
        &["--format", "xml"][..],
        &["--bogus"],
        &["-c"],
        &["--source", "crm"],
        &["--source", "crm=a.db", "--source", "CRM=b.db"],
        &["--scale", "1"],
        &["demo", "--scale", "0"],
        &["demo", "--source", "crm=a.db"],
        &["--source", url],
        &[url],
        &[&format!("crm={url}")],
        &[&format!("--format={url}")],
        &["demo", "--scale", url],
        &["host=db password=hunter2"],
    ] {
        let message = here.run(arguments).failure(2);
        assert!(message.starts_with("error: ") && !message.contains(SECRET), "{message}");
    }
    assert_has(&here.run(&["--help"]).success(), &["--source <NAME=URL>", "demo"]);
}

#[test]
fn no_mistake_around_a_url_repeats_its_password() {
    let url = "postgres://ann:hunter2@127.0.0.1:1/crm";
    let here = Workdir::new();
    for sql in [
        format!("ATTACH '{url}'"),
        format!("ATTACH '{url}' AS"),
        format!("ATTACH '{url} AS crm"),
        format!("ATTACH {url} AS crm"),
        format!("ATTACH crm AS '{url}'"),
        format!("ATTACH 'crm' AS \"{url}\""),
        format!("ATACH '{url}' AS crm"),
        format!("SELECT 1\nATTACH '{url}' AS crm"),
        format!("SELECT * FROM \"{url}\""),
        format!("SET pushdown = '{url}'"),
    ] {
        let message = here.pipe(&[], &sql).failure(1);
        assert!(!message.contains(SECRET), "{sql} gave {message}");
    }
    for option in ["-f", "--catalog", "--output"] {
        let message = here.run(&[option, url]).failure(1);
        assert!(!message.contains(SECRET), "{message}");
    }
}
