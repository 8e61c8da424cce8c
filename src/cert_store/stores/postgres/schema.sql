CREATE TABLE httpsec_schema (version integer NOT NULL);

CREATE TABLE httpsec_certificates (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    sha256 bytea NOT NULL UNIQUE,
    der bytea NOT NULL
);

CREATE TABLE httpsec_certificate_keys (
    key bigint NOT NULL,
    certificate bigint NOT NULL,
    PRIMARY KEY (key, certificate)
);

CREATE TABLE httpsec_crls (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    sha256 bytea NOT NULL UNIQUE,
    sha1 bytea NOT NULL,
    issuer_key bigint NOT NULL,
    key_id_key bigint,
    scope bytea NOT NULL,
    is_delta boolean NOT NULL,
    this_update bigint NOT NULL,
    number bytea NOT NULL,
    der bytea NOT NULL
);

CREATE INDEX httpsec_crls_by_issuer ON httpsec_crls (issuer_key);
CREATE INDEX httpsec_crls_by_key_id ON httpsec_crls (key_id_key);
