//! What happens in one run: a random series of calls, logins and faults, and then a calm.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use super::ledger::Excuse;
use super::process::Process;
use super::store::Room;
use super::world::{World, world};
use crate::sys::time::{Span, Time};

const WEEKEND: Span = Span::millis(63 * 3600 * 1000);

/// The processes that run until they are killed.
type Daemons = Rc<RefCell<Vec<Rc<Process>>>>;

pub(super) fn tell(world: &World) {
    let dice = &world.scheduler;
    let daemons =
        Rc::new(RefCell::new((0..dice.roll(1..4)).map(|_| Process::start()).collect::<Vec<_>>()));
    let first = Rc::clone(&daemons.borrow()[0]);
    dice.after(Span::ZERO, first.id, move || first.log_in());
    world.run_for(Span::millis(50));

    world.fault_rarity.replace([0, 6, 20, 60][dice.roll(0..4) as usize]);
    let (mut time, longest_gap) = (Span::ZERO, [30, 200, 600][dice.roll(0..3) as usize]);
    for _ in 0..dice.roll(5..40) {
        time.0 += dice.span(0..longest_gap).0;
        let daemons = Rc::clone(&daemons);
        dice.after(time, 0, move || act(&daemons));
    }
    world.run_for(time);
    world.fault_rarity.replace(0);
    // Long enough for every fault to end, every call to return and every write to be tried again.
    world.run_for(Span::millis(120_000));
    check_the_calm(world, &daemons.take());
    deliver_stragglers(world);
}

fn act(daemons: &Daemons) {
    let world = world();
    let dice = &world.scheduler;
    let index = dice.roll(0..daemons.borrow().len() as u64) as usize;
    let process = Rc::clone(&daemons.borrow()[index]);
    let (id, slot) = (process.id, usize::from(dice.one_in(4)));
    let until = world.now() + dice.span(if dice.one_in(3) { 700..2500 } else { 0..700 });
    match dice.roll(0..100) {
        0..37 => {
            let (timeout, wants_new) = (dice.span(0..4000).duration(), dice.one_in(5));
            Rc::clone(&process)
                .spawn(async move { _ = process.get(slot, timeout, wants_new).await });
        }
        37..43 => world.step_clock(id),
        43..45 => {
            dice.note(format_args!("the issuer revokes the login"));
            world.ledger.borrow_mut().revoke();
        }
        45..55 => run_tool(),
        55..61 => dice.after(Span::ZERO, id, move || {
            let is_setting = self::world().host(id).setting.is_some();
            if !is_setting {
                process.log_in();
            }
        }),
        61..66 => dice.after(Span::ZERO, id, move || _ = process.layer.invalidate("me")),
        66..70 => dice.after(Span::ZERO, id, move || match process.slots[slot].peek() {
            Some(token) if token.serial % 2 == 0 => _ = process.slots[slot].reject(&token),
            _ => process.invalidate(slot),
        }),
        70..73 => dice.after(Span::ZERO, id, move || _ = process.layer.flush(Duration::ZERO)),
        73..80 => {
            dice.note(format_args!(
                "process {id} is cut off for {:?}",
                (until - world.now()).duration()
            ));
            world.host(id).cut_off_until = until;
        }
        80..84 => {
            dice.note(format_args!("the store is down for {:?}", (until - world.now()).duration()));
            world.hosts.borrow_mut().iter_mut().for_each(|host| host.cut_off_until = until);
            if !world.is_on_files && dice.one_in(3) {
                lose_data(&world);
            }
        }
        84..90 => {
            let room = if world.is_on_files && dice.one_in(2) {
                Room::AllButRecords
            } else {
                Room::Nothing
            };
            dice.note(format_args!("the store has room for {room:?}"));
            world.keys.borrow_mut().room = room;
            dice.after(until - world.now(), 0, || self::world().keys.borrow_mut().room = Room::All);
        }
        // A process cannot be stopped or killed while this runs inside one of its calls.
        _ if world.calls.borrow().iter().any(|&(caller, _)| caller == id) => {}
        90..97 => {
            dice.note(format_args!(
                "process {id} is stopped for {:?}",
                (until - world.now()).duration()
            ));
            let mut host = world.host(id);
            if dice.one_in(2) {
                dice.note(format_args!("its host is suspended"));
                dice.clocks_of(id).suspend(until - host.stopped_until.max(world.now()));
            }
            host.stopped_until = until.max(host.stopped_until);
        }
        _ => {
            dice.note(format_args!("process {id} is killed"));
            let has_spent = |it: &super::ledger::Rotation| {
                it.process == id && it.successor.or(it.refused).is_some()
            };
            if world.ledger.borrow().rotations().any(has_spent) {
                world.excuse(Excuse::HolderDied);
            }
            process.die();
            daemons.borrow_mut()[index] = Process::start();
        }
    }
}

