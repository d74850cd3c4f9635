//! The driver for tasks. It needs no runtime, and can be dropped at any await: the request then
//! leaves the waiters, and the permit hands over.

use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Deref;
use std::pin::{Pin, pin};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::errors::{CallError, finish};
use super::hit_or_miss::{Answer, Miss, hit_or_miss};
use crate::access::Limits;
use crate::core::observe::report;
use crate::core::{Manner, Owner, Permit, Priority, Request, Runner, Step, hit, hit_with};
use crate::sys::alarm::Alarm;
use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};
use crate::{Access, Attempt, Error, Fetched, Rule, Snapshot};

/// An [`Access`], or `()` for a call with none. A future would have to store even an empty one,
/// and each hit to read it back.
pub(crate) trait MaybeAccess<T> {
    type Rule: Rule<T>;

    fn hit(&self, owner: &impl Owner<T>) -> Option<Snapshot<T>>;
    fn into_parts(self) -> (Limits, Self::Rule);
}

impl<T> MaybeAccess<T> for () {
    type Rule = ();

    #[inline(always)]
    fn hit(&self, owner: &impl Owner<T>) -> Option<Snapshot<T>> {
        hit(owner.entry()?, owner.settings())
    }

    fn into_parts(self) -> (Limits, ()) {
        (Limits::NONE, ())
    }
}

impl<T, R: Rule<T>> MaybeAccess<T> for Access<R> {
    type Rule = R;

    #[inline(always)]
    fn hit(&self, owner: &impl Owner<T>) -> Option<Snapshot<T>> {
        hit_with(owner.entry()?, owner.settings(), self)
    }

    fn into_parts(self) -> (Limits, R) {
        (self.limits, self.rule)
    }
}

/// Answers a call that awaits `fetcher` itself, if it comes to that.
#[inline(always)]
pub(crate) fn get<T, E, C: CallError<E>>(
    owner: &impl Owner<T>,
    access: impl MaybeAccess<T>,
    fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, E>,
) -> impl Future<Output = Answer<T, C>> {
    hit_or_miss(
        (owner, access, fetcher),
        #[inline(always)]
        |(owner, access, _)| access.hit(*owner),
        |(owner, access, fetcher)| miss(owner, access, fetcher),
    )
}

fn miss<T, E, C: CallError<E>>(
    owner: &impl Owner<T>,
    access: impl MaybeAccess<T>,
    fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, E>,
) -> Miss<T, C, impl Future<Output = Answer<T, C>>> {
    let (limits, mut rule) = access.into_parts();
    let manner = Manner { is_task: true, takes_turns: C::TAKES_TURNS };
    let mut request = Request::by_caller(owner, limits, manner);
    let permit =
        first_step(&mut request, &rule).map_break(|answer| answer.map_err(C::from_slot))?;
    Continue(Box::pin(async move {
        let permit = match permit {
            Some(permit) => permit,
            None => match answer_or_permit(&mut request, &mut rule).await {
                Break(answer) => return answer.map_err(C::from_slot),
                Continue(permit) => permit,
            },
        };
        let result = call(&permit, fetcher).await;
        finish(&mut request, permit, result, &rule)
    }))
}

/// Answers a call whose fetches `submit` sends to a thread or a task.
#[inline(always)]
pub(crate) fn get_in_background<'a, T, O: Owner<T>>(
    owner: &'a O,
    access: impl MaybeAccess<T>,
    priority: Priority,
    submit: impl Fn(Permit<T, &'a O>),
) -> impl Future<Output = Answer<T, Error>> {
    hit_or_miss(
        (owner, access, priority, submit),
        #[inline(always)]
        |(owner, access, ..)| access.hit(*owner),
        |(owner, access, priority, submit)| miss_in_background(owner, access, priority, submit),
    )
}

fn miss_in_background<'a, T, O: Owner<T>>(
    owner: &'a O,
    access: impl MaybeAccess<T>,
    priority: Priority,
    submit: impl Fn(Permit<T, &'a O>),
) -> Miss<T, Error, impl Future<Output = Answer<T, Error>>> {
    let (limits, mut rule) = access.into_parts();
    let mut request = Request::new(owner, limits, Runner::Background(priority));
    let permit = first_step(&mut request, &rule)?;
    permit.map(&submit);
    Continue(Box::pin(async move {
        loop {
            match answer_or_permit(&mut request, &mut rule).await {
                Break(answer) => return answer,
                Continue(permit) => submit(permit),
            }
        }
    }))
}

