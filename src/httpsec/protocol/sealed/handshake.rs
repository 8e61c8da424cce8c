//! The two messages of a handshake: the requester's offer and the responder's answer.
//!
//! ```text
//! offer  = 0x01 ‖ share ‖ vec id ‖ chain
//! answer = 0x02 ‖ share ‖ token ‖ vec id ‖ chain ‖ vec signature
//! ```
//!
//! A share is one end's public part of an X25519MLKEM768 key exchange. Signing is left to the
//! caller, since the private key may be remote.

use super::header::HeaderText;
use super::wire::{Reader, kind, put_vec};
use super::{Secrets, Transcript, signature};
use crate::httpsec::protocol::Token;
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::pki::Certificate;
use crate::primitives::hash::Sha256;
use crate::primitives::hybrid::{self, ANSWER_LEN, OFFER_LEN};

/// The most bytes that a requester reads of an answer, which is not authenticated until it is
/// whole.
pub(crate) const MAX_ANSWER_LEN: usize = 32 << 10;
/// The most certificates that a stranger can make either end parse.
const MAX_CERTIFICATES: usize = 8;
/// The most bytes of DER in a chain. An offer with such a chain still fits the `Httpsec` header.
const MAX_CHAIN_LEN: usize = 16 << 10;

/// The requester's state between sending an offer and receiving the answer.
pub(crate) struct Offer {
    /// The offer as it is sent, which the transcript covers.
    pub(super) message: Vec<u8>,
    /// The private half of the share in `message`.
    share: hybrid::Offered,
}

impl Offer {
    /// Makes an offer with a new share, which presents the requester's `id` and `chain`.
    pub(crate) fn new(id: &PeerId, chain: &[Certificate]) -> Result<Self, Error> {
        let mut message = vec![kind::OFFER];
        let share = hybrid::Offered::generate(&mut message);
        write_introduction(id, chain, &mut message)?;
        Ok(Self { message, share })
    }

    /// The offer as the text of an `Httpsec` header.
    pub(crate) fn header(&self) -> Result<HeaderText, Error> {
        HeaderText::of(&self.message)
    }

    /// Verifies the answer's signature, and completes the key exchange.
    ///
    /// The signature is checked with the key of the answer's own leaf certificate, so the caller's
    /// trust must have accepted that key. The caller signs the returned transcript as its proof.
    pub(crate) fn finish(self, answer: &Answer) -> Result<(Token, Secrets, Transcript), Error> {
        let transcript = answer.verify(&self.message)?;
        let shared_secret = self.share.finish(&answer.share).map_err(|_| bad_share())?;
        let secrets = Secrets::derive(&shared_secret, &transcript);
        Ok((answer.token, secrets, transcript))
    }
}

/// An offer as the responder received it. Only its first byte, the kind, has been checked.
pub(crate) struct ReceivedOffer(pub(super) Vec<u8>);

impl ReceivedOffer {
    /// Parses the offer, and returns who the requester claims to be.
    ///
    /// This does no public-key work, so the responder can ask its trust before it does any.
    pub(crate) fn introduction(&self) -> Result<Introduction, Error> {
        let mut reader = self.reader();
        let _share = reader.array::<OFFER_LEN>()?;
        let introduction = Introduction::read(&mut reader)?;
        reader.end()?;
        Ok(introduction)
    }

    /// Does the responder's half of the key exchange, and writes the answer up to its signature.
    ///
    /// `id` and `chain` are the responder's own.
    pub(crate) fn accept(
        &self,
        id: &PeerId,
        chain: &[Certificate],
        token: Token,
    ) -> Result<Acceptance, Error> {
        let offered_share = self.reader().array::<OFFER_LEN>()?;

        let mut answer = vec![kind::ANSWER];
        let shared_secret = hybrid::answer(offered_share, &mut answer).map_err(|_| bad_share())?;
        answer.extend_from_slice(token.as_bytes());
        // A chain that does not fit is the responder's fault, and not that of the request.
        write_introduction(id, chain, &mut answer)
            .map_err(|error| error.with_kind(ErrorKind::Unavailable))?;

        let transcript = transcript(&self.0, &answer);
        Ok(Acceptance {
            secrets: Secrets::derive(&shared_secret, &transcript),
            transcript,
            answer,
        })
    }

    /// A reader of what follows the kind.
    fn reader(&self) -> Reader<'_> {
        Reader::new(&self.0[1..], "offer")
    }
}

/// The responder's state between accepting an offer and signing the answer.
pub(crate) struct Acceptance {
    /// The responder signs this, and keeps it to check the requester's proof.
    pub(crate) transcript: Transcript,
    secrets: Secrets,
    /// The answer, without its signature.
    answer: Vec<u8>,
}

