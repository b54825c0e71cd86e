//! Generates the gRPC code. protox stands in for `protoc`, so that building needs only Rust.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors =
        protox::compile(["rcode/v1/applet.proto", "rcode/v1/broker.proto", "rcode/v1/node.proto"], ["proto"])?;
    tonic_prost_build::configure().bytes(".").compile_fds(descriptors)?;
    Ok(())
}
