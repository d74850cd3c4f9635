//! The driver for threads.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::task::Waker;

use super::errors::{CallError, finish};
use super::parker::Parker;
use crate::access::Judge;
use crate::core::{Manner, Owner, Permit, Priority, Request, Runner, Step};
use crate::{Access, Attempt, Error, Fetched, Rule, Snapshot};

/// Answers a call that runs `fetcher` itself, if it comes to that.
#[cold]
#[inline(never)]
pub(crate) fn get<T, E, C: CallError<E>>(
    owner: &impl Owner<T>,
    access: &Access<impl Rule<T>>,
    fetcher: impl FnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, E>,
) -> Result<Snapshot<T>, C> {
    let manner = Manner { is_task: false, takes_turns: C::TAKES_TURNS };
    let mut request = Request::by_caller(owner, access.limits, manner);
    match answer_or_permit(&mut request, &access.rule) {
        Break(answer) => answer.map_err(C::from_slot),
        Continue(permit) => {
            let result = permit.enter(|| fetcher(&permit.attempt()));
            finish(&mut request, permit, Some(result), &access.rule)
        }
    }
}

/// Answers a call whose fetches `submit` sends to a thread or a task.
#[cold]
#[inline(never)]
pub(crate) fn get_in_background<'a, T, O: Owner<T>>(
    owner: &'a O,
    access: &Access<impl Rule<T>>,
    priority: Priority,
    submit: impl Fn(Permit<T, &'a O>),
) -> Result<Snapshot<T>, Error> {
    let mut request = Request::new(owner, access.limits, Runner::Background(priority));
    loop {
        match answer_or_permit(&mut request, &access.rule) {
            Break(answer) => return answer,
            Continue(permit) => submit(permit),
        }
    }
}

/// As [`get_in_background`], for a thread that the fetch needs. It starts one, but cannot wait.
pub(crate) fn get_without_waiting<'a, T, O: Owner<T>>(
    owner: &'a O,
    access: &Access<impl Rule<T>>,
    submit: impl Fn(Permit<T, &'a O>),
) -> Result<Snapshot<T>, Error> {
    let mut request = Request::new(owner, access.limits, Runner::Background(Priority::LOWEST));
    loop {
        match request.step(&access.rule, &mut || Waker::noop().clone()) {
            Step::Ready(answer) => return answer,
            Step::Fetch(permit) => submit(permit),
            Step::Wait(_) => return Err(Error::Reentrant),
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
            Step::Wait(timeout) if crate::sys::HAS_THREADS => parker.park(timeout),
            Step::Wait(_) => return Break(request.stale_or(cannot_block(), rule)),
        }
    }
}

fn cannot_block() -> Error {
    let why = "the call would have to wait, and this target cannot block; use the async form";
    Error::fetch(std::io::Error::new(std::io::ErrorKind::WouldBlock, why))
}
