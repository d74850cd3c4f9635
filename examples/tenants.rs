//! A token for each tenant, in a cache with room for three.
//!
//! ```text
//! cargo run --example tenants --features keyed
//! ```

use std::time::Duration;

use freshslot::{Cache, Fetched, Policy};

fn main() {
    let tokens = Cache::<String, String>::new(3)
        .with_policy(Policy::token())
        // Otherwise the expired token of a tenant who has left would stay until room was needed.
        .keep_unusable(Duration::ZERO)
        .on_evict(|tenant, _, cause| println!("  {tenant} leaves: {cause:?}"));

    for tenant in ["acme", "globex", "acme", "closed", "initech", "hooli", "acme"] {
        println!("a request for {tenant}");
        let token = tokens.get(tenant, |_| {
            println!("  fetching its token");
            match tenant {
                "closed" => Err("no such tenant".into()),
                _ => Ok(Fetched::new(format!("{tenant}-token"), Duration::from_secs(3600))),
            }
        });
        match token {
            Ok(token) => println!("  served with {}", *token),
            Err(error) => println!("  refused: {error}"),
        }
    }
}