/// It comes before the box, because a reader that loses the race to refresh must not allocate. A
/// call that is to wait gets no permit, and leaves its real waker at its next step.
fn first_step<'a, T, O: Owner<T>>(
    request: &mut Request<'a, T, O>,
    rule: &impl Rule<T>,
) -> ControlFlow<Answer<T, Error>, Option<Permit<T, &'a O>>> {
    match request.step(rule, &mut || Waker::noop().clone()) {
        Step::Ready(answer) => Break(answer),
        Step::Fetch(permit) => Continue(Some(permit)),
        Step::Wait(_) => Continue(None),
    }
}

/// Steps at each poll, and is pending for as long as the core says to wait. It borrows `rule`
/// mutably so that being `Send` does not need the rule to be `Sync`.
fn answer_or_permit<'a, T, O: Owner<T>>(
    request: &mut Request<'a, T, O>,
    rule: &mut impl Rule<T>,
) -> impl Future<Output = ControlFlow<Answer<T, Error>, Permit<T, &'a O>>> {
    let mut alarm = Alarm::default();
    poll_fn(move |task| {
        // Cloning a waker runs the runtime's code, so it comes before the lock.
        let mut waker = Some(task.waker().clone());
        match request.step(rule, &mut || waker.take().expect("a step waits once")) {
            Step::Ready(answer) => return Poll::Ready(Break(answer)),
            Step::Fetch(permit) => return Poll::Ready(Continue(permit)),
            Step::Wait(None) => alarm.cancel(),
            Step::Wait(Some(Duration::ZERO)) => task.waker().wake_by_ref(),
            Step::Wait(Some(timeout)) => {
                let time = Clock::System.now() + Span::of(timeout);
                wake_at(&mut alarm, &Clock::System, time, task.waker());
            }
        }
        Poll::Pending
    })
}

/// Awaits the fetcher of a started fetch, or gives `None` at `abandon_after`. Either way its future
/// has been dropped by then, so the next fetcher cannot overlap it.
#[expect(clippy::manual_async_fn, reason = "an `async fn` would hold each argument twice")]
pub(crate) fn call<T, R>(
    permit: &Permit<T, impl Deref<Target: Owner<T> + Sized>>,
    fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> R,
) -> impl Future<Output = Option<R>> {
    async move {
        let (attempt, mut alarm) = (permit.attempt(), Alarm::default());
        let fetch = pin!(Some(permit.enter(|| fetcher(&attempt))));
        let mut fetch = InPermit { future: fetch, permit };
        poll_fn(|task| {
            let (clock, abandon_at) = (&attempt.settings.clock, attempt.context.abandon_at);
            if !clock.is_before(abandon_at) {
                return Poll::Ready(None);
            }
            let poll = fetch.poll(task);
            if poll.is_pending() && abandon_at != Time::NEVER {
                wake_at(&mut alarm, clock, abandon_at, task.waker());
            }
            poll.map(Some)
        })
        .await
    }
}

/// A fetcher's future. It is polled and dropped as part of its fetch, so that neither its code nor
/// its destructors can wait for that fetch.
struct InPermit<'a, F, T, P: Deref<Target: Owner<T> + Sized>> {
    future: Pin<&'a mut Option<F>>,
    permit: &'a Permit<T, P>,
}

impl<F: Future, T, P: Deref<Target: Owner<T> + Sized>> InPermit<'_, F, T, P> {
    fn poll(&mut self, task: &mut Context<'_>) -> Poll<F::Output> {
        let future = self.future.as_mut().as_pin_mut().expect("only `drop` takes it");
        self.permit.enter(|| future.poll(task))
    }
}

impl<F, T, P: Deref<Target: Owner<T> + Sized>> Drop for InPermit<'_, F, T, P> {
    fn drop(&mut self) {
        self.permit.enter(|| self.future.set(None));
    }
}

/// Sets `alarm`, or if the timer cannot start, wakes the task at once. Being polled without pause
/// is costly, but a timeout that never came would be wrong.
pub(crate) fn wake_at(alarm: &mut Alarm, clock: &Clock, time: Time, waker: &Waker) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    let (clock, time) = clock.alarm_for_task(time);
    let Err(cause) = alarm.set(clock, time, waker) else { return };
    waker.wake_by_ref();
    // Relaxed, with no partner: the flag guards no data.
    if !HAS_WARNED.swap(true, Relaxed) {
        report!(Error, "could not start the timer thread, so tasks that wait will spin: {cause}");
    }
}
