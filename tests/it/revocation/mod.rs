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

/// Has `peer` call a server with `trust`, and returns the server's reason if it refuses.
async fn verdict(trust: &Trust, peer: &Identity) -> Result<(), String> {
    let wire = Wire::to(HttpsecServerLayer::new(alice(), trust.clone()));
    wire.ping(&HttpsecClientLayer::new(peer.clone(), trusting(&alice())))
        .await
        .map_err(|_| wire.last().reason())
}

async fn admits(roots: &Roots, peer: &Identity) {
    verdict(&Trust::ca(roots.clone()), peer).await.unwrap();
}

/// Asserts that a server with `roots` refuses `peer`, with `cause` in its reason.
async fn refuses(roots: &Roots, peer: &Identity, cause: &str) {
    let verdict = verdict(&Trust::ca(roots.clone()), peer).await;
    assert_has(verdict.expect_err(cause), cause);
}

/// Roots made of `authorities`, with `crls`.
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
    let bob = certified(&ca, &bob(), as_is);
    let carol = certified(&ca, &carol(), as_is);
    (ca, bob, carol)
}