/// A command-line tool: one call, a flush, and an exit, which is no excuse for anything.
fn run_tool() {
    let tool = Process::start();
    Rc::clone(&tool).spawn(async move {
        _ = tool.get(0, Duration::from_secs(5), false).await;
        tool.flush().await;
        world().scheduler.note(format_args!("exits"));
        tool.die();
    });
}

fn lose_data(world: &World) {
    world.excuse(Excuse::StoreLostData);
    let mut keys = world.keys.borrow_mut();
    keys.holder.inspect(|&holder| world.host(holder).lost_lease_at = world.now());
    (keys.stored, keys.holder) = Default::default();
}

/// With no more faults, all that was fetched must have been stored, and the login must work.
fn check_the_calm(world: &World, daemons: &[Rc<Process>]) {
    let mut ledger = world.ledger.borrow_mut();
    let is_rotating = ledger.is_rotating;
    let unstored = ledger.rotations().next().map(|rotation| rotation.successor);
    if let Some(token) = unstored.filter(|_| is_rotating) {
        ledger.violate(format_args!("a value was never published: {token:?}"));
    } else if daemons.iter().any(|daemon| daemon.is_busy()) {
        ledger.violate("a call never returned");
    }
    drop(ledger);
    if is_rotating && !world.has_bounds {
        world.run_for(WEEKEND);
    }
    // A new process goes first, since a daemon would put back a record that had gone.
    for (turn, process) in [Process::start()].iter().chain(daemons).enumerate() {
        let (result, theirs) = (Rc::new(Cell::new(None)), Rc::clone(process));
        let place = Rc::clone(&result);
        process.spawn(async move {
            place.set(theirs.get(0, Duration::MAX, true).await.ok());
        });
        world.run_for(Span::millis(10_000));
        let (mut ledger, token) = (world.ledger.borrow_mut(), result.get());
        let has_login = |&login: &u8| token.is_some_and(|token| token.login == login);
        if let Some(login) = ledger.promised_login().filter(|login| !has_login(login)) {
            ledger
                .violate(format_args!("a login was lost: call {turn} has {token:?}, not {login}"));
        }
    }
}

/// Without `rotating`, the store has by now forgotten each record and each logout.
fn deliver_stragglers(world: &World) {
    let stragglers = world.stragglers.take();
    if !stragglers.is_empty() && !world.ledger.borrow().is_rotating {
        world.run_for(WEEKEND);
        world.ledger.borrow_mut().outlive_grace();
    }
    stragglers.iter().for_each(|copy| world.deliver(copy));
}

/// Drops all that is left of a run. That can set alarms, which are dropped in turn.
pub(super) fn clear_up(world: &World) {
    world.hosts.borrow_mut().iter_mut().for_each(|host| host.is_dead = true);
    drop(super::process::TASKS.take());
    while world.scheduler.next(Time::NEVER, |_| Time::ZERO).is_some() {}
}
