//! CRLs, wherever a path is validated.

use tower_httpsec::pki::{Credentials, Crl, Roots};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust};

use crate::support::*;

mod draft;
mod fetched;
mod rules;
mod store;
mod tls;

use draft::*;

/// The server's reason, if it refuses.
async fn verdict(trust: &Trust, peer: &Identity) -> Result<(), String> {
    let wire = Wire::to(HttpsecServerLayer::new(alice(), trust.clone()));
    wire.ping(&HttpsecClientLayer::new(peer.clone(), trusting(&alice())))
        .await
        .map_err(|_| wire.last().reason())
}

async fn admits(roots: &Roots, peer: &Identity) {
    verdict(&Trust::ca(roots.clone()), peer).await.unwrap();
}

async fn refuses(roots: &Roots, peer: &Identity, cause: &str) {
    assert_has(
        verdict(&Trust::ca(roots.clone()), peer)
            .await
            .expect_err(cause),
        cause,
    );
}

fn given(authorities: &[&Credentials], crls: &[&Crl]) -> Roots {
    let roots = Roots::new(
        authorities
            .iter()
            .map(|authority| authority.certificate().clone()),
    );
    roots.unwrap().crls(crls.iter().copied().cloned()).unwrap()
}

/// A CA, with bob and carol under it.
fn family(name: &str) -> (Credentials, Identity, Identity) {
    let ca = authority(name);
    let (bob, carol) = (
        certified(&ca, &bob(), as_is),
        certified(&ca, &carol(), as_is),
    );
    (ca, bob, carol)
}
