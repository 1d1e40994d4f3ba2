//! A stage as a node of DataFusion's, and its codec.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result as DfResult, exec_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PhysicalExpr, PlanProperties,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::TryStreamExt;

use super::stage::{Stage, room};
use super::{faults, parcels, task};

pub(super) type Physical = Arc<dyn ExecutionPlan>;

pub(super) struct StageNode {
    stage: Arc<Stage>,
    children: Vec<Physical>,
    properties: Arc<PlanProperties>,
}

impl StageNode {
    pub fn new(stage: Arc<Stage>, children: Vec<Physical>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(parcels::schema(&stage.job.columns().schema(&stage.columns))),
            // All of a task's partitions leave as one, since DataFusion's shuffle can hang if several spill at once.
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            // Or it would join parcels into batches of 8,192 rows, however wide they are.
            Boundedness::Unbounded { requires_infinite_memory: false },
        );
        Self { stage, children, properties: Arc::new(properties) }
    }
}

impl ExecutionPlan for StageNode {
    fn name(&self) -> &str {
        "LadleStage"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Physical> {
        self.children.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DfResult<TreeNodeRecursion>,
    ) -> DfResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Physical>) -> DfResult<Physical> {
        Ok(Arc::new(Self { stage: self.stage.clone(), children, properties: self.properties.clone() }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> DfResult<SendableRecordBatchStream> {
        let batches = room().run(|| task::start(&self.stage, &self.children, &context));
        let batches = batches.map_err(|error| faults::to_wire(&error))?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.map_err(|error| faults::to_wire(&error)),
        )))
    }
}

impl DisplayAs for StageNode {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Debug for StageNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Debug)]
pub(super) struct StageCodec;

impl PhysicalExtensionCodec for StageCodec {
    fn try_encode(
        &self,
        node: Physical,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> DfResult<()> {
        let node = node
            .downcast_ref::<StageNode>()
            .ok_or_else(|| exec_datafusion_err!("{} is no stage", node.name()))?;
        room()
            .run(|| rmp_serde::encode::write_named(bytes, &node.stage))
            .map_err(|error| exec_datafusion_err!("{error}"))
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        children: &[Physical],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> DfResult<Physical> {
        let stage = room().run(|| rmp_serde::from_slice(bytes));
        let stage = stage.map_err(|error| {
            exec_datafusion_err!("it cannot read the plan, and may be another build: {error}")
        })?;
        Ok(Arc::new(StageNode::new(stage, children.to_vec())))
    }
}
