//! A server's life: it binds its address, serves until it is told to stop, and drains.

use std::time::Duration;

use anyhow::Result;
use hyper_util::server::graceful::GracefulShutdown;

use super::supervisor::Supervisor;
use super::{Access, App, Listener, connection};
use crate::options::limits::parse_seconds;
use crate::terminal::say;

#[derive(clap::Args)]
pub(crate) struct ListenArgs {
    /// The address to listen on, such as 127.0.0.1:3000 or unix:PATH. Port 0 takes a free one
    #[arg(long, value_name = "ADDR")]
    pub(crate) listen: String,
    /// How long requests may take to finish after SIGTERM
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    drain_timeout: Duration,
}

impl ListenArgs {
    /// Binds the address, and prints the start-up line.
    pub(crate) async fn bind(&self) -> Result<Server> {
        let server = self.bind_quietly(Access::Public).await?;
        server.announce()?;
        Ok(server)
    }

    /// Binds the address, and leaves [`Server::announce`] to the caller. This is for a command that
    /// can still fail to start once it has its address.
    pub(crate) async fn bind_quietly(&self, access: Access) -> Result<Server> {
        // Signals are caught before the start-up line is printed, so that a script that waits for
        // the line can send one at once.
        let supervisor = Supervisor::new(self.drain_timeout)?;
        let listener = Listener::bind(&self.listen, access).await?;
        Ok(Server {
            listener,
            supervisor,
        })
    }
}

/// A server that has bound its address and catches signals, but does not accept connections yet.
pub(crate) struct Server {
    pub(crate) listener: Listener,
    pub(crate) supervisor: Supervisor,
}

impl Server {
    /// Prints the start-up line, which tells scripts that the server is ready and on which port.
    pub(crate) fn announce(&self) -> std::io::Result<()> {
        say!("listening on {}", self.listener)
    }

    /// Serves HTTP/1.1 and HTTP/2 until SIGTERM, and then drains. It calls `reload` on SIGHUP.
    ///
    /// A `reload` that blocks on a file delays new connections. Open ones go on, since they run on
    /// tasks of their own.
    pub(crate) async fn run(
        self,
        app: impl App,
        reload: impl AsyncFnMut() -> Result<()>,
    ) -> Result<()> {
        let Self {
            listener,
            mut supervisor,
        } = self;
        let connections = GracefulShutdown::new();

        // The first branch never ends. Dropping it closes the listener before the drain begins.
        tokio::select! {
            () = connection::accept_all(listener, app, &connections) => {}
            () = supervisor.reload_until_stopped(reload) => {}
        }

        supervisor.drain(connections.shutdown()).await
    }
}
