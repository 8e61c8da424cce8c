//! The offer and the answer. Signing is left to the caller, since the key may be remote.

use super::header::HeaderText;
use super::wire::{Reader, kind, put_vec};
use super::{Secrets, Transcript, signature};
use crate::httpsec::protocol::Token;
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::pki::Certificate;
use crate::primitives::hash::Sha256;
use crate::primitives::hybrid::{self, ANSWER_LEN, OFFER_LEN};

pub(crate) const MAX_ANSWER: usize = 32 << 10;
const MAX_CERTIFICATES: usize = 8;
const MAX_CHAIN_LEN: usize = 16 << 10;

/// Who an end says that it is.
pub(crate) struct Introduction {
    pub(crate) id: PeerId,
    /// Never empty.
    pub(crate) chain: Vec<Certificate>,
}

/// The requester's half of a handshake.
pub(crate) struct Offer {
    pub(super) message: Vec<u8>,
    share: hybrid::Offered,
}

impl Offer {
    pub(crate) fn new(id: &PeerId, chain: &[Certificate]) -> Result<Self, Error> {
        let mut message = vec![kind::OFFER];
        let share = hybrid::Offered::generate(&mut message);
        write_introduction(id, chain, &mut message)?;
        Ok(Self { message, share })
    }

    pub(crate) fn header(&self) -> Result<HeaderText, Error> {
        HeaderText::of(&self.message)
    }

    /// Verifies the answer with its leaf's key, which trust must have accepted.
    pub(crate) fn finish(self, answer: &Answer) -> Result<(Token, Secrets, Transcript), Error> {
        let transcript = answer.verify(&self.message)?;
        let shared_secret = self.share.finish(&answer.share).map_err(|_| bad_share())?;
        Ok((
            answer.token,
            Secrets::derive(&shared_secret, &transcript),
            transcript,
        ))
    }
}

/// An offer as it came.
pub(crate) struct ReceivedOffer(pub(super) Vec<u8>);

impl ReceivedOffer {
    pub(crate) fn introduction(&self) -> Result<Introduction, Error> {
        let (_, mut reader) = self.share()?;
        let introduction = Introduction::read(&mut reader)?;
        reader.end().map(|()| introduction)
    }

    /// The responder's public-key work, all but the signature.
    pub(crate) fn accept(
        &self,
        id: &PeerId,
        chain: &[Certificate],
        token: Token,
    ) -> Result<Acceptance, Error> {
        let mut answer = vec![kind::ANSWER];
        let shared_secret =
            hybrid::answer(self.share()?.0, &mut answer).map_err(|_| bad_share())?;
        answer.extend_from_slice(token.as_bytes());
        write_introduction(id, chain, &mut answer)
            .map_err(|error| error.with_kind(ErrorKind::Unavailable))?;
        let transcript = transcript(&self.0, &answer);
        Ok(Acceptance {
            secrets: Secrets::derive(&shared_secret, &transcript),
            transcript,
            answer,
        })
    }

    fn share(&self) -> Result<(&[u8; OFFER_LEN], Reader<'_>), Error> {
        let mut reader = Reader::new(&self.0[1..], "offer");
        Ok((reader.array()?, reader))
    }
}

/// An answer that awaits its signature.
pub(crate) struct Acceptance {
    pub(crate) transcript: Transcript,
    secrets: Secrets,
    answer: Vec<u8>,
}

impl Acceptance {
    pub(crate) fn finish(mut self, signature: &[u8]) -> (Vec<u8>, Secrets) {
        put_vec(&mut self.answer, signature);
        (self.answer, self.secrets)
    }
}

/// An answer, not yet verified.
pub(crate) struct Answer {
    pub(crate) from: Introduction,
    share: [u8; ANSWER_LEN],
    pub(super) token: Token,
    signed: Vec<u8>,
    signature: Vec<u8>,
}

impl Answer {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "answer");
        if reader.u8()? != kind::ANSWER {
            return Err(reader.invalid("is a message of another kind"));
        }
        let (share, token) = (*reader.array()?, Token::new(*reader.array()?));
        let from = Introduction::read(&mut reader)?;
        let signed = bytes[..bytes.len() - reader.rest.len()].to_vec();
        let signature = reader.vec()?.to_vec();
        reader.end().map(|()| Self {
            from,
            share,
            token,
            signed,
            signature,
        })
    }

    pub(super) fn verify(&self, offer: &[u8]) -> Result<Transcript, Error> {
        let transcript = transcript(offer, &self.signed);
        match signature::verify(
            self.from.chain[0].public_key(),
            &transcript.of_responder(),
            &self.signature,
        ) {
            Ok(()) => Ok(transcript),
            Err(_) => Err(Error::new(
                ErrorKind::BadKeyExchange,
                format_args!(
                    "the signature of {} is wrong: the handshake was changed on the way",
                    self.from.id
                ),
            )),
        }
    }
}

impl Introduction {
    fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let id = String::from_utf8_lossy(reader.vec()?)
            .parse()
            .map_err(Error::malformed)?;
        let chain = (0..reader.u8()?)
            .map(|_| reader.vec())
            .collect::<Result<Vec<_>, _>>()?;
        check_chain(chain.iter().copied())
            .map_err(|fault| reader.invalid(format_args!("has {fault}")))?;
        let chain = chain
            .into_iter()
            .map(Certificate::from_der)
            .collect::<Result<_, _>>();
        let chain = chain.map_err(|cause| {
            reader
                .invalid("has a certificate that cannot be read")
                .caused_by(cause)
        })?;
        Ok(Self { id, chain })
    }
}

fn write_introduction(
    id: &PeerId,
    chain: &[Certificate],
    output: &mut Vec<u8>,
) -> Result<(), Error> {
    check_chain(chain.iter().map(Certificate::as_der)).map_err(|fault| {
        Error::new(
            ErrorKind::InvalidRequest,
            format_args!("the identity {id} has {fault}"),
        )
    })?;
    put_vec(output, id.as_str().as_bytes());
    output.push(chain.len() as u8);
    chain
        .iter()
        .for_each(|certificate| put_vec(output, certificate.as_der()));
    Ok(())
}

fn check_chain<'a>(chain: impl ExactSizeIterator<Item = &'a [u8]>) -> Result<(), String> {
    let (count, len) = (chain.len(), chain.map(<[u8]>::len).sum::<usize>());
    if (1..=MAX_CERTIFICATES).contains(&count) && len <= MAX_CHAIN_LEN {
        return Ok(());
    }
    Err(format!(
        "{count} certificates of {len} bytes in all; a chain has 1 to {MAX_CERTIFICATES}, and at most {MAX_CHAIN_LEN} bytes"
    ))
}

fn transcript(offer: &[u8], answer: &[u8]) -> Transcript {
    let mut hash = Sha256::new();
    [b"httpsec sealed 1", offer, answer]
        .into_iter()
        .for_each(|part| hash.update(part));
    Transcript(hash.finish())
}

fn bad_share() -> Error {
    Error::new(ErrorKind::BadKeyExchange, "the peer's key share is invalid")
}
