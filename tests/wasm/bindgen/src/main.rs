//! Writes the JavaScript that loads a wasm module in Node.

use std::error::Error;

use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, module, directory] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: freshslot-bindgen MODULE.wasm DIRECTORY".into());
    };
    Ok(Bindgen::new().input_path(module).out_name("tests").nodejs(true)?.generate(directory)?)
}
