//! The stress run, through every type.

#[path = "common/any_type.rs"]
#[expect(dead_code, reason = "the stress run needs only a part")]
mod any_type;
#[path = "common/stress.rs"]
mod stress;

use self::any_type::Kind;

#[test]
fn every_promise_holds_under_load() {
    let evictions = if cfg!(feature = "keyed") { 2 } else { 0 };
    let length = stress::length() / (Kind::all().count() as u32 + evictions);
    Kind::all().for_each(|kind| stress::run(kind, length));
    #[cfg(feature = "keyed")]
    for eviction in [freshslot::Eviction::Recency, freshslot::Eviction::Frequency] {
        stress::many_keys::stress(eviction, length);
    }
}
