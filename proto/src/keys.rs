//! Ed25519 keys in the PEM files that OpenSSL also reads and writes.

use std::fmt;

use ed25519_dalek::{
    Signature, Signer, VerifyingKey,
    pkcs8::{
        DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes, spki::der::pem::LineEnding,
    },
};

/// Of one applet.
pub(crate) const MAX_SIGNATURES: usize = 32;

/// Why a text is not the key that was wanted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(&'static str);

/// A publisher's private key.
#[derive(Debug)]
pub struct SigningKey(ed25519_dalek::SigningKey);

/// A publisher's public key. It is shown as the start of its bytes in hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(VerifyingKey);

/// Whose applets are believed: those that enough of some keys have signed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Trust {
    keys: Vec<PublicKey>,
    threshold: usize,
}

impl Trust {
    /// Asks for the signatures of `threshold` of the `keys`. A key that is listed twice counts once.
    pub fn new(listed: Vec<PublicKey>, threshold: usize) -> Result<Self, String> {
        let mut keys = Vec::new();
        for key in listed {
            keys.extend(Some(key).filter(|key| !keys.contains(key)));
        }
        match keys.len().min(MAX_SIGNATURES) {
            0 => Err("with no key to trust, every applet is refused; list a .pub file".to_owned()),
            most if !(1..=most).contains(&threshold) => Err(format!(
                "a threshold of {threshold} cannot be met by these keys; choose one from 1 to {most}, or trust more keys"
            )),
            _ => Ok(Self { keys, threshold }),
        }
    }

    /// The trusted keys.
    pub fn keys(&self) -> &[PublicKey] {
        &self.keys
    }

    /// How many of them must sign.
    pub fn threshold(&self) -> usize {
        self.threshold
    }
}

impl SigningKey {
    /// A new key from the system's randomness.
    pub fn generate() -> Result<Self, KeyError> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|_| KeyError("the system gives no random numbers"))?;
        Ok(Self(ed25519_dalek::SigningKey::from_bytes(&seed)))
    }

    /// Reads a PKCS#8 key.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let blocks = pem_blocks(text, "PRIVATE KEY");
        if blocks.len() > 1 {
            return Err(KeyError("it holds several private keys; keep each in a file of its own"));
        }
        ed25519_dalek::SigningKey::from_pkcs8_pem(&blocks.concat()).map(Self).map_err(|_| {
            KeyError(if text.contains("BEGIN PUBLIC KEY") {
                "this is a public key; signing takes the private one, the .key file"
            } else if text.contains("ENCRYPTED") {
                "this key is encrypted; `openssl pkey` writes a plain copy"
            } else {
                "this is not an Ed25519 private key in PKCS#8 PEM; `rcode keygen` makes one"
            })
        })
    }

    /// The key as PKCS#8 version 1, without its public half: OpenSSL 3.0 does not read version 2.
    pub fn to_pem(&self) -> String {
        let bare = KeypairBytes { secret_key: self.0.to_bytes(), public_key: None };
        bare.to_pkcs8_pem(LineEnding::LF).expect("32 bytes always encode").to_string()
    }

    /// Its public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }
}

impl PublicKey {
    /// Reads a text that holds one public key.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        match Self::all_from_pem(text)?[..] {
            [key] => Ok(key),
            _ => Err(KeyError("it holds several public keys, where one is wanted")),
        }
    }

    /// Reads every public key of a text. There must be one at least, and all must be sound.
    pub fn all_from_pem(text: &str) -> Result<Vec<Self>, KeyError> {
        let blocks = pem_blocks(text, "PUBLIC KEY");
        let unreadable = KeyError(match blocks.len() {
            2.. => "one of its keys is not an Ed25519 public key in PEM; remove that one, or copy it again",
            _ if text.contains("PRIVATE KEY") => {
                "this is a private key, which only its publisher should hold; name the .pub file"
            }
            _ => "this is not an Ed25519 public key in PEM; `rcode keygen` makes one",
        });
        if blocks.is_empty() {
            return Err(unreadable);
        }
        let read = |block: &String| match VerifyingKey::from_public_key_pem(block) {
            Ok(key) if key.is_weak() => {
                Err(KeyError("this key is weak: anyone can sign for it; `rcode keygen` makes a good one"))
            }
            Ok(key) => Ok(Self(key)),
            Err(_) => Err(unreadable.clone()),
        };
        blocks.iter().map(read).collect()
    }

    /// The content of its `.pub` file.
    pub fn to_pem(&self) -> String {
        self.0.to_public_key_pem(LineEnding::LF).expect("32 bytes always encode")
    }

    /// Its 32 bytes.
    pub fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    pub(crate) fn signed(&self, message: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature).is_ok_and(|signature| self.0.verify_strict(message, &signature).is_ok())
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&fingerprint(self.as_bytes()))
    }
}

