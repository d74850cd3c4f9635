//! The driver for threads.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::parker::Parker;
use crate::access::Judge;
use crate::core::{Owner, Permit, Priority, Request, Runner, Step};
use crate::fetched::FetchResult;
use crate::{Access, Attempt, Error, Rule, Snapshot};

/// Answers a call that runs `fetcher` itself, if it comes to that.
#[cold]
#[inline(never)]
pub(crate) fn get<T>(
    owner: &impl Owner<T>,
    access: &Access<impl Rule<T>>,
    fetcher: impl FnOnce(&Attempt<'_, T>) -> FetchResult<T>,
) -> Result<Snapshot<T>, Error> {
    let mut request = Request::new(owner, access.limits, Runner::Caller);
    match answer_or_permit(&mut request, &access.rule) {
        Break(answer) => answer,
        Continue(permit) => {
            let finished = permit.call(fetcher);
            request.finish(permit, finished, &access.rule)
        }
    }
}

/// Answers a call whose fetches `spawn` sends to another thread.
#[cold]
#[inline(never)]
pub(crate) fn get_in_background<'a, T, O: Owner<T>>(
    owner: &'a O,
    access: &Access<impl Rule<T>>,
    priority: Priority,
    spawn: impl Fn(Permit<T, &'a O>),
) -> Result<Snapshot<T>, Error> {
    let mut request = Request::new(owner, access.limits, Runner::Background(priority));
    loop {
        match answer_or_permit(&mut request, &access.rule) {
            Break(answer) => return answer,
            Continue(permit) => spawn(permit),
        }
    }
}

/// Steps, and sleeps for as long as the core says to wait.
fn answer_or_permit<'a, T, O: Owner<T>>(
    request: &mut Request<'a, T, O>,
    rule: &dyn Judge<T>,
) -> ControlFlow<Result<Snapshot<T>, Error>, Permit<T, &'a O>> {
    // Most calls never wait, and so never make one.
    let parker = std::cell::LazyCell::new(Parker::new);
    loop {
        match request.step(rule, &mut || Arc::clone(&parker).into()) {
            Step::Ready(answer) => return Break(answer),
            Step::Fetch(permit) => return Continue(permit),
            Step::Wait(timeout) => parker.park(timeout),
        }
    }
}
