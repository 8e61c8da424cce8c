//! The course of one call: its request, its redirects and its output.

use anyhow::{Result, bail, ensure};
use http::header::AUTHORIZATION;
use http::{Request, Response};
use tower::ServiceExt;
use tower_httpsec::crypto_url;
use tower_httpsec::httpsec::Body;

use super::output::{Output, format_head};
use super::stack::Stack;
use super::target::Target;
use super::{Args, ErrorStatus, crypto, redirect};
use crate::client::url::redirect_of;
use crate::client::{Login, is_httpsy};
use crate::redirect::NextBody;

pub(super) struct Call<'a> {
    pub(super) args: &'a Args,
    pub(super) target: Target,
    pub(super) login: Option<Login>,
    pub(super) stack: Stack,
}

impl Call<'_> {
    pub(super) async fn run(&self, output: Output) -> Result<()> {
        let Self { args, stack, .. } = self;
        let mut request = args.request.build(self.login.as_ref()).await?;
        *request.uri_mut() = args
            .request
            .add_upload_name(self.target.url().cloned().unwrap_or_default())?;
        ensure!(
            !stack.is_standard() || !request.headers().contains_key(AUTHORIZATION),
            "HTTPsec/1.0 needs the Authorization header for itself; for -u, a URL's password or a token, use --sealed"
        );
        let mut heads = String::new();
        let response = match &self.target {
            Target::Web(_) => self.follow(request, &mut heads).await?,
            Target::File(link) => crypto::open_file(args, link).await?,
            Target::Link(link, _) => {
                let response = crypto::send(args, link, request, stack, output.is_staged()).await;
                response.map_err(|error| self.as_error_status(error))?
            }
        };
        stack.trace.facts().headers = response.headers().clone();
        if args.fail && response.status().as_u16() >= 400 {
            bail!(ErrorStatus(response.status()));
        }
        heads += &format_head(&response);
        output
            .write(
                (args.include || args.request.head).then_some(&heads),
                response,
                args,
                stack,
            )
            .await
    }

    /// The last response. The heads of those before it are added to `heads`.
    async fn follow(&self, request: Request<Body>, heads: &mut String) -> Result<Response<Body>> {
        let Self { args, stack, .. } = self;
        ensure!(
            stack.has_httpsec() || is_httpsy(request.uri()),
            "nothing would verify the response: give --key, --cert and --trust, or an httpsy or crypto URL"
        );
        let client = stack.around(args.client.build(&args.proxy)?);
        let ((mut head, mut body), mut has_body) = (request.into_parts(), true);
        for _ in 0..=args.max_redirs {
            let response = client
                .clone()
                .oneshot(Request::from_parts(head.clone(), body))
                .await;
            let response = response.map_err(anyhow::Error::from_boxed)?;
            let next = match redirect_of(&head.uri, &response) {
                Ok(Some(next)) if args.location => next,
                Err(error) if args.location => return Err(error),
                next => {
                    stack.trace.facts().redirect = next.ok().flatten();
                    return Ok(response);
                }
            };
            *heads += &format_head(&response);
            if redirect::follow(&mut head, response.status(), next, stack)? == NextBody::Dropped {
                has_body = false;
            }
            ensure!(
                !has_body || args.request.data.can_be_repeated(),
                "the redirect to {} asks for the body again, and a pipe can be read only once",
                head.uri
            );
            body = if has_body {
                args.request.data.open().await?
            } else {
                Body::empty()
            };
        }
        bail!(
            "the response is behind more than {} redirects",
            args.max_redirs
        )
    }

    /// A hashed link fails on any error status, and `--fail` tells that from its other failures.
    fn as_error_status(&self, error: anyhow::Error) -> anyhow::Error {
        let kind = error.downcast_ref().map(crypto_url::Error::kind);
        match (kind, self.stack.trace.facts().status) {
            (Some(crypto_url::ErrorKind::Status), Some((_, status)))
                if self.args.fail && status.as_u16() >= 400 =>
            {
                ErrorStatus(status).into()
            }
            _ => error,
        }
    }
}
