//! Puts a price on the bytes of each scan, which every later choice by cost then takes into account.

use super::{Optimizer, cost};
use crate::plan::{Plan, PlanRef, Scan};

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| {
        let scan = plan.as_scan()?;
        let byte_price = cost::byte_price(optimizer.settings, &scan.source.name);
        (byte_price > 0.0).then(|| Plan::scan(Scan { byte_price, ..scan.clone() }))
    })
}
