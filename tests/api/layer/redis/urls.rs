//! Which URLs open, and that none shows its password.

use std::panic::{RefUnwindSafe, UnwindSafe};

use freshslot::{OpenError, RedisStore};

#[test]
fn a_bad_url_is_an_error_that_does_not_quote_it() {
    for url in
        ["", "hunter2", "http://:hunter2@h", "redis://:hunter2@h/db", "redis://h?protocol=hunter2"]
    {
        let error = RedisStore::open(url).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
    #[cfg(not(feature = "redis-tls"))]
    assert!(RedisStore::open("rediss://127.0.0.1").unwrap_err().to_string().contains("TLS"));
}

fn in_every_constructor(url: &str) -> Vec<Result<RedisStore, OpenError>> {
    vec![
        RedisStore::open(url),
        #[cfg(feature = "redis-cluster")]
        RedisStore::cluster([url]),
        #[cfg(feature = "redis-sentinel")]
        RedisStore::sentinel([url], "main"),
        #[cfg(feature = "redis-sentinel")]
        RedisStore::sentinel(["redis://127.0.0.1"], url),
    ]
}

#[test]
fn no_part_of_a_password_shows_whatever_it_leaves_unescaped() {
    let marks = ["", "#", "/", "?", "@", ":", "?a=", "?protocol=", "/0?", "%", "\t"];
    for start in ["redis://:", "redis://user:", "rediss://user:", "unix://user:", "user:"] {
        for (first, second) in marks.iter().flat_map(|first| marks.map(|second| (first, second))) {
            let url = format!("{start}4711{first}xyzzy{second}4712@127.0.0.1");
            for opened in in_every_constructor(&url) {
                let error = opened.as_ref().err().map(OpenError::to_string);
                let shown = format!("{opened:?} {error:?}");
                assert!(!shown.contains("471") && !shown.contains("xyzzy"), "{url}: {shown}");
            }
        }
    }
}

#[test]
fn the_error_for_an_unescaped_password_says_how_to_write_it() {
    for password in ["12#ab", "ab#12", "12/ab", "12?ab", "a@b#c"] {
        for opened in in_every_constructor(&format!("redis://user:{password}@127.0.0.1")) {
            assert!(opened.unwrap_err().to_string().contains("`#` as %23"), "{password}");
        }
    }
}

#[test]
fn an_at_sign_in_a_parameter_or_a_sockets_path_opens() {
    assert!(RedisStore::open("redis://127.0.0.1/?client=me@here").is_ok());
    let store = RedisStore::open("redis+unix:///run/user@1/redis.sock?pass=x@yzzy").unwrap();
    assert_eq!(format!("{store:?}"), r#"RedisStore { address: "/run/user@1/redis.sock", .. }"#);
}

#[test]
#[cfg(feature = "redis-cluster")]
fn a_clusters_urls_must_agree() {
    let error = |urls: &[&str]| RedisStore::cluster(urls).unwrap_err().to_string();
    assert!(error(&[]).contains("empty"));
    assert!(error(&["redis://127.0.0.1", "127.0.0.1"]).contains("URL 2"));
    assert!(error(&["redis://:a@127.0.0.1:1", "redis://127.0.0.1:2"]).contains("password"));
    assert!(error(&["unix:///redis.sock"]).contains("unix socket"));
}

#[test]
#[cfg(feature = "redis-sentinel")]
fn sentinels_need_a_service_and_have_no_database() {
    let error = |urls: &[&str], name| RedisStore::sentinel(urls, name).unwrap_err().to_string();
    assert!(error(&[], "main").contains("empty"));
    assert!(error(&["redis://127.0.0.1/2"], "main").contains("service's URL"));
    assert!(error(&["redis://127.0.0.1"], "").contains("must be a name"));
    assert!(error(&["redis://127.0.0.1"], "unix:///redis.sock").contains("name as the host"));
}

#[test]
fn a_store_has_the_same_traits_with_every_feature() {
    fn check<T: Clone + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    check::<RedisStore>();
    check::<OpenError>();
}
