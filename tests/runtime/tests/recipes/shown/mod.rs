//! Recipes that the tests run as they stand in `docs/recipes.md`.

pub mod certificate;
pub mod key_set;
pub mod patches;
pub mod saved_token;

#[test]
fn the_docs_show_the_code_that_is_tested() {
    let page = include_str!("../../../../../docs/recipes.md");
    assert!(page.contains(include_str!("certificate.rs")));
    assert!(page.contains(include_str!("key_set.rs")));
    assert!(page.contains(include_str!("patches.rs")));
    assert!(page.contains(include_str!("saved_token.rs")));
}
