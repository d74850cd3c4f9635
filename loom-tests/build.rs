//! Swaps in `stand_in/`. The cfg is our own, so a user's `--cfg loom` build is left alone.

fn main() {
    println!("cargo::rustc-cfg=freshslot_loom");
    println!("cargo::rerun-if-changed=build.rs");
}
