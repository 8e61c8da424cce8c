//! A server's life: it binds its address, serves until it is told to stop, and drains.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hyper_util::server::graceful::GracefulShutdown;

use super::connection::accept;
use super::signals::Signals;
use super::supervisor::Supervisor;
use super::{Access, App, Listener};
use crate::terminal::say;

#[derive(clap::Args)]
pub(crate) struct ListenArgs {
    /// The address to listen on, such as 127.0.0.1:3000 or unix:PATH. Port 0 takes a free one
    #[arg(long, value_name = "ADDR")]
    pub(crate) listen: String,
    /// How long requests may take to finish after SIGTERM
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = crate::options::limits::parse_seconds)]
    drain_timeout: Duration,
}

pub(crate) struct Server {
    pub(crate) listener: Listener,
    pub(crate) supervisor: Supervisor,
}

impl ListenArgs {
    /// Listens, and prints the start-up line.
    pub(crate) async fn bind(&self) -> Result<Server> {
        let server = self.bind_quietly(Access::Public).await?;
        server.announce()?;
        Ok(server)
    }

    /// For a command that can still fail to start once it has its address.
    pub(crate) async fn bind_quietly(&self, access: Access) -> Result<Server> {
        // Before the line is printed, so that whoever waits for it can send a signal at once.
        let signals = Signals::new()?;
        let supervisor = Supervisor {
            signals,
            drain_timeout: self.drain_timeout,
            is_draining: Arc::default(),
        };
        Ok(Server {
            listener: Listener::bind(&self.listen, access).await?,
            supervisor,
        })
    }
}

impl Server {
    pub(crate) fn announce(&self) -> std::io::Result<()> {
        say!("listening on {}", self.listener)
    }

    /// Serves HTTP/1.1 and HTTP/2 until SIGTERM, and calls `reload` on SIGHUP.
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
        tokio::select! {
            () = accept(listener, app, &connections) => {}
            () = supervisor.until_stopped(reload) => {}
        }
        supervisor.drain(connections.shutdown()).await
    }
}
