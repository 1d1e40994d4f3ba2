//! DataFusion's functions and settings, built once per process.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result as DfResult, TableReference, plan_err};
use datafusion::execution::{SessionState, SessionStateBuilder, SessionStateDefaults};
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner};
use datafusion::logical_expr::{
    AggregateUDF, Documentation, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF,
};
use datafusion::prelude::SessionConfig;

use crate::semantics::{UTC, sum_udaf};

/// The functions that the binder itself knows.
pub(super) const BOUND_HERE: [&str; 3] = ["mod", "sign", "unnest"];

pub(crate) fn state() -> &'static Arc<SessionState> {
    static STATE: LazyLock<Arc<SessionState>> = LazyLock::new(|| {
        let mut config =
            SessionConfig::new().with_target_partitions(1).with_create_default_catalog_and_schema(false);
        let options = config.options_mut();
        options.execution.time_zone = Some(UTC.to_owned());
        options.sql_parser.parse_float_as_decimal = true;
        options.sql_parser.map_string_types_to_utf8view = false;
        let mut aggregates = SessionStateDefaults::default_aggregate_functions();
        aggregates.retain(|function| function.name() != "sum");
        aggregates.push(sum_udaf());
        let builder = SessionStateBuilder::new_with_default_features().with_aggregate_functions(aggregates);
        Arc::new(builder.with_config(config).build())
    });
    &STATE
}

/// Each name that a built-in function has.
pub(crate) fn built_in_functions() -> impl Iterator<Item = (&'static str, Option<&'static Documentation>)> {
    let scalars = state().scalar_functions().iter().map(|(name, own)| (name.as_str(), own.documentation()));
    let aggregates =
        state().aggregate_functions().iter().map(|(name, own)| (name.as_str(), own.documentation()));
    let windows = state().window_functions().iter().map(|(name, own)| (name.as_str(), own.documentation()));
    scalars.chain(aggregates).chain(windows).chain(BOUND_HERE.map(|name| (name, None)))
}

/// What DataFusion's SQL planner needs for the syntax that the binder leaves to it.
pub(super) struct Functions;

impl ContextProvider for Functions {
    fn get_table_source(&self, name: TableReference) -> DfResult<Arc<dyn TableSource>> {
        plan_err!("table {name} cannot be used here")
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        state().expr_planners()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        state().scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        state().aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        state().window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        state().config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        state().scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn udaf_names(&self) -> Vec<String> {
        state().aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        state().window_functions().keys().cloned().collect()
    }
}
