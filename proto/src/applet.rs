//! The applet file: content, and signatures over its exact bytes.

use bytes::Bytes;
use prost::Message;
use sha2::{Digest as _, Sha256};

use crate::{
    PublicKey, SigningKey, Trust, check_name,
    keys::{MAX_SIGNATURES, fingerprint},
    v1::{AppletContent, AppletRef, Envelope, Signature},
};

/// The largest applet file: room for the largest script and the largest r-code.
pub const MAX_APPLET_BYTES: usize = 16 << 20;

const MAGIC: &[u8] = b"RCAPLT";
const FORMAT: u16 = 1;
/// Keeps a signature made for anything else from passing as an applet's.
const DOMAIN: &[u8] = b"rcode applet v1\0";

/// The SHA-256 of an applet's content. Signatures do not change it.
pub type Digest = [u8; 32];

/// Why an applet is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AppletError {
    /// It does not begin like an applet.
    #[error("it is not an applet; `rcode compile` makes one")]
    NotAnApplet,
    /// A later release wrote it.
    #[error("it is in applet format {0}, and this rcode reads format {FORMAT}; upgrade rcode")]
    Format(u16),
    /// It does not decode, or breaks a rule of the format.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// It has no signature.
    #[error("it is not signed; `rcode sign` or `--key` signs it")]
    Unsigned,
    /// None of its signers, given here, is trusted.
    #[error("it is signed by key {0}, which is not trusted")]
    Untrusted(String),
    /// Fewer trusted keys have signed it than must.
    #[error("it is signed by {signed} of the {needed} trusted keys that it needs; `rcode sign` adds a signature")]
    TooFewSignatures {
        /// How many have.
        signed: usize,
        /// The threshold.
        needed: usize,
    },
    /// Its digest, or a trusted key's signature, does not match the content.
    #[error("it was altered after it was compiled or signed; get it afresh")]
    Altered,
}

/// An applet file that decodes. Whether to believe it is for [`Applet::verify`] to say.
#[derive(Debug, Clone)]
pub struct Applet {
    file: Bytes,
    content: AppletContent,
    /// The bytes of the content.
    signed: Bytes,
    signatures: Vec<Signature>,
    digest: Digest,
}

impl Applet {
    /// Makes the file for `content`, signed if there is a `key`. The same arguments give the same bytes.
    pub fn seal(content: &AppletContent, key: Option<&SigningKey>) -> Result<Self, AppletError> {
        let content = Bytes::from(content.encode_to_vec());
        let digest: Digest = Sha256::digest(&content).into();
        let signatures = Vec::from_iter(key.map(|key| signature(key, &digest)));
        Self::of(&Envelope { content, signatures, digest: digest.to_vec().into() })
    }

    /// The same content, byte for byte, with the signature of `key` beside those that it has.
    pub fn countersign(&self, key: &SigningKey) -> Result<Self, AppletError> {
        let added = signature(key, &self.digest);
        let mut signatures = self.signatures.clone();
        signatures.retain(|other| other.public_key != added.public_key);
        signatures.push(added);
        Self::of(&Envelope { content: self.signed.clone(), signatures, digest: self.digest.to_vec().into() })
    }

    fn of(envelope: &Envelope) -> Result<Self, AppletError> {
        Self::open([MAGIC, &FORMAT.to_le_bytes(), &envelope.encode_to_vec()].concat().into())
    }

    /// Whether `bytes` begin like an applet file, of any format.
    pub fn is_one(bytes: &[u8]) -> bool {
        bytes.starts_with(MAGIC)
    }

    /// Decodes an applet file.
    pub fn open(file: Bytes) -> Result<Self, AppletError> {
        let damaged = |why: &str| AppletError::Damaged(why.to_owned());
        let (format, body) =
            file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or(AppletError::NotAnApplet)?;
        if u16::from_le_bytes(*format) != FORMAT {
            return Err(AppletError::Format(u16::from_le_bytes(*format)));
        }
        if file.len() > MAX_APPLET_BYTES {
            return Err(damaged("it is larger than 16 MiB"));
        }
        let envelope = Envelope::decode(file.slice_ref(body)).map_err(|_| damaged("its envelope does not decode"))?;
        if envelope.signatures.len() > MAX_SIGNATURES {
            return Err(damaged("it has more than 32 signatures"));
        }
        let digest: Digest = Sha256::digest(&envelope.content).into();
        if envelope.digest != digest[..] {
            return Err(AppletError::Altered);
        }
        let signed = envelope.content;
        let content = AppletContent::decode(signed.clone()).map_err(|_| damaged("its content does not decode"))?;
        if content.version != 0 || !envelope.signatures.is_empty() {
            check_name(&content.name).map_err(AppletError::Damaged)?;
        }
        Ok(Self { file, content, signed, signatures: envelope.signatures, digest })
    }

    /// Checks that one of the `trusted` keys signed exactly this content.
    pub fn verify(&self, trusted: &[PublicKey]) -> Result<(), AppletError> {
        self.vouched_by(trusted, 1).map(drop)
    }