impl Acceptance {
    /// Adds the signature of [`Transcript::signed_by_responder`], and returns the answer to send
    /// and the secrets to keep.
    pub(crate) fn finish(mut self, signature: &[u8]) -> (Vec<u8>, Secrets) {
        put_vec(&mut self.answer, signature);
        (self.answer, self.secrets)
    }
}

/// An answer that the requester has parsed. Nothing in it is authentic until [`Offer::finish`] has
/// verified it.
pub(crate) struct Answer {
    pub(crate) from: Introduction,
    share: [u8; ANSWER_LEN],
    pub(super) token: Token,
    /// The bytes before the signature, which the transcript covers.
    signed: Vec<u8>,
    signature: Vec<u8>,
}

impl Answer {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "answer");
        if reader.u8()? != kind::ANSWER {
            return Err(reader.invalid("is a message of another kind"));
        }

        let share = *reader.array()?;
        let token = Token::new(*reader.array()?);
        let from = Introduction::read(&mut reader)?;
        let signed_len = bytes.len() - reader.rest.len();
        let signature = reader.vec()?.to_vec();
        reader.end()?;

        Ok(Self {
            from,
            share,
            token,
            signed: bytes[..signed_len].to_vec(),
            signature,
        })
    }

    /// Checks that the leaf's key signed this answer to `offer`, and returns their transcript.
    pub(super) fn verify(&self, offer: &[u8]) -> Result<Transcript, Error> {
        let transcript = transcript(offer, &self.signed);
        let leaf_key = self.from.chain[0].public_key();
        if signature::verify(leaf_key, &transcript.signed_by_responder(), &self.signature).is_err()
        {
            let message = format_args!(
                "the signature of {} is wrong: the handshake was changed on the way",
                self.from.id
            );
            return Err(Error::new(ErrorKind::BadKeyExchange, message));
        }
        Ok(transcript)
    }
}

/// Who an end claims to be, in its offer or its answer.
pub(crate) struct Introduction {
    pub(crate) id: PeerId,
    /// The leaf certificate, then its issuers. This is never empty.
    pub(crate) chain: Vec<Certificate>,
}

impl Introduction {
    /// Reads `vec id ‖ chain`.
    fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let id = String::from_utf8_lossy(reader.vec()?);
        let id = id.parse().map_err(Error::malformed)?;

        // The limits are checked before any certificate is parsed.
        let count = reader.u8()?;
        let mut ders = Vec::new();
        for _ in 0..count {
            ders.push(reader.vec()?);
        }
        check_chain_size(ders.iter().copied())
            .map_err(|fault| reader.invalid(format_args!("has {fault}")))?;

        let mut chain = Vec::with_capacity(ders.len());
        for der in ders {
            let certificate = Certificate::from_der(der).map_err(|cause| {
                reader
                    .invalid("has a certificate that cannot be read")
                    .caused_by(cause)
            })?;
            chain.push(certificate);
        }
        Ok(Self { id, chain })
    }
}

/// Appends `vec id ‖ chain`, unless the other end would refuse the chain for its size.
fn write_introduction(
    id: &PeerId,
    chain: &[Certificate],
    output: &mut Vec<u8>,
) -> Result<(), Error> {
    if let Err(fault) = check_chain_size(chain.iter().map(Certificate::as_der)) {
        let message = format_args!("the identity {id} has {fault}");
        return Err(Error::new(ErrorKind::InvalidRequest, message));
    }

    put_vec(output, id.as_str().as_bytes());
    output.push(chain.len() as u8);
    for certificate in chain {
        put_vec(output, certificate.as_der());
    }
    Ok(())
}

/// Holds a chain to its limits. The error is a phrase that follows "has" in a message.
fn check_chain_size<'a>(chain: impl ExactSizeIterator<Item = &'a [u8]>) -> Result<(), String> {
    let count = chain.len();
    let len: usize = chain.map(<[u8]>::len).sum();
    if (1..=MAX_CERTIFICATES).contains(&count) && len <= MAX_CHAIN_LEN {
        return Ok(());
    }
    Err(format!(
        "{count} certificates of {len} bytes in all; a chain has 1 to {MAX_CERTIFICATES}, and at \
         most {MAX_CHAIN_LEN} bytes"
    ))
}

fn transcript(offer: &[u8], unsigned_answer: &[u8]) -> Transcript {
    let mut hash = Sha256::new();
    hash.update(b"httpsec sealed 1");
    hash.update(offer);
    hash.update(unsigned_answer);
    Transcript(hash.finish())
}

fn bad_share() -> Error {
    Error::new(ErrorKind::BadKeyExchange, "the peer's key share is invalid")
}
