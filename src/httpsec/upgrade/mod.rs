//! Connections that have been upgraded to another protocol, such as WebSockets.

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::trust::Approval;

mod handover;
mod socket;

use socket::GuardedSocket;

/// The same upgrade, with a connection that is cut once `approval` is withdrawn.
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
    hyper::upgrade::on(http::Request::new(()))
}
