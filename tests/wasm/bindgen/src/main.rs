//! Writes `tests.mjs` and `tests_bg.wasm`, which Node and a browser can both load.

use std::error::Error;
use std::fs;

use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, module, directory] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: freshslot-bindgen MODULE.wasm DIRECTORY".into());
    };
    Bindgen::new().input_path(module).out_name("tests").web(true)?.generate(directory)?;
    // Node tells a module by its extension.
    Ok(fs::rename(format!("{directory}/tests.js"), format!("{directory}/tests.mjs"))?)
}
