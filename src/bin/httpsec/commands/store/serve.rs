//! `httpsec store serve`.

use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use http::Request;
use hyper::service::Service;
use tower::service_fn;
use tower_httpsec::CertStoreService;
use tower_httpsec::cert_store::{CertStore, StoreLocation};

use crate::client::url::NoLogin;
use crate::server::{ListenArgs, app};

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    #[command(flatten)]
    listen: ListenArgs,
    /// A query with more matches gets an error
    #[arg(long, value_name = "NUMBER", default_value = "1000")]
    max_matches: usize,
    /// Redirect what has no match here to the store under this URL
    #[arg(long, value_name = "URL", value_parser = NoLogin(StoreLocation::under))]
    redirect_to: Option<StoreLocation>,
}

/// Serves `store`. On SIGHUP it changes to the store that `reload` gives, unless that fails.
pub(super) async fn run<S: CertStore>(
    args: &Args,
    store: S,
    reload: impl AsyncFn() -> Result<S>,
) -> Result<()> {
    let service_for = |store| {
        let service = CertStoreService::new(store)
            .max_matches(args.max_matches)
            .redirect_to(args.redirect_to.clone().unwrap_or_default());
        Arc::new(service)
    };
    let current = Arc::new(ArcSwap::new(service_for(store)));

    let served = current.clone();
    let answer = service_fn(move |request: Request<_>| served.load().call(request));
    let swap = async || {
        current.store(service_for(reload().await?));
        Ok(())
    };
    let server = args.listen.bind().await?;
    server.run(app(answer), swap).await
}
