//! Generates the gRPC code. protox stands in for `protoc`, so that building needs only Rust.

use std::{env, fs, path::Path};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut compiler = protox::Compiler::new(["proto"])?;
    // It imports all the others.
    compiler.include_source_info(true).include_imports(true).open_file("rcode/v1/broker.proto")?;
    fs::write(Path::new(&env::var("OUT_DIR")?).join("descriptors.bin"), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure()
        .bytes(".")
        .type_attribute(".", "#[derive(serde::Serialize)]")
        .field_attribute("AppletRef.digest", "#[serde(with = \"hex\")]")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
