//! What a renter is willing to pay.

use sectorfs_mdm::proof::State;
use sectorfs_mdm::{Cause, Currency, Fault, PriceTable, Revision, SIACOIN};

/// Limits on spending.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// What a contract is formed with, and what a top-up adds.
    pub deposit: Currency,
    /// The most that is ever put into one contract.
    pub spending_limit: Currency,
    /// A host is not used if any of its prices is more than this many times the default.
    pub price_ceiling: u32,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            deposit: 100 * SIACOIN,
            spending_limit: 100_000 * SIACOIN,
            price_ceiling: 10,
        }
    }
}

impl Terms {
    pub(crate) fn first_deposit(&self) -> Currency {
        self.deposit.min(self.spending_limit)
    }

    pub(crate) fn check(&self, prices: &PriceTable) -> Result<(), Fault> {
        if !prices.is_within(PriceTable::default().times(self.price_ceiling)) {
            let times = self.price_ceiling;
            let detail = format!(
                "its prices pass {times} times the default; raise `price_ceiling` to use it"
            );
            return Err(Fault::new(Cause::Budget, detail));
        }
        Ok(())
    }

    /// The revision that pays `cost`, topped up if that would leave less than a tenth of a deposit.
    pub(crate) fn pay(
        &self,
        current: &Revision,
        after: State,
        cost: Currency,
    ) -> Result<Revision, Fault> {
        let mut funded = current.clone();
        if current.renter_funds < cost.saturating_add(self.deposit / 10) {
            let allowed = self
                .spending_limit
                .saturating_sub(current.renter_funds.saturating_add(current.host_funds));
            funded.renter_funds += self.deposit.max(cost).min(allowed);
        }
        funded.next(after.size, after.root, cost).map_err(|_| {
            Fault::new(
                Cause::Budget,
                "its contract has used up `spending_limit`; raise that to go on",
            )
        })
    }
}