    /// Checks that as many trusted keys as `trust` asks for signed exactly this content. Returns all that did.
    pub fn vouchers(&self, trust: &Trust) -> Result<Vec<PublicKey>, AppletError> {
        self.vouched_by(trust.keys(), trust.threshold())
    }

    fn vouched_by(&self, trusted: &[PublicKey], needed: usize) -> Result<Vec<PublicKey>, AppletError> {
        let message = message(&self.digest);
        let (mut vouchers, mut altered) = (Vec::new(), false);
        for signature in &self.signatures {
            match trusted.iter().find(|key| key.as_bytes()[..] == signature.public_key) {
                Some(key) if vouchers.contains(key) => {}
                Some(key) if key.signed(&message, &signature.signature) => vouchers.push(*key),
                Some(_) => altered = true,
                None => {}
            }
        }
        match vouchers.len() {
            signed if signed >= needed => Ok(vouchers),
            _ if altered => Err(AppletError::Altered),
            _ if self.signatures.is_empty() => Err(AppletError::Unsigned),
            0 => Err(AppletError::Untrusted(self.signers().join(", "))),
            signed => Err(AppletError::TooFewSignatures { signed, needed }),
        }
    }

    /// The file's exact bytes.
    pub fn file(&self) -> &Bytes {
        &self.file
    }

    /// What it holds.
    pub fn content(&self) -> &AppletContent {
        &self.content
    }

    /// The digest of its content.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Its name, version and digest.
    pub fn reference(&self) -> AppletRef {
        AppletRef {
            name: self.content.name.clone(),
            version: self.content.version,
            digest: self.digest.to_vec().into(),
        }
    }

    /// The keys that claim to have signed it, as a [`PublicKey`] is shown.
    pub fn signers(&self) -> Vec<String> {
        self.signatures.iter().map(|signature| fingerprint(&signature.public_key)).collect()
    }
}

impl std::fmt::Display for AppletRef {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}@{}", self.name, self.version)
    }
}

fn signature(key: &SigningKey, digest: &Digest) -> Signature {
    Signature {
        public_key: key.public().as_bytes().to_vec().into(),
        signature: key.sign(&message(digest)).to_vec().into(),
    }
}

fn message(digest: &Digest) -> Vec<u8> {
    [DOMAIN, digest].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content() -> AppletContent {
        AppletContent {
            name: "restart".into(),
            version: 3,
            rcode_version: 1,
            rcode: "code".into(),
            source: "text".into(),
        }
    }

    #[test]
    fn only_a_trusted_signature_passes() {
        let [a, b, c] = [(); 3].map(|()| SigningKey::generate().unwrap());
        let verify = |key| Applet::seal(&content(), key).unwrap().verify(&[a.public(), b.public()]);
        assert_eq!(verify(Some(&a)), Ok(()));
        assert_eq!(verify(Some(&b)), Ok(()));
        assert_eq!(verify(Some(&c)), Err(AppletError::Untrusted(c.public().to_string())));
        assert_eq!(verify(None), Err(AppletError::Unsigned));
    }

    #[test]
    fn a_threshold_counts_each_trusted_key_once() {
        let [a, b, c, stranger] = [(); 4].map(|()| SigningKey::generate().unwrap());
        let trust = Trust::new(vec![a.public(), b.public(), c.public()], 2).unwrap();
        let one = Applet::seal(&content(), Some(&a)).unwrap();
        let twice = Applet { signatures: [&one.signatures[..], &one.signatures].concat(), ..one.clone() };
        for short in [&one, &twice, &one.countersign(&a).unwrap(), &one.countersign(&stranger).unwrap()] {
            assert_eq!(short.vouchers(&trust), Err(AppletError::TooFewSignatures { signed: 1, needed: 2 }));
        }
        let two = one.countersign(&c).unwrap();
        assert_eq!((two.vouchers(&trust), two.digest()), (Ok(vec![a.public(), c.public()]), one.digest()));
        assert!(Trust::new(vec![a.public(), a.public()], 2).is_err() && Trust::new(vec![a.public()], 0).is_err());
    }

    #[test]
    fn a_signature_does_not_carry_over_to_other_content() {
        let key = SigningKey::generate().unwrap();
        let signatures = Applet::seal(&content(), Some(&key)).unwrap().signatures;
        let forged = Applet { signatures, ..Applet::seal(&AppletContent { version: 4, ..content() }, None).unwrap() };
        assert_eq!(forged.verify(&[key.public()]), Err(AppletError::Altered));
    }

    #[test]
    fn no_flipped_bit_and_no_shortened_file_passes() {
        let key = SigningKey::generate().unwrap();
        let file = Applet::seal(&content(), Some(&key)).unwrap().file().to_vec();
        let passes =
            |file: Vec<u8>| Applet::open(file.into()).and_then(|applet| applet.verify(&[key.public()])).is_ok();
        assert!(passes(file.clone()));
        for bit in 0..file.len() * 8 {
            let mut altered = file.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(!passes(altered), "bit {bit}");
        }
        assert!((0..file.len()).all(|len| !passes(file[..len].to_vec())));
    }
}
