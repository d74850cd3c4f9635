//! Has the latest release write what `tests/api/layer/pinned.rs` opens: the files that no earlier
//! release could write.
//!
//! `.ci/released pin` runs this with the clock set back, since a store ignores what is dated in the
//! future.

use std::path::Path;
use std::time::Duration;
use std::{env, fs};

use released::{BoxError, Fetched, FileStore, Json, Layer, Slot};

fn main() -> Result<(), BoxError> {
    let target = env::args().nth(1).ok_or("name the directory to write")?;
    let target = Path::new(&target);
    let store = FileStore::open(target.join("logins"))?;
    let layer = Layer::<String>::new(store, "pinned", Json).rotating();

    // Keep the record as it was before the logout.
    layer.set("out", Fetched::forever("a withdrawn token".into()))?;
    fs::create_dir(target.join("withdrawn"))?;
    for file in fs::read_dir(target.join("logins"))? {
        let file = file?;
        if file.path().extension().is_some_and(|extension| extension == "record") {
            fs::copy(file.path(), target.join("withdrawn").join(file.file_name()))?;
        }
    }
    layer.invalidate("out")?;

    layer.set("in", Fetched::new("the first token".into(), Duration::ZERO))?;
    let second = Fetched::new("the second token".into(), Duration::from_secs(3600));
    Slot::new().get(|attempt| layer.fetch("in", attempt, |_| Ok(second)))?;
    Ok(layer.flush(Duration::from_secs(10))?)
}
