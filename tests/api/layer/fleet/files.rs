//! A fleet on one host.

use freshslot::FileStore;

use super::{Fleet, work_if_worker};
use crate::layer::directory::Directory;
use crate::layer::layer;

fn with_fleet(test: impl FnOnce(&mut Fleet<Directory>)) {
    work_if_worker(|path| layer(&FileStore::open(path).unwrap()));
    let directory = Directory::new();
    drop(directory.store());
    let (path, origin) = (directory.0.to_str().unwrap().to_owned(), directory.0.join("origin"));
    let mut fleet = Fleet::start(&test, &path, origin, directory);
    test(&mut fleet);
}

on_a_fleet!(with_fleet);

#[test]
fn a_killed_holder_frees_its_lease_at_once() {
    with_fleet(|fleet| fleet.takes_over_from_a_killed_holder("hang-for-good"));
}

#[test]
fn the_directory_is_emptied_between_calls() {
    with_fleet(|fleet| {
        assert_eq!(fleet.run_on_all("get token"), [1; 8]);
        let files = std::fs::read_dir(&fleet.backend.0).unwrap().map(|file| file.unwrap().path());
        files
            .filter(|path| *path != fleet.origin)
            .for_each(|path| std::fs::remove_file(path).unwrap());
        assert_eq!(
            (fleet.run_on_all("get token"), fleet.run_on_all("401 token")),
            (vec![1; 8], vec![2; 8])
        );
    });
}
