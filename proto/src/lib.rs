//! The broker's gRPC interface, and the signed applet envelope.
//!
//! - [`v1`]: generated from `proto/rcode/v1`. Messages gain fields, so build them with `..Default::default()`.
//! - [`Applet`]: an applet file, and the check of its signatures (module `applet`).
//! - [`SigningKey`], [`PublicKey`], [`Trust`]: publishers' keys (`keys`).
//! - [`client`]: reaching a broker. [`tls`]: the certificates of either end.
//! - [`check_name`]: what applets, apps, environments and profiles may be called.
#![forbid(unsafe_code)]

mod applet;
pub mod client;
mod incidents;
mod keys;
pub mod tls;

pub use applet::{Applet, AppletError, Digest, MAX_APPLET_BYTES};
#[doc(hidden)]
pub use incidents::Listed;
pub use keys::{KeyError, PublicKey, SigningKey, Trust};

/// The package `rcode.v1`.
#[allow(missing_docs, clippy::large_enum_variant, reason = "generated")]
pub mod v1 {
    tonic::include_proto!("rcode.v1");
}

/// The `.proto` files of [`v1`] as an encoded `FileDescriptorSet`, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The largest message that carries an applet.
pub const MAX_MESSAGE_BYTES: usize = MAX_APPLET_BYTES + (64 << 10);

/// Checks a name that appears in policies, commands and logs. The error is a whole sentence about it.
pub fn check_name(name: &str) -> Result<(), String> {
    const LONGEST: usize = 128;
    let allowed = |c: char| c.is_alphanumeric() || matches!(c, '-' | '_' | '.');
    if name.len() > LONGEST {
        return Err(format!("a name of {} bytes is too long; the limit is {LONGEST}", name.len()));
    }
    if name.is_empty() || name.starts_with(['-', '.']) || !name.chars().all(allowed) {
        return Err(format!(
            "`{}` cannot be a name; use letters, digits, `_`, and after the first character `-` and `.`",
            name.escape_debug()
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_are_words() {
        for good in ["restart", "site-7.b_2", "süd"] {
            assert_eq!(super::check_name(good), Ok(()));
        }
        for bad in ["", "-x", "../x", "a b", "a@1", "a\n", "a\0", &"x".repeat(129)] {
            assert!(super::check_name(bad).is_err(), "{bad:?}");
        }
    }
}
