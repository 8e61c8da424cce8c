//! Connections that have been upgraded to another protocol, such as WebSockets.
//!
//! Such a connection outlives its request, and must still end when its peer loses its trust.
//! `socket` wraps the connection to do that, and `handover` puts the wrapper into an `OnUpgrade`,
//! which is where applications look for the connection.

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::trust::Approval;

mod handover;
mod socket;

use socket::GuardedSocket;

/// Wraps `upgrade`, so that the connection which it yields is cut once `approval` is withdrawn.
pub(super) async fn guarded(upgrade: OnUpgrade, approval: &Approval) -> OnUpgrade {
    let approval = approval.clone();
    let connection = async move {
        let upgraded = upgrade.await?;
        Ok(GuardedSocket::new(TokioIo::new(upgraded), approval))
    };
    handover::on_upgrade(connection).await
}

/// An upgrade that fails when it is awaited.
pub(super) fn refused() -> OnUpgrade {
    // hyper gives that for a message which has no upgrade in its extensions.
    hyper::upgrade::on(http::Request::new(()))
}
