//! The programs in examples/, compiled into this binary so that the engine is not linked again for each.
//! `reconcile` is run by the tests of functions.

#[path = "../../../examples/custom_adapter.rs"]
#[expect(dead_code, reason = "its main")]
mod custom_adapter;
#[path = "../../../examples/custom_function.rs"]
#[expect(dead_code, reason = "its main")]
mod custom_function;
#[path = "../../../examples/embed.rs"]
#[expect(dead_code, reason = "its main")]
mod embed;

#[tokio::test]
async fn embed_samples_a_join_from_few_rows() {
    let mut printed = Vec::new();
    embed::run(&mut printed).await.unwrap();
    let printed = String::from_utf8(printed).unwrap();
    let numbers = |line: &str| line.split(' ').filter_map(|word| word.parse().ok()).collect::<Vec<u64>>();
    let (parcels, sources): (Vec<_>, Vec<_>) = printed.lines().partition(|line| line.starts_with("parcel"));
    assert_eq!((parcels.len(), sources.len()), (5, 2), "{printed}");
    for line in parcels {
        let [parcel, total] = numbers(line)[..] else { panic!("{line}") };
        assert!(total > 50 && total == parcel.div_ceil(2) % 90 + 10, "{line}");
    }
    assert!(sources.iter().all(|line| numbers(line)[0] < 1_000), "{printed}");
}

#[tokio::test]
async fn custom_adapter_joins_memory_with_sqlite() {
    let mut printed = Vec::new();
    custom_adapter::run(&mut printed).await.unwrap();
    assert_eq!(String::from_utf8(printed).unwrap(), "name,total\nYen,1200\nEuro,65\n");
}

#[test]
fn custom_function_filters_and_sorts() {
    let mut printed = Vec::new();
    custom_function::run(&mut printed).unwrap();
    assert_eq!(String::from_utf8(printed).unwrap(), "Cairo: 35.0 °C\nLima: 20.0 °C\n");
}
