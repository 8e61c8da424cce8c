//! The course of one call: its request, its redirects and its output.

use anyhow::{Result, bail, ensure};
use http::header::AUTHORIZATION;
use http::{Request, Response, StatusCode};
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

/// One run of `fetch`, with its options read and nothing sent yet.
pub(super) struct Call<'a> {
    pub(super) args: &'a Args,
    pub(super) target: Target,
    /// From `-u`, or else from the URL.
    pub(super) login: Option<Login>,
    pub(super) stack: Stack,
}

impl Call<'_> {
    pub(super) async fn run(&self, output: Output) -> Result<()> {
        let Self { args, stack, .. } = self;
        let request = self.request().await?;

        // The text that `-i` writes before the body.
        let mut heads = String::new();
        let response = match &self.target {
            Target::Web(_) => self.send_and_follow(request, &mut heads).await?,
            Target::File(link) => crypto::open_file(args, link).await?,
            Target::Link { link, .. } => crypto::send(args, link, request, stack, &output)
                .await
                .map_err(|error| self.as_error_status(error))?,
        };
        stack.trace.facts().headers = response.headers().clone();
        if self.fails_on(response.status()) {
            bail!(ErrorStatus(response.status()));
        }

        heads += &format_head(&response);
        let shows_heads = args.include || args.request.head;
        let heads = shows_heads.then_some(heads.as_str());
        output.write(heads, response, args, stack).await
    }

    /// The first request.
    async fn request(&self) -> Result<Request<Body>> {
        let options = &self.args.request;
        let mut request = options.build(self.login.as_ref()).await?;
        let url = self.target.url().cloned().unwrap_or_default();
        *request.uri_mut() = options.add_upload_name(url)?;

        ensure!(
            !self.stack.is_standard() || !request.headers().contains_key(AUTHORIZATION),
            "HTTPsec/1.0 needs the Authorization header for itself; for -u, a URL's password or a \
             token, use --sealed"
        );
        Ok(request)
    }

    /// Sends `request`, follows redirects under `-L`, and returns the last response. The heads of
    /// the responses before that are added to `heads`.
    async fn send_and_follow(
        &self,
        request: Request<Body>,
        heads: &mut String,
    ) -> Result<Response<Body>> {
        let Self { args, stack, .. } = self;
        ensure!(
            stack.has_httpsec() || is_httpsy(request.uri()),
            "nothing would verify the response: give --key, --cert and --trust, or an httpsy or \
             crypto URL"
        );
        let client = stack.around(args.client.build(&args.proxy)?);

        let (mut head, mut body) = request.into_parts();
        // Once a redirect has dropped the body, no later one brings it back.
        let mut is_body_dropped = false;
        for _ in 0..=args.max_redirs {
            let response = client
                .clone()
                .oneshot(Request::from_parts(head.clone(), body))
                .await
                .map_err(anyhow::Error::from_boxed)?;

            let next = redirect_of(&head.uri, &response);
            if !args.location {
                // The redirect is only noted for `-w`, so a bad one is no error.
                stack.trace.facts().redirect = next.ok().flatten();
                return Ok(response);
            }
            let Some(next) = next? else {
                return Ok(response);
            };
            *heads += &format_head(&response);

            if redirect::follow(&mut head, response.status(), next, stack)? == NextBody::Dropped {
                is_body_dropped = true;
            }
            body = if is_body_dropped {
                Body::empty()
            } else {
                ensure!(
                    args.request.data.can_be_repeated(),
                    "the redirect to {} asks for the body again, and a pipe can be read only once",
                    head.uri
                );
                args.request.data.open().await?
            };
        }
        bail!(
            "the response is behind more than {} redirects",
            args.max_redirs
        )
    }

    /// Whether `--fail` makes an error of this status.
    fn fails_on(&self, status: StatusCode) -> bool {
        self.args.fail && status.as_u16() >= 400
    }

    /// Gives the error of a crypto URL the exit status of `--fail`, where that applies.
    ///
    /// With a content hash, the layer fails on an error status and returns no response. So the
    /// status is taken from the trace.
    fn as_error_status(&self, error: anyhow::Error) -> anyhow::Error {
        let kind = error.downcast_ref().map(crypto_url::Error::kind);
        if kind == Some(crypto_url::ErrorKind::Status)
            && let Some(status) = self.stack.trace.facts().status
            && self.fails_on(status)
        {
            return ErrorStatus(status).into();
        }
        error
    }
}
