//! The machine: runs a program on a host's [`Storage`], and commits all of its changes or none.

mod input;
mod overlay;
mod prove;
mod step;
mod storage;

use std::sync::Arc;

pub use storage::{Changes, Contract, Edited, Patch, Reading, Source, Storage};

use self::input::Input;
use self::overlay::Overlay;
use self::step::View;
use crate::proof::State;
use crate::{
    Caller, Cause, ContractId, Currency, Fault, Mode, Receipt, Request, Revision, Signature,
    SignedRevision,
};

/// Runs `request`, taking its data from `caller` and handing each output back as it is made.
pub async fn run(
    storage: &impl Storage,
    request: &Request,
    caller: &mut dyn Caller,
) -> Result<Receipt, Fault> {
    request.check_limits()?;
    let Some((mut lock, before)) = lock(storage, &request.mode).await? else {
        let cost = run_instructions(
            &mut View {
                storage,
                locked: None,
            },
            request,
            request.budget,
            caller,
        )
        .await?;
        return Ok(Receipt {
            cost,
            committed: None,
        });
    };
    let current = &before.signed.revision;
    let funds = match &request.mode {
        Mode::Presigned { revision, .. } => revision.host_funds.saturating_sub(current.host_funds),
        _ => current.renter_funds,
    };
    let mut view = View {
        storage,
        locked: Some((current.id, Overlay::new(before.roots))),
    };
    let cost = run_instructions(&mut view, request, request.budget.min(funds), caller).await?;
    let (_, overlay) = view.locked.expect("a step never unlocks");

    let after = State {
        root: overlay.roots.root(),
        size: overlay.size(),
    };
    let Some((revision, renter_signature)) =
        agree(&request.mode, current, after, cost, caller).await?
    else {
        return Ok(Receipt {
            cost,
            committed: None,
        });
    };
    let host_signature = revision.sign(storage.key());
    let signed = Arc::new(SignedRevision {
        revision,
        renter_signature,
        host_signature,
    });
    storage
        .commit(&mut lock, overlay.finish(signed.clone()))
        .await?;
    Ok(Receipt {
        cost,
        committed: Some(signed),
    })
}

/// Checks the signature that takes a contract's lock. Returns the contract and the number of the revision
/// that the program follows, or `None` for a read-only program.
pub fn authorize(storage: &impl Storage, mode: &Mode) -> Result<Option<(ContractId, u64)>, Fault> {
    let Some(id) = mode.contract() else {
        return Ok(None);
    };
    let seen = storage.contract(id)?.signed;
    let (authorized, number) = match mode {
        Mode::Locked { signature, .. } => {
            (seen.revision.unlocked_by(signature), seen.revision.number)
        }
        Mode::Presigned {
            revision,
            signature,
        } => (
            revision.signed_by(&seen.revision.renter_key, signature),
            revision.number.saturating_sub(1),
        ),
        Mode::ReadOnly => return Ok(None),
    };
    if !authorized {
        let detail =
            format!("the signature is not the renter's for contract {id} at revision {number}");
        return Err(Fault::new(Cause::Unauthorized, detail));
    }
    Ok(Some((id, number)))
}

/// Checks the renter's signature before waiting, so that a stranger cannot queue for the lock.
async fn lock<S: Storage>(storage: &S, mode: &Mode) -> Result<Option<(S::Lock, Contract)>, Fault> {
    let Some((id, number)) = authorize(storage, mode)? else {
        return Ok(None);
    };
    let lock = storage.lock(id, number).await?;
    let contract = storage.contract(id)?;
    match contract.signed.revision.number {
        now if now == number => Ok(Some((lock, contract))),
        now => Err(Fault::new(
            Cause::Revision,
            format!("the program follows revision {number}, but the latest is {now}"),
        )),
    }
}

async fn run_instructions<S: Storage>(
    view: &mut View<'_, S>,
    request: &Request,
    budget: Currency,
    caller: &mut dyn Caller,
) -> Result<Currency, Fault> {
    let prices = view.storage.prices();
    let within_budget = |cost: Currency| match cost <= budget {
        true => Ok(cost),
        false => Err(Fault::new(
            Cause::Budget,
            format!("the cost would reach {cost} H, and the budget is {budget} H"),
        )),
    };
    let mut cost = within_budget(prices.init)?;
    let mut input = Input::new(request);
    for (index, info) in request.instructions.iter().enumerate() {
        let step = async {
            let (instruction, pages) = input.decode(index, info, caller).await?;
            cost = within_budget(cost.saturating_add(prices.step_cost(
                &instruction,
                view.size(),
                request.data_len,
            )))?;
            caller.prepare(&instruction, info.proof_required).await?;
            let output = view.step(instruction, pages, info.proof_required).await?;
            caller.output(output).await
        };
        step.await.map_err(|fault| fault.at(index))?;
    }
    Ok(cost)
}

/// The revision to commit with the renter's signature, or `None` if there is nothing to sign.
async fn agree(
    mode: &Mode,
    current: &Revision,
    after: State,
    cost: Currency,
    caller: &mut dyn Caller,
) -> Result<Option<(Revision, Signature)>, Fault> {
    if let Mode::Presigned {
        revision,
        signature,
    } = mode
    {
        // The budget has already held the cost to what the host's funds gain.
        let Revision {
            renter_funds,
            host_funds,
            ..
        } = *revision;
        let expected = Revision {
            renter_funds,
            host_funds,
            ..current.next(after.size, after.root, 0)?
        };
        let total = |revision: &Revision| revision.renter_funds.checked_add(revision.host_funds);
        if *revision != expected
            || host_funds < current.host_funds
            || total(revision) < total(current)
        {
            return Err(Fault::new(
                Cause::Revision,
                "the pre-signed revision is not what the program leads to",
            ));
        }
        return Ok(Some((expected, *signature)));
    }
    if after == State::from(current) {
        return Ok(None);
    }
    let revision = current.next(after.size, after.root, cost)?;
    let signature = caller.countersign(&revision).await?;
    if !revision.signed_by(&current.renter_key, &signature) {
        return Err(Fault::new(
            Cause::Unauthorized,
            "the countersignature is not the renter's",
        ));
    }
    Ok(Some((revision, signature)))
}
