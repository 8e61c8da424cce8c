CREATE TABLE httpsec_certificates (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    der BLOB NOT NULL
) STRICT;

CREATE TABLE httpsec_certificate_keys (
    key INTEGER NOT NULL,
    certificate INTEGER NOT NULL,
    PRIMARY KEY (key, certificate)
) STRICT, WITHOUT ROWID;

CREATE TABLE httpsec_crls (
    id INTEGER PRIMARY KEY,
    sha256 BLOB NOT NULL UNIQUE,
    sha1 BLOB NOT NULL,
    issuer_key INTEGER NOT NULL,
    key_id_key INTEGER,
    scope BLOB NOT NULL,
    is_delta INTEGER NOT NULL,
    this_update INTEGER NOT NULL,
    number BLOB NOT NULL,
    -- Last, so that reading the other columns does not walk its pages.
    der BLOB NOT NULL
) STRICT;

CREATE INDEX httpsec_crls_by_issuer ON httpsec_crls (issuer_key);
CREATE INDEX httpsec_crls_by_key_id ON httpsec_crls (key_id_key);
