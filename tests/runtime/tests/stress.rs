//! The stress run on a slot's task, on each runtime.

#[path = "../../common/any_type.rs"]
#[expect(dead_code, reason = "nothing is shut down here")]
mod any_type;
#[path = "../../common/stress.rs"]
#[allow(dead_code, reason = "it has a part for caches")]
mod stress;

use freshslot_runtime_tests::SPAWNERS;

#[test]
fn every_promise_holds_under_load_on_each_runtime() {
    for spawn in SPAWNERS {
        stress::run(any_type::Kind::in_task(spawn), stress::length() / 8);
    }
}