pub(crate) fn fingerprint(key: &[u8]) -> String {
    hex::encode(&key[..key.len().min(8)])
}

/// The blocks with this label, without the blanks and remarks that copying and `openssl -text` put around them. A line
/// that begins with `#` is a remark. A block that lacks its end is given empty.
fn pem_blocks(text: &str, label: &str) -> Vec<String> {
    let (begin, end) = (format!("-----BEGIN {label}-----"), format!("-----END {label}-----"));
    let text = text.lines().filter(|line| !line.trim_start().starts_with('#')).collect::<Vec<_>>().join("\n");
    let bodies = text.split(&begin).skip(1).map(|rest| rest.split_once(&end).map_or("", |(body, _)| body));
    bodies.map(|body| format!("{begin}\n{}\n{end}\n", body.split_whitespace().collect::<Vec<_>>().join("\n"))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_written_as_openssl_writes_them() {
        let key = SigningKey::generate().unwrap();
        // These prefixes are the fixed DER headers of RFC 8410; PKCS#8 version 2 has another.
        assert!(key.to_pem().starts_with("-----BEGIN PRIVATE KEY-----\nMC4CAQAwBQYDK2VwBCIEI"));
        assert!(key.public().to_pem().starts_with("-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VwAyEA"));
        let untidy = |pem: String| format!("my key\n  {}\n\n", pem.replace('\n', " \r\n  "));
        assert_eq!(SigningKey::from_pem(&untidy(key.to_pem())).unwrap().public(), key.public());
        assert_eq!(PublicKey::from_pem(&untidy(key.public().to_pem())).unwrap(), key.public());
    }

    #[test]
    fn no_key_of_several_is_dropped_unless_it_is_commented_out() {
        let private = [(); 2].map(|()| SigningKey::generate().unwrap());
        let keys = private.each_ref().map(SigningKey::public);
        let [first, second] = keys.map(|key| key.to_pem());
        let both = format!("{first}# the second\n{second}");
        assert_eq!(PublicKey::all_from_pem(&both).unwrap(), keys);
        assert!(PublicKey::from_pem(&both).unwrap_err().0.contains("several"));
        assert!(SigningKey::from_pem(&private.map(|key| key.to_pem()).concat()).unwrap_err().0.contains("several"));
        for damaged in [&second[..60], &second.replace("MCow", "MCo")] {
            assert!(PublicKey::all_from_pem(&format!("{first}{damaged}")).unwrap_err().0.contains("one of its keys"));
        }
        let commented: String = second.lines().map(|line| format!("# {line}\n")).collect();
        assert_eq!(PublicKey::all_from_pem(&format!("{first}{commented}")).unwrap(), keys[..1]);
    }

    #[test]
    fn the_wrong_half_and_weak_keys_are_named() {
        let key = SigningKey::generate().unwrap();
        assert!(SigningKey::from_pem(&key.public().to_pem()).unwrap_err().0.contains("is a public key"));
        assert!(PublicKey::from_pem(&key.to_pem()).unwrap_err().0.contains("is a private key"));
        let mut identity = [0; 32];
        identity[0] = 1;
        let weak = PublicKey(VerifyingKey::from_bytes(&identity).unwrap());
        assert!(PublicKey::from_pem(&weak.to_pem()).unwrap_err().0.contains("weak"));
    }
}
